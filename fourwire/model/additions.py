"""Readings and time-varying data that a user adds to a model."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numeric_expr import (
    DivisionExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.core.expr.numvalue import NumericValue, is_potentially_variable
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from fourwire.errors import InputError, ModelError
from fourwire.grid.readings import find_time
from fourwire.model.formulation import state_reading
from fourwire.model.record import (
    UNSET,
    Added,
    SnapshotRecord,
    Varied,
    is_joint,
    record_of,
    snapshots_of,
)

ZONED, UNZONED = "dates with a time zone", "dates without a time zone"


def add_reading(
    model: pyo.Block,
    expression: NumericValue | Callable[[pyo.Block], NumericValue],
    *,
    value: float | pd.Series,
    sigma: float | pd.Series,
    name: str,
) -> None:
    """Add a reading of any Pyomo expression to a model.

    It is a reading like the file's: a row of `residuals`, a column of M_xz, and one more degree of
    freedom. `model.z[name]`, `model.sigma[name]` and `model.weight[name]` find it again.

    Parameters
    ----------
    model
        From `build_model`, or as `extend` gets it, or one snapshot of a joint model.
    expression
        What a perfect instrument would read. It may also be a function that makes the expression
        from a snapshot's block, which adds the reading to every snapshot of a joint model.
    value
        What was read, in the expression's unit; or a Series by time, where a time that is missing
        or NaN is a blank.
    sigma
        The standard deviation of its error, in the same unit; or a Series by time.
    name
        Its `meter` in `residuals`, and its label in M_xz.

    Examples
    --------
    >>> import fourwire as fw
    >>> model = fw.build_model("four-bus", "four-bus:synthetic")
    >>> fw.add_reading(model, model.angle_deg["2", "b"], value=-122.5, sigma=0.05, name="pmu")
    >>> int(fw.solve(model).snapshots["dof"][0])
    10
    """
    blocks = snapshots_of(model)
    if not isinstance(name, str) or not name:
        raise InputError(f"a reading's name must be some text, not {name!r}")
    values, sigmas = (
        _checked(value, f"the value of {name}"),
        _checked(sigma, f"the sigma of {name}"),
    )
    if (np.asarray(sigmas) <= 0).any():
        raise InputError(f"the sigma of {name} must be positive")
    if isinstance(values, pd.Series):
        _require_a_time(model, values, name)
    if callable(expression) and not hasattr(expression, "is_indexed"):
        for block in blocks:
            _add(block, expression(block), values, sigmas, name)
        return
    owner = _owner(_scalar(expression, name), blocks)
    if owner is None and isinstance(values, pd.Series):  # a shared unknown, read at many times
        add_reading(model, lambda _: expression, value=values, sigma=sigmas, name=name)
    else:
        _add(blocks[0] if owner is None else owner, expression, values, sigmas, name)


def vary(model: pyo.Block, param: pyo.Param | ParamData, values: pd.Series | pd.DataFrame) -> None:
    """Let a mutable Param take each snapshot's value from a Series by time.

    Parameters
    ----------
    model
        From `build_model`, or as `extend` gets it.
    param
        A mutable Param of that model, or one entry of it. In a joint model it belongs to a
        snapshot's block, and the Params of that name in the other blocks are set too.
    values
        A value for every time that is estimated. For an indexed Param it may be a DataFrame with a
        column for each index.

    Examples
    --------
    >>> import pandas as pd, pyomo.environ as pyo, fourwire as fw
    >>> one = fw.read_readings("four-bus:synthetic").table
    >>> model = fw.build_model("four-bus", pd.concat([one.assign(time=t) for t in (0, 1)]))
    >>> model.limit = pyo.Param(initialize=1.0, mutable=True)
    >>> model.cap = pyo.Constraint(expr=model.v_pu["3", "b"] <= model.limit)
    >>> fw.vary(model, model.limit, pd.Series({0: 1.0, 1: 0.885}))
    >>> fw.solve(model).constraints["active"].tolist()
    [False, True]
    """
    blocks = snapshots_of(model)
    if not hasattr(param, "parent_component") or param.ctype is not pyo.Param:
        raise ModelError(f"`vary` needs a Param with mutable=True, not {param}")
    if not param.parent_component().mutable:
        raise ModelError(f"{param.name}: `vary` needs a Param with mutable=True")
    if param.model() is not model.model():
        raise ModelError(f"{param.name} belongs to another model")
    if param.is_indexed():
        if not isinstance(values, pd.DataFrame):
            raise InputError(f"{param.name} is indexed: give a column of values for each index")
        for index, column in values.items():
            if index not in param.index_set():
                raise InputError(f"{param.name} has no index {index!r}")
            vary(model, _entry(param, index), column)
        return
    if not isinstance(values, pd.Series):
        raise InputError(f"the values of {param.name} must be a Series by time")
    series = _checked(values, f"the values of {param.name}")
    if not is_joint(model.model()):
        _follow(blocks[0], Varied(param, series, False))
        return
    owner = _snapshot_of(param)
    if owner is None:
        raise ModelError(
            f"{param.name} is shared by all snapshots of the joint model, so it cannot vary: "
            "declare it in each model.at[time]"
        )
    place = pyo.ComponentUID(param.parent_component(), context=owner)
    for block in blocks:
        if (twin := place.find_component_on(block)) is not None:
            _follow(block, Varied(_entry(twin, param.index()), series, False))


def value_at(varied: Varied, time: Any) -> float:
    """NaN for a blank reading."""
    series = varied.values
    try:
        value = float(series.iloc[find_time(series.index, time)]) + 0.0
    except InputError:
        value = math.nan
        own, kind = _kind(series.index), _kind(pd.Index([time]))
        if time is not None and own != kind and (own, kind) != (ZONED, UNZONED):
            raise InputError(
                f"the Series for {varied.parameter.name} is indexed by {own}, but the readings' "
                f"times are {kind}, like {time}"
            ) from None
    if math.isnan(value) and not (varied.may_be_blank and time is not None):
        when = "for readings without a time" if time is None else f"at {time}"
        raise InputError(f"{varied.parameter.name} has no value {when}")
    return value


def _require_a_time(model: Any, values: pd.Series, name: str) -> None:
    """A Series that is blank at every time of the readings is on another clock."""
    readings = record_of(model.model()).readings
    if readings is None or not readings.has_time:
        return
    times = pd.Index(readings.table["time"].unique())
    own = values.index
    if (_kind(own), _kind(times)) == (ZONED, UNZONED):
        own = own.tz_localize(None)
    if _kind(own) == _kind(times) and not own.isin(times).any():
        raise InputError(
            f"{name} has no value at any time of the readings: it starts at {values.index[0]}, "
            f"and they at {times.min()}"
        )


def _kind(times: pd.Index) -> str:
    if isinstance(times, pd.DatetimeIndex):
        return UNZONED if times.tz is None else ZONED
    return "durations" if isinstance(times, pd.TimedeltaIndex) else "numbers"


def _add(block: Any, expression: Any, values: Any, sigmas: Any, name: str) -> None:
    record: SnapshotRecord = block.fourwire
    if any(name.lower() == other.name.lower() for other in record.added):
        raise InputError(f"there is a reading named {name} already")
    measured, i = _scalar(expression, name), len(block.readings)
    block.readings.add(i)
    block.z[i], block.sigma[i], block.weight[i] = UNSET, 1.0, 1.0
    record.added.append(Added(i, name))
    for parameter, given in ((block.z[i], values), (block.sigma[i], sigmas)):
        if isinstance(given, pd.Series):
            _follow(block, Varied(parameter, given, True))
        elif math.isfinite(given):
            parameter.set_value(given + 0.0)
        else:
            block.weight[i] = 0.0
    state_reading(block, i, measured)
    term = block.weight[i] * block.loss[i]
    model = block.model()
    active = list(model.component_data_objects(pyo.Objective, active=True))
    if len(active) != 1:
        raise ModelError(f"{name} cannot join the objective: {len(active)} objectives are active")
    if block is not model and any(x is block.objective for x in _top_terms(active[0].expr)):
        block.objective.expr += term
    elif _wraps_readings((parts := _factored(active[0].expr))[1]):
        active[0].expr = _beside_readings(active[0].expr, term)
    else:
        factor, inner = parts  # as in J / 2, which must scale this term too
        is_cost = active[0].is_minimizing() == (pyo.value(factor) >= 0)
        active[0].expr = factor * (inner + (term if is_cost else -term))


def _wraps_readings(node: Any) -> bool:
    """Whether the sum over the readings stands within it, as in log(J) or J / 2 + 3."""
    if len(holders := _holders(node)) != 1:
        return False
    inner = node.arg(holders[0])
    return _wraps_readings(inner) or (isinstance(inner, SumExpression) and len(_holders(inner)) > 1)


def _beside_readings(node: Any, term: Any) -> Any:
    if not _wraps_readings(node):
        return node + term
    (k,), parts = _holders(node), list(node.args)
    parts[k] = _beside_readings(parts[k], term)
    if node.is_named_expression_type():
        return parts[k]
    return (
        sum(parts)
        if isinstance(node, SumExpression)
        else node.create_node_with_local_data(tuple(parts))
    )


def _holders(node: Any) -> list[int]:
    """The first two arguments that hold a reading's z."""

    def holds(part: Any) -> bool:
        names = (x.parent_component().local_name for x in identify_mutable_parameters(part))
        return not _is_given(part) and "z" in names

    parts = node.args if not _is_given(node) and node.is_expression_type() else ()
    return list(islice((k for k, part in enumerate(parts) if holds(part)), 2))


