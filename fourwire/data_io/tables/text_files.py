"""Delimited text in any common encoding, block by block."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from fourwire.data_io import limits
from fourwire.data_io.tables.cells import (
    Cells,
    Schema,
    cells_of_records,
    check_titles,
    find_header,
    header_of,
)
from fourwire.errors import Fault, FourwireWarning, InputError

DELIMITERS = (",", ";", "\t", "|")
HEAD_BYTES = 2**16
# UTF-32 comes first: its little-endian mark begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_END = "\x1e"  # a last record that an open quote would swallow


def read_text(
    path: Path, schema: Schema, encoding: str | None, block_bytes: int
) -> Iterator[Cells]:
    """The rows below the header, in one block at least."""
    file = str(path)
    blocks = _whole_lines(_utf8_blocks(path, encoding, max(block_bytes, HEAD_BYTES)), file)
    block = next(blocks, b"").removeprefix(codecs.BOM_UTF8)
    headers, delimiter, row, size = _layout(block, schema, file)
    limits.check_limit(file, len(headers), limits.MAX_COLUMNS, "columns")
    is_coded = [
        (name := schema.name(h)) in (*schema.required, *schema.others)
        and not schema.is_number(name)
        for h in headers
    ]
    for data in itertools.chain([block[size:]], blocks):
        if (columns := _regular_columns(data, is_coded, delimiter)) is not None:
            count = len(columns[0])
            yield Cells(file, headers, columns, np.arange(row, row + count), delimiter)
        else:
            records = _records(data.decode(), delimiter, len(headers), file, row)
            count = len(records)
            yield cells_of_records(file, headers, records, row, delimiter)
        row += count


def _utf8_blocks(path: Path, encoding: str | None, size: int) -> Iterator[bytes]:
    with path.open("rb") as stream:
        data = stream.read(size)
        encoding = _marked_encoding(data[:HEAD_BYTES], encoding)
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        lines, is_ascii = 1, True
        while True:
            try:
                if encoding is None and is_ascii and data.isascii():
                    converted = data
                else:
                    converted = decoder.decode(data, final=not data).encode()
                    is_ascii = is_ascii and converted.isascii()
            except UnicodeError as error:
                if encoding is None and is_ascii and not _is_mostly_utf8(data):
                    encoding, data = "cp1252", decoder.getstate()[0] + data
                    decoder = codecs.getincrementaldecoder(encoding)()
                    note = f"{path} is not UTF-8 and is read as Windows-1252; see `encoding`"
                    warnings.warn(note, FourwireWarning, stacklevel=2)
                    continue
                row = lines + data.count(b"\n", 0, getattr(error, "start", 0))
                cause = f"the text is not {encoding or 'utf-8'}: name its encoding with `encoding`"
                raise InputError(Fault(cause, str(path), row)) from None
            if b"\0" in converted:
                cause = (
                    "the file holds zero bytes: it is damaged, or not a CSV, xlsx or Parquet file"
                )
                raise InputError(Fault(cause, str(path)))
            if not data:
                return
            yield converted
            lines += _count(converted, "\n")
            data = stream.read(size)


def _is_mostly_utf8(data: bytes) -> bool:
    """Then a stray byte is damage, and reading all as Windows-1252 would garble the rest."""
    text = data.decode(errors="replace")
    return len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd")


def _marked_encoding(head: bytes, given: str | None) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if given is None:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
            return "utf-16-be" if even > odd else "utf-16-le"
    return given


def _count(data: bytes, character: str) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def _whole_lines(blocks: Iterator[bytes], file: str) -> Iterator[bytes]:
    """The same text with plain line ends, cut only between records."""
    rest = b""
    for block, following in itertools.pairwise(itertools.chain(blocks, [None])):
        data = rest + (block or b"")
        held = b"\r" * (len(data) - len(data.rstrip(b"\r"))) if following is not None else b""
        if b"\r" in data:
            data = data.removesuffix(held).replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")
            data = data.replace(b"\r", b"\n")
        cut = len(data) if following is None else _last_record_end(data)
        longest = max(len(data) - cut, _long_line(data))
        limits.check_limit(file, longest, limits.MAX_LINE_BYTES, "bytes in one line")
        rest = data[cut:] + held
        if cut:
            yield data[:cut]


def _long_line(data: bytes) -> int:
    """The length of a line past the limit, if there is one: it must span one of these bytes."""
    lengths = [0]
    for inside in range(0, len(data), limits.MAX_LINE_BYTES):
        end = data.find(b"\n", inside)
        lengths.append((len(data) if end < 0 else end) - data.rfind(b"\n", 0, inside) - 1)
    return max(lengths)


def _last_record_end(data: bytes) -> int:
    end = cut = data.rfind(b"\n") + 1
    is_open = b'"' in data and data.count(b'"', 0, cut) % 2
    while is_open and end - cut < HEAD_BYTES and cut:
        earlier = data.rfind(b"\n", 0, cut - 1) + 1
        is_open ^= data.count(b'"', earlier, cut) % 2
        cut = earlier
    return end if is_open else cut  # a quote that stays open is an inch mark, or a fault


def _layout(block: bytes, schema: Schema, file: str) -> tuple[list[str], str, int, int]:
    """The header, the delimiter, and the row number and byte position of what follows them."""
    lines = list(itertools.islice(io.BytesIO(block), limits.MAX_TITLE_ROWS))
    found = []
    for delimiter in DELIMITERS:
        records = [_split(line.decode(), delimiter) for line in lines]
        score, position = find_header(records, schema)
        found.append((score, position, delimiter, records[position] if records else []))
    (known, width), position, delimiter, record = max(found, key=lambda candidate: candidate[0])
    later = block[sum(map(len, lines)) :][: 16 * HEAD_BYTES].decode(errors="ignore").split("\n")
    for other in DELIMITERS if known < 3 else ():
        check_titles((_split(line, other) for line in later), width, known, schema, file)
    return header_of(record, file), delimiter, position + 2, sum(map(len, lines[: position + 1]))


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _regular_columns(data: bytes, is_coded: list[bool], delimiter: str) -> list[pa.Array] | None:
    """The fast way, for a block in which each line is one record of the header's width."""
    data = data if data.endswith(b"\n") else data + b"\n"
    if b'"' in data and (b' "' in data or _count(data, '"') % 2):
        return None
    coded = pa.dictionary(pa.int32(), pa.string())
    types = {str(k): coded if flag else pa.string() for k, flag in enumerate(is_coded)}
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=list(types), use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=types, check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != _count(data, "\n"):
        return None
    return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]


def _records(text: str, delimiter: str, width: int, file: str, first: int) -> list[list[str]]:
    lines = io.StringIO(text.removesuffix("\n") + "\n" + _END)
    records: list[list[str]] = []
    swallowed = re.compile(f"\n(?:[^\n{delimiter}]*[{delimiter}]){{{max(width - 1, 1)}}}")
    unclosed = "a quotation mark opens here and is not closed"
    try:
        for record in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
            if swallowed.search("\n".join(cell for cell in record if "\n" in cell)):
                raise InputError(Fault(unclosed, file, first + len(records)))
            records.append(record)
    except csv.Error:
        cause = f"a cell is longer than {csv.field_size_limit():,} characters, or {unclosed}"
        raise InputError(Fault(cause, file, first + len(records))) from None
    if records.pop() != [_END]:
        raise InputError(Fault(unclosed, file, first + len(records)))
    return records
