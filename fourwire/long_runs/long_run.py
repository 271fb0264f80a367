"""How a long run works: chunks of snapshots, each solved and encoded, then appended in order."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fourwire.arrays import Ints
from fourwire.data_io.case_names import bundled_readings
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.keywords import DIALECT, OPTIONS, set_keywords
from fourwire.data_io.networks import read_network
from fourwire.data_io.output.growing_output import GrowingOutput
from fourwire.data_io.output.pieces import Piece, arrow_piece, csv_piece
from fourwire.data_io.output.writing import FORMATS, OutputFolder, StrPath
from fourwire.data_io.readings import read_readings
from fourwire.data_io.series import Chunk, Series
from fourwire.data_io.tables.reader import plain_frame
from fourwire.errors import FourwireWarning
from fourwire.estimation.estimate import batch_size
from fourwire.estimation.result import (
    TABLES,
    USERS_TABLES,
    Result,
    choose_tables,
    in_file_order,
    join_times,
)
from fourwire.estimation.runner import Runner
from fourwire.estimation.summary import Summary
from fourwire.estimation.tabulate import QUANTITIES
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings
from fourwire.long_runs.fingerprint import network_digest, option_digests
from fourwire.options import Options
from fourwire.progress import Progress
from fourwire.pseudo.unmetered import blocks_with_guesses
from fourwire.wording import REPORT
from fourwire.workers import check_jobs, ordered_map

# Phasors in the states of one chunk, where tables of them are made: it bounds the memory.
CHUNK_PHASORS = 65_536


KEPT_PHASORS = 2_000_000  # in the states of a result that stays in memory


@dataclass(frozen=True, kw_only=True)
class LongRun:
    """The choices of a run, checked once, for any network and readings."""

    options: Options
    dialect: Dialect
    tables: tuple[str, ...]
    only_with_rows: tuple[str, ...]
    uncertainty: bool
    format: str
    resume: bool
    keeps_result: bool = False  # in memory, for a report, unless that must come from the files
    leaves_receipt: bool = False

    @classmethod
    def from_keywords(
        cls,
        tables: str | Iterable[str] | None,
        uncertainty: bool,
        format: str,
        resume: bool,
        keywords: dict[str, Any],
    ) -> "LongRun":
        options = Options.from_keywords(set_keywords(OPTIONS, keywords))
        if isinstance(options.extend, str | Path):  # a worker may stand in another folder
            options = replace(options, extend=Path(options.extend).absolute())
        return cls(
            options=options,
            dialect=Dialect(**set_keywords(DIALECT, keywords)),
            tables=choose_tables(tables),
            only_with_rows=USERS_TABLES if tables is None else (),
            uncertainty=uncertainty,
            format=format,
            resume=resume,
        )

    def arguments(self, network: Any, readings: Any) -> dict[str, Any]:
        """For the folder's record, as the command would have them."""
        inputs = {"network": network, "readings": readings}
        chosen: dict[str, Any] = {
            name: x for name, x in inputs.items() if isinstance(x, str | PathLike)
        }
        for given, default in ((self.options, Options()), (self.dialect, Dialect())):
            for name, value in vars(given).items():
                chosen[name] = None if repr(value) == repr(getattr(default, name)) else value
        written = {"tables": ",".join(self.tables), "format": self.format}
        return chosen | written | {"no_uncertainty": not self.uncertainty}

    def __call__(
        self,
        network: Any,
        readings: Any,
        out: StrPath,
        *,
        jobs: int = 1,
        scheduler: Any = None,
        progress: Progress | None = None,
        on_rows: Callable[[int], object] | None = None,
        protected: Sequence[Path] = (),
    ) -> tuple[Summary, Result | None]:
        check_jobs(jobs)
        network = read_network(network, **asdict(self.dialect))
        if bundled_readings(readings):
            readings = read_readings(readings)
        inputs = [network, readings, self.options.extend, self.dialect.meters]
        folder = OutputFolder(
            out, inputs=inputs, format=self.format, names=self.tables, protected=protected
        )
        folder.ledger.usual_names |= {REPORT, *(f"{x}.{y}" for x in TABLES for y in FORMATS)}
        with (
            Series(
                readings,
                network=network,
                dialect=self.dialect,
                folder=folder.nearest,
                reads_ahead=jobs > 1 or scheduler is not None,
                progress=on_rows,
            ) as given,
            ExitStack() as stack,
        ):
            series = given
            if self.options.unmetered == "pseudo" and network.loads:
                blocks = blocks_with_guesses(network, given, self.options)
                series = stack.enter_context(Series(blocks, folder=folder.nearest))
            summary, result = self._estimate(network, series, folder, jobs, scheduler, progress)
        for warning in summary.warnings:
            warnings.warn(warning, FourwireWarning, stacklevel=4)
        return summary, result

    def _estimate(
        self,
        network: Network,
        series: Series,
        folder: OutputFolder,
        jobs: int,
        scheduler: Any,
        progress: Progress | None,
    ) -> tuple[Summary, Result | None]:
        size, total = self._chunk_size(network), len(series.times)
        is_shuffled = not series.is_in_order and total > size
        encoded = [
            name
            for name in self.tables
            if self.format != "csv" or (name == "residuals" and is_shuffled)
        ]
        inputs = self._digests(network, series, size, encoded)
        in_memory = ("the network", "the readings", "--extend")
        folder.ledger.run.digests = {name: inputs[name] for name in in_memory}
        is_long = total * network.layout.size > KEPT_PHASORS and total > 1
        is_on_file = self.resume or (is_long and self.tables == TABLES)
        run = replace(self, keeps_result=self.keeps_result and not is_on_file)
        setup = partial(_ChunkWorker, run, network, series.channels, encoded, is_shuffled)
        kept = []
        with GrowingOutput(folder, inputs, encoded=encoded, resume=self.resume) as output:
            summary = Summary.from_record(output.journal.summary or {})
            if progress and summary.snapshots:
                progress(summary.snapshots, total)
            chunks = series.chunks(size, output.journal.chunks)
            jobs = min(jobs, max(-(-total // size) - output.journal.chunks, 1))
            work = ordered_map(
                _ChunkWorker.run, chunks, setup=setup, jobs=jobs, scheduler=scheduler
            )
            with closing(work):
                for done in work:
                    summary += done.summary
                    output.append(done.pieces, summary.record())
                    kept += [done.kept] if done.kept else []
                    if progress:
                        progress(summary.snapshots, total)
            if not summary.estimated:
                folder.keep_earlier()
            folder.ledger.run.outcome = summary.outcome()
            output.finish(only_with_rows=self.only_with_rows, receipt=self.leaves_receipt)
        return summary, _whole(kept) if kept else None

    def _chunk_size(self, network: Network) -> int:
        size = batch_size(self.options)
        if set(self.tables).isdisjoint([*QUANTITIES, "violations"]):
            return size
        return max(min(size, CHUNK_PHASORS // network.layout.size), 1)

    def _digests(
        self, network: Network, series: Series, size: int, encoded: list[str]
    ) -> dict[str, str]:
        return {
            "the network": network_digest(network),
            "the readings": series.digest,
            "--tables": ",".join(self.tables),
            "--no-uncertainty": str(not self.uncertainty),
            "--format": self.format,
            **option_digests(self.options),
            "the cut into chunks": f"{size} {encoded}",
        }


class _Done(NamedTuple):
    pieces: dict[str, Piece]
    summary: Summary
    kept: tuple[Result, Ints] | None  # with the place of each residual in the file


class _ChunkWorker:
    """It also encodes the tables, which can take longer than the solves."""

    def __init__(
        self,
        run: LongRun,
        network: Network,
        channels: Readings,
        encoded: list[str],
        is_shuffled: bool,
    ) -> None:
        self._run, self._channels = run, channels
        self._encoded, self._is_shuffled = encoded, is_shuffled
        wanted = {*run.tables, "constraints"}  # the summary names the active ones
        if "violations" in wanted:
            wanted.add("unbalance")  # and tells a real one from noise
        self._runner = Runner(
            network,
            run.options,
            channels=channels,
            tables=[name for name in TABLES if name in wanted or run.keeps_result],
            uncertainty=run.uncertainty,
        )

    def run(self, chunk: Chunk) -> _Done:
        result = self._runner.run(chunk.readings, chunk.snapshots(self._channels))
        pieces = {}
        for name in self._run.tables:
            frame = result.tables[name]
            places = None
            if name == "residuals" and self._is_shuffled:  # added readings follow their batch
                added = (0, len(frame) - len(chunk.places))
                places = np.pad(chunk.places, added, "maximum")
            pieces[name] = arrow_piece(frame, places) if name in self._encoded else csv_piece(frame)
        kept = (result, chunk.places.copy()) if self._run.keeps_result else None
        return _Done(pieces, Summary.of(result), kept)


def _whole(kept: Sequence[tuple[Result, Ints]]) -> Result:
    result = join_times([part for part, _ in kept])
    order = np.argsort(np.concatenate([places for _, places in kept]), kind="stable")
    residuals = plain_frame(
        in_file_order(result.residuals, order), np.arange(len(result.residuals))
    )
    return replace(result, tables={**result.tables, "residuals": residuals})