def _follow(block: Any, varied: Varied) -> None:
    """Until a solve sets it, the Param holds its block's value, or else the first."""
    record: SnapshotRecord = block.fourwire
    record.varied[:] = [x for x in record.varied if x.parameter is not varied.parameter]
    if block is block.model():
        record.varied.append(varied)
        if len(known := varied.values.dropna()):
            varied.parameter.set_value(float(known.iloc[0]) + 0.0)
    elif math.isnan(value := value_at(varied, record.time)):
        block.weight[varied.parameter.index()] = 0.0
    else:
        varied.parameter.set_value(value)


def _checked(given: Any, what: str) -> Any:
    """A float, or a Series of floats whose times are distinct."""
    try:
        if not isinstance(given, pd.Series):
            return float(given)
        series = given.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, or a Series of numbers by time") from None
    if not pd.api.types.is_numeric_dtype(series.index) and series.index.dtype.kind not in "mM":
        try:
            series.index = pd.DatetimeIndex(pd.to_datetime(series.index, format="ISO8601"))
        except (TypeError, ValueError):
            raise InputError(f"{what} must be indexed by time, like 2026-03-04 12:00") from None
    if series.empty or not series.index.is_unique:
        raise InputError(f"{what} must have one entry for each time")
    return series


def _scalar(expression: Any, name: str) -> Any:
    is_numeric = hasattr(expression, "is_numeric_type") and not expression.is_indexed()
    if (
        not is_numeric
        or not expression.is_numeric_type()
        or not any(True for _ in identify_variables(expression))
    ):
        raise ModelError(f"{name}: a reading is of one Pyomo expression that holds a variable")
    return expression


