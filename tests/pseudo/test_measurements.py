import numpy as np
import pandas as pd
import pytest

import fourwire as fw
from fourwire.cases.mv_feeder import mv_feeder
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.errors import InputError
from fourwire.pseudo.measurements import pseudo_measurements

TIMES = pd.date_range("2024-01-01", periods=7 * 24, freq="h")


def totals(readings, load, kind="p"):
    rows = readings.table.query("element == @load and kind == @kind and pseudo")
    sigma = np.sqrt((rows["sigma"] ** 2).groupby(rows["time"]).sum())
    return rows.groupby("time")["value"].sum(), sigma


def test_only_what_is_unread_is_filled_in():
    rows = [
        (time, kind, "s01_lv", "s01", "abc", value, 1.0, unit)
        for time, value in zip(TIMES, [30, np.nan], strict=False)
        for kind, unit in (("p", "kW"), ("q", "kvar"))
    ]
    rows.append((TIMES[0], "p", "s03_lv", "", "b", 4.0, 1.0, "kW"))
    columns = ["time", "kind", "bus", "element", "phase", "value", "sigma", "unit"]
    made = pseudo_measurements(mv_feeder(), pd.DataFrame(rows, columns=columns))
    table = made.readings.table
    assert table["pseudo"].tolist()[:6] == [False] * 5 + [True]
    assert set(table.query("pseudo and element == 's01'")["time"]) == {TIMES[1]}
    first = table[table["time"] == TIMES[0]].query("pseudo and element == 's03'")
    assert (first["kind"] + first["phase"]).tolist() == ["pa", "pc", "qa", "qb", "qc"]
    assert any("wind" in note for note in made.notes)


def test_the_benchmark_lacks_one_phase_and_then_nothing():
    network = read_network("four-bus")
    once = pseudo_measurements(network, read_readings("four-bus:standard")).readings
    added = once.table.query("pseudo")[["element", "phase", "kind"]]
    assert added.to_numpy().tolist() == [["SM3", "b", "p"], ["SM3", "b", "q"]]
    again = pseudo_measurements(network, once)
    assert len(again.readings) == len(once)
    assert again.loads.empty


def test_a_single_snapshot_gets_the_mean_power():
    network = read_network("four-bus")
    table = pseudo_measurements(network).readings.table
    assert "time" not in table
    rated = sum(leg.power.real for _, leg in network.layout.legs) / 1e3
    assert table.query("kind == 'p' and value > 0.5")["value"].sum() == pytest.approx(rated)


def test_a_station_adds_up_its_customers_and_plants():
    customers = pd.DataFrame(
        {
            "Station": ["S01", "s01", "s01_lv"],
            "type": ["household", "Farm", "pv"],
            "count": [20, 1, 2],
            "annual_kwh": [4380, 8760, None],
            "peak_kw": [None, None, 15],
        }
    )
    sun = 5.0 * (TIMES.hour == 12)
    reference = pd.DataFrame({"time": TIMES, "p_kw": sun, "installed_kw": 10})
    made = pseudo_measurements(
        mv_feeder(), customers=customers, reference=reference, times=TIMES, accuracy_percent=60
    )
    power, sigma = totals(made.readings, "s01")
    demand = power + 30 * sun / 10
    assert demand.mean() == pytest.approx(20 * 0.5 + 1, rel=0.01)
    floor = made.loads.set_index("load").at["s01", "floor_kw"]
    expected = np.maximum(np.hypot(demand, 3 * sun) * 60 / 300, floor)
    assert sigma.to_numpy() == pytest.approx(expected.to_numpy())
    assert made.loads["synthetic"].all()


def test_a_load_follows_its_own_history_and_its_measured_error():
    random = np.random.default_rng(0)
    usual = np.where(TIMES.hour < 12, 10.0, 40.0)
    past, later = (
        pd.DataFrame({"time": TIMES, "S07": usual * random.normal(1, 0.1, len(TIMES))})
        for _ in range(2)
    )
    made = pseudo_measurements(mv_feeder(), history=past, measured=later, times=TIMES, floor_kw=0.1)
    power, sigma = totals(made.readings, "s07")
    assert power.to_numpy() == pytest.approx(usual, rel=0.2)
    assert np.std((power.to_numpy() - later["S07"]) / sigma.to_numpy()) == pytest.approx(
        1, abs=0.15
    )
    assert not made.loads["synthetic"].any()


def test_every_bad_row_is_named():
    customers = pd.DataFrame(
        {
            "load": ["s01", "s02", "s03"],
            "type": ["castle", "household", "pv"],
            "annual_kwh": [1, 90_000, 1],
            "peak_kw": [1, 1, 1],
        }
    )
    with pytest.raises(InputError) as error:
        pseudo_measurements(mv_feeder(), customers=customers)
    assert [fault.row for fault in error.value.faults] == [2, 3, 4]
    with pytest.raises(InputError, match="row 2: the network has no load 'nobody'"):
        pseudo_measurements(
            mv_feeder(), customers=pd.DataFrame({"load": ["nobody"], "type": "farm"})
        )


def test_a_reference_plant_is_not_extrapolated():
    customers = pd.DataFrame({"load": ["s01"], "type": "pv", "peak_kw": 5})
    reference = pd.DataFrame({"time": TIMES[:5], "p_kw": 1, "installed_kw": 10})
    with pytest.raises(InputError, match="does not cover 2024-01-01 06:00"):
        pseudo_measurements(mv_feeder(), customers=customers, reference=reference, times=TIMES)


def test_a_switched_off_reading_is_filled_in():
    table = fw.read_readings("four-bus:synthetic").table
    is_off = table["meter"] == "SM3"
    off, gone = table.assign(sigma=table["sigma"].mask(is_off, np.inf)), table[~is_off]
    found, expected = (fw.pseudo_measurements("four-bus", x).readings.table for x in (off, gone))
    guesses = [x.loc[x["pseudo"], "value"].tolist() for x in (found, expected)]
    assert guesses[0] == guesses[1] != []


def test_a_column_of_numbers_that_is_not_used_is_named():
    customers = pd.DataFrame({"load": ["SM3"], "type": "household", "Annual MWh": 20})
    with pytest.warns(fw.FourwireWarning, match="Annual MWh is not used"):
        fw.pseudo_measurements("four-bus", customers=customers)


def test_a_reference_plant_with_a_gap_or_in_watts():
    times = pd.date_range("2026-06-01", periods=24, freq="h")
    plant = pd.DataFrame({"load": ["SM3"], "type": "pv", "peak_kw": 4})
    reference = pd.DataFrame({"time": times, "p_kw": 50.0, "installed_kw": 100})
    given = {"customers": plant, "times": times}
    with pytest.warns(fw.FourwireWarning, match="gap of 11 hours"):
        fw.pseudo_measurements("four-bus", reference=reference.drop(index=range(8, 18)), **given)
    with pytest.raises(fw.InputError, match="far above installed_kw"):
        fw.pseudo_measurements("four-bus", reference=reference.assign(p_kw=50e3), **given)
