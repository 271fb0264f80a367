"""Energy, registers and alignment, against loads that are known minute by minute."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support.exports import METERS, TIMES, channel, street

import fourwire as fw
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.series import Series

NAN = np.nan


def read(columns, times=None, **options):
    table = pd.DataFrame(columns)
    quarters = pd.date_range(TIMES[0], periods=len(table), freq="15min")
    table = table.assign(time=quarters if times is None else times)
    table = table if "meter" in table else table.assign(meter="M1")
    return fw.read_readings(table, network=street(), meters=METERS, **options)


@pytest.mark.parametrize(
    ("counts", "kw", "note"),
    [
        ([1000, 1001, NAN, 1004, 1005], [4, 6, 6, 4], "gap"),
        ([1000, 1001, 0, 1004, 1005], [4, 6, 6, 4], "gap"),
        ([1000, 1001, 99999, 1004, 1005], [4, 6, 6, 4], "gap"),
        ([1000, 1001, 0.5, 1.5, 2.5], [4, NAN, 4, 4], "reset"),
        ([99980, 99981, 0, 1, 2], [4, NAN, 4, 4], "reset"),
        ([1000, 1001, 54000, 54001, 54002], [4, NAN, 4, 4], "changed"),
        ([99998.5, 99999.5, 0.5, 1.5, 2.5], [4, 4, 4, 4], "rolled over"),
    ],
)
def test_gaps_resets_and_roll_overs(counts, kw, note):
    readings = read({"1.8.0 (kWh)": counts, "V": 230})
    assert_allclose(channel(readings, "p") / 1e3, kw)
    assert (channel(readings, "p", column="sigmas")[1] > 2000) == (note == "gap")
    assert note in " ".join(readings.notes)


def test_a_time_starts_or_ends_its_interval():
    columns = {"1.8.0 (kWh)": [10, 11, 13], "V": [228, 229, 230]}
    for marks, times, volts in (("end", TIMES[1:], [229, 230]), ("start", TIMES[:2], [228, 229])):
        readings = read(columns, time_marks=marks)
        assert list(readings.table["time"].unique()) == list(times)
        assert list(channel(readings, "p")) == [4000, 8000]
        assert list(channel(readings, "v")) == volts


def test_a_missing_row_does_not_lengthen_an_interval():
    times = TIMES[0] + pd.to_timedelta([0, 15, 45, 60], "min")
    assert list(channel(read({"kWh": [1, 2, 1, 0.5]}, times), "p")) == [4000, 8000, 4000, 2000]
    with pytest.raises(fw.InputError, match="`interval="):
        read({"kWh": [1]})
    assert list(read({"kWh": [1]}, interval="30min").values) == [2000]


def test_numbers_as_times_may_be_milliseconds_or_a_spreadsheets_days():
    assert list(read({"1.8.0 (kWh)": [7, 8]}, [1.7e12, 1.7e12 + 9e5]).values) == [4000]
    with pytest.warns(fw.FourwireWarning, match="serial dates"):
        assert list(read({"1.8.0 (kWh)": [7, 8]}, [46095.5, 46095.510417]).values) == [4000]


def test_a_blank_part_is_no_zero_where_the_file_writes_its_zeros():
    readings = read({"A+ (kWh)": [1, NAN, 0, 1], "A- (kWh)": [0, 0, 2, NAN]})
    assert_allclose(channel(readings, "p"), [4000, NAN, -8000, NAN])


def test_sigmas_allow_for_the_last_digit_and_for_an_instant():
    rng = np.random.default_rng(0)
    kw, volts = rng.gamma(2, 0.5, (2000, 15)), rng.normal(230, 1.5, (2000, 15))
    counts = np.floor(10 * (500 + kw.mean(axis=1).cumsum() / 4)) / 10
    readings = read({"1.8.0 (kWh)": counts, "32.7.0": volts[:, -1]})
    for kind, truth in (("p", 1e3 * kw), ("v", volts)):
        errors = channel(readings, kind) - truth.mean(axis=1)[1:]
        assert 0.85 < np.std(errors / channel(readings, kind, column="sigmas")) < 1.1
    means = read({"1.8.0 (kWh)": counts, "V avg": volts.mean(axis=1)})
    assert channel(means, "v", column="sigmas").max() < 0.5


@pytest.mark.parametrize("pf", [0.8, 0.97, 1.0])
def test_the_sigma_of_q_follows_from_those_of_p_and_the_power_factor(pf):
    rng = np.random.default_rng(1)
    noisy = {"kW": rng.normal(4, 0.04, 2000), "PF": np.minimum(rng.normal(pf, 0.01, 2000), 1)}
    readings = read(noisy)
    errors = channel(readings, "q") - 4000 * np.tan(np.arccos(pf))
    assert 0.6 < np.sqrt(np.mean((errors / channel(readings, "q", column="sigmas")) ** 2)) < 1.2
    assert (channel(read(noisy, power_factor="leading"), "q") <= 0).all()


@pytest.mark.parametrize("seconds", [[-3, 0, 2], [1, 2, 3], [5, 400, 800], [-9, -8, -7]])
def test_times_within_one_step_form_a_snapshot(seconds):
    times = TIMES.repeat(3) + pd.to_timedelta(seconds * 3, "s")
    readings = read({"meter": ["M1", "M2", "M3"] * 3, "V": 230}, times, align="15min")
    assert list(readings.table["time"]) == list(TIMES.repeat(3))


def test_short_intervals_add_up_to_the_step_that_they_end_in():
    times = pd.date_range("2026-03-14 12:15", periods=4, freq="15min")
    readings = read({"kWh": [1, 2, 1, 0]}, times, align="30min")
    assert list(readings.table["time"]) == list(times[1::2])
    assert list(readings.values) == [6000, 2000]


@pytest.mark.parametrize("options", [{}, {"align": "30min", "time_marks": "start"}])
def test_a_long_export_streams_to_the_same_readings(tmp_path, options):
    rng, count = np.random.default_rng(2), 1200
    times = pd.date_range("2026-10-20", periods=count, freq="15min", tz="Europe/Madrid")
    parts = []
    for meter in ("M1", "M2", "M3"):
        counts = (rng.gamma(2, 0.2, (2, count)).cumsum(axis=1) + 800).round(2) % 1000
        columns = {"1.8.0 (kWh)": counts[0], "2.8.0 (kWh)": counts[1], "PF": 0.95}
        columns |= {"U L1": rng.normal(230, 1, count).round(1), "U L2": NAN}
        part = pd.DataFrame({"Meter ID": meter, "Read Time": times.tz_localize(None), **columns})
        parts.append(part.drop(range(900, 930))[lambda x: rng.random(len(x)) > 0.03])
    path = tmp_path / "export.csv"
    pd.concat(parts).to_csv(path, index=False)
    options |= {"meters": METERS, "timezone": "Europe/Madrid"}
    whole = fw.read_readings(path, network=street(), **options)
    with Series(path, network=street(), dialect=Dialect(**options), block_bytes=2**16) as series:
        rows = pd.concat(chunk.readings.table.astype(object) for chunk in series.chunks(200))
    assert_frame_equal(rows.sort_index(kind="stable"), whole.table.astype(object))
    assert series.notes == whole.notes and "rolled over" in " ".join(whole.notes)


def test_a_late_block_changes_what_the_first_meant(tmp_path):
    rows = pd.DataFrame({"time": range(5000), "meter": "M2", "kind": "v", "phase": "L1"})
    rows = rows.assign(value=230.0, sigma=0.5, unit="V")
    rows.loc[4999, ["phase", "value", "unit"]] = "L3", 1.0, "pu"
    rows.to_csv(path := tmp_path / "export.csv", index=False)
    with Series(
        path, network=street(), dialect=Dialect(meters=METERS), block_bytes=2**16
    ) as series:
        assert list(series.channels.table["phase"]) == ["a", "c"]
        assert_allclose(series.channels.values, [230, 400 / 3**0.5])
