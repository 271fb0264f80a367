"""The page of an estimate or a power flow: what needs attention, the map, and then the details."""

from typing import Any

import numpy as np
import pandas as pd

from fourwire.errors import FourwireError
from fourwire.estimation.breaches import as_percent, with_unit
from fourwire.estimation.result import Result
from fourwire.grid.limits import UNITS
from fourwire.grid.readings import find_time
from fourwire.report import attention, charts
from fourwire.report.explorer import Explorer
from fourwire.report.extremes import CURRENT, Extremes
from fourwire.report.page import Page, Wording, network_size
from fourwire.report.selection import sigma_moves
from fourwire.report.state_explorer import choose_frames, state_explorer
from fourwire.report.subject import ReportSubject
from fourwire.report.suspect_meters import ChannelFits
from fourwire.solvers.engine import CONVERGED
from fourwire.wording import sentence

ROWS = 10
ROWS_A_LIMIT = 8
MOST_BUSES = 1000  # for M_xz, which costs a solve of the grid for every reading


def estimate_report(result: Result, *, time: Any = None) -> str:
    """One offline HTML page. Of a series it opens at `time`, or at that of the lowest voltage."""
    return state_page(ReportSubject.of(result), time)


def state_page(subject: ReportSubject, time: Any = None, worded: Wording = str) -> str:
    """A part whose table the subject lacks is left out."""
    asked = None if time is None else find_time(subject.times, time)
    extremes = Extremes(subject)
    fits = ChannelFits(subject) if "residuals" in subject.tables else None
    meters = None if fits is None else fits.meters()
    cards = attention.cards(subject, extremes, meters)
    kind = "Power flow" if subject.snapshots is None else "State estimate"
    page = Page(f"{kind} of {subject.network.name}", _subtitle(subject), worded)
    page.banner(*attention.headline(cards, subject, extremes))
    page.cards(cards)
    for warning in subject.warnings:
        page.warning(sentence(warning))
    if subject.snapshots is not None:
        _add_failures(page, subject.snapshots, worded)

    times = [card.target["time"] for card in cards if card.target]
    lowest = extremes.of.get("undervoltage")
    start = int(np.nanargmin(lowest.by_time)) if lowest else max([0, *times[:1]])
    start = start if asked is None else asked
    if not extremes.of and not extremes.breaches:
        Explorer(subject.network).add_to(page, [])
    else:
        frames = choose_frames(subject, extremes, [start, *times])
        state_explorer(subject, extremes, frames, start).add_to(page, cards)
        if len(frames) < len(subject.times):
            page.caption(
                f"The map holds {len(frames):,} of the {len(subject.times):,} snapshots: the most "
                "strained of each stretch of time. All other parts of the page cover every one."
            )
    _add_violations(page, subject, extremes)
    if len(subject.times) > 1 and subject.fit:
        page.heading("Over time", for_charts=True)
        page.charts(charts.over_time(subject, extremes))
    _add_places(page, subject, extremes)
    if fits is not None and meters is not None and len(meters):
        _add_meters(page, subject, fits, meters)
    if (
        subject.result is not None
        and {"voltages", "residuals"} <= set(subject.tables)
        and subject.fit
    ):
        _add_sensitivities(page, subject, subject.result, start)
    _add_extension(page, subject, start)
    if notes := [*subject.notes, *extremes.unchecked().values()]:
        page.heading("Notes")
        page.bullets(map(worded, notes))
    return page.html()


def _subtitle(subject: ReportSubject) -> str:
    parts, count = [network_size(subject.network)], len(subject.times)
    if subject.snapshots is not None:
        parts.append(f"{subject.snapshots['readings'].sum():,.0f} readings")
    if count > 1:
        parts.append(
            f"{count:,} snapshots from {subject.time_name(0)} to {subject.time_name(count - 1)}"
        )
    return ", ".join(parts)


