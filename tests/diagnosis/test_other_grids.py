"""Grids and meters unlike the usual street: no false finding, and any true one."""

import numpy as np
import pytest
from support.circuits import read_script
from support.estate import Estate

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")


def named(found, *columns):
    assert found.fit["fit"].iloc[-1] == "good"
    return sorted(found.findings[["cause", *columns]].to_numpy().tolist())


def cable_feeder(folder, second_km=4.0):
    """At 20 kV, with much charging and balanced loads, some of them small."""
    lines = [
        f"new line.l{k} bus1=b{k} bus2=b{k + 1} r1=0.5 x1=0.7 r0=0.8 x0=1.6 c1=250 c0=250 "
        f"length={second_km if k == 1 else 2} units=km"
        for k in range(8)
    ]
    loads = [f"new load.s{k} bus1=b{k} kv=20 kw={60 + 400 * (k % 2)} pf=0.95" for k in range(1, 9)]
    return read_script(folder, "\n".join(["new circuit.mv bus1=b0 basekv=20", *lines, *loads]))


def cable_day(network, seed):
    plan = fw.default_plan(network).table.query("kind != 'i'")
    plan = plan.assign(sigma=np.where(plan["kind"] == "v", 12.0, 2.0))
    exact = fw.simulate(network, plan, noise=False).readings.table
    day = exact.drop(columns="time", errors="ignore").merge(
        exact[[]].iloc[:48].assign(time=range(48)), how="cross"
    )
    noise = np.random.default_rng(seed).normal(size=len(day))
    return day.assign(value=day["value"] + noise * day["sigma"])


def test_balanced_meters_are_not_reordered_by_their_noise(tmp_path):
    network = cable_feeder(tmp_path)
    found = [fw.diagnose(network, cable_day(network, k), causes="phase") for k in range(6)]
    assert [len(x.findings) for x in found] == [0] * 6


def test_a_longer_cable_also_charges_more(tmp_path):
    day = cable_day(cable_feeder(tmp_path, 6.0), 0)
    found = fw.diagnose(cable_feeder(tmp_path), day)
    assert named(found, "element") == [["impedance", "l1"]]
    assert found.findings["size"][0] == pytest.approx(1.5, abs=0.02)


def service_transformers(folder, third):
    """Centre-tapped ones; `third` has the primary terminals and the kV of the last."""
    script = ["new circuit.na bus1=s basekv=12.47", "new line.m bus1=s bus2=p length=5 units=km"]
    for k, (nodes, kv) in enumerate([("1", 7.2), ("2", 7.2), ("3", 7.2), third]):
        script += [
            f"new transformer.t{k} phases=1 windings=3 buses=[p.{nodes} s{k}.1.0 s{k}.0.2] "
            f"kvs=[{kv} .12 .12] kvas=[25 25 25] %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4",
            *(f"new load.h{k}{j} phases=1 bus1=s{k}.{j} kv=.12 kw={2 + j + k}" for j in (1, 2)),
        ]
    return read_script(folder, "\n".join(script))


@pytest.mark.parametrize(("recorded", "true", "phase"), [("1", "2", "b"), ("1.2", "2.3", "bc")])
def test_a_service_transformer_on_another_phase(tmp_path, recorded, true, phase):
    kv = 12.47 if len(phase) > 1 else 7.2
    readings = fw.simulate(service_transformers(tmp_path, (true, kv)), snapshots=4).readings
    found = fw.diagnose(service_transformers(tmp_path, (recorded, kv)), readings)
    assert named(found, "element", "phase") == [["phase", "t3", phase]]


def test_phases_that_are_crossed_in_a_joint(tmp_path):
    estate = Estate(tmp_path, ["edit line.e1 bus1=b1.2.3.1.4"])
    found = fw.diagnose(estate.records, estate.readings(8))
    rotated = zip("abc", "bca", strict=True)
    expected = [["phase", bus + old, new] for old, new in rotated for bus in ("e1", "e3")]
    assert named(found, "meter", "phase") == sorted(expected)


@pytest.mark.slow
def test_a_wrong_phase_among_meters_without_q(tmp_path):
    estate = Estate(tmp_path, records=["edit load.e3b bus1=e3.1.4"])
    table = estate.readings(12).query("kind != 'q' or meter == 'head'")
    table = table.assign(phase=table["phase"].mask(table["meter"] == "e3b", "a"))
    found = fw.diagnose(estate.records, table)
    assert named(found, "meter", "phase") == [["phase", "e3b", "b"]]
    assert any("missing Q" in note for note in found.notes)


def test_a_rotated_head_meter_beside_a_customer_between_phases(tmp_path):
    welder = ["edit load.w2a bus1=w2.1.2 kv=0.4 conn=delta"]
    estate = Estate(tmp_path, welder, welder)
    table = estate.readings(8)
    is_head = table["meter"] == "head"
    table.loc[is_head, "phase"] = table["phase"].map({"a": "b", "b": "c", "c": "a"})
    found = fw.diagnose(estate.records, table, causes="phase")
    assert named(found, "meter", "phase") == [["phase", "head", "cab"]]


@pytest.mark.slow
def test_a_customer_at_another_bus_leaves_the_findings_in_doubt(tmp_path):
    estate = Estate(tmp_path, records=["edit load.e3a bus1=w2.1.4"])
    table = estate.readings(24)
    found = fw.diagnose(
        estate.records, table.assign(bus=table["bus"].mask(table["meter"] == "e3a", "w2"))
    )
    assert any("proves little" in note or "still poor" in note for note in found.notes)
