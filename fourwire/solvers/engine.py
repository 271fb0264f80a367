"""What every solver offers to the layers above it. Nothing here needs Pyomo or CasADi."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Bools, Complexes, Floats, Matrix, Sparse
from fourwire.grid.problem import Problem
from fourwire.matrices import stack

CONVERGED = "converged"
UNOBSERVABLE = "unobservable"
ITERATION_LIMIT = "iteration_limit"
INFEASIBLE = "infeasible"
FAILED = "failed"


@dataclass(frozen=True)
class ConstraintReport:
    """One of a user's constraints, bounds or fixed variables at a solution."""

    name: str
    value: float
    lower: float
    upper: float
    active: bool
    multiplier: float  # how much the objective rises as the active bound rises by one


class AddedReading(NamedTuple):
    """One of `add_reading`, in its own unit. Its value is NaN where it is blank."""

    name: str
    value: float
    sigma: float
    estimate: float
    is_used: bool = True
    is_removed: bool = False  # by a criterion for bad data


class Prior(NamedTuple):
    """The objective term |rows @ point − target|², dense in an engine's own unknowns."""

    rows: Floats
    target: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """One snapshot as a solver left it. Arrays over channels are in SI units."""

    status: str
    iterations: int
    point: Floats  # in the engine's own unknowns; the last iterate if the solve failed
    estimates: Floats  # h(point) for every channel, read or not
    values: Floats  # NaN where a channel was not read
    sigmas: Floats
    weights: Floats  # factors on the squared residuals: 1 in plain WLS, 0 where not read
    message: str = ""
    cost: float = np.nan  # the objective that was minimised, a user's terms included
    constraints: tuple[ConstraintReport, ...] = ()
    variables: dict[str, float] = field(default_factory=dict)  # a user's own, by name
    added: tuple[AddedReading, ...] = ()
    multipliers: Floats | None = None  # in the engine's own order
    is_active: Bools | None = None  # of the constraints, in the same order
    parameters: Floats | None = None
    prior: Prior | None = None
    # Set by an engine whose own factorisation has shown full rank; it spares the rank test.
    free_unknowns: int | None = None
    # Set with `free_unknowns` where it is not the objective: a user's readings, or correlations.
    chi_squared: float | None = None
    flagged: Bools | None = None  # the readings that a robust criterion distrusts
    squares_before: float = np.nan  # of least squares on every reading, where some are flagged
    plain: Floats | None = None  # the estimates of least squares on the rest, if this is not it
    doubt: str = ""  # a warning, such as of another optimum that fits as well
    warm_up_steps: int = 0  # those of the iterations that came before the solver's own
    # If the impedances are uncertain: what their errors explain of each residual, and how many
    # degrees of freedom that takes.
    explained: Floats | None = None
    explained_dof: float = 0.0

    def after(self, *earlier: "Solution") -> "Solution":
        """With the iterations of earlier attempts added."""
        return replace(
            self,
            iterations=sum(x.iterations for x in (self, *earlier)),
            warm_up_steps=sum(x.warm_up_steps for x in (self, *earlier)),
        )

    @property
    def objective(self) -> float:
        """Σ((z − h)/σ)² over the readings."""
        return float(np.nansum(((self.values - self.estimates) / self.sigmas) ** 2))


class Channels(NamedTuple):
    """Readings as the analysis sees them."""

    jacobian: Matrix
    precisions: Floats
    sigmas: Floats
    residuals: Floats

    def take(self, rows: slice) -> "Channels":
        return Channels(self.jacobian[rows], *(array[rows] for array in self[1:]))

    def join(self, other: "Channels") -> "Channels":
        arrays = (np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True))
        return Channels(stack([self.jacobian, other.jacobian]), *arrays)


class Correlation(NamedTuple):
    """Square sparse matrices over the first channels, for errors that count in sigmas."""

    mixing: Sparse  # the objective's weights are √P mixingᵀ mixing √P, with P the precisions
    noise: Sparse  # the errors' correlations are noise noiseᵀ
    whitening: Sparse  # makes them independent


class Exact(NamedTuple):
    """The optimality conditions to first order, with L the Lagrangian and p some parameters."""

    hessian: Matrix  # ½ ∂²L/∂x²
    constraints: Matrix  # the active ones
    may_repeat: Bools  # those that are no law
    cross: Matrix  # −½ ∂²L/∂x∂p
    shift: Matrix = None  # ∂c/∂p


