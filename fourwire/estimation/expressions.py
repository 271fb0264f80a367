"""The covariance and the sensitivities of whatever a user can write in Pyomo."""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from fourwire.analysis.kkt import factorize
from fourwire.analysis.observability import unless_open
from fourwire.data_io.inputs import Time
from fourwire.errors import FourwireWarning, InputError, ModelError
from fourwire.estimation.result import Result, Solved, snapshot_at, solved_jointly
from fourwire.options import NUMPY_SOLVERS
from fourwire.solvers.engine import Solution

if TYPE_CHECKING:
    from fourwire.solvers.compiled.engine import PyomoEngine

# A component, its name, or a function that makes an expression from the model; or several.
Expressions = Mapping[Any, Any] | Iterable[Any] | Any


def covariance(
    result: Result, expressions: Expressions, *, time: Time | None = None
) -> pd.DataFrame:
    """The covariance of some expressions of the model: the readings' noise, carried through M_xz.

    Parameters
    ----------
    result
        Of `solve`, or of `estimate` with a solver of the Pyomo model.
    expressions
        A dictionary from labels to Pyomo expressions. In place of an expression there may be a
        component's name, or a function that makes one from the model, which serves where
        `estimate` built the model. An indexed component, or a list, is labelled by Pyomo's names.
    time
        The snapshot of a series. A joint model needs none.

    Returns
    -------
    DataFrame
        Square, in the expressions' own units. It is empty (NaN), with a warning, where the
        estimate has no derivative.

    Examples
    --------
    >>> import fourwire as fw
    >>> model = fw.build_model("four-bus", "four-bus:synthetic")
    >>> result = fw.solve(model)
    >>> drop = model.v_volt["1", "b"] - model.v_volt["4", "b"]
    >>> table = fw.covariance(result, {"drop": drop, "load": model.p_kw["SM4", "b"]})
    >>> table.shape
    (2, 2)
    """
    from fourwire.solvers.compiled.derivatives import slopes_of

    solved, snapshot = modelled_snapshot(result, time, "covariance")
    engine, solution = model_engine(solved), optimum_of(solved, snapshot)
    named = labelled(engine.model, expressions)
    kkt = factorize(engine.linearize(solution))
    by_unknowns, by_parameters = slopes_of(engine, solution, list(named.values()))
    count = len(solution.values) + len(solution.added)
    spread = kkt.spread(kkt.slopes(by_unknowns, by_parameters[:, :count]))
    spread *= unless_open(kkt, solved.estimator.problem, lambda moves: by_unknowns @ moves)
    matrix = spread @ spread.T * blank_if_in_doubt(kkt.doubt, "the covariance")
    return pd.DataFrame(matrix, index=list(named), columns=list(named))


def modelled_snapshot(result: Result, time: Any, what: str) -> tuple[Solved, int]:
    """The snapshot of a result that comes from one Pyomo model."""
    is_joint = solved_jointly(result)
    chosen = [(result.solved[0], 0)] if is_joint and time is None else snapshot_at(result, time)
    if len(chosen) > 1 or chosen[0][0].estimator.problem.options.solver in NUMPY_SOLVERS:
        raise InputError(f"{what} needs one Pyomo model: use `fw.build_model` and `fw.solve`")
    return chosen[0]


def model_engine(solved: Solved) -> "PyomoEngine":
    from fourwire.solvers.compiled.engine import PyomoEngine

    engine = solved.estimator.engine
    assert isinstance(engine, PyomoEngine)
    return engine


def optimum_of(solved: Solved, snapshot: int) -> Solution:
    solved.require_estimate(snapshot)
    return solved.joint or solved.solutions[snapshot]


def labelled(model: Any, given: Expressions) -> dict[Any, Any]:
    """Scalar Pyomo objects by their labels."""
    if isinstance(given, Mapping) and not hasattr(given, "is_indexed"):
        pairs = list(given.items())
    elif (
        isinstance(given, Iterable)
        and not isinstance(given, str)
        and not hasattr(given, "is_indexed")
    ):
        pairs = [(None, x) for x in given]
    else:
        pairs = [(None, given)]
    named: dict[Any, Any] = {}
    for label, item in pairs:
        if isinstance(item, str):
            name, item = item, _component(model, item)
            if item is None:
                raise ModelError(f"the model has no component {name}")
        elif callable(item) and not hasattr(item, "is_indexed"):
            item = item(model)
        if not hasattr(item, "is_indexed"):
            raise ModelError(f"{item!r} is not a Pyomo expression")
        if item.is_component_type() and item.model() is not model:
            raise ModelError(f"{item.name} belongs to another model than the one of this result")
        for index, entry in item.items() if item.is_indexed() else [(None, item)]:
            own = entry.name if entry.is_component_type() else str(entry)
            if label is not None:
                own = label if index is None else f"{label}[{own.partition('[')[2]}"
            named[own] = entry
    if not named:
        raise InputError("there is no expression to analyse")
    return named


def blank_if_in_doubt(doubt: str, what: str) -> float:
    """A factor: 1, or NaN with a warning."""
    if doubt:
        warnings.warn(f"{what} is left empty: {doubt}", FourwireWarning, stacklevel=4)
    return float("nan") if doubt else 1.0


def _component(model: Any, name: str) -> Any:
    try:
        return model.find_component(name)
    except (KeyError, OSError, ValueError):
        return None
