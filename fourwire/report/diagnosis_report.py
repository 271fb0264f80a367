"""The page of a diagnosis: the findings, where they lie, and the residuals before and after."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fourwire.diagnosis.result import Diagnosis
from fourwire.diagnosis.suspects.base import FIELD_CAUSES
from fourwire.estimation.breaches import place_name
from fourwire.estimation.verdict.judgement import GOOD
from fourwire.grid.elements import Branch
from fourwire.grid.network import Network
from fourwire.grid.readings import CHANNEL
from fourwire.report import charts
from fourwire.report.explorer import Explorer, residual_stops
from fourwire.report.page import BAD, DOUBT, FINE, FIT_STATES, Card, Page, Wording, network_size
from fourwire.report.selection import USUAL_SIGMAS
from fourwire.report.suspect_meters import largest_at_buses, reading_buses
from fourwire.wording import counted, shown

CARDS_SHOWN, MARKS_SHOWN = 7, 30
STAGES = ("before", "after")
CAUSES = {
    "phase": "Wrong phase",
    "impedance": "Wrong impedance",
    "neutral": "Bad neutral",
    "unmetered_load": "Unmetered load",
    "switch": "Switch in the other state",
    "tap": "Wrong tap",
    "source_unbalance": "Unbalanced source",
    "meter_sign": "Reversed meter",
    "meter_gain": "Mis-scaled meter",
    "meter_voltage": "Meter's voltage is off",
    "noise": "Wrong sigmas",
}


def diagnosis_page(found: Diagnosis, worded: Wording = str) -> str:
    return findings_page(
        found.given, found.findings, found.lines, found.fit, found.notes, found.residuals, worded
    )


def findings_page(
    network: Network,
    findings: pd.DataFrame,
    lines: Mapping[str, Sequence[str]],
    fit: pd.DataFrame,
    notes: Sequence[str],
    residuals: pd.DataFrame | None,
    worded: Wording = str,
) -> str:
    """`network` is the one that was recorded. A folder has no `residuals`."""
    page = Page(f"Diagnosis of {network.name}", network_size(network), worded)
    channels = None if residuals is None else _channels(residuals)
    cards = [
        _card(network, number, row, lines, channels)
        for number, row in enumerate(findings.head(MARKS_SHOWN).itertuples(), 1)
    ]
    page.banner(*_headline(findings, fit))
    page.cards([*_fit_cards(fit), *cards[:CARDS_SHOWN]])

    explorer = Explorer(network)
    if channels is not None:
        frame = np.zeros(len(channels), int)
        sizes = [
            largest_at_buses(network, [(channels, frame, channels[stage].to_numpy())], 1)
            for stage in STAGES
        ]
        for stage, values in zip(STAGES, sizes, strict=True):
            explorer.add_layer(f"residual {stage}", values, "σ", residual_stops(np.hstack(sizes)))
    explorer.add_to(page, cards)
    if len(findings):
        page.heading("Findings")
        table = findings.loc[:, (findings.notna() & (findings != "")).any()]
        table.insert(0, "no.", np.arange(1, len(table) + 1))
        page.table(table, formats={"score": ",.0f", "sigma": ".2g"})
    if channels is not None and channels[list(STAGES)].notna().any(axis=None):
        page.heading("Residuals before and after the mending", for_charts=True)
        top = 1.1 * max(channels[list(STAGES)].abs().max(axis=None), USUAL_SIGMAS)
        page.charts(
            [charts.by_reading(x.title(), channels, channels[x].to_numpy(), top) for x in STAGES]
        )
        page.caption(
            "Each reading's normalised residual as a root mean square over time, with the sign of "
            "its mean. Noise alone gives about 1."
        )
    if notes:
        page.heading("Notes")
        page.bullets(map(worded, notes))
    return page.html()


def _headline(findings: pd.DataFrame, fit: pd.DataFrame) -> tuple[str, str]:
    is_left = bool(len(fit)) and fit["fit"].iloc[-1] != GOOD
    left = (
        f" The fit is still {fit['fit'].iloc[-1] or 'missing'}: see the notes." if is_left else ""
    )
    if findings.empty:
        return f"No fault was found.{left}", DOUBT if is_left else FINE
    in_field = int(findings["cause"].isin(FIELD_CAUSES).sum())
    visit = f", {in_field:,} of them a fault in the field" * bool(in_field)
    return f"{counted(len(findings), 'finding')}{visit}.{left}", BAD if in_field else DOUBT


def _fit_cards(fit: pd.DataFrame) -> list[Card]:
    if fit.empty:
        return []
    verdicts = [verdict or "no estimate" for verdict in fit["fit"]]
    details = [
        f"{row.stage}: objective {row.objective:,.0f} for {row.dof:,.0f} degrees of freedom"
        for row in fit.itertuples()
    ]
    state = FIT_STATES.get(verdicts[-1], DOUBT)
    return [Card("Fit, before and after the mending", " → ".join(verdicts), "", details, state)]


def _card(
    network: Network,
    number: int,
    row: Any,
    lines: Mapping[str, Sequence[str]],
    channels: pd.DataFrame | None,
) -> Card:
    elements = network.find_elements(row.element) or network.find_elements(row.meter)
    branches = [*lines.get(row.element, ())] or [x.name for x in elements if isinstance(x, Branch)]
    buses = [network.find_bus(row.bus)]
    buses += [x.buses[-1] if isinstance(x, Branch) else x.bus for x in elements]
    if channels is not None and row.meter:
        own = reading_buses(network, channels[channels["meter"] == row.meter])
        buses += [network.buses[k].name for k in own if k >= 0]
    name = row.element or row.meter or f"bus {row.bus}" * bool(row.bus) or "the readings"
    cause = CAUSES.get(row.cause, row.cause)
    target: dict[str, Any] = {
        "bus": next(filter(None, buses), ""),
        "text": f"{number}. {cause}: {name}",
    }
    if branches and not row.meter:
        target |= {"branch": branches[0], "branches": branches}
    size = ""
    if math.isfinite(row.size):
        size = f"{row.size:.4g}" + f" ± {row.sigma:.2g}" * math.isfinite(row.sigma)
        size = f"factor {size}" if row.unit == "factor" else f"{size} {row.unit}"
    place = place_name(
        row.meter * (row.meter != name), row.bus * (name != f"bus {row.bus}"), row.phase
    )
    details = [shown(row.check, 130), f"or: {shown(row.alternatives)}" * bool(row.alternatives)]
    state = BAD if row.cause in FIELD_CAUSES else DOUBT
    return Card(
        f"{number}. {cause}",
        name,
        ", ".join(filter(None, [size, place])),
        details,
        state,
        target=target,
    )


def _channels(residuals: pd.DataFrame) -> pd.DataFrame:
    table = residuals.reindex(columns=[*CHANNEL, *STAGES], fill_value="")
    keys = [table[name].astype(object) for name in CHANNEL]
    values = table[list(STAGES)].astype(float)
    mean, square = (x.groupby(keys, sort=False).mean() for x in (values, values**2))
    return np.copysign(np.sqrt(square), mean).reset_index()
