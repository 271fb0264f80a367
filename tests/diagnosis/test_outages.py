"""Open phases and meters that read no voltage, seeded in OpenDSS."""

import numpy as np
import pytest
from support.estate import Estate

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
RING = ["close line.tie 1"]


def named(found):
    assert found.fit["fit"].iloc[-1] == "good"
    return found.findings[["cause", "meter", "element", "phase"]].to_numpy().tolist()


def test_a_blown_fuse_in_a_ring(tmp_path):
    estate = Estate(tmp_path, [*RING, "open line.e1 1 2"], RING)
    found = fw.diagnose(estate.records, estate.readings(8))
    assert named(found) == [["switch", "", "e1", "b"]]
    fw.write_network(found.network, tmp_path / "mended")
    assert estate.error_volt(tmp_path / "mended", found.readings) < 0.5


def test_a_blown_fuse_that_cuts_customers_off(tmp_path):
    estate = Estate(tmp_path, ["open line.e1 1 2", "batchedit load..* model=2"])
    table = estate.readings(4)
    is_dark = (table["kind"] == "v") & (table["value"] < 20)
    found = fw.diagnose(estate.records, table)
    assert named(found) == [["switch", "", "e1", "b"]] and is_dark.any()
    np.testing.assert_array_equal(found.readings.table["value"], table["value"].mask(is_dark))
    loads = fw.estimate(found.network, found.readings, solver="newton").loads
    assert not (loads.query("load in ['e1b', 'e3b']")["v_volt"] > 20).any()


@pytest.mark.parametrize("meter", ["e3b", "farm"])
def test_a_meter_that_reads_power_and_no_voltage_is_no_outage(tmp_path, meter):
    estate = Estate(tmp_path)
    table = estate.readings(4)
    is_dark = (table["meter"] == meter) & (table["kind"] == "v")
    found = fw.diagnose(estate.records, table.assign(value=table["value"].mask(is_dark, 0.0)))
    assert named(found) == [["meter_voltage", meter, "", "b"]]
    np.testing.assert_array_equal(found.readings.table["value"], table["value"].mask(is_dark))


def test_a_capacitor_that_is_off(tmp_path):
    capacitor = "new capacitor.c bus1=w1 phases=3 kv=0.4 kvar=15 conn=delta"
    estate = Estate(tmp_path, records=[capacitor])
    found = fw.diagnose(estate.records, estate.readings(4))
    assert named(found) == [["switch", "", "c", ""]]
    assert estate.error_volt(found.network, found.readings) < 0.5
