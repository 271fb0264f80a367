"""The report of any result, or of a finished run's folder, as a file."""

from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from fourwire.data_io.inputs import NetworkSource, Time
from fourwire.data_io.output.writing import OutputFolder, StrPath, write_text
from fourwire.errors import InputError
from fourwire.estimation.result import Result
from fourwire.grid.network import Network
from fourwire.options import Limits
from fourwire.report.estimate_report import state_page
from fourwire.report.page import Wording
from fourwire.report.saved_run import SavedRun
from fourwire.report.subject import ReportSubject
from fourwire.simulation.powerflow_result import PowerFlowResult
from fourwire.wording import REPORT

if TYPE_CHECKING:
    from fourwire.diagnosis.result import Diagnosis
    from fourwire.placement.result import Placement


def write_report(
    source: "Result | PowerFlowResult | Diagnosis | Placement | StrPath",
    path: StrPath | None = None,
    *,
    network: NetworkSource | None = None,
    time: Time | None = None,
    voltage_limits: tuple[float, float] | None = None,
    loading_limit: float | None = None,
    neutral_limit: float | None = None,
    unbalance_limit: float | None = None,
) -> Path:
    """Write one HTML page that opens offline.

    Parameters
    ----------
    source
        An estimate, power flow, diagnosis or placement; or the folder of a finished run.
    path
        By default `report.html`, in the run's folder or else in the current one.
    network
        For a folder whose network has moved, or that has no record of it.
    time
        The snapshot at which the page opens. By default, that of the lowest voltage.
    voltage_limits, loading_limit, neutral_limit, unbalance_limit
        In place of the run's own; see `powerflow`.

    Returns
    -------
    Path
        The file.

    Examples
    --------
    >>> import tempfile
    >>> import fourwire as fw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(fw.powerflow("four-bus"), f"{folder}/flow.html").name
    'flow.html'
    """
    limits = {
        "voltage_limits": voltage_limits,
        "loading_limit": loading_limit,
        "neutral_limit": neutral_limit,
        "unbalance_limit": unbalance_limit,
    }
    limits = {name: limit for name, limit in limits.items() if limit is not None}
    if isinstance(source, str | PathLike):
        saved = SavedRun.open(Path(source).expanduser())
        page = folder_page(saved, saved.network(network, {}), time, limits)
        if path is None:
            return add_report(saved, page)
    elif network is not None:
        raise InputError("`network` is for a folder: a result has its own")
    else:
        page = result_page(source, time, limits)
    file = Path(path or REPORT).expanduser()
    file = file / REPORT if file.is_dir() else file
    file.parent.mkdir(parents=True, exist_ok=True)
    return write_text(page, file)


def result_page(
    result: object, time: Any = None, limits: dict[str, Any] | None = None, worded: Wording = str
) -> str:
    if isinstance(result, Result | PowerFlowResult):
        return _limited_page(ReportSubject.of(result), time, limits or {}, worded)
    from fourwire.diagnosis.result import Diagnosis
    from fourwire.placement.result import Placement

    if not isinstance(result, Diagnosis | Placement):
        raise InputError(f"a {type(result).__name__} has no report")
    _refuse_state_options(time, limits)
    if isinstance(result, Diagnosis):
        from fourwire.report.diagnosis_report import diagnosis_page

        return diagnosis_page(result, worded)
    from fourwire.report.placement_report import placement_report

    return placement_report(result)


def folder_page(
    saved: SavedRun,
    network: Network,
    time: Any = None,
    limits: dict[str, Any] | None = None,
    worded: Wording = str,
) -> str:
    if "findings" not in saved.files:
        return _limited_page(saved.subject(network), time, limits or {}, worded)
    from fourwire.report.diagnosis_report import findings_page

    _refuse_state_options(time, limits)
    outcome = saved.run.outcome if saved.run else {}
    fit, notes = pd.DataFrame(outcome.get("stages", {})), outcome.get("notes", ())
    findings = saved.table("findings")
    return findings_page(network, findings, outcome.get("lines", {}), fit, notes, None, worded)


def add_report(saved: SavedRun, page: str) -> Path:
    """The page joins the run's own files, so that a later run finds it outdated with them."""
    folder = OutputFolder(saved.folder, inputs=[], names=[REPORT])
    if saved.run is not None:
        folder.ledger.continue_run(saved.run)
    return folder.write_text(REPORT, page)


def _limited_page(
    subject: ReportSubject, time: Any, limits: dict[str, Any], worded: Wording
) -> str:
    return state_page(subject.with_limits(Limits(**asdict(subject.limits) | limits)), time, worded)


def _refuse_state_options(time: Any, limits: dict[str, Any] | None) -> None:
    if time is not None or limits:
        raise InputError("only the report of an estimate or a power flow has a time and limits")
