"""Files as people save them give the same readings as the clean file."""

import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from fourwire.data_io.dialect import Dialect
from fourwire.data_io.readings import read_readings
from fourwire.data_io.series import Series
from fourwire.data_io.tables.cells import Schema
from fourwire.data_io.tables.reader import join_cells, read_blocks
from fourwire.errors import FourwireWarning, InputError

CLEAN = """\
time,meter,kind,bus,element,phase,voltage_phase,value,sigma,unit
2026-03-14 10:00,Zähler,v,007,,a,,231.9148,0.35,V
2026-03-14 10:00,TS,q,7,Line1,b,c,-17.4288,0.075,kvar
2026-03-02 13:15,Zähler,v,007,,a,,,0.35,V
2026-03-02 13:15,TS,p,7,Line1,c,,1234.5,60,W
"""
EXPECTED = {
    "time": [pd.Timestamp("2026-03-14 10:00")] * 2 + [pd.Timestamp("2026-03-02 13:15")] * 2,
    "meter": ["Zähler", "TS", "Zähler", "TS"],
    "kind": list("vqvp"),
    "bus": ["007", "7", "007", "7"],
    "element": ["", "Line1", "", "Line1"],
    "phase": list("abac"),
    "voltage_phase": ["", "c", "", ""],
    "value": [231.9148, -17.4288, np.nan, 1234.5],
    "sigma": [0.35, 0.075, 0.35, 60],
    "unit": ["V", "kvar", "V", "W"],
}
HEADER, *LINES = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def dates(first, second):
    return CLEAN.replace("2026-03-14 10:00", first).replace("2026-03-02 13:15", second)


VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "decimal commas": SEMICOLONS,
    "semicolons and points": CLEAN.replace(",", ";"),
    "grouped thousands": SEMICOLONS.replace("1234,5", "1.234,5"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{cell}"' for cell in line.split(";")) for line in SEMICOLONS.splitlines()
    ),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CRCRLF": CLEAN.replace("\n", "\r\r\n"),
    "title": 'Readings, "north" feeder; time in CET\nunit: see below\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,,,,\n ,\n"),
    "empty columns": "\n".join(f",{line},," for line in CLEAN.splitlines()),
    "comments": CLEAN + "# checked by hand\n",
    "joined files": "\n".join([HEADER, *LINES[:2], HEADER, *LINES[2:]]),
    "spaces": CLEAN.replace(",", " , ").replace("\n", "\xa0\n"),
    "header case": "\n".join([HEADER.title().replace("_", " "), *LINES]),
    "word case": CLEAN.replace(",v,", ",V,").replace("kvar", "kVAr").replace(",b,c,", ",B,C,"),
    "L phases": CLEAN.replace(",a,", ",L1,").replace(",b,c,", ",l2,L3,"),
    "numbered phases": CLEAN.replace(",a,", ",1,").replace(",b,c,", ",2,3.0,"),
    "bus 7.0": CLEAN.replace(",7,", ",7.0,"),
    "NA": CLEAN.replace(",,,0.35", ",NA,NA,0.35").replace("007,,", "007,n/a,"),
    "dash": CLEAN.replace(",,,0.35", ",-,-,0.35"),
    "minus sign": CLEAN.replace("-17", "−17"),
    "ISO": dates("2026-03-14T10:00:00.000", "2026-03-02T13:15"),
    "day first": dates("14/03/2026 10:00", "02/03/2026 13:15"),
    "month first": dates("3/14/26 10:00 AM", "3/2/26 1:15:00 PM"),
    "points": dates("14.03.2026 10:00", "2.3.2026 13:15"),
    "month names": dates("14-Mar-2026 10:00", '"March 2, 2026 13:15"'),
    "compact": dates("20260314T100000", "202603021315"),
    "date and time": dates("2026-03-14,10:00", "2026-03-02,13:15").replace("time", "date,time"),
}


