"""`place`: from a network, a plan and a budget to the meters worth having."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Complexes
from fourwire.data_io.inputs import (
    Duration,
    Extension,
    Headers,
    NetworkSource,
    ReadingsSource,
    Sigmas,
)
from fourwire.data_io.keywords import DIALECT, OPTIONS, known_keywords, set_keywords
from fourwire.data_io.networks import read_network
from fourwire.data_io.reading_blocks import NO_ROWS
from fourwire.data_io.readings import read_plan
from fourwire.data_io.tables.reader import TableSource
from fourwire.errors import Fault, InputError
from fourwire.grid.busbars import with_one_ideal_source
from fourwire.grid.probes import resolve_probes
from fourwire.grid.readings import Readings, group_snapshots
from fourwire.grid.topology import part_to_estimate
from fourwire.options import Options
from fourwire.placement.balance import with_balance
from fourwire.placement.candidates import Offer, listed_offer, proposed_offer
from fourwire.placement.findings import (
    blank_notes,
    budget_notes,
    meter_table,
    observability_notes,
    plan_table,
    with_volts,
)
from fourwire.placement.operating_points import (
    checked_states,
    in_free_frame,
    operating_points,
    states_of_part,
)
from fourwire.placement.result import Placement
from fourwire.placement.search import METHODS, MeterSearch, OutOfReach
from fourwire.placement.study import PlanLinearizer, loss_table
from fourwire.placement.targets import D_OPTIMAL, Target, target_watch
from fourwire.placement.verification import Trial
from fourwire.progress import Progress
from fourwire.simulation.plans import plan_from_rows
from fourwire.workers import check_jobs


@known_keywords()
def place(
    network: NetworkSource,
    plan: ReadingsSource | None = None,
    *,
    candidates: ReadingsSource | None = None,
    budget: float | None = None,
    accuracy: float | None = None,
    target: str = "voltage",
    statistic: str = "rms",
    buses: Iterable[str] | None = None,
    profiles: TableSource | None = None,
    points: int = 8,
    states: Complexes | None = None,
    method: str = "auto",
    verify: int = 0,
    seed: int = 0,
    jobs: int = 1,
    progress: Progress | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    source: str | None = None,
    root: str | None = None,
    angle_reference: str | None = None,
    reference_angles: tuple[float, float] | None = None,
    band_tolerance: float | None = None,
    criterion: str | None = None,
    tp: float | None = None,
    y: float | None = None,
    balance_sigma_kw: float | None = None,
    unmetered: str | None = None,
    impedance_sigma_percent: float | None = None,
    impedance_errors: str | None = None,
    extend: Extension | None = None,
    base_kva: float | None = None,
    presolve: bool | None = None,
    warm_up: bool | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    meters: TableSource | None = None,
    columns: Headers | None = None,
    align: Duration | None = None,
    interval: Duration | None = None,
    time_marks: str | None = None,
    energy: str | None = None,
    power_factor: str | None = None,
    default_sigma: Sigmas | None = None,
) -> Placement:
    """The best meters within `budget`, or the cheapest that bring the target down to `accuracy`.

    Parameters
    ----------
    network
        As `estimate` takes it.
    plan
        The existing meters, as a plan or as readings. None: the grid has none yet.
    candidates
        A plan with the optional columns `cost` and `replaces`. None: smart meters, supervisors at
        junctions, and free rewirings.
    budget
        The most to spend. Without a `cost`, a meter costs 1.
    accuracy
        The value of the target to reach, in its unit.
    target
        `voltage` (per unit), `angle` (degrees), `current` (A) or `d-optimal`.
    statistic
        `rms` or `worst`, of the target's sigmas.
    buses
        Judge the target at these only.
    profiles, points
        Load profiles, `shapes` or `generated`, and how many operating points to take from them.
        None: the power flow.
    states
        Operating points of your own, as rows of a simulation's `states`.
    method
        `auto`, `exchange` or `exact`.
    verify, seed, jobs
        Test the new plan by so many noisy estimations, in so many processes.
    progress
        Called with the steps done and their total.
    solver, solver_options, presolve, warm_up, base_kva
        How it is solved, as for `estimate`.
    source, root, angle_reference, reference_angles, band_tolerance, extend
        The source and the model, as for `estimate`.
    criterion, tp, y, balance_sigma_kw, unmetered
        What is done about bad and missing readings, as for `estimate`.
    impedance_sigma_percent, impedance_errors
        The errors of the lines' records, as for `estimate`.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.
    meters, columns, align, interval, time_marks, energy, power_factor, default_sigma
        What a metering system's export means, as for `read_readings`.

    Returns
    -------
    Placement
        The chosen `meters`, the new `plan`, and the `losses` of the existing meters.

    Examples
    --------
    >>> import fourwire as fw
    >>> placed = fw.place("four-bus", "four-bus:standard", budget=0, target="angle")
    >>> placed.meters["kind"].tolist()
    ['rewiring']
    """
    options, dialect = set_keywords(OPTIONS, locals()), set_keywords(DIALECT, locals())
    settings = Options.from_keywords(options)
    check_jobs(jobs)
    whole = read_network(network, **dialect)
    part = part_to_estimate(whole, settings.root)
    is_free = part.is_source_free(settings.source)
    part = with_one_ideal_source(part, is_free)
    settings = replace(settings, root=None)
    names = [buses] if isinstance(buses, str | int) else buses
    goal = Target(target, statistic, None if names is None else tuple(map(str, names)))
    counts = {"points": (points, 1), "verify": (verify, 0), "seed": (seed, 0)}
    faults = goal.faults(part) + _faults(budget, accuracy, method, counts, settings)
    if target == D_OPTIMAL and settings.impedance_sigma_percent:
        faults.append(Fault("the d-optimal target takes no `impedance_sigma_percent`"))
    if profiles is not None and states is not None:
        faults.append(Fault("give profiles or states, not both"))
    if faults:
        raise InputError(faults)

    planned = existing_plan(lambda: read_plan(plan, network=whole, **dialect), plan)
    existing = _channels(planned)
    is_inside = resolve_probes(part, existing)[1]
    outside, existing = existing.take(~is_inside), existing.take(is_inside)
    if candidates is None:
        offer = proposed_offer(part, existing)
    else:
        listed = read_plan(candidates, network=whole, **dialect)
        offer = listed_offer(part, existing, _channels(listed))
    if not len(existing) and not offer.candidates:
        raise InputError(f"there is no meter on {part.name}, and no candidate")
    if states is None:
        states = operating_points(whole, profiles, points, seed)
    states = states_of_part(whole, part, checked_states(whole, states))
    if is_free:
        states = in_free_frame(part, states)

    watched = target_watch(part, goal)
    steps = _Steps(progress, len(states) + 2 * min(len(offer.candidates), budget or 10) + verify)
    counted, offered = with_balance(part, existing, offer, settings.balance_sigma_kw)
    linearizer = PlanLinearizer(part, counted, offered, settings)
    informations = []
    for state in states:
        linear = linearizer.at(state, [] if watched is None else [watched])
        informations.append(linear.information(statistic))
        steps.advance()
    choices = offered.choices(len(counted), linear.installed - len(counted))
    choices = replace(choices, may_mislead=bool(settings.impedance_sigma_percent))
    search = MeterSearch(informations, choices, method, steps.advance)
    try:
        outcome = search.run(math.inf if budget is None else budget, accuracy or 0.0)
    except OutOfReach as error:
        utmost = error.utmost
        raise InputError(
            f"an accuracy of {accuracy:g} {goal.unit} cannot be reached: the {goal} is "
            f"{utmost.value:.4g} {goal.unit} at best, with {len(utmost.chosen)} of "
            f"{len(choices)} candidates at a cost of {utmost.cost:g}"
        ) from None
    before, after = outcome.values[0], outcome.values[-1]

    new_plan = Readings(offer.applied(existing, outcome.order)[0], "new plan")
    notes = [*blank_notes(planned), *offer.notes, *linearizer.notes_for(new_plan)]
    notes += observability_notes(informations, choices, outcome)
    notes += budget_notes(offer, choices, outcome, budget, accuracy, goal.unit)
    judged, sigma = ([], before) if math.isfinite(before) else (outcome.order, after)
    losses = loss_table(informations, choices, judged, counted, offered, sigma)
    verification = None
    if verify and math.isfinite(after):
        trial = Trial(part, new_plan, settings, states, goal.buses)
        active = choices.active(outcome.order)
        if linearizer.has_new_frames:  # the estimates' angles then count from the new meters'
            nothing = Offer(new_plan.take(np.zeros(0, int)), ())
            counted, _ = with_balance(part, new_plan, nothing, settings.balance_sigma_kw)
            linearizer = PlanLinearizer(part, counted, nothing, settings)
            active = np.ones(linearizer.at(states[0], []).installed, bool)
        predicted = trial.predicted(linearizer, active)
        verification, said = trial.run(predicted, linearizer, verify, seed, jobs, steps.advance)
        notes += said
    steps.finish()
    base_volt = watched.base_volt if watched else None
    return Placement(
        network=part,
        target=str(goal),
        unit=goal.unit,
        sigma_before=before,
        sigma=after,
        base_volt=base_volt,
        meters=with_volts(meter_table(offer, outcome), base_volt),
        plan=plan_table(new_plan.table, outside),
        losses=with_volts(losses, base_volt),
        verification=verification,
        candidate_count=len(choices),
        is_exact=outcome.is_exact,
        notes=tuple(notes),
    )


def existing_plan(read: Callable[[], Readings], source: Any) -> Readings:
    """What `read` gives. None, or a table of no rows, is a grid that has no meters yet."""
    try:
        return plan_from_rows([]) if source is None else read()
    except InputError as error:
        if [fault.cause for fault in error.faults] != [NO_ROWS]:
            raise
        return replace(plan_from_rows([]), file=error.faults[0].file)


class _Steps:
    """Progress through work whose length is only a guess until it ends."""

    def __init__(self, report: Progress | None, expected: float) -> None:
        self._report, self._done, self._total = report, 0, math.ceil(expected) + 1

    def advance(self, count: int = 1) -> None:
        self._done += count
        self._total = max(self._total, self._done + 1)
        if self._report:
            self._report(self._done, self._total)

    def finish(self) -> None:
        if self._report:
            self._report(self._total, self._total)


def _faults(
    budget: Any, accuracy: Any, method: str, counts: dict[str, tuple[Any, int]], options: Options
) -> list[Fault]:
    def is_number(value: Any) -> bool:
        return isinstance(value, Real) and not isinstance(value, bool)

    rules = {
        "give a budget, or an accuracy to reach": budget is not None or accuracy is not None,
        f"the budget must be a number from 0 up, not {budget!r}": (
            budget is None or (is_number(budget) and budget >= 0)
        ),
        f"an accuracy of {accuracy!r} cannot be reached: it must be a positive number": (
            accuracy is None or (is_number(accuracy) and 0 < accuracy < math.inf)
        ),
        f"unknown method '{method}': use {', '.join(METHODS)}": method in METHODS,
        f"placement predicts the errors of the criterion wls, not of '{options.criterion}'": (
            options.criterion == "wls"
        ),
        "placement takes no `unmetered`: put pseudo-measurements in the plan": (
            options.unmetered == "refuse"
        ),
    }
    for name, (count, least) in counts.items():
        cause = f"{name} must be a whole number from {least} up, not {count!r}"
        rules[cause] = isinstance(count, Integral) and int(count) >= least
    return [Fault(cause) for cause, holds in rules.items() if not holds]


def _channels(readings: Readings) -> Readings:
    """Each channel once, so that the readings of a whole day can serve as a plan."""
    if readings.has_time:
        grouped = group_snapshots(readings)
        sigmas = pd.DataFrame(grouped.sigmas).median().to_numpy() / grouped.channels.unit_size
        table = grouped.channels.table.drop(columns="time").assign(sigma=sigmas)
        readings = replace(readings, table=table)
    return replace(readings, table=readings.table.assign(value=np.nan))
