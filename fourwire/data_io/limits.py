"""Sizes past which an input is refused at once. docs/files.md explains them."""

from pathlib import Path

from fourwire.errors import Fault, InputError

# A table held in memory whole.
MAX_FILE_BYTES = 2 * 2**30
MAX_ROWS = 30_000_000
# Readings that are streamed: a year of minutes from 54 customers is 6 GiB and 90 million rows.
MAX_STREAMED_BYTES = 2**40
MAX_STREAMED_ROWS = 20_000_000_000

MAX_COLUMNS = 16_384
MAX_LINE_BYTES = 4 * 2**20
MAX_TITLE_ROWS = 100
MAX_WORKBOOK_BYTES = 2**30  # unpacked
MAX_WORKBOOK_EXPANSION = 200  # real workbooks unpack to between 5 and 30 times their size
MAX_WORKBOOK_CELLS = 30_000_000
MAX_SCRIPT_BYTES = 500_000_000  # each file of an OpenDSS circuit
MAX_JSON_BYTES = 1_000_000_000
MAX_FAULTS_OF_A_KIND = 1_000


def check_limit(file: str | Path, count: float, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(Fault(f"{count:,.0f} {what} is past the limit of {limit:,}", str(file)))