def _add_failures(page: Page, snapshots: pd.DataFrame, worded: Wording) -> None:
    failed = snapshots.loc[snapshots["status"] != CONVERGED, ["time", "status", "message"]]
    if len(snapshots) == 1 and len(failed):
        page.warning("There is no estimate ({1}): {2}.".format(*failed.iloc[0]))
    elif len(failed):
        page.warning(f"{len(failed):,} of {len(snapshots):,} snapshots have no estimate.")
        page.table(failed.assign(message=failed["message"].map(worded)), max_rows=ROWS // 2)


def _add_violations(page: Page, subject: ReportSubject, extremes: Extremes) -> None:
    if not extremes.breaches:
        return
    every = extremes.violations
    rows = pd.concat([every[every["limit"] == limit].head(ROWS_A_LIMIT) for limit in UNITS])
    table = rows[["limit", "element", "bus", "phase"]].assign(
        worst=[*map(with_unit, rows["value"], rows["limit"])],
        probability=rows["probability"].map(as_percent) if subject.snapshots is not None else None,
        time=rows["time"],
        snapshots=rows["snapshots"] if len(subject.times) > 1 else None,
    )
    more = f" These are the worst {len(rows):,} of {len(every):,}." * (len(rows) < len(every))
    page.heading("Violations")
    _add_table(page, subject, table, f"Each place that may be past a limit, at its worst.{more}")


def _add_places(page: Page, subject: ReportSubject, extremes: Extremes) -> None:
    if "undervoltage" in extremes.of:
        page.heading("Customers")
        for limit, which in (("undervoltage", "lowest"), ("overvoltage", "highest")):
            rows = extremes.of[limit].places().head(ROWS // 2)
            rows.insert(0, "element", rows.pop("element"))
            names = {"element": "customer", "value": f"{which} (pu)", "sigma": "σ (pu)"}
            _add_table(page, subject, rows.rename(columns=names), "", ".4f")
    if CURRENT in extremes.of:
        amperes = extremes.of[CURRENT].places().set_index("element")
        table = amperes[["phase", "value", "sigma", "time"]]
        table = table.rename(columns={"value": "highest current (A)", "sigma": "σ (A)"})
        if "overload" in extremes.of:
            loadings = extremes.of["overload"].places().groupby("element")["value"].max()
            table = table.assign(**{"highest loading (%)": loadings})
            table = table.sort_values("highest loading (%)", ascending=False, kind="stable")
        name = "mean loss (kW)" if len(subject.times) > 1 else "loss (kW)"
        table = table.head(ROWS).assign(**{name: extremes.branch_loss_kw})
        page.heading("Branches")
        formats = dict.fromkeys(table, ",.1f") | {"σ (A)": ".2f", name: ",.3f"}
        _add_table(page, subject, table.reset_index(), "The most loaded ones.", formats)


def _add_meters(
    page: Page, subject: ReportSubject, fits: ChannelFits, meters: pd.DataFrame
) -> None:
    is_series = len(subject.times) > 1
    names = {"name": "meter", "is_suspect": "suspect", "scaled": "in sigmas"}
    columns = ["name", "is_suspect", "kind", "bus", "phase", "time", "value", "residual", "unit"]
    table = meters.head(ROWS)[[*columns, "scaled", *["mean"] * is_series, "flagged"]]
    page.heading("Meters")
    _add_table(
        page,
        subject,
        table.rename(columns=names | {"mean": "mean in sigmas"}),
        "Those that fit worst, each by its worst reading. One bad meter pulls its neighbours' "
        "residuals along, and a fault of the network looks like several bad meters.",
        {"value": ".6g", "in sigmas": ".1f", "mean in sigmas": ".1f"},
    )
    title = "Each reading's " + "largest " * is_series + "normalised residual"
    dots = charts.by_reading(title, fits.table, fits.table["scaled"].to_numpy())
    page.charts([dots, charts.distribution(fits.histogram)])
    if critical := int(fits.table["critical"].sum()):
        page.text(f"{critical:,} readings are critical: nothing else checks them.")


def _add_sensitivities(page: Page, subject: ReportSubject, result: Result, start: int) -> None:
    page.heading("Which readings matter most", for_charts=True)
    if len(subject.network.buses) > MOST_BUSES:
        page.caption("On so large a grid M_xz takes long: `fw.sensitivity` gives it.")
        return
    try:
        found = sigma_moves(result, None if len(subject.times) == 1 else subject.times[start])
    except FourwireError as error:
        page.caption(f"M_xz is not available: {error}.")
        return
    page.charts(charts.influence_bars(*found))
    when = f", at {subject.time_name(start)}" * (len(subject.times) > 1)
    page.caption(
        "Two rows of M_xz, times each reading's sigma: how far a typical error in that reading "
        f"moves the lowest voltage, and the least certain angle{when}."
    )


def _add_extension(page: Page, subject: ReportSubject, start: int) -> None:
    for name, title in (("constraints", "Added constraints"), ("variables", "Added variables")):
        # What a joint model's snapshots share has no time.
        parts = [
            block[np.isin(subject.positions(block["time"]), [start, -1])]
            for block in subject.tables.get(name, list)()
        ]
        if parts := [part for part in parts if len(part)]:
            table = pd.concat(parts).drop(columns="time")
            if "active" in table:
                table = table.sort_values("active", ascending=False, kind="stable")
            page.heading(title + f" at {subject.time_name(start)}" * (len(subject.times) > 1))
            page.table(table, formats=".6g", max_rows=5 * ROWS)


def _add_table(
    page: Page, subject: ReportSubject, table: pd.DataFrame, caption: str, formats: Any = None
) -> None:
    """Times get their names, and empty columns are left out."""
    table = table.assign(time=table["time"].map(subject.time_name))
    page.table(
        table.loc[:, (table.notna() & ~table.isin(["", "–"])).any()], caption, formats=formats
    )
