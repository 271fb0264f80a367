"""A series of any length, from a file to files, in bounded memory."""

from collections.abc import Iterable, Mapping
from typing import Any

from fourwire.data_io.inputs import (
    Duration,
    Extension,
    Headers,
    NetworkSource,
    ReadingsSource,
    Sigmas,
)
from fourwire.data_io.keywords import DIALECT, OPTIONS, known_keywords, set_keywords
from fourwire.data_io.output.ledger import recording
from fourwire.data_io.output.writing import StrPath
from fourwire.data_io.tables.reader import TableSource
from fourwire.estimation.summary import Summary
from fourwire.estimation.verdict.statements import require_fit
from fourwire.long_runs.long_run import (
    LongRun,
)
from fourwire.progress import Progress


@known_keywords()
def estimate_to_folder(
    network: NetworkSource,
    readings: ReadingsSource,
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
) -> Summary:
    """`estimate` for readings of any length, with the tables as files; see docs/long-runs.md.

    A snapshot that fails is recorded in the table `snapshots`, and raises nothing.

    Parameters
    ----------
    network, readings
        As for `estimate`.
    out
        The folder to write into.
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
        Called with the snapshots done, and their number.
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
    Summary
        The run's counts, extremes and `fit`.

    Examples
    --------
    >>> import fourwire as fw
    >>> summary = fw.estimate_to_folder("four-bus", "four-bus:synthetic", "estimated")
    >>> summary.estimated, summary.fit
    (1, 'good')
    """
    keywords = set_keywords(OPTIONS + DIALECT, locals())
    run = LongRun.from_keywords(tables, uncertainty, format, resume, keywords)
    with recording("estimate", run.arguments(network, readings)):
        summary, _ = run(network, readings, out, jobs=jobs, scheduler=scheduler, progress=progress)
    if strict:
        require_fit(summary)
    return summary
