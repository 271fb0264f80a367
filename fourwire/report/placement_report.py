"""The report of a placement study: accuracy against cost, and where the meters go."""

import math

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from fourwire.placement.result import Placement
from fourwire.report.bus_layout import bus_layout
from fourwire.report.colours import COLOURS, FAINT, GREY, INK
from fourwire.report.network_map import network_map
from fourwire.report.page import Page
from fourwire.report.style import label_axes, new_figure
from fourwire.wording import sentence

MOST_NUMBERS = 25  # of the points on the curve
LOSSES_SHOWN = 30
NEAR_SHARE = 0.02  # of the map's size


def placement_report(placement: Placement) -> str:
    """One self-contained HTML page."""
    page = Page(f"Meter placement on {placement.network.name}", f"Target: {placement.target}")
    page.facts(
        {
            "Existing plan": placement.shown(placement.sigma_before),
            "New plan": placement.shown(placement.sigma),
            "Chosen": f"{len(placement.meters)} of {placement.candidate_count}",
            "Cost": f"{placement.cost:g}",
            "Search": "exact" if placement.is_exact else "by exchanges",
        }
    )
    for note in placement.notes:
        page.warning(sentence(note))

    page.heading("What each meter buys")
    if placement.is_observable:
        page.figure(cost_curve(placement), "The target once each meter and those before it are in.")
    numbered = placement.meters.replace(np.inf, np.nan)
    numbered.insert(0, "no.", np.arange(1, len(numbered) + 1))
    page.table(
        numbered,
        f"Sigma is in {placement.unit}; it is left out while the plan is unobservable.",
        formats={"gain_percent": ".1f"},
    )
    page.figure(meter_map(placement), "The chosen meters, numbered as in the table.")

    if placement.verification is not None:
        page.heading("Predicted and measured errors")
        page.table(
            placement.verification,
            "Measured: the root-mean-square error of noisy estimations with the new plan. "
            "The bias is the part of it that repeats in every run.",
            formats={"ratio": ".3f"},
        )
    if len(placement.losses):
        page.heading("What losing a meter costs")
        page.table(
            placement.losses.replace(np.inf, np.nan),
            "The target without each meter. Without a critical one, the plan is unobservable.",
            formats={"increase_percent": ",.1f"},
            max_rows=LOSSES_SHOWN,
        )
    return page.html()


def cost_curve(placement: Placement) -> Figure:
    costs = np.array([0, *placement.meters["total_cost"]], float)
    sigmas = np.array([placement.sigma_before, *placement.meters["sigma"]], float)
    shown = np.flatnonzero(np.isfinite(sigmas))
    figure, (axes,) = new_figure()
    axes.plot(costs[shown], sigmas[shown], "o-", color=COLOURS[0], markersize=5)
    for k in shown[:MOST_NUMBERS]:
        text = str(k) if k else "existing plan"
        point = (costs[k], sigmas[k])
        axes.annotate(text, point, (5, 5), textcoords="offset points", fontsize=9, color=INK)
    if shown[0] and (first := costs[shown[0]]):
        axes.axvspan(0, first, color=FAINT, alpha=0.6, linewidth=0)
        middle = axes.get_xaxis_transform()
        axes.text(first / 2, 0.5, "unobservable", transform=middle, ha="center", color=GREY)
    highest = sigmas[shown].max()
    if highest > 10 * sigmas[shown].min() > 0:
        axes.set_yscale("log")
        axes.margins(y=0.1)
    else:
        axes.set_ylim(0, 1.15 * highest or 1)
    if (costs % 1 == 0).all():
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    label_axes(axes, title="Accuracy against cost", x="cost", y=f"sigma, {placement.unit}")
    return figure


def meter_map(placement: Placement) -> Figure:
    points = bus_layout(placement.network).points
    near = NEAR_SHARE * np.ptp(np.array(list(points.values())), axis=0).max()
    marks: dict[str, dict[str, str]] = {}
    labelled: list[tuple[str, str]] = []
    for number, (kind, bus) in enumerate(placement.meters[["kind", "bus"]].to_numpy(), 1):
        marks.setdefault(kind, {}).setdefault(bus, "")
        # Meters that are close together share one label, or theirs would overprint.
        close = [place for place in labelled if math.dist(points[place[1]], points[bus]) <= near]
        if close:
            marks[close[0][0]][close[0][1]] += f", {number}"
        else:
            marks[kind][bus] = f"no. {number}"
            labelled.append((kind, bus))
    return network_map(placement.network, title="Where they go", marks=marks)