@dataclass(frozen=True, eq=False)
class Linearization:
    """Hachtel's form of the problem at a point, in the engine's n unknowns.

    The matrices are all dense or all sparse. Unknowns are scaled so that 1 is a large change: a
    nominal voltage, or the current of `network.typical_va`.
    """

    find_state: Callable[[], Complexes]  # on a large grid it costs more than all the rest
    estimates: Floats
    jacobian: Matrix  # H: channels by n
    precisions: Floats  # each channel's weight in the objective: 1/σ² in plain WLS, 0 if not read
    sigmas: Floats  # of each channel's noise; any positive number where it was not read
    constraints: Matrix  # C: equalities and active inequalities, by n
    violations: Floats  # c(point), zero where C's rows hold
    to_state: Callable[[Floats], Complexes]  # columns of changes, to state changes; never varies
    is_assumed: Bools | None = None  # C's rows that a true state may break; None: there are none
    is_limit: Bools | None = None  # those of them that are inequalities
    state_matrix: Matrix = None  # the same as a sparse matrix; needed only in the sparse case
    # A user's readings: first those of `add_reading`, then the squares and a prior's rows.
    own: Channels | None = None
    correlation: Correlation | None = None
    constraint_shift: Matrix = None  # ∂c/∂z, where a constraint holds a reading
    direct: Matrix = None  # ∂x/∂z at the same state, of the variables that name a residual
    variables: Sparse = None  # rows that give a user's variables
    exact: Exact | None = None  # by every channel; if given, M_xz and the sigmas follow it
    other_terms: tuple[str, ...] = ()  # of the objective, which are no squares
    noiseless_terms: tuple[str, ...] = ()  # those of them that may be meant as readings
    doubt: str = ""  # why no sigma is right here, such as a kink

    @cached_property
    def state(self) -> Complexes:
        return self.find_state()

    @property
    def is_sparse(self) -> bool:
        return bool(sp.issparse(self.jacobian))

    def state_slopes(self) -> Matrix:
        """`to_state` as a matrix, which is sparse if the others are."""
        return (
            self.state_matrix if self.is_sparse else self.to_state(np.eye(self.jacobian.shape[1]))
        )


class Engine(Protocol):
    """A solver set up for one problem, to be used for any number of snapshots."""

    problem: Problem

    def solve(
        self,
        values: Floats,
        sigmas: Floats,
        weights: Floats | None = None,
        starts: Floats | None = None,
    ) -> list[Solution]:
        """Solve each row of `values` (NaN: not read), from rows of `starts` or from a cold start.

        A snapshot that fails is returned with its status; it never raises.
        """
        ...

    def cold_start(self, values: Floats, sigmas: Floats) -> Solution:
        """One snapshot's starting point, as a solution with the status `FAILED`."""
        ...

    def states(self, points: Floats) -> Complexes:
        """A state vector for each row of `points`."""
        ...

    def linearize(self, solution: Solution, *, exact: bool = False) -> Linearization:
        """At `solution.point`, which the caller may have replaced.

        Without `solution.is_active`, an inequality is active where it is met or broken.
        """
        ...

    def by_state(self, solution: Solution) -> Sparse:
        """G, by which Re(G @ Δstate) is the change in the linearization's rows: its channels, its
        `own`, and then the constraints that it marks as assumed."""
        ...


@runtime_checkable
class ModelEngine(Engine, Protocol):
    """An engine that solves the Pyomo model, and so can take what only the model states."""

    added: list[str]  # the names of the readings of `add_reading`
    idle_laws: list[str]  # the names of the laws that a user has deactivated
    moved_factors: dict[str, float]  # each `ratio` or `impedance_scale` that is fixed, but not at 1
    variable_sizes: Floats

    @property
    def follows_time(self) -> bool:
        """Whether a user's Params or readings vary with the snapshot."""
        ...

    @property
    def overrides(self) -> tuple[Floats, Floats, Floats]:
        """The values and sigmas that the model puts in place of the file's, or NaN; and weights."""
        ...

    def stated(self, values: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
        """With the `overrides` in their places."""
        ...

    def as_stated(self) -> AbstractContextManager[None]:
        """Meanwhile `solve` takes rows as they come, for a caller that works on `stated` ones."""
        ...

    def without_added(self, removed: Sequence[int]) -> AbstractContextManager[None]:
        """Meanwhile some of `added` count as removed."""
        ...

    def set_time(self, time: Any) -> None: ...

    def set_knees(self, knees: Floats | float) -> None: ...

    def solve(
        self,
        values: Floats,
        sigmas: Floats,
        weights: Floats | None = None,
        starts: Floats | None = None,
        *,
        prior: Prior | None = None,
    ) -> list[Solution]: ...

    def store(self, solution: Solution) -> None: ...
