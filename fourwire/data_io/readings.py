"""Readings and plans from a table."""

from dataclasses import replace

import pandas as pd

from fourwire.data_io.case_names import bundled_readings
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.exports.clock import ExportClock, alignment_notes
from fourwire.data_io.exports.rows import SCHEMA, RowReader
from fourwire.data_io.exports.settling import Settler
from fourwire.data_io.inputs import Duration, Headers, NetworkSource, ReadingsSource, Sigmas
from fourwire.data_io.keywords import DIALECT, known_keywords, set_keywords
from fourwire.data_io.networks import read_network
from fourwire.data_io.programs import holds_program_readings, program_readings
from fourwire.data_io.reading_blocks import NO_READINGS, NO_ROWS
from fourwire.data_io.tables.reader import TableSource, join_cells, plain_frame, read_blocks
from fourwire.errors import Fault, InputError
from fourwire.grid.network import Network
from fourwire.grid.probes import probe_faults
from fourwire.grid.readings import Readings


@known_keywords()
def read_readings(
    source: ReadingsSource,
    *,
    network: NetworkSource | None = None,
    meters: TableSource | None = None,
    columns: Headers | None = None,
    align: Duration | None = None,
    interval: Duration | None = None,
    time_marks: str | None = None,
    energy: str | None = None,
    power_factor: str | None = None,
    default_sigma: Sigmas | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
) -> Readings:
    """Read a table of readings, or an export of a metering system.

    Every function that takes readings takes these keywords too.

    Parameters
    ----------
    source
        A CSV, Excel or Parquet file, a DataFrame, or the name of bundled readings; see
        docs/files.md and docs/meter-exports.md.
    network
        It supplies the buses and phases that the table leaves out, and its faults come with the
        file's own.
    meters
        A table of `meter` and `load`, for readings that name only their meter.
    columns
        Other words for some headers, such as ``{"Zeit": "time", "Remark": "ignore"}``.
    align
        Times within one such step, like ``"15min"``, form a snapshot.
    interval
        The length of time that each energy belongs to. By default, the spacing of the times.
    time_marks
        Whether a time is the ``"start"`` or the ``"end"`` of its interval.
    energy
        ``"interval"`` or ``"cumulative"``, where neither the headers nor the values show it.
    power_factor
        The sign of the Q behind one: ``"lagging"``, ``"leading"`` or ``"signed"``.
    default_sigma
        By kind, for readings that have none, such as ``{"v": 0.5, "p": "1%"}``.
    decimal
        `point` or `comma`, where a file leaves it open.
    date_order
        `dmy`, `mdy` or `ymd`, where a file leaves it open.
    timezone
        Of times without an offset, such as `Europe/Madrid`.
    encoding
        Of a text file that is not UTF-8, UTF-16 or Windows-1252.

    Returns
    -------
    Readings
        Voltages, currents and powers, with `notes` on all that was assumed.

    Examples
    --------
    >>> import pandas as pd
    >>> import fourwire as fw
    >>> export = pd.DataFrame({"meter": "M1", "time": ["12:00", "12:15"], "1.8.0 (kWh)": [70, 71]})
    >>> meters = pd.DataFrame({"meter": ["M1"], "load": ["SM2"]})
    >>> readings = fw.read_readings(export, network="four-bus", meters=meters)
    >>> readings.table[["kind", "bus", "value", "unit"]].to_numpy().tolist()
    [['p', '2', 4.0, 'kW']]
    """
    dialect = set_keywords(DIALECT, locals())
    grid = None if network is None else read_network(network, **dialect)
    return _read(source, grid, Dialect(**dialect), is_plan=False)


@known_keywords()
def read_plan(
    source: ReadingsSource,
    *,
    network: NetworkSource | None = None,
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
) -> Readings:
    """Read which meters there are: a table like the readings', which needs no values.

    Parameters
    ----------
    source, network
        As for `read_readings`.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.
    meters, columns, align, interval, time_marks, energy, power_factor, default_sigma
        What a metering system's export means, as for `read_readings`.

    Returns
    -------
    Readings
        To simulate, place meters or track with.

    Examples
    --------
    >>> import fourwire as fw
    >>> len(fw.read_plan("four-bus:synthetic", network="four-bus"))
    32
    """
    dialect = set_keywords(DIALECT, locals())
    grid = None if network is None else read_network(network, **dialect)
    return _read(source, grid, Dialect(**dialect), is_plan=True)


def _read(
    source: TableSource | Readings, network: Network | None, dialect: Dialect, is_plan: bool
) -> Readings:
    if isinstance(source, Readings):
        if dialect.align and source.has_time:
            return _aligned(source, network, dialect)
        if network is not None and (faults := probe_faults(network, source)):
            raise InputError(faults)
        return source
    if (bundled := bundled_readings(source)) is not None:
        source, dialect = bundled, Dialect()
    name = "plan" if is_plan else "readings"
    said: tuple[str, ...] = ()
    if holds_program_readings(source):
        (source, name, said), dialect = program_readings(source, network), Dialect()
    reader = RowReader(network, dialect, is_plan=is_plan)
    blocks = read_blocks(source, SCHEMA, name=name, dialect=dialect, is_streamed=False)
    table = reader.table(join_cells(list(blocks)))
    has_rows = len(table) > 0
    frame, table = reader.convert(table)
    table.check()
    notes = [*said, *reader.notes]
    times = pd.Index(frame["time"].unique()).sort_values() if "time" in frame else pd.Index([None])
    if not dialect.align:
        notes += alignment_notes(times, len(frame), len(reader.signals))
    if len(frame) and reader.needs_settling:
        settler = Settler(reader, times, [frame], table.file)
        frame = settler.settle(frame)
        notes += settler.notes
    if frame.empty:
        cause = "; ".join([NO_READINGS, *notes]) if has_rows else NO_ROWS
        raise InputError(Fault(cause, table.file))
    files = (table.file, reader.meters.file) if reader.meters else ()
    return Readings(plain_frame(frame, frame.index), table.file, tuple(notes), files)


def _aligned(given: Readings, network: Network | None, dialect: Dialect) -> Readings:
    """Readings that were read before, perhaps with this very step."""
    step = Dialect(align=dialect.align)
    clock = ExportClock(pd.Index(given.table["time"].unique()).sort_values(), step, given.file)
    if (clock.aligned(clock.ticks) == clock.ticks).all():
        return _read(given, network, Dialect(), is_plan=False)
    read = _read(given.table.reset_index(drop=True), network, step, is_plan=False)
    table = read.table.set_axis(given.table.index[read.table.index - 2])
    return replace(given, table=table, notes=(*given.notes, *read.notes))
