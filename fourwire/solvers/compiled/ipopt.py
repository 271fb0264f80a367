"""IPOPT in this process, on the compiled derivatives: the one in CasADi's wheel, or cyipopt's."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from fourwire.arrays import Floats, Ints
from fourwire.errors import InputError
from fourwire.memory_limit import prepare_ipopt
from fourwire.solvers.compiled.nlp import Nlp
from fourwire.solvers.engine import CONVERGED, FAILED, INFEASIBLE, ITERATION_LIMIT
from fourwire.solvers.routes import require_cyipopt

TOLERANCE = 1e-8
DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 300,
    "tol": TOLERANCE,
    "acceptable_tol": 1e-6,
    "acceptable_iter": 3,
    "nlp_scaling_method": "none",  # `Nlp` has scaled it
    "bound_relax_factor": 0.0,
    "obj_max_inc": 1.01,  # at 5, a step may trade a far worse fit for feasibility, and get lost
    "mumps_mem_percent": 50,  # IPOPT raises it when it must; its own 1000 takes gigabytes
}
# A dense matrix needs no ordering, and ours is scaled.
DENSE_DEFAULTS = {"mumps_pivot_order": 0, "mumps_permuting_scaling": 0, "mumps_scaling": 0}
WARM_DEFAULTS = {"warm_start_init_point": "yes"}

# IPOPT's ApplicationReturnStatus. A step below rounding (3) is checked like any solution.
STATUSES = {
    0: ("Solve_Succeeded", CONVERGED),
    1: ("Solved_To_Acceptable_Level", CONVERGED),
    2: ("Infeasible_Problem_Detected", INFEASIBLE),
    3: ("Search_Direction_Becomes_Too_Small", CONVERGED),
    4: ("Diverging_Iterates", FAILED),
    6: ("Feasible_Point_Found", CONVERGED),
    -1: ("Maximum_Iterations_Exceeded", ITERATION_LIMIT),
    -2: ("Restoration_Failed", FAILED),
    -3: ("Error_In_Step_Computation", FAILED),
    -4: ("Maximum_CpuTime_Exceeded", ITERATION_LIMIT),
    -5: ("Maximum_WallTime_Exceeded", ITERATION_LIMIT),
    -10: ("Not_Enough_Degrees_Of_Freedom", INFEASIBLE),
    -11: ("Invalid_Problem_Definition", INFEASIBLE),
    -12: ("Invalid_Option", FAILED),
    -13: ("Invalid_Number_Detected", FAILED),
}


class Outcome(NamedTuple):
    y: Floats
    of_rows: Floats  # multipliers
    of_bounds: Floats
    iterations: int
    status: str
    message: str


# From a y and multipliers, the snapshot that its `Nlp` is prepared for.
Ipopt = Callable[[Floats, Floats], Outcome]


def start_ipopt(nlp: Nlp, route: str, solver_options: Mapping[str, Any], is_warm: bool) -> Ipopt:
    """`is_warm`: IPOPT takes the multipliers that it is given, and does not estimate its own."""
    options = DEFAULTS | (DENSE_DEFAULTS if nlp.coordinates.is_dense else {})
    options |= (WARM_DEFAULTS if is_warm else {}) | {**solver_options}
    solve: Ipopt = (_Cyipopt if route == "cyipopt" else _Bundled)(nlp, options)

    def checked(y: Floats, multipliers: Floats) -> Outcome:
        outcome = solve(y, multipliers)
        if outcome.message.endswith("invalid option"):
            raise InputError(
                f"IPOPT cannot work with the options {dict(solver_options)}; for a linear solver "
                "from HSL, see solvers_setup.md"
            )
        return outcome

    return checked


class _Cyipopt:
    def __init__(self, nlp: Nlp, options: Mapping[str, Any]) -> None:
        self._cyipopt, self._nlp, self._options = require_cyipopt(), nlp, options
        self._iterations = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._nlp, name)

    def intermediate(self, mode: int, iteration: int, *progress: float) -> None:
        self._iterations = iteration

    def __call__(self, start: Floats, multipliers: Floats) -> Outcome:
        nlp = self._nlp
        limits = (nlp.lowest, nlp.highest, nlp.lower, nlp.upper)
        problem = self._cyipopt.Problem(nlp.size, len(nlp.rows), self, *limits)
        for name, value in self._options.items():
            for spelling in (value, float(value)) if isinstance(value, int) else (value,):
                try:
                    problem.add_option(name, spelling)
                    break
                except TypeError:
                    continue
            else:
                raise InputError(f"IPOPT refuses the option {name}={value}")
        y, info = problem.solve(start, multipliers, *np.zeros((2, nlp.size)))
        verdict, _ = STATUSES.get(info["status"], (f"status {info['status']}", FAILED))
        of_bounds = info["mult_x_U"] - info["mult_x_L"]
        return Outcome(y, info["mult_g"], of_bounds, self._iterations, *_judge(verdict))


class _Bundled:
    def __init__(self, nlp: Nlp, options: Mapping[str, Any]) -> None:
        prepare_ipopt()
        self._nlp = nlp
        self._errors: list[BaseException] = []
        size, count = nlp.size, len(nlp.rows)
        jacobian, jacobian_order = _by_columns((count, size), *nlp.jacobianstructure())
        hessian, hessian_order = _by_columns((size, size), *nlp.hessianstructure()[::-1])
        x, none, one, rows = (ca.Sparsity.dense(n, 1) for n in (size, 0, 1, count))
        self._callbacks = {  # CasADi does not keep them alive
            "f": _Callback([x], [(one, nlp.objective)], self._errors),
            "g": _Callback([x], [(rows, nlp.constraints)], self._errors),
            "grad_f": _Callback([x, none], [(one, nlp.objective), (x, nlp.gradient)], self._errors),
            "jac_g": _Callback(
                [x, none],
                [(rows, nlp.constraints), (jacobian, lambda y: nlp.jacobian(y)[jacobian_order])],
                self._errors,
            ),
            "hess_lag": _Callback(
                [x, none, one, rows],
                [(hessian, lambda y, factor, of: nlp.hessian(y, of, factor[0])[hessian_order])],
                self._errors,
            ),
        }
        y = ca.MX.sym("y", size)
        settings = {name: self._callbacks[name] for name in ("grad_f", "jac_g", "hess_lag")} | {
            "ipopt": dict(options),
            "print_time": False,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "show_eval_warnings": False,
        }
        program = {"x": y, "f": self._callbacks["f"](y), "g": self._callbacks["g"](y)}
        try:
            solver = ca.nlpsol("ipopt", "ipopt", program, settings)
        except RuntimeError as error:
            cause = re.sub(r".*\.cpp:\d+:", "", str(error).strip().splitlines()[-1]).strip()
            raise InputError(f"IPOPT refuses {_changed(options)}: {cause}") from None
        self._solver = solver
        self._buffer, self._evaluate = solver.buffer()
        self._given = {name: np.zeros(solver.nnz_in(name)) for name in solver.name_in()}
        self._found = {name: np.zeros(solver.nnz_out(name)) for name in solver.name_out()}
        for k, array in enumerate(self._given.values()):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self._found.values()):
            self._buffer.set_res(k, array.data)

    def __call__(self, start: Floats, multipliers: Floats) -> Outcome:
        nlp, given, found = self._nlp, self._given, self._found
        given["lbx"][:], given["ubx"][:] = nlp.lowest, nlp.highest
        given["lbg"][:], given["ubg"][:] = nlp.lower, nlp.upper
        given["x0"][:], given["lam_g0"][:] = start, multipliers
        self._evaluate()
        stats = self._buffer.stats()
        if self._errors:
            raise self._errors.pop()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C
            raise KeyboardInterrupt
        y, of_rows, of_bounds = (found[name].copy() for name in ("x", "lam_g", "lam_x"))
        iterations = stats.get("iter_count", 0)
        return Outcome(y, of_rows, of_bounds, iterations, *_judge(stats["return_status"]))


class _Callback(ca.Callback):  # type: ignore[misc]
    """NumPy functions as one CasADi function. The second input, of parameters, is always empty."""

    def __init__(self, inputs: list[Any], outputs: list[Any], errors: list[BaseException]) -> None:
        super().__init__()
        self._inputs, self._outputs, self._errors = inputs, outputs, errors
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, k: int) -> Any:
        return self._inputs[k]

    def get_sparsity_out(self, k: int) -> Any:
        return self._outputs[k][0]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, given: list[Any], wanted: list[Any]) -> int:
        if self._errors:
            return 1
        try:
            arguments = [np.frombuffer(x or b"") for k, x in enumerate(given) if k != 1]
            for (_, function), memory in zip(self._outputs, wanted, strict=True):
                if memory:
                    np.frombuffer(memory)[:] = function(*arguments)
        except BaseException as error:  # it cannot pass through IPOPT; raised again afterwards
            self._errors.append(error)
            return 1
        return 0


def _changed(options: Mapping[str, Any]) -> str:
    usual = DEFAULTS | DENSE_DEFAULTS | WARM_DEFAULTS
    return ", ".join(f"{name}={x}" for name, x in options.items() if usual.get(name) != x)


def _judge(verdict: str) -> tuple[str, str]:
    message = "IPOPT: " + verdict.replace("_", " ").lower()
    return dict(STATUSES.values()).get(verdict, FAILED), message


def _by_columns(shape: tuple[int, int], rows: Ints, columns: Ints) -> tuple[Any, Ints]:
    """CasADi's form of a pattern, and the order in which it wants the entries."""
    order = np.lexsort((rows, columns))
    starts = np.searchsorted(columns[order], np.arange(shape[1] + 1))
    return ca.Sparsity(*shape, starts.tolist(), rows[order].tolist()), order
