"""The outcome of a search, as tables and as notes."""

import itertools
import math

import numpy as np
import pandas as pd

from fourwire.grid.meters import is_pseudo, meter_names
from fourwire.grid.readings import Readings
from fourwire.placement.candidates import Offer
from fourwire.placement.covariance import Information
from fourwire.placement.observable import open_directions
from fourwire.placement.search import BETTER, Choice
from fourwire.placement.selection import SLACK, Choices
from fourwire.wording import some_names


def meter_table(offer: Offer, outcome: Choice) -> pd.DataFrame:
    chosen = [offer.candidates[k] for k in outcome.order]
    costs = np.array([candidate.cost for candidate in chosen], float)
    gains = [
        100 * (1 - after / before) if 0 < before < math.inf else math.nan
        for before, after in itertools.pairwise(outcome.values)
    ]
    return pd.DataFrame(
        {
            "meter": [candidate.name for candidate in chosen],
            "sigma": np.array(outcome.values[1:], float),
            "gain_percent": np.array(gains, float),
            "cost": costs,
            "total_cost": costs.cumsum(),
            "kind": [candidate.kind for candidate in chosen],
            "bus": [candidate.bus for candidate in chosen],
        }
    )


def with_volts(table: pd.DataFrame, base_volt: float | None) -> pd.DataFrame:
    return table if base_volt is None else table.assign(sigma_volt=table["sigma"] * base_volt)


def plan_table(inside: pd.DataFrame, outside: Readings) -> pd.DataFrame:
    """With the meters outside the estimated part, which a new plan must not lose."""
    table = pd.concat([inside, outside.table]) if len(outside) else inside
    if "pseudo" in table:
        table = table.assign(pseudo=is_pseudo(table))
    return table.drop(columns="value").reset_index(drop=True)


def observability_notes(points: list[Information], choices: Choices, outcome: Choice) -> list[str]:
    if math.isfinite(outcome.values[0]):
        return []
    count = open_directions(points, choices.installed)
    note = f"the existing plan is unobservable, with {count} of its unknowns open"
    if math.isfinite(outcome.values[-1]):
        first = sum(map(math.isinf, outcome.values))
        return [f"{note}: the first {first} chosen close them, and the losses are the new plan's"]
    if math.isfinite(outcome.observable_cost):
        cost = outcome.observable_cost
        return [f"{note}: the budget is too small, and the cheapest remedy found costs {cost:g}"]
    count = open_directions(points, choices.active(np.flatnonzero(choices.only_adds).tolist()))
    return [f"{note}: the candidates cannot close {count} of them"]


def budget_notes(
    offer: Offer,
    choices: Choices,
    outcome: Choice,
    budget: float | None,
    accuracy: float | None,
    unit: str,
) -> list[str]:
    notes, after = [], outcome.values[-1]
    whole = float(choices.costs.sum())
    if not len(choices):
        notes.append("there is no candidate: list the meters that could be installed")
    elif accuracy is not None and outcome.values[0] <= accuracy:
        notes.append(f"the existing plan already reaches {accuracy:g} {unit}")
    elif accuracy is not None and accuracy < after < math.inf:
        notes.append(f"an accuracy of {accuracy:g} {unit} cannot be reached within the budget")
    elif accuracy is None and budget is not None and budget > whole * SLACK:
        notes.append(
            f"the budget of {budget:g} is larger than the list: "
            f"all {len(choices)} candidates together cost {whole:g}"
        )
    steps = zip(outcome.order, itertools.pairwise(outcome.values), strict=True)
    idle = [offer.candidates[k].name for k, (a, b) in steps if _is_unchanged(a, b)]
    if idle:
        notes.append(f"{len(idle)} of the chosen do not improve the target: {some_names(idle, 8)}")
    return notes


def _is_unchanged(before: float, after: float) -> bool:
    return math.isfinite(before) and BETTER * before <= after <= before / BETTER


def blank_notes(plan: Readings) -> list[str]:
    """In a file of readings, a meter that never gives a value is dead, or only planned."""
    is_read = pd.Series(np.isfinite(plan.values)).groupby(meter_names(plan), sort=False).any()
    if is_read.all() or not is_read.any():
        return []
    blank = some_names(is_read.index[~is_read].tolist(), 5)
    return [
        f"{plan.file} has no value of {blank}: they count as working, so delete any that is dead"
    ]