def saved(tmp_path, content):
    path = tmp_path / "readings.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_clean(readings):
    expected = pd.DataFrame(EXPECTED).astype({"time": "datetime64[ns]"})
    assert_frame_equal(readings.table.reset_index(drop=True), expected, check_exact=True)


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_like_the_clean_file(tmp_path, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_clean(read_readings(saved(tmp_path, VARIANTS[name])))


def test_windows_1252_is_read_with_a_warning_and_other_code_pages_by_name(tmp_path):
    with pytest.warns(FourwireWarning, match="`encoding`"):
        assert_clean(read_readings(saved(tmp_path, CLEAN.encode("cp1252"))))
    path = saved(tmp_path, CLEAN.replace("Zähler", "Дом").encode("cp1251"))
    assert read_readings(path, encoding="cp1251").table["meter"].iloc[0] == "Дом"


def test_a_stray_byte_in_utf8_is_refused_by_its_row(tmp_path):
    with pytest.raises(InputError, match="row 5: the text is not utf-8"):
        read_readings(saved(tmp_path, CLEAN.encode().replace(b"1234.5", b"1234.5\xff")))


def test_a_workbook_with_a_title_mixed_cells_and_a_second_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the campaign"])
    sheet = book.create_sheet("March")
    for row in (["Readings"], [], [None, *EXPECTED]):
        sheet.append(row)
    for row in zip(*EXPECTED.values(), strict=True):
        sheet.append([None, *(None if pd.isna(cell) else cell for cell in row)])
    sheet["E4"], sheet["E5"], sheet["J5"], sheet["I6"] = 7, 7.0, "0,075", "n/a"
    sheet["E4"].number_format = "000"
    sheet["M5"] = "a remark beside the table"
    book.save(tmp_path / "book.xlsx")
    readings = read_readings(tmp_path / "book.xlsx")
    assert_clean(readings)
    assert list(readings.table.index) == [4, 5, 6, 7]


def test_parquet_and_dataframes(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN), dtype={"bus": str}, parse_dates=["time"])
    before = frame.copy()
    frame.to_parquet(tmp_path / "readings.parquet")
    mixed = frame.assign(bus=["007", 7, "007", 7.0], kind=frame["kind"].astype("category"))
    for source in (tmp_path / "readings.parquet", frame, mixed, frame.set_index("time")):
        assert_clean(read_readings(source))
    assert_frame_equal(frame, before)
    numeric = read_readings(frame.assign(bus=[1.0, 2.0, 3.0, 4.0], phase=[1, 2, 3, 1])).table
    assert (list(numeric["bus"]), list(numeric["phase"])) == (list("1234"), list("abca"))


@pytest.mark.parametrize(
    ("delimiter", "value", "sigma", "option", "expected"),
    [
        (";", "1,234", "5", {"decimal": "comma"}, 1.234),
        (";", "1,234", "5", {"decimal": "point"}, 1234),
        (";", "1.234", "0,5", {"decimal": "comma"}, 1234),
        (";", "1.234", "5", {"decimal": "point"}, 1.234),
        (",", '"1,234"', "0.5", {"decimal": "point"}, 1234),
        ("\t", "1,234", "5", {"decimal": "comma"}, 1.234),
    ],
)
def test_an_ambiguous_number_names_the_option(tmp_path, delimiter, value, sigma, option, expected):
    rows = [["kind", "bus", "phase", "value", "sigma", "unit"], ["p", "1", "a", value, sigma, "W"]]
    path = saved(tmp_path, "\n".join(map(delimiter.join, rows)))
    with pytest.raises(InputError, match=r"row 2: value '1[.,]234' is ambiguous.*`decimal="):
        read_readings(path)
    assert read_readings(path, **option).table["value"].iloc[0] == expected


def test_another_cell_settles_the_decimal_mark(tmp_path):
    path = saved(tmp_path, "kind;bus;phase;value;sigma;unit\np;1;a;1,234;0,06;kW\n")
    assert read_readings(path).table["value"].iloc[0] == 1.234


def test_an_unquoted_decimal_comma_is_not_taken_for_two_cells(tmp_path):
    with pytest.raises(InputError, match="row 5: the row has more cells"):
        read_readings(saved(tmp_path, CLEAN.replace("1234.5", "1234,5")))


@pytest.mark.parametrize("place", ["TS,q", "kvar"])
def test_an_open_quote_swallows_no_rows(tmp_path, place):
    with pytest.raises(InputError, match="row 3: a quotation mark"):
        read_readings(saved(tmp_path, CLEAN.replace(place, f'"{place}')))


