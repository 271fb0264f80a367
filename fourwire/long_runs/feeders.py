"""Many feeders at once, each in a worker of its own and into a folder of its own."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from fourwire.data_io.case_names import is_bundled
from fourwire.data_io.inputs import (
    Duration,
    Extension,
    Headers,
    NetworkSource,
    ReadingsSource,
    Sigmas,
)
from fourwire.data_io.keywords import DIALECT, OPTIONS, known_keywords, set_keywords
from fourwire.data_io.output.growing_output import UNFINISHED
from fourwire.data_io.output.ledger import NAMES_SHOWN, recording
from fourwire.data_io.output.writing import OutputFolder, StrPath, input_paths
from fourwire.data_io.tables.reader import TableSource
from fourwire.errors import (
    Fault,
    FourwireWarning,
    InputError,
    OutputError,
    PoorFitError,
    SolverUnavailableError,
)
from fourwire.estimation.summary import Summary
from fourwire.estimation.verdict.judgement import POOR
from fourwire.long_runs.long_run import LongRun
from fourwire.progress import Progress
from fourwire.wording import some_names
from fourwire.workers import check_jobs, ordered_map

DONE, INCOMPLETE, REFUSED = "done", "incomplete", "refused"
# What every file system takes as the name of one folder.
_FOLDER_NAME = re.compile(r"(?!\.)[^\\/:*?\"<>|\x00-\x1f]{1,100}(?<![. ])")


@known_keywords()
def estimate_feeders(
    feeders: Mapping[str, tuple[NetworkSource, ReadingsSource]],
    out: StrPath,
    *,
    tables: str | Iterable[str] | None = None,
    uncertainty: bool = True,
    format: str = "csv",
    resume: bool = False,
    strict: bool = False,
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
    voltage_limits: tuple[float, float] | None = None,
    loading_limit: float | None = None,
    neutral_limit: float | None = None,
    unbalance_limit: float | None = None,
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
) -> pd.DataFrame:
    """`estimate_to_folder` for many feeders. One whose input is refused stops no other.

    Parameters
    ----------
    feeders
        By name, a network and its readings.
    out
        The folder to write into. Each feeder gets a folder of its name there.
    tables, uncertainty
        Which tables are made, and whether with sigmas, as for `estimate`.
    format
        Of the tables: `csv` or `parquet`.
    resume
        Finish a run that was stopped.
    strict
        A poor fit raises a `PoorFitError`, once the tables are written.
    jobs, scheduler
        Local processes, or the address of a Dask scheduler.
    progress
        Called with the feeders done, and their number.
    solver, solver_options, presolve, warm_up, base_kva
        How it is solved, as for `estimate`.
    source, root, angle_reference, reference_angles, band_tolerance, extend
        The source and the model, as for `estimate`.
    criterion, tp, y, balance_sigma_kw, unmetered
        What is done about bad and missing readings, as for `estimate`.
    impedance_sigma_percent, impedance_errors
        The errors of the lines' records, as for `estimate`.
    voltage_limits, loading_limit, neutral_limit, unbalance_limit
        What counts as a violation, as for `estimate`.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.
    meters, columns, align, interval, time_marks, energy, power_factor, default_sigma
        What a metering system's export means, as for `read_readings`.

    Returns
    -------
    DataFrame
        A row for each feeder, which is also written as the table `feeders`.

    Examples
    --------
    >>> import fourwire as fw
    >>> feeders = {"north": ("four-bus", "four-bus:synthetic")}
    >>> fw.estimate_feeders(feeders, "feeders")[["feeder", "fit"]].to_numpy().tolist()
    [['north', 'good']]
    """
    keywords = set_keywords(OPTIONS + DIALECT, locals())
    run = LongRun.from_keywords(tables, uncertainty, format, resume, keywords)
    dialect = replace(run.dialect, meters=_absolute(run.dialect.meters))
    run = replace(run, leaves_receipt=True, dialect=dialect)
    check_jobs(jobs)
    _check_names([str(name) for name in feeders])
    inputs = input_paths([*(x for pair in feeders.values() for x in pair), run.options.extend])
    folder = OutputFolder(out, inputs=[], format=format, names=["feeders"], protected=inputs)
    place = folder.folder.absolute()
    items = [(str(name), *map(_absolute, pair)) for name, pair in feeders.items()]
    function = partial(_estimate, run, place, [path.absolute() for path in inputs])
    rows = []
    with closing(
        ordered_map(function, items, jobs=min(jobs, len(items)), scheduler=scheduler)
    ) as work:
        for row in work:
            rows.append(row)
            if progress:
                progress(len(rows), len(items))
    overview = pd.DataFrame(rows)
    with recording("batch", run.arguments(None, None) | {"feeders": [x[0] for x in items]}):
        _write_overview(overview, OutputFolder(out, inputs=[], format=format))
    if strict and (poor := overview.loc[overview["fit"] == POOR, "feeder"].tolist()):
        raise PoorFitError(f"poor fit on {some_names(poor, NAMES_SHOWN)}", overview)
    return overview


def _write_overview(overview: pd.DataFrame, folder: OutputFolder) -> None:
    if not overview["estimated"].any():
        folder.keep_earlier()
    folder.write("feeders", overview)
    renewed = {name.lower() for name in overview["feeder"][overview["status"] != REFUSED]}
    there = {table.parent.name for table in folder.folder.glob("*/snapshots.*")} - {UNFINISHED}
    if left := sorted(name for name in there if name.lower() not in renewed):
        listed = some_names(left, NAMES_SHOWN)
        note = f"these folders hold an earlier run's results, and not this one's: {listed}"
        warnings.warn(note, FourwireWarning, stacklevel=4)


def _check_names(names: Sequence[str]) -> None:
    causes, seen = ["there are no feeders"] * (not names), set()
    for name in names:
        if not _FOLDER_NAME.fullmatch(name):
            causes.append(f"feeder '{name}' needs a name that a folder can have")
        elif name.lower() in seen:
            causes.append(f"two feeders are called '{name}'")
        seen.add(name.lower())
    if causes:
        raise InputError(map(Fault, causes))


def _absolute(source: Any) -> Any:
    """A cluster's workers stand in another folder."""
    is_path = isinstance(source, str | PathLike) and not is_bundled(source)
    return Path(source).expanduser().absolute() if is_path else source


