"""Streamed readings are the readings that the whole file gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from fourwire.data_io.dialect import Dialect
from fourwire.data_io.output.writing import write_table
from fourwire.data_io.readings import read_readings
from fourwire.data_io.series import Series
from fourwire.errors import InputError
from fourwire.grid.readings import group_snapshots

BLOCK = 2**16


def table(times, meters=6):
    """Meter 0 reads its voltage twice, some rows are absent, and one meter starts late."""
    rng = np.random.default_rng(0)
    names = [f"meter {k}" for k in (0, *range(meters))]
    rows = pd.DataFrame({"time": np.repeat(times, len(names)), "meter": names * len(times)})
    rows = rows.assign(kind="v", bus="1", phase="a", value=rng.normal(230, 1, len(rows)))
    rows = rows.assign(sigma=0.5, unit="V")
    is_absent = (rows["meter"] == "meter 2") & (rng.random(len(rows)) < 0.1)
    is_absent |= (rows["meter"] == "meter 3") & (rows.index < 0.8 * len(rows))
    return rows[~is_absent]


def assert_streams_like_the_whole(path, **dialect):
    readings = read_readings(path, **dialect)
    whole = group_snapshots(readings)
    with Series(path, dialect=Dialect(**dialect), block_bytes=BLOCK) as series:
        chunks = list(series.chunks(100))
        assert_frame_equal(series.channels.table, whole.channels.table)
        assert list(series.times) == list(whole.times)
        values = np.vstack([chunk.snapshots(series.channels).values for chunk in chunks])
        assert_array_equal(values, whole.values)
        rows = pd.concat(chunk.readings.table.astype(object) for chunk in chunks)
        assert series.is_in_order <= rows.index.is_monotonic_increasing
        assert_frame_equal(rows.sort_index(kind="stable"), readings.table.astype(object))
        return series


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("order", ["time", "meter", "none"])
def test_any_order_of_rows(tmp_path, order, suffix):
    rows = table(pd.date_range("2026-01-01", periods=900, freq="min"))
    rows = rows.sample(frac=1, random_state=0) if order == "none" else rows.sort_values(order)
    series = assert_streams_like_the_whole(write_table(rows, tmp_path / f"readings.{suffix}"))
    assert series.is_in_order == (order == "time")


@pytest.mark.parametrize(
    "times",
    [[""], np.arange(400), np.r_[np.arange(399), 399.5], [f"case {k}" for k in range(400)]],
    ids=["none", "whole", "fraction", "label"],
)
def test_any_kind_of_time(tmp_path, times):
    assert_streams_like_the_whole(write_table(table(times), tmp_path / "readings.csv"))


def test_a_late_block_settles_the_dates_and_decimals_of_the_first(tmp_path):
    times = pd.date_range("2026-01-02", periods=600, freq="30min")
    rows = table(times.strftime("%m/%d/%Y %H:%M")).assign(value="1,234", sigma="1")
    rows.iloc[-1, rows.columns.get_loc("sigma")] = "0,5"
    rows.to_csv(tmp_path / "readings.csv", sep=";", index=False)
    assert list(assert_streams_like_the_whole(tmp_path / "readings.csv").times) == list(times)


def test_a_repeated_hour_that_spans_blocks(tmp_path):
    times = pd.date_range("2026-10-24 22:00", periods=400, freq="min", tz="UTC")
    path = write_table(
        table(times.tz_convert("Europe/Madrid").tz_localize(None), 12), tmp_path / "readings.csv"
    )
    assert list(assert_streams_like_the_whole(path, timezone="Europe/Madrid").times) == list(times)
    with pytest.raises(InputError, match="`timezone`"):
        Series(path, block_bytes=BLOCK)


def test_faults_from_every_block_come_before_any_chunk(tmp_path):
    rows = table(np.arange(600))
    rows.iloc[[0, -1], rows.columns.get_loc("sigma")] = 0
    with pytest.raises(InputError) as caught:
        Series(write_table(rows, tmp_path / "readings.csv"), block_bytes=BLOCK)
    assert [fault.row for fault in caught.value.faults] == [2, len(rows) + 1]


def test_a_column_that_turns_to_text_late_is_kept(tmp_path):
    rows = table(np.arange(600)).assign(remark="7")
    rows.iloc[-1, -1] = "checked"
    with Series(write_table(rows, tmp_path / "readings.csv"), block_bytes=BLOCK) as series:
        remarks = [x for chunk in series.chunks(250) for x in chunk.readings.table["remark"]]
    assert remarks == list(rows["remark"])