def test_an_ambiguous_date_names_the_option(tmp_path):
    path = saved(tmp_path, dates("03/04/2026 10:00", "03/05/2026 10:00"))
    with pytest.raises(InputError, match=r"row 2: time '03/04/2026 10:00' is ambig.*`date_order"):
        read_readings(path)
    assert read_readings(path, date_order="dmy").table["time"].iloc[0].month == 4
    assert read_readings(path, date_order="mdy").table["time"].iloc[0].month == 3


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ("14/03/2026", "03/15/2026", "day first and others"),
        ("2026-02-30", "2026-03-01", "not a valid date"),
        ("2026-03-01 10:00Z", "2026-03-01 11:00", "`timezone`"),
        ("2026-03-01", "", "time is empty"),
        ("2026-03-01", "soon", "not a date"),
    ],
)
def test_times_that_do_not_go_together(tmp_path, first, second, cause):
    with pytest.raises(InputError, match=cause):
        read_readings(saved(tmp_path, dates(first, second)))


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("0", "60.0", [0, 60]),
        ("0.5", "1", [0.5, 1]),
        ("9:00", "24:00", [pd.Timedelta(hours=9), pd.Timedelta(days=1)]),
        ("peak", "night", ["peak", "night"]),
    ],
)
def test_times_that_are_no_dates(tmp_path, first, second, expected):
    assert list(read_readings(saved(tmp_path, dates(first, second))).table["time"][::2]) == expected


def series_of(times, order="time"):
    rows = pd.DataFrame({"time": np.repeat(times, 3), "phase": list("aab") * len(times)})
    rows = rows.assign(kind="v", bus="1", value=np.arange(len(rows)) // 3, sigma=1, unit="V")
    return rows if order == "time" else rows.sort_values("phase", kind="stable")


@pytest.mark.parametrize("order", ["time", "meter", "backwards"])
@pytest.mark.parametrize("step", ["30min", "60min"])
def test_the_night_the_clocks_go_back(order, step):
    true = pd.date_range("2026-10-24 22:00", "2026-10-25 04:00", freq=step, tz="UTC")
    true = true[::-1] if order == "backwards" else true
    local = true.tz_convert("Europe/Madrid")
    with_offsets = read_readings(series_of(local.map(pd.Timestamp.isoformat), order))
    wall_clock = series_of(local.strftime("%d.%m.%Y %H:%M"), order)
    with pytest.raises(InputError, match=r"02:.0:00 comes twice.*`timezone`"):
        read_readings(wall_clock)
    for readings in (with_offsets, read_readings(wall_clock, timezone="Europe/Madrid")):
        assert list(readings.table["time"]) == list(true[readings.table["value"].astype(int)])


@pytest.mark.parametrize("clocks", ["01:00 02:00 02:00 03:00", "02:00 02:30 02:00 02:30"])
def test_a_file_that_holds_little_but_the_repeated_hour(clocks):
    rows = series_of([f"2026-10-25 {clock}" for clock in clocks.split()]).iloc[::3]
    for read in (read_readings, Series):
        with pytest.raises(InputError, match="`timezone`"):
            read(rows)
    assert len(Series(rows, dialect=Dialect(timezone="Europe/Berlin")).times) == 4


def test_clocks_that_do_not_change_need_no_zone():
    times = pd.date_range("2026-10-25", periods=10, freq="30min")
    rows = series_of(times).sample(frac=1, random_state=1)
    assert read_readings(rows).table["time"].nunique() == 10


def test_the_night_the_clocks_go_forward():
    readings = read_readings(
        series_of(["2026-03-29 01:30", "2026-03-29 03:00"]), timezone="Europe/Madrid"
    )
    assert readings.table["time"].diff().max() == pd.Timedelta(minutes=30)
    with pytest.raises(InputError, match="does not exist in Europe/Madrid"):
        read_readings(series_of(["2026-03-29 02:30"]), timezone="Europe/Madrid")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_blocks_end_between_records_and_count_rows_on(tmp_path, encoding):
    lines = [f'{k},"ä\r\nö"' if k % 3 else f"{k},ü" for k in range(20_000)]
    path = saved(tmp_path, "\r\n".join(["n,text", *lines]).encode(encoding))
    blocks = list(read_blocks(path, Schema(), name="table", dialect=Dialect(), block_bytes=70_001))
    cells = join_cells(blocks)
    assert len(blocks) > 2
    assert cells.columns[0].to_pylist() == [str(row - 2) for row in cells.rows]
    assert cells.columns[1].to_pylist() == ["ä\nö" if k % 3 else "ü" for k in range(20_000)]


def test_unknown_dialects_are_refused_together():
    with pytest.raises(InputError) as caught:
        Dialect(decimal="x", date_order="x", timezone="Mars/Olympus", encoding="hex")
    assert len(caught.value.faults) == 4