def _owner(expression: Any, blocks: list[Any]) -> Any:
    """The snapshot whose variables an expression holds; None if it has only shared ones."""
    variables = list(identify_variables(expression))
    for stranger in (x for x in variables if x.model() is not blocks[0].model()):
        raise ModelError(f"{stranger.name} belongs to another model")
    if len(blocks) == 1:
        return blocks[0]
    return next((block for block in map(_snapshot_of, variables) if block is not None), None)


def _snapshot_of(component: Any) -> Any:
    block = component.parent_block()
    while block is not None and not isinstance(getattr(block, "fourwire", None), SnapshotRecord):
        block = block.parent_block()
    return block


def _entry(param: Any, index: Any) -> Any:
    """Pyomo gives no entry of a Param that has no value yet."""
    if param.is_indexed() and index not in param:
        param[index] = 0.0
    return param[index] if param.is_indexed() else param


def _top_terms(expression: Any) -> Iterator[Any]:
    """Of a sum, without their factors."""
    _, inner = _factored(expression)
    if isinstance(inner, SumExpression):
        for term in inner.args:
            yield from _top_terms(term)
    else:
        yield inner


def _factored(expression: Any) -> tuple[Any, Any]:
    """As a factor that holds no variable, times the rest."""
    if isinstance(expression, NegationExpression):
        factor, rest = -1, expression.arg(0)
    elif isinstance(expression, DivisionExpression) and _is_given(expression.arg(1)):
        factor, rest = 1 / expression.arg(1), expression.arg(0)
    elif isinstance(expression, ProductExpression) and any(map(_is_given, expression.args)):
        rest, factor = sorted(expression.args, key=_is_given)
    else:
        return 1, expression
    further, rest = _factored(rest)
    return factor * further, rest


def _is_given(node: Any) -> bool:
    return not is_potentially_variable(node)