def _estimate(
    run: LongRun, out: Path, inputs: list[Path], _: None, feeder: tuple[str, Any, Any]
) -> dict[str, Any]:
    name, network, readings = feeder
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FourwireWarning)
        try:
            with recording("estimate", run.arguments(network, readings)):
                summary = run(network, readings, out / name, protected=inputs)[0]
            status = DONE if summary.converged else INCOMPLETE
            message = "".join(summary.failures[:1])
        except (OutputError, SolverUnavailableError):
            raise  # no other feeder would fare better
        except InputError as error:
            summary, status, message = Summary(), REFUSED, str(error)
    for warning in caught:
        warnings.warn(f"{name}: {warning.message}", warning.category, stacklevel=1)
    estimated = summary.estimated or float("nan")
    return {
        "feeder": name,
        "status": status,
        "snapshots": summary.snapshots,
        "estimated": summary.estimated,
        "mean_objective": summary.objective_sum / estimated,
        "mean_dof": summary.dof_sum / estimated,
        "flagged": summary.flagged,
        "v_min_pu": summary.lowest_voltage[0] if summary.lowest_voltage else float("nan"),
        "v_max_pu": summary.highest_pu or float("nan"),
        "customer_v_min_pu": summary.lowest_customer_pu or float("nan"),
        "customer_v_max_pu": summary.highest_customer_pu or float("nan"),
        "fit": summary.fit,
        "violations": " ".join(summary.breaches),
        "message": message,
        "notes": "\n".join(summary.notes),
    }
