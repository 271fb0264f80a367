"""Find what is wrong with the records or the meters, and mend it."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Ints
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
from fourwire.data_io.readings import read_readings
from fourwire.data_io.tables.reader import TableSource
from fourwire.diagnosis.channels import RecordedChannels
from fourwire.diagnosis.findings import tabulate
from fourwire.diagnosis.odds import Fit
from fourwire.diagnosis.result import Diagnosis, corrected
from fourwire.diagnosis.sampling import spread_snapshots
from fourwire.diagnosis.search import Search
from fourwire.diagnosis.suspects.base import CAUSES, Case, Suspect
from fourwire.diagnosis.suspects.connections import narrowed_loads
from fourwire.diagnosis.suspects.meters import GUESSES, guess_biases
from fourwire.diagnosis.trial import Examiner, Request, Subject, TrialSums
from fourwire.errors import FourwireWarning, InputError
from fourwire.estimation.estimate import estimate
from fourwire.estimation.result import Result
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings, group_snapshots
from fourwire.options import Options
from fourwire.progress import Progress
from fourwire.pseudo.unmetered import with_guesses
from fourwire.solvers.engine import CONVERGED, UNOBSERVABLE
from fourwire.wording import counted, some_names
from fourwire.workers import worker_pool

DENSE_LEGS = 1000  # the evidence is dense in any case, so dense solves pay up to here
TRIAL_LIMITS = {"tol": 1e-2, "max_iter": 40}  # a step of that length changes the squares by 1e-4
WILD_NOISE = 10.0  # times the stated sigmas
WIDE_NOISE, MANY_FINDINGS = 2.5, 5  # together they are the mark of a wrong topology
MOST_WITHOUT_Q = 0.25  # of the customers
FIRST_LOOK = 96  # snapshots, on which gross faults are found before all are used


@known_keywords()
def diagnose(
    network: NetworkSource,
    readings: ReadingsSource,
    *,
    causes: str | Iterable[str] | None = None,
    snapshots: int = 1000,
    jobs: int = 1,
    scheduler: str | None = None,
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
) -> Diagnosis:
    """Find what is wrong with the records or the meters, and mend it.

    Parameters
    ----------
    network, readings
        As for `estimate`: a series, or one snapshot.
    causes
        Those to look for, as a list or with commas between them. By default all: neutral,
        unmetered_load, phase, impedance, switch, tap, source_unbalance, meter_sign, meter_gain,
        meter_voltage and noise.
    snapshots
        The most that are used, spread over the series. All the readings are corrected.
    jobs, scheduler
        Local processes, or the address of a Dask scheduler.
    progress
        Called with the snapshots solved so far, and 0: their total is not known ahead.
    solver, solver_options, presolve, warm_up, base_kva
        As for `estimate`, but the solver is `newton` unless an option needs the Pyomo model.
    source, root, angle_reference, reference_angles, band_tolerance, extend
        The source and the model, as for `estimate`.
    criterion, tp, y, balance_sigma_kw, unmetered
        As for `estimate`. Unless refused, open customers and many unread Qs are guessed.
    impedance_sigma_percent, impedance_errors
        The errors of the lines' records, as for `estimate`.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.
    meters, columns, align, interval, time_marks, energy, power_factor, default_sigma
        What a metering system's export means, as for `read_readings`.

    Returns
    -------
    Diagnosis
        With the `findings`, the mended `network` and the corrected `readings`.

    Examples
    --------
    >>> import fourwire as fw
    >>> table = fw.simulate("lv-76", snapshots=8).readings.table
    >>> table.loc[(table["meter"] == "SM7") & (table["kind"] == "v"), "value"] += 3
    >>> fw.diagnose("lv-76", table).findings[["cause", "meter"]].to_numpy().tolist()
    [['meter_voltage', 'SM7']]
    """
    options, dialect = set_keywords(OPTIONS, locals()), set_keywords(DIALECT, locals())
    wanted, chosen = _causes(causes), _options(options)
    given = read_network(network, **dialect)
    readings = read_readings(readings, network=given, **dialect)
    # The source's model is one of the things that may be mended, so it goes with the network.
    network = replace(given, default_source=chosen.source or given.default_source)
    may_guess, must_guess = options.get("unmetered") != "refuse", chosen.unmetered == "pseudo"
    chosen = replace(chosen, source=None, unmetered="refuse")
    if chosen.presolve is None and len(network.layout.legs) <= DENSE_LEGS:
        chosen = replace(chosen, presolve=True)
    judge = partial(_estimate, options=chosen)
    sample = spread_snapshots(readings, snapshots)
    before = judge(network, sample)
    assumed: list[str] = []
    if "phase" in wanted and _is_open(before):
        network, assumed = _with_single_phases(network, sample)
        before = judge(network, sample) if assumed else before
    if must_guess or (may_guess and (_is_open(before) or _lacks_q(network, sample))):
        readings = with_guesses(network, readings, replace(chosen, unmetered="pseudo"))
        sample = spread_snapshots(readings, snapshots)
        before = judge(network, sample)
    usable = np.flatnonzero(before.snapshots["status"] != UNOBSERVABLE)
    if not len(usable):
        before.raise_on_failure()
    grouped = group_snapshots(sample)
    channels = RecordedChannels(network, grouped.channels)
    if chosen.solver == "newton":
        chosen = replace(chosen, solver_options={**TRIAL_LIMITS, **chosen.solver_options})
    subject = Subject(network, channels, grouped.times, grouped.values, grouped.sigmas, chosen)
    solved = 0
    with worker_pool(
        Examiner.examine, setup=partial(Examiner, subject), jobs=jobs, scheduler=scheduler
    ) as run:

        def examine(requests: Sequence[Request]) -> Iterator[TrialSums]:
            nonlocal solved
            for request, evidence in zip(requests, run(requests), strict=True):
                solved += len(request.snapshots)
                if progress is not None:
                    progress(solved, 0)
                yield evidence

        search = Search(subject, wanted, examine)
        fit = _search(search, subject, usable)
        findings, notes = tabulate(search, fit)
    mended = corrected(network, sample, fit.case)
    after = judge(fit.draft.mended_network, mended) if len(findings) else before
    return Diagnosis(
        findings=findings,
        network=fit.draft.mended_network,
        readings=mended if len(sample) == len(readings) else corrected(network, readings, fit.case),
        given=given,
        fit=pd.DataFrame([_verdict("before", before), _verdict("after", after)]),
        residuals=_residuals(before, after, len(sample)),
        lines=_lines(fit.case),
        notes=(
            *readings.notes,
            *assumed,
            *notes,
            *_unexplained(search, fit, after),
            *_wild_noise(findings),
        ),
        case=fit.case,
    )


def _causes(causes: str | Iterable[str] | None) -> tuple[str, ...]:
    if causes is None:
        return CAUSES
    names = [x.strip() for x in (causes.split(",") if isinstance(causes, str) else causes)]
    if unknown := [name for name in names or [""] if name not in CAUSES]:
        raise InputError(f"unknown cause '{unknown[0]}' in `causes`: use {', '.join(CAUSES)}")
    return tuple(names)


def _options(keywords: dict[str, Any]) -> Options:
    chosen = Options.from_keywords(keywords)
    if chosen.criterion != "wls":
        raise InputError(
            f"a diagnosis weighs every reading by least squares, so it takes no `criterion` "
            f"{chosen.criterion}"
        )
    needs_model = chosen.extend or chosen.solver_options or chosen.angle_reference == "band"
    return chosen if keywords.get("solver") or needs_model else replace(chosen, solver="newton")


def _wild_noise(findings: pd.DataFrame) -> list[str]:
    """Wider sigmas make any fit good."""
    factor = findings.loc[findings["cause"] == "noise", "size"].max()
    others = (~findings["cause"].isin(["noise", "phase"])).sum()
    if not (factor > WILD_NOISE or (factor > WIDE_NOISE and others >= MANY_FINDINGS)):
        return []
    return [
        f"some sigmas had to be widened {factor:.0f}-fold: that is more likely a fault that was "
        "not found than noise, so the fit after it proves little"
    ]


def _is_open(result: Result) -> bool:
    return bool((result.snapshots["status"] == UNOBSERVABLE).mean() > 0.5)


def _lacks_q(network: Network, readings: Readings) -> bool:
    """Many Qs that only voltages settle are so noisy that their losses pass for a wrong gain."""
    channels = RecordedChannels(network, group_snapshots(readings).channels)
    active, reactive = (
        {name for k in np.flatnonzero(channels.kind == kind) for name in channels.loads[k]}
        for kind in "pq"
    )
    return len(active - reactive) > max(MOST_WITHOUT_Q * len(network.loads), 1)


def _with_single_phases(network: Network, readings: Readings) -> tuple[Network, list[str]]:
    """Records that know no customer's phase often spread each over all three."""
    channels = RecordedChannels(network, group_snapshots(readings).channels)
    single = {load.name: load for load in narrowed_loads(network, channels)}
    if not single:
        return network, []
    note = f"taken as single-phase, like their meters: {some_names(list(single), 5)}"
    return replace(network, loads=tuple(single.get(x.name, x) for x in network.loads)), [note]


