"""The first screen: a card for each thing that may need attention."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fourwire.estimation.breaches import LIKELY, as_percent, place_name, with_unit
from fourwire.estimation.verdict.judgement import GOOD, MEANINGS, POOR
from fourwire.report.colours import KIND_NAMES
from fourwire.report.extremes import CURRENT, Extremes
from fourwire.report.page import BAD, DOUBT, FINE, FIT_STATES, PLAIN, Card
from fourwire.report.subject import ReportSubject
from fourwire.report.suspect_meters import reading_buses
from fourwire.solvers.engine import CONVERGED
from fourwire.wording import counted, some_names

TITLES = {
    "undervoltage": "Lowest customer voltage",
    "overload": "Highest loading",
    "overvoltage": "Highest customer voltage",
    "neutral": "Highest neutral voltage",
    "unbalance": "Largest unbalance",
}
LAYERS = {"undervoltage": "voltage", "overvoltage": "voltage", "overload": "loading"}
OTHERS_SHOWN = 3
# Meters whose squared residuals differ by less than either explain the misfit about as well.
RIVAL_MISFIT, RIVAL_SHARE = 4.0, 0.02


def cards(subject: ReportSubject, extremes: Extremes, meters: pd.DataFrame | None) -> list[Card]:
    found = [] if subject.snapshots is None else [_fit(subject, subject.snapshots)]
    if meters is not None and subject.fit:
        found.append(_meter(subject, meters))
    for limit in TITLES:
        if limit in extremes.of or limit in extremes.breaches:
            found.append(_limit(subject, extremes, limit))
        elif limit == "overload" and CURRENT in extremes.of:
            found.append(_current(subject, extremes))
    return [*found, *_losses(extremes)]


def headline(found: list[Card], subject: ReportSubject, extremes: Extremes) -> tuple[str, str]:
    """One sentence, and its state."""
    alarms = [card.alarm for card in found if card.alarm]
    missing = f" Not checked: {', '.join(extremes.missing)}." * bool(extremes.missing)
    if alarms:
        state = BAD if any(card.state == BAD for card in found) else DOUBT
        return f"Needs attention: {', '.join(alarms)}.{missing}", state
    if len(extremes.missing) == len(TITLES):
        return "The limits were not checked: this run has no table to check them on.", PLAIN
    if subject.warnings:
        return f"No violation was found, but see the warning below.{missing}", DOUBT
    if missing:
        return f"No violation was found.{missing}", DOUBT
    is_partial = extremes.unchecked() or any(x.unknown for x in extremes.of.values())
    return f"No violation was found{' in what could be checked' * bool(is_partial)}.", FINE


def _fit(subject: ReportSubject, snapshots: pd.DataFrame) -> Card:
    done = snapshots[snapshots["status"] == CONVERGED]
    if done.empty:
        return Card("Fit", "no estimate", state=BAD, alarm="no estimate")
    objective = f"{done['objective'].mean():,.1f} for {done['dof'].mean():,.0f} degrees of freedom"
    details = [MEANINGS.get(subject.fit, ""), f"{'mean ' * (len(done) > 1)}objective {objective}"]
    state = FIT_STATES.get(subject.fit, DOUBT)
    alarms = [f"{subject.fit} fit"] * (subject.fit != GOOD)
    if failed := len(snapshots) - len(done):
        alarms.append(f"{counted(failed, 'snapshot')} without an estimate")
        state = DOUBT if state == FINE else state
    return Card("Fit", subject.fit, "", details, state, ", ".join(alarms))


def _meter(subject: ReportSubject, meters: pd.DataFrame) -> Card:
    if meters.empty:
        return Card("Suspect meter", "unknown", details=["no reading is checked by another"])
    suspects = meters[meters["is_suspect"]]
    if suspects.empty:
        details = [f"none of {counted(len(meters), 'meter')} stands out from the noise"]
        return Card("Suspect meter", "none", details=details, state=FINE)
    worst = suspects.iloc[0]
    size = worst["mean"] if worst["is_steady"] else worst["scaled"]
    when = subject.time_name(worst["time"])
    when = ", on average" if worst["is_steady"] else f", at {when}" * bool(when)
    details = [f"reads {abs(size):,.1f} sigmas {'high' if size > 0 else 'low'}{when}"]
    is_rival = suspects["misfit"] >= worst["misfit"] - max(
        RIVAL_MISFIT, RIVAL_SHARE * worst["misfit"]
    )
    rivals = suspects.loc[is_rival, "name"].tolist()
    name = " or ".join(rivals[:OTHERS_SHOWN]) + " or others" * (len(rivals) > OTHERS_SHOWN)
    if len(rivals) > 1:
        details = [f"the readings cannot tell which: {worst['name']} {details[0]}"]
    if others := suspects.loc[~is_rival, "name"].tolist():
        details.append(f"also, perhaps by its pull: {some_names(others, OTHERS_SHOWN)}")
    position = reading_buses(subject.network, suspects.head(1))[0]
    bus = subject.network.buses[position].name if position >= 0 else ""
    place = ", ".join(
        filter(
            None,
            [KIND_NAMES.get(worst["kind"], worst["kind"]), place_name("", bus, worst["phase"])],
        )
    )
    target = {"layer": "residual", "bus": bus, "time": int(worst["time"]), "text": f"meter {name}"}
    return Card("Suspect meter", name, place, details, BAD, f"meter {name}", target)


def _limit(subject: ReportSubject, extremes: Extremes, limit: str) -> Card:
    breach = extremes.breaches.get(limit)
    worst: Any = vars(breach) if breach else extremes.of[limit].places().iloc[0]
    time, value = int(worst["time"]), with_unit(worst["value"], limit)
    place = place_name(worst["element"], worst["bus"], worst["phase"] * (limit != "neutral"))
    threshold = breach.threshold if breach else extremes.of[limit].gauge.threshold
    bound = with_unit(threshold, limit, "g")
    details = [_when(subject, time), f"limit {bound}"]
    target = {"layer": LAYERS.get(limit, limit), "bus": worst["bus"], "time": time}
    if limit == "overload":
        target["branch"] = worst["element"]
    if breach is None:
        if limit == "unbalance" and limit in extremes.unchecked():
            details = ["the readings leave the angles between the phases all but open"]
            return Card(TITLES[limit], "not determined", details=details)
        if limit in extremes.unchecked():
            details[-1] += "; not every branch has a rating"
        if unknown := extremes.of[limit].unknown:
            details.append(f"not checked at {counted(unknown, 'place')}, for want of an estimate")
        state = PLAIN if unknown or subject.fit == POOR else FINE
        return Card(TITLES[limit], value, place, details, state, target=target)
    is_likely = breach.probability is None or breach.probability >= LIKELY
    side = "below" if limit == "undervoltage" else "above"
    details[-1] = "may be " * (not is_likely) + f"{side} {bound}"
    if breach.probability is not None and subject.snapshots is not None:
        details[-1] += f", probability {as_percent(breach.probability)}"
    is_series = len(subject.times) > 1
    details.append(breach.extent(is_series))
    alarm = "possible " * (not is_likely) + limit.replace("neutral", "neutral voltage")
    if worst["element"]:
        reach = ("down to " if limit == "undervoltage" else "up to ") * is_series
        target["text"] = f"{worst['element']}: {reach}{value}"
    return Card(TITLES[limit], value, place, details, BAD if is_likely else DOUBT, alarm, target)


def _current(subject: ReportSubject, extremes: Extremes) -> Card:
    worst = extremes.of[CURRENT].places().iloc[0]
    time = int(worst["time"])
    details = [_when(subject, time), "no branch has a rating, so loading is not checked"]
    target = {"layer": CURRENT, "bus": worst["bus"], "branch": worst["element"], "time": time}
    place = place_name(*worst[["element", "bus", "phase"]])
    return Card("Highest current", f"{worst['value']:,.1f} A", place, details, target=target)


def _losses(extremes: Extremes) -> Iterator[Card]:
    known = np.isfinite(extremes.loss_kw)
    if known.any():
        load = extremes.load_kw[known].mean()
        details = [f"for a net load of {load:,.2f} kW"] * bool(np.isfinite(load))
        title = "Mean losses" if len(known) > 1 else "Losses"
        yield Card(title, f"{extremes.loss_kw[known].mean():,.2f} kW", details=details)


def _when(subject: ReportSubject, time: int) -> str:
    name = subject.time_name(time)
    return f"at {name}" * bool(name)
