"""What errors in the lines' impedances do to an estimate that takes them as recorded.

With e the errors, the true state is that of the model plus U e, and so the readings are h + A e.
The estimate follows them by M_xz A e, and is wrong by that less U e. Its residuals have D e.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from fourwire.analysis.kkt import Kkt
from fourwire.analysis.residuals import residuals_of, whiten
from fourwire.arrays import Bools, Complexes, Floats, Matrix, Sparse
from fourwire.grid.line_errors import LineErrors
from fourwire.options import Options
from fourwire.solvers.engine import Engine, Linearization, Solution

# The errors that `auto` weighs, each with the logarithm of its prior odds.
TOGETHER = {"line": math.log(2), "run": 0.0, "type": 0.0, "type,run": 0.0}


@dataclass(frozen=True, eq=False)
class Allowance:
    """Of one estimate. Arrays of channels have a user's own last."""

    together: str  # which errors go together
    moves: Floats  # the unknowns by the independent causes
    variances: Floats  # that they add to each channel's residual
    explained: Floats  # the part of each residual that the likeliest errors give
    squares: Floats  # each channel's share of the χ² of noise and errors together
    seen_causes: float  # so many degrees of freedom go to the errors, which last through a series
    state_errors: Callable[[], Iterator[Complexes]]  # chunks of columns, by cause


class Impedances:
    """For one engine. `options` state the uncertainty; a model may have been built without it."""

    def __init__(self, engine: Engine, options: Options) -> None:
        self._engine, self._stated = engine, options.impedance_errors
        self.errors = LineErrors(engine.problem, options.impedance_sigma_percent or 0)

    def __call__(self, kkt: Kkt, solution: Solution, counts: Bools) -> Allowance:
        """`counts` marks the channels whose residuals are evidence."""
        at, errors = kkt.linearization, self.errors
        tried = list(TOGETHER) if self._stated == "auto" else [self._stated]
        levels = list(dict.fromkeys(",".join(tried).split(",")))
        causes = sp.hstack([errors.causes[level] for level in levels], format="csc")
        level_of = np.repeat(levels, [errors.causes[level].shape[1] for level in levels])
        effects, shifts = self.of_rows(at, solution, causes)
        moves = kkt.respond(effects, shifts)
        misses = effects - kkt.channels.jacobian @ moves
        shown = whiten(kkt, np.column_stack([misses, residuals_of(kkt, solution)]))
        shown *= counts[:, None]

        def part(matrix: Matrix, together: str) -> Matrix:
            own = together.split(",")
            return matrix[:, np.flatnonzero(np.isin(level_of, own))] / len(own) ** 0.5

        fits = {name: _ErrorFit(part(shown, name), shown[:, -1]) for name in tried}
        together = max(fits, key=lambda name: fits[name].evidence + TOGETHER.get(name, 0))
        fit = fits[together]
        causes, moves, misses = (part(x, together) for x in (causes, moves, misses))

        def state_errors() -> Iterator[Complexes]:
            for some, changes in errors.changes(at.state, causes):
                yield at.to_state(moves[:, some]) - changes

        is_used = counts & (kkt.channels.precisions > 0)
        squares = fit.left**2 + is_used * (fit.causes @ fit.causes) / max(is_used.sum(), 1)
        variances, explained = (misses**2).sum(axis=1), misses @ fit.causes
        return Allowance(together, moves, variances, explained, squares, fit.seen, state_errors)

    def of_rows(
        self, at: Linearization, solution: Solution, causes: Sparse
    ) -> tuple[Floats, Floats]:
        """The effects on the channels, a user's included, and on the constraints."""
        found = self.errors.effects(at.state, causes, self._engine.by_state(solution))
        assert at.is_assumed is not None
        count = len(found) - np.count_nonzero(at.is_assumed)
        shifts = np.zeros((len(at.violations), found.shape[1]))
        shifts[at.is_assumed] = found[count:]
        return found[:count], shifts


class _ErrorFit:
    """Residuals r = D e + noise, with e and the noise standard normal."""

    def __init__(self, shown: Floats, residuals: Floats) -> None:
        is_wide = shown.shape[1] > len(shown)
        gram = shown @ shown.T if is_wide else shown.T @ shown
        self._factor = la.cholesky(gram + np.eye(len(gram)), check_finite=False), False
        if is_wide:
            self.causes = la.cho_solve(self._factor, residuals) @ shown
        else:
            self.causes = la.cho_solve(self._factor, residuals @ shown)
        self.left = residuals - shown @ self.causes
        self.evidence = -(residuals @ self.left) / 2 - np.log(self._factor[0].diagonal()).sum()

    @cached_property
    def seen(self) -> float:
        inverse = la.lapack.dtrtri(self._factor[0])[0]
        return float(len(inverse) - (inverse**2).sum())