def _search(search: Search, subject: Subject, usable: Ints) -> Fit:
    biases = guess_biases(subject.channels, subject.sigmas) if len(usable) > 1 else []
    case: Case = dict.fromkeys([GUESSES, *biases] if biases else [], 0.0)
    if len(usable) > 2 * FIRST_LOOK:
        case = search.run(case, usable[:: len(usable) // FIRST_LOOK]).case
    return search.run(case, usable)


def _estimate(network: Network, readings: Readings, options: Options) -> Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FourwireWarning)
        return estimate(
            network,
            readings,
            tables=["residuals", "snapshots"],
            raise_on_failure=False,
            **vars(options),
        )


def _verdict(stage: str, result: Result) -> dict[str, Any]:
    sums = result.snapshots[["objective", "dof"]].sum()
    return {
        "stage": stage,
        "objective": sums["objective"],
        "dof": int(sums["dof"]),
        "fit": result.fit,
    }


def _residuals(before: Result, after: Result, count: int) -> pd.DataFrame:
    table = before.residuals.iloc[:count]
    names = [x for x in ("time", "meter", "kind", "bus", "element", "phase") if x in table]
    mended = after.residuals["normalized"].to_numpy()[: len(table)]
    return table[names].assign(before=table["normalized"], after=mended)


def _lines(case: Iterable[Suspect]) -> dict[str, tuple[str, ...]]:
    return {vars(x)["element"]: vars(x)["lines"] for x in case if "lines" in vars(x)}


def _unexplained(search: Search, fit: Fit, after: Result) -> Iterator[str]:
    if failed := int((after.snapshots["status"] != CONVERGED).sum()):
        yield f"there is no estimate of {counted(failed, 'snapshot')}"
    if cells := fit.draft.set_aside:
        meters = list(dict.fromkeys(fit.draft.channels.device[k] for _, k in cells))
        yield (
            f"{counted(len(cells), 'stray reading')} of {some_names(meters, 5)} had no part in "
            'the diagnosis and stay in the readings: estimate with `criterion="robust"`'
        )
    if not search.is_finished:
        yield "the search was cut short, so more may be wrong: diagnose the mended inputs again"
    if after.fit == "unchecked":
        yield "the readings have no redundancy, so nothing could be tested"
    if after.fit == "poor" and not cells:
        count = len(fit.draft.channels)
        excess = (fit.evidence.residuals**2 - fit.evidence.redundancy)[:, :count].sum(axis=0)
        worst = pd.Series(excess).groupby(fit.draft.channels.device).sum().nlargest(3)
        yield (
            "the fit is still poor, and no cause that was tried explains it; the misfit is "
            f"largest at {', '.join(worst.index)}"
        )
