"""Plotly charts that need no control: over time, and by reading."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Floats, Ints
from fourwire.report.colours import COLOURS, GREY, INK, KIND_COLOURS, KIND_NAMES, PALE, RED
from fourwire.report.extremes import CURRENT, Extremes
from fourwire.report.selection import USUAL_SIGMAS, kinds_shown, objective_ratios, reading_names
from fourwire.report.subject import ReportSubject
from fourwire.report.suspect_meters import BINS
from fourwire.solvers.engine import CONVERGED
from fourwire.wording import shown

MOST_TIMES = 1000  # a longer series is drawn as the worst of this many stretches
MOST_READINGS, MOST_BARS = 2000, 10
WITH_LEGEND = {"showlegend": True, "height": 320, "margin": {"t": 56}}

Chart = dict[str, Any]


def text(name: object) -> str:
    """Plotly reads tags and entities in its labels."""
    return escape(shown(str(name)), quote=False)


def time_positions(times: pd.Index, positions: Ints) -> list[Any]:
    """For an axis. Plotly knows no zones, so a date is given as the local clock shows it."""
    if isinstance(times, pd.DatetimeIndex):
        return list(map(str, times[positions].tz_localize(None)))
    is_number = pd.api.types.is_numeric_dtype(times)
    return list((times[positions] if is_number else positions + 1).tolist())


def over_time(subject: ReportSubject, extremes: Extremes) -> list[Chart]:
    count, of = len(subject.times), extremes.of
    starts = np.arange(0, count, -(-count // MOST_TIMES))
    x = time_positions(subject.times, starts)

    def line(name: str, values: Floats, colour: str, sign: int = 1) -> Chart:
        worst = sign * np.fmax.reduceat(sign * values, starts)
        style = {"color": colour, "width": 1.6 if len(x) < 300 else 1}
        mode = "lines+markers" if len(x) < 50 else "lines"
        return {"x": x, "y": _numbers(worst), "name": name, "mode": mode, "line": style}

    def of_limits(title: str, unit: str, *limits: str) -> list[Chart]:
        own = [of[limit] for limit in limits if limit in of]
        lines = [
            line("lowest" if e.gauge.sign < 0 else "highest", e.by_time, colour, e.gauge.sign)
            for e, colour in zip(own, (COLOURS[0], COLOURS[4]), strict=False)
        ]
        return [_chart(title, unit, lines, [e.gauge.threshold for e in own])] * bool(own)

    charts = of_limits("Lowest and highest customer voltage", "pu", "undervoltage", "overvoltage")
    charts += of_limits("Highest loading", "%", "overload") or of_limits(
        "Highest current", "A", CURRENT
    )
    charts += of_limits("Highest neutral voltage", "V", "neutral")
    noise = " (mostly noise)" * ("unbalance" in extremes.unchecked())
    charts += of_limits(f"Largest negative sequence{noise}", "%", "unbalance")
    if np.isfinite(extremes.loss_kw).any():
        charts.append(_chart("Losses", "kW", [line("losses", extremes.loss_kw, COLOURS[0])]))
    if subject.snapshots is not None:
        ratio = objective_ratios(subject.snapshots)
        failed = np.where(subject.snapshots["status"] != CONVERGED, 0, np.nan)
        crosses = {"mode": "markers", "marker": {"symbol": "x", "color": RED}, "cliponaxis": False}
        lines = [line("fit", ratio, COLOURS[0]), line("no estimate", failed, RED) | crosses]
        title = "Objective over degrees of freedom (near 1 for a good fit)"
        charts.append(_chart(title, "", lines))
    for chart in charts:
        chart["layout"] |= {"hovermode": "x unified", "showlegend": False}
    return charts


def by_reading(title: str, channels: pd.DataFrame, values: Floats, top: float = 0) -> Chart:
    """A dot for each channel, in the order of the file; of very many, for the largest."""
    kept = np.sort(np.argsort(-np.nan_to_num(np.abs(values)), kind="stable")[:MOST_READINGS])
    names = np.array([text(name) for name in reading_names(channels.iloc[kept])], object)
    kinds = kinds_shown(channels)[kept]
    traces = [
        {
            "x": (kept[own] + 1).tolist(),
            "y": _numbers(values[kept[own]]),
            "text": names[own].tolist(),
            "name": KIND_NAMES[kind],
            "mode": "markers",
            "marker": {"color": colour, "size": 7 if len(kept) < 300 else 4},
            "hovertemplate": "%{text}: %{y:.2f}<extra></extra>",
        }
        for kind, colour in KIND_COLOURS.items()
        if (own := kinds == kind).any()
    ]
    chart = _chart(title, "sigmas", traces)
    band = {"y0": -USUAL_SIGMAS, "y1": USUAL_SIGMAS, "fillcolor": GREY, "opacity": 0.12}
    chart["layout"] |= {
        "shapes": [_across(type="rect", line={"width": 0}, layer="below", **band)],
        "xaxis": {"title": {"text": "reading, in the order of the file"}},
        **WITH_LEGEND,
    }
    if top:
        chart["layout"]["yaxis"]["range"] = [-top, top]
    return chart


def distribution(histogram: Floats) -> Chart:
    middles = (BINS[1:] + BINS[:-1]) / 2
    density = histogram / max(histogram.sum(), 1) / (BINS[1] - BINS[0])
    normal = np.exp(-(middles**2) / 2) / np.sqrt(2 * np.pi)
    x = _numbers(middles)
    traces = [
        {
            "type": "bar",
            "x": x,
            "y": _numbers(density),
            "name": "residuals",
            "marker": {"color": PALE},
        },
        {
            "x": x,
            "y": _numbers(normal),
            "name": "standard normal",
            "mode": "lines",
            "line": {"color": INK, "width": 1},
        },
    ]
    chart = _chart("Distribution of all residuals", "", traces)
    chart["layout"] |= {"xaxis": {"title": {"text": "sigmas, cut off at 5"}}, **WITH_LEGEND}
    return chart


def influence_bars(readings: pd.DataFrame, panels: Mapping[str, tuple[Floats, str]]) -> list[Chart]:
    charts = []
    for title, (moves, unit) in panels.items():
        top = np.argsort(-np.nan_to_num(np.abs(moves)), kind="stable")[:MOST_BARS][::-1]
        names = [text(name) for name in reading_names(readings.iloc[top])]
        colours = [KIND_COLOURS[kind] for kind in kinds_shown(readings)[top]]
        bars = {"type": "bar", "orientation": "h", "x": _numbers(moves[top]), "hoverinfo": "x"}
        chart = _chart(escape(title, quote=False), "", [bars | {"marker": {"color": colours}}])
        chart["layout"] |= {
            "xaxis": {"title": {"text": unit}},
            "yaxis": {"tickvals": list(range(len(top))), "ticktext": names},
            "height": 300,
        }
        charts.append(chart)
    return charts


def _chart(title: str, unit: str, traces: Sequence[Chart], limits: Sequence[float] = ()) -> Chart:
    dashed = {"color": RED, "width": 1.2, "dash": "dash"}
    shapes = [_across(type="line", y0=y, y1=y, line=dashed) for y in limits if np.isfinite(y)]
    layout = {"title": {"text": title}, "yaxis": {"title": {"text": unit}}, "shapes": shapes}
    return {"data": list(traces), "layout": layout | {"height": 230}}


def _across(**shape: Any) -> Chart:
    return {"xref": "paper", "x0": 0, "x1": 1, **shape}


def _numbers(values: Floats) -> list[float | None]:
    return [float(f"{x:.5g}") if np.isfinite(x) else None for x in values.tolist()]
