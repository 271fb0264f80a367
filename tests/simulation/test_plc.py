from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fourwire as fw
from fourwire.grid.topology import shortest_paths
from fourwire.simulation.plc import plc_schedule, plc_simulator
from fourwire.simulation.plc_delays import DelayCurve
from fourwire.simulation.scenarios import make_scenario


@pytest.fixture(scope="module")
def network():
    return fw.read_network("lv-76")


def test_delays_follow_the_appendix_by_distance_and_phase(network):
    paper = fw.DelayModel()
    exact = fw.DelayModel(
        same_phase=replace(paper.same_phase, std_s=0),
        other_phase=replace(paper.other_phase, std_s=0),
        injection_phase="b",
    )
    schedule = plc_schedule(network, fw.default_plan(network), exact, estimates=1)
    metres = shortest_paths(network)[0]
    loads = {load.name: load for load in network.loads}
    for meter, delay in zip(schedule.meters[::2], schedule.delays_s, strict=True):
        load = loads[meter]
        a, b = (24.51, 0.004498) if load.legs[0].phase == "b" else (25.4, 0.004708)
        assert delay == pytest.approx(a * np.exp(b * metres[load.bus]), abs=0.5)


def test_meter_and_supervisor_take_turns_in_a_repeating_order(network):
    schedule = plc_schedule(network, fw.default_plan(network), estimates=200)
    assert set(schedule.meters[1::2]) == {"TS"}
    assert (np.diff(schedule.seconds)[::2] == 15).all()
    smart = schedule.meters[::2]
    assert len(smart) == 53 + 200 and len(set(smart[:54])) == 54 and smart[:54] == smart[54:108]
    assert schedule.delays_s.min() == 21 and 110 < schedule.delays_s.max() <= 141
    longer = plc_schedule(
        network, fw.default_plan(network), fw.DelayModel(scale=1.5), estimates=200
    )
    assert longer.delays_s == pytest.approx(1.5 * schedule.delays_s, abs=1.3)


def cycles(network, order):
    """The first two, as a table of each meter's load."""
    meters = plc_schedule(network, fw.default_plan(network), estimates=55, order=order).meters[::2]
    metres = shortest_paths(network)[0]
    loads = {x.name: (x.name, x.legs[0].phase, metres[x.bus]) for x in network.loads}
    table = pd.DataFrame([loads[name] for name in meters], columns=["name", "phase", "metres"])
    assert set(table["name"][:54]) == set(table["name"][54:]) == set(loads)
    return table[:54], table[54:].reset_index(drop=True)


def test_the_named_orders(network):
    assert cycles(network, "nearest_first")[1]["metres"].is_monotonic_increasing
    assert cycles(network, "farthest_first")[1]["metres"].is_monotonic_decreasing
    assert cycles(network, "by_phase")[1]["phase"].is_monotonic_increasing
    assert "".join(cycles(network, "phases_in_turn")[1]["phase"]) == "abc" * 18
    first, second = cycles(network, "reshuffled")
    assert first.equals(cycles(network, "random")[1]) and not first.equals(second)


def test_an_order_of_ones_own_may_repeat_a_meter_but_not_omit_one():
    network = fw.random_grid(0, buses=5, customers=3)
    stream = fw.simulate_plc(network, estimates=3, order=["SM2", "sm1", "SM2", "SM3"])
    meters = stream.readings.table.drop_duplicates("time")["meter"].tolist()
    assert meters[::2] == ["SM2", "SM1", "SM2", "SM3", "SM2", "SM1"]
    with pytest.raises(fw.InputError, match=r"(?s)'TS' is not a smart meter.*such as SM3"):
        fw.simulate_plc(network, order=["SM1", "SM2", "TS"])
    with pytest.raises(fw.InputError, match="nearest_first"):
        fw.simulate_plc(network, order="nearest")


def test_a_stream_has_one_meter_a_time_and_reads_the_truth_of_that_time(network):
    simulation = fw.simulate_plc(network, estimates=3, noise=False, source_drift_percent=1)
    table = simulation.readings.table
    assert (table.groupby("time")["meter"].nunique() == 1).all()
    both = table[table["kind"] == "v"].merge(simulation.truth, on=["time", "bus", "phase"])
    assert len(both) == 56 * 4 and both["value"].to_numpy() == pytest.approx(both["v_pn_volt"])


def test_parts_of_a_stream_are_the_whole(network):
    scenario = make_scenario(network, profiles="generated", snapshots=1)
    simulator = plc_simulator(network, None, scenario, estimates=2)
    parts = np.vstack([part.values for part in simulator.chunks(7)])
    assert parts == pytest.approx(simulator.run().values, nan_ok=True)


def test_fitting_recovers_the_curves(tmp_path):
    rng = np.random.default_rng(0)
    true = fw.DelayModel(
        same_phase=DelayCurve(30, 0.003, 2), other_phase=DelayCurve(45, 0.002, 5), longest_s=500
    )
    metres, is_same = rng.uniform(0, 400, 4000), rng.random(4000) < 0.4
    delays = true.draw(metres, is_same, rng)
    samples = pd.DataFrame({"distance_m": metres, "delay_s": delays, "same_phase": is_same})
    samples.to_csv(tmp_path / "delays.csv", index=False)
    fitted = fw.fit_delays(tmp_path / "delays.csv")
    for name in ("same_phase", "other_phase"):
        assert vars(getattr(fitted, name)) == pytest.approx(vars(getattr(true, name)), rel=0.05)
    assert (fitted.shortest_s, fitted.longest_s) == pytest.approx((delays.min(), delays.max()))
    single = fw.fit_delays(samples.drop(columns="same_phase"))
    assert single.same_phase == single.other_phase


def test_bad_samples_and_plans_are_refused(network):
    with pytest.raises(fw.InputError) as caught:
        fw.fit_delays(pd.DataFrame({"distance_m": [-1, 5, 9], "delay_s": [20, "x", 0]}))
    assert len({fault.row for fault in caught.value.faults}) == 3
    with pytest.raises(fw.InputError, match="two distances"):
        fw.fit_delays(pd.DataFrame({"distance_m": [5, 5, 5], "delay_s": [20, 21, 22]}))
    plan = fw.default_plan(network)
    with pytest.raises(fw.InputError, match="no meter reads a customer"):
        fw.simulate_plc(network, plan.take(plan.table["meter"] == "TS"))
    unmeasured = replace(
        network, branches=tuple(replace(x, length_m=None) for x in network.branches)
    )
    with pytest.raises(fw.InputError, match="length_m"):
        fw.simulate_plc(unmeasured)
