"""One network and one set of channels, ready to solve any number of snapshots."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fourwire.analysis.assumptions import cost_of_assumptions
from fourwire.analysis.idle_rows import idle_redundancy
from fourwire.analysis.kkt import Kkt, factorize
from fourwire.analysis.observability import anchors_in_use, find_unobserved
from fourwire.analysis.residuals import remaining_gain, whitened_residuals
from fourwire.arrays import Floats
from fourwire.errors import ModelError
from fourwire.estimation.arrangement import Arrangement
from fourwire.estimation.bad_data.criteria import Criterion
from fourwire.estimation.extension import apply_extension
from fourwire.estimation.tight_readings import solve_tight, usual_sizes, widest_sigmas
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings, Snapshots, group_snapshots
from fourwire.options import NUMPY_SOLVERS, Options
from fourwire.solvers.engine import (
    CONVERGED,
    FAILED,
    INFEASIBLE,
    UNOBSERVABLE,
    Engine,
    ModelEngine,
    Solution,
)
from fourwire.solvers.start import ColdStart
from fourwire.wording import Message, some_names

NAMES_SHOWN = 3
SHORT = 0.01  # a gain in the sum of squares: the estimate is a tenth of a sigma from its optimum
CONTRADICTION = 13.8  # χ² with two degrees of freedom passes it once in a thousand

OTHER_WAYS = (
    '; or else `unmetered="pseudo"` fills in pseudo-measurements for them, and '
    '`unmetered="partial"` gives only what is determined'
)


class Estimator:
    """`channels` are the quantities that may be read. Arrays of values have a column for each."""

    def __init__(
        self,
        network: Network,
        channels: Readings,
        options: Options,
        model: Any = None,
        *,
        anchored: bool = True,
    ) -> None:
        """`model` is a user's own, which `build_model` made for the same network and channels."""
        self.arrangement = Arrangement(network, channels, options, anchored)
        self.problem = self.arrangement.problem
        self._given_model = model
        self._variable_sizes: Floats | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A compiled model cannot be pickled, and is built again when it is needed."""
        built = ("engine", "model_engine", "model", "criterion")
        state = {key: value for key, value in vars(self).items() if key not in built}
        if isinstance(engine := vars(self).get("engine"), ModelEngine):
            state["_variable_sizes"] = engine.variable_sizes  # which the solutions' points are in
        return state

    @cached_property
    def model(self) -> Any:
        return self.new_model() if self._given_model is None else self._given_model

    @property
    def is_joint(self) -> bool:
        if self._given_model is None:
            return False
        from fourwire.model.record import is_joint

        return is_joint(self._given_model)

    def new_model(self, readings: Readings | None = None, joint: Snapshots | None = None) -> Any:
        """The Pyomo model at its cold start, and extended. `readings` are kept for `solve`."""
        from fourwire.model.building import joint_model, single_model
        from fourwire.model.record import snapshots_of

        problem = self.problem
        if joint is None:
            values, model = problem.channels.values[None], single_model(problem, readings)
        else:
            values, sigmas = self.arrangement(joint.values, joint.sigmas)
            model = joint_model(problem, readings, joint.times, values, sigmas)
        for block, emf, currents in zip(
            snapshots_of(model), *ColdStart(problem)(values), strict=True
        ):
            block.fourwire.unknowns.set_start(problem.circuit.solve(emf, currents), emf)
        if problem.options.extend is not None:
            try:
                apply_extension(model, problem.options.extend)
            except AttributeError as error:
                if error.obj is not model or not hasattr(snapshots_of(model)[0], error.name or ""):
                    raise
                raise ModelError(
                    f"a joint model has {error.name} in each snapshot: let `extend` loop over "
                    "model.at.values()"
                ) from error
        return model

    @cached_property
    def engine(self) -> Engine:
        solver = self.problem.options.solver
        if solver not in NUMPY_SOLVERS:
            from fourwire.solvers.compiled.engine import PyomoEngine

            # A series would start every snapshot from the last one solved, so it starts afresh.
            readings = self.model.fourwire.readings
            is_one = readings is not None and len(group_snapshots(readings).times) == 1
            return PyomoEngine(
                self.model,
                self.problem.options,
                from_variables=is_one or self.is_joint,
                variable_sizes=self._variable_sizes,
            )
        if solver == "newton":
            from fourwire.solvers.newton.engine import NewtonEngine

            return NewtonEngine(self.problem)
        from fourwire.solvers.current_based import CurrentBasedEngine

        return CurrentBasedEngine(self.problem)

    @cached_property
    def model_engine(self) -> ModelEngine | None:
        return self.engine if isinstance(self.engine, ModelEngine) else None

    @property
    def remarks(self) -> tuple[list[str], list[str]]:
        """Notes and warnings on what a user's changes to the model may do unseen."""
        notes, warnings = list[str](), list[str]()
        if (engine := self.model_engine) is None:
            return notes, warnings
        if moved := engine.moved_factors:
            listed = some_names([f"{name} at {x:.4g}" for name, x in moved.items()], NAMES_SHOWN)
            text = f"the model fixes {listed}, so its network is not the recorded one"
            if len(set(moved.values())) >= max(len(self.problem.network.branches), 2):
                warnings.append(f"{text}: a loop that moves the start must skip fixed variables")
            else:
                notes.append(text)
        laws = [name for name in engine.idle_laws if "branch_law" in name]
        if laws and self.problem.options.impedance_sigma_percent:
            warnings.append(
                f"a constraint in place of {some_names(laws, 1)} counts as exact, so the sigmas "
                "allow for no error of that line's impedance"
            )
        return notes, warnings

    @cached_property
    def criterion(self) -> Criterion:
        return Criterion(self.engine)

    @cached_property
    def _sizes(self) -> Floats:
        return usual_sizes(self.problem.network, self.problem.channels)

    def solve(
        self, values: Floats, sigmas: Floats, times: Sequence[Any] | pd.Index | None = None
    ) -> list[Solution]:
        """Rows over the given channels, under the criterion. `judge` has yet to see them.

        Without `times`, a user's Params that vary keep the values that they have. A joint model
        gives one solution for all the rows.
        """
        values, sigmas = self.arrangement(values, sigmas)
        if self.is_joint:
            return self.engine.solve(values.reshape(1, -1), sigmas.reshape(1, -1))
        if times is None or not self._follows_time:
            return self._solve(values, sigmas)
        solutions = []
        for k, time in enumerate(times):
            self.set_time(time)
            solutions += self._solve(values[[k]], sigmas[[k]])
        return solutions

    def _solve(self, values: Floats, sigmas: Floats) -> list[Solution]:
        engine = self.model_engine
        if engine and np.isfinite(engine.overrides[:2]).any():  # they get the file's guards
            values, sigmas = engine.stated(values, sigmas)
            is_off = sigmas >= widest_sigmas(self.problem.network, self.problem.channels)
            values, sigmas = np.where(is_off, np.nan, values), np.where(is_off, np.nan, sigmas)
        with engine.as_stated() if engine else nullcontext():
            return solve_tight(self.criterion.solve, self._confirmed, values, sigmas, self._sizes)

    def _confirmed(self, solution: Solution, kkt: Kkt | None = None) -> Solution:
        """Failed, if least squares is said to have converged and yet is short of its optimum."""
        if solution.status != CONVERGED or self.problem.options.criterion in ("wlav", "huber"):
            return solution
        kkt = kkt or factorize(self.engine.linearize(solution))
        if not kkt.is_observable or kkt.doubt or kkt.linearization.other_terms:
            return solution
        values = self.problem.probes.attainable(solution.values)
        if remaining_gain(kkt, np.nan_to_num(values - kkt.linearization.estimates)) < SHORT:
            return solution
        cause = "the solver stopped short of the optimum: widen the tightest sigmas"
        return replace(solution, status=FAILED, message=cause)

    @cached_property
    def _follows_time(self) -> bool:
        return self.model_engine is not None and self.model_engine.follows_time

    def set_time(self, time: Any) -> None:
        """For the solves that follow: the time of what a user gave as a Series."""
        if self.model_engine and self._follows_time:
            self.model_engine.set_time(time)

    def judge(self, solution: Solution, *, factor: bool = False) -> tuple[Solution, Kkt | None]:
        """Test observability. A solution that stays converged gets its `free_unknowns`.

        `factor` asks for its factorised KKT matrix even if the solver has proved the rank.
        """
        is_converged = solution.status == CONVERGED
        if self.problem.anchors:
            is_anchor = np.resize(self.problem.is_anchor, len(solution.weights))
            factor = factor or bool((solution.weights[is_anchor] > 0).any())
        if is_converged and solution.free_unknowns is not None and not factor:
            return solution, None
        if solution.status == INFEASIBLE:
            return solution, None
        if not solution.weights.any() and not is_converged:
            return replace(solution, status=UNOBSERVABLE, message="there are no readings"), None
        at = solution
        if not is_converged:  # the last iterate may be anywhere
            start = self.engine.cold_start(solution.values, solution.sigmas).point
            at = replace(solution, point=start, is_active=None)
        kkt = factorize(self.engine.linearize(at))
        if not kkt.is_observable:
            return replace(solution, status=UNOBSERVABLE, message=self._explain(kkt)), None
        if not is_converged:
            message = solution.message or f"the solver stopped: {solution.status}"
            return replace(solution, message=message), None
        if (kkt.linearization.own is not None and solution.prior is None) or self.is_joint:
            solution = self._confirmed(solution, kkt)  # `solve_tight` has not seen these sigmas
            if solution.status != CONVERGED:
                return solution, None
        free = int(np.count_nonzero(solution.weights)) - kkt.dof + round(idle_redundancy(kkt).sum())
        used = kkt.channels.precisions > 0
        is_objective = np.array_equal(used, solution.weights > 0) and kkt.correlation is None
        squares = None
        held = np.flatnonzero(anchors_in_use(kkt, self.problem))
        if not is_objective or kkt.linearization.other_terms:
            squares = float((np.delete(whitened_residuals(kkt, solution), held) ** 2).sum())
        if len(held):  # what redundancy the anchors have is none of the readings'
            jacobian, precisions = kkt.channels[:2]
            free += round((1 - precisions[held] * kkt.inverse_forms(jacobian[held])).sum())
        return replace(solution, free_unknowns=free, chi_squared=squares), kkt

    def doubt_reference(self, solutions: Sequence[Solution]) -> str:
        """A warning if the first estimate pays too much for the angle reference, or else ""."""
        options = self.problem.options
        first = next((x for x in solutions if x.status == CONVERGED), None)
        if options.angle_reference == "none" or options.extend is not None or first is None:
            return ""
        if self.is_joint or first.chi_squared is not None:
            return ""
        if first.objective < CONTRADICTION:
            return ""
        cost = cost_of_assumptions(self.engine.linearize(first), first)
        if cost < max(CONTRADICTION, first.objective / 4):
            return ""
        return Message(
            f"the readings contradict the angle reference, which adds {cost:.3g} to the objective: "
            "check `reference_angles`, or put `root` below the transformer",
            "angle reference",
        )

    def _explain(self, kkt: Kkt) -> str:
        if not kkt.channels.precisions.any():
            return "there are no readings"
        unobserved = find_unobserved(kkt, self.problem.network)
        message = str(unobserved)
        if self.is_joint and (unobserved.customers or unobserved.buses):
            message += f" (at {self.model.times.at(unobserved.snapshot + 1)})"
        phases = set(self.problem.channels.table["phase"])
        if "abc" in phases and "alpha" not in phases:
            message += "; totals leave the split among phases open: see `balance_sigma_kw`"
        if self.problem.options.unmetered == "refuse" and unobserved.customers:
            message += OTHER_WAYS
        return message
