"""What docs/python.md promises of every public function."""

import pandas as pd
import pytest
from support.benchmark import FOLDER

import fourwire as fw

READINGS = FOLDER / "readings_standard.csv"
CALLS = {
    "default_plan": lambda network, _: fw.default_plan(network).table,
    "network_tables": lambda network, _: fw.network_tables(network)["lines"],
    "rewire": lambda network, plan: fw.rewire(network, plan).table,
    "screen_readings": lambda *given: fw.screen_readings(*given).readings.table,
    "pseudo_measurements": lambda *given: fw.pseudo_measurements(*given).readings.table,
}


@pytest.mark.parametrize("name", CALLS)
def test_paths_serve_for_a_network_and_its_readings(name):
    expected = CALLS[name](fw.read_network(FOLDER), fw.read_readings(READINGS))
    pd.testing.assert_frame_equal(CALLS[name](FOLDER, READINGS), expected)


def test_the_delay_emulator_takes_tables_of_a_network_a_plan_and_profiles():
    network = fw.random_grid(0, buses=5, customers=3)
    profiles = pd.DataFrame({"time": ["2026-06-01 12:00"], "SM1": [1.5]})
    tables, plan = fw.network_tables(network), fw.default_plan(network).table
    stream = fw.simulate_plc(tables, plan, estimates=1, noise=False, profiles=profiles)
    powers = stream.readings.table.query("meter == 'SM1' and kind == 'p'")["value"]
    assert powers.tolist() == pytest.approx([1.5])
