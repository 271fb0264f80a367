"""A finished run's folder as the subject of a report. No table is ever in memory whole."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from scipy.special import chdtrc

from fourwire.data_io.names import FORMULA
from fourwire.data_io.networks import read_network
from fourwire.data_io.output.growing_output import UNFINISHED
from fourwire.data_io.output.run_record import RunRecord, read_runs
from fourwire.data_io.output.whole_files import checksum
from fourwire.data_io.output.writing import FORMATS
from fourwire.errors import Fault, FourwireWarning, InputError
from fourwire.estimation.result import TABLES
from fourwire.estimation.verdict.judgement import GOOD, POOR, SERIES_LEVEL, UNCHECKED
from fourwire.grid.limits import UNITS
from fourwire.grid.network import Network
from fourwire.grid.readings import CHANNEL
from fourwire.grid.topology import part_to_estimate
from fourwire.long_runs.fingerprint import network_digest
from fourwire.options import Limits
from fourwire.report.subject import ReportSubject
from fourwire.solvers.engine import CONVERGED

COMMANDS = ("estimate", "track", "powerflow", "diagnose")
BLOCK_BYTES, BLOCK_ROWS = 2_000_000, 50_000  # Arrow reads up to 32 blocks ahead
# What a report reads of each table, and cannot do without.
NEEDED = {
    "voltages": ("bus", "phase", "v_volt", "angle_deg", "v_pn_volt"),
    "branches": ("element", "bus", "phase", "i_amp"),
    "loads": ("load", "bus", "phase", "v_volt"),
    "losses": ("element", "loss_kw"),
    "unbalance": ("bus", "negative_percent"),
    "violations": ("limit", "bus", "element", "phase", "value", "threshold", "probability"),
    "residuals": (*CHANNEL, "value", "sigma", "unit", "residual", "normalized", "flagged"),
    "snapshots": ("status", "objective", "dof", "readings", "message"),
    "constraints": ("name",),
    "variables": ("name",),
    "findings": ("cause", "meter", "element", "bus", "phase", "size", "sigma", "unit", "check"),
}
_TEXT = {*CHANNEL, "load", "limit", "unit", "status", "message", "fit", "name", "cause", "check"}
_TEXT |= {"alternatives"}
_FLAGS = {"flagged", "critical", "pseudo", "active"}
_NUMBERS = {name for names in NEEDED.values() for name in names} - _TEXT - _FLAGS
_NUMBERS |= {"v_sigma_volt", "v_pn_sigma_volt", "angle_sigma_deg", "i_sigma_amp", "p_kw"}
_NUMBERS |= {"negative_sigma_percent", "oldest_age_s", "multiplier", "lower", "upper"}


@dataclass(frozen=True)
class SavedRun:
    folder: Path
    run: RunRecord | None  # None in a folder of release 0.1.0
    files: Mapping[str, Path]  # by table

    @classmethod
    def open(cls, folder: Path) -> "SavedRun":
        """Of several runs in one folder, the latest that has a report."""
        if not folder.is_dir():
            raise InputError(Fault("is not a folder of results", str(folder)))
        runs = [run for run in read_runs(folder) if run.command in COMMANDS]
        run = runs[-1] if runs else None
        by_format = {
            suffix: {
                name: path
                for name in NEEDED
                if (path := folder / f"{name}.{suffix}").is_file()
                and (run is None or path.name in run.files)
            }
            for suffix in FORMATS
        }
        # A run that was repeated in another format has both, whose times are written differently.
        files = by_format.get(str(run and run.arguments.get("format"))) or max(
            by_format.values(), key=len
        )
        if not files:
            raise InputError(Fault(_why_empty(folder), str(folder)))
        return cls(folder, run, files)

    def network(self, given: Any, dialect: Mapping[str, Any]) -> Network:
        """The one that was recorded, unless another is `given`."""
        run = self.run or RunRecord(command="")
        recorded = {name: run.arguments.get(name) for name in ("decimal", "encoding")}
        dialect = {name: x for name, x in recorded.items() if x} | dict(dialect)
        if given is not None:
            network = read_network(given, **dialect)
            if run.digests.get("the network", digest := network_digest(network)) != digest:
                note = "this network differs from the one that the run was made with"
                warnings.warn(note, FourwireWarning, stacklevel=4)
        elif not isinstance(source := run.arguments.get("network"), str):
            cause = "the folder has no record of its network: name it with `network`"
            raise InputError(Fault(cause, str(self.folder)))
        elif Path(source).is_absolute() and not Path(source).exists():
            raise InputError(Fault("the run's network has moved: name it with `network`", source))
        else:
            network = read_network(source, **dialect)
            for file in network.files:
                if run.inputs.get(str(file), now := checksum(file)) != now:
                    cause = "has changed since the run: name the network with `network` to go on"
                    raise InputError(Fault(cause, str(file)))
        return self.part_of(network)

    def part_of(self, network: Network) -> Network:
        """What the run estimated."""
        return part_to_estimate(network, self.run.arguments.get("root") if self.run else None)

    def subject(self, network: Network) -> ReportSubject:
        arguments, outcome = (self.run.arguments, self.run.outcome) if self.run else ({}, {})
        snapshots, times = None, None
        if "snapshots" in self.files:
            snapshots = self.table("snapshots")
            times = pd.Series(_parsed(snapshots["time"], arguments), snapshots["time"])
            snapshots["time"] = times.array
            if times.index.has_duplicates or times.empty:
                raise InputError(Fault("needs one row a time", str(self.files["snapshots"])))
        names = [name for name in self.files if name in TABLES]
        return ReportSubject(
            network=network,
            tables={name: partial(_blocks, self.files[name], name, times) for name in names},
            limits=Limits.among(arguments),
            snapshots=snapshots,
            fit=outcome.get("fit", "" if snapshots is None else _rough_fit(snapshots)),
            notes=outcome.get("notes", network.notes),
            warnings=(*outcome.get("warnings", ()), *self._edit_warnings()),
            saved_limits=frozenset(UNITS if self.run else ()),
        )

    def _edit_warnings(self) -> list[str]:
        written = self.run.files if self.run else {}
        edited = [
            x.name
            for x in self.files.values()
            if x.name in written and written[x.name] != checksum(x)
        ]
        return [f"{', '.join(edited)} changed after the run, so this page may be wrong"] * bool(
            edited
        )

    def table(self, name: str) -> pd.DataFrame:
        return pd.concat(_blocks(self.files[name], name, None), ignore_index=True)


def _why_empty(folder: Path) -> str:
    if (folder / UNFINISHED).is_dir():
        return "the run in this folder is not finished: go on with `resume=True`"
    if inner := sorted(table.parent for table in folder.glob("*/snapshots.*")):
        return f"holds several runs: name the folder of one, such as {inner[0]}"
    return f"holds no results of {', '.join(COMMANDS[:-1])} or {COMMANDS[-1]}"


def _blocks(path: Path, name: str, times: pd.Series | None) -> Iterator[pd.DataFrame]:
    """`times` gives each time as the file has it its value. An empty table has one block."""
    try:
        if path.suffix == ".parquet":
            file = pyarrow.parquet.ParquetFile(path)
            schema, batches = file.schema_arrow, file.iter_batches(BLOCK_ROWS, use_threads=False)
        else:
            batches = _csv_batches(path)
            schema = batches.schema
        needed = [*["time"] * (name != "findings"), *NEEDED[name]]
        if missing := [column for column in needed if column not in schema.names]:
            raise InputError(Fault(f"has no column {', '.join(missing)}", str(path)))
        yield schema.empty_table().to_pandas()
        for batch in batches:
            block = batch.to_pandas(use_threads=False)
            for column in block.select_dtypes("category"):
                texts = [_unquoted(text) for text in block[column].cat.categories]
                block[column] = np.array([*texts, ""], object)[block[column].cat.codes]
            if times is not None and len(times) > 1:
                block["time"] = times.reindex(block["time"]).array
            yield block
    except pa.ArrowException as error:
        raise InputError(Fault(f"is not as fourwire wrote it: {error}", str(path))) from None


def _csv_batches(path: Path) -> Any:
    """Other columns stay text, since a first block of blanks would give them no type."""
    with path.open(encoding="utf-8-sig", errors="replace") as stream:
        header = stream.readline().strip().split(",")
    types = dict.fromkeys(header, pa.string()) | dict.fromkeys(_NUMBERS, pa.float64())
    types |= dict.fromkeys([*_TEXT, "time"], pa.dictionary(pa.int32(), pa.string()))
    return pyarrow.csv.open_csv(
        path,
        pyarrow.csv.ReadOptions(block_size=BLOCK_BYTES, use_threads=False),
        pyarrow.csv.ParseOptions(newlines_in_values=True),
        pyarrow.csv.ConvertOptions(column_types=types | dict.fromkeys(_FLAGS, pa.bool_())),
    )


def _unquoted(text: str) -> str:
    """Without the mark that keeps a spreadsheet from running a name as a formula."""
    return text[1:] if text.startswith("'") and FORMULA.match(text[1:]) else text


def _parsed(times: pd.Series, arguments: Mapping[str, Any]) -> Any:
    if not pd.api.types.is_string_dtype(times):
        return times.array
    if (times == "").all():
        return [None] * len(times)
    if (numbers := pd.to_numeric(times, errors="coerce")).notna().all():
        return numbers.array
    offsets = times.str.extract(r"T.*([+-]\d\d:\d\d)$")[0].dropna().unique()
    dates = pd.to_datetime(times, format="ISO8601", errors="coerce", utc=len(offsets) > 1)
    if len(offsets) > 1:  # the clocks changed
        dates = dates.dt.tz_convert(arguments.get("timezone") or "UTC")
    return (dates if dates.notna().all() else times).array


def _rough_fit(snapshots: pd.DataFrame) -> str:
    """For a run that recorded no verdict: by the χ² test of all snapshots together."""
    done = snapshots[snapshots["status"] == CONVERGED]
    if not (dof := done["dof"].sum()):
        return UNCHECKED * bool(len(done))
    return POOR if chdtrc(dof, done["objective"].sum()) < SERIES_LEVEL else GOOD
