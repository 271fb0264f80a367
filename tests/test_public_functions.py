"""What docs/python.md promises of every public function."""

import numpy as np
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


def overwrite(table):
    """Edit every column in place, as `table.loc[row, column] = value` does."""
    for column in range(table.shape[1]):
        table.iloc[0, column] = table.iloc[-1, column]


def stream_tables(network):
    stream = fw.simulate_plc(network, estimates=2)
    return [stream.readings.table, *fw.track(network, stream.readings).tables.values()]


def simulation_tables(network):
    run = fw.simulate(network, snapshots=2)
    return [run.readings.table, run.plan.table, run.truth, fw.read_state(run.truth).table]


def result_tables(network, **options):
    result = fw.estimate(network, fw.simulate(network).readings, source="balanced", **options)
    return [*result.tables.values(), fw.sensitivity(result)]


PROFILES = pd.DataFrame({"time": ["2026-06-01 12:00", "2026-06-01 13:00"], "SM1": [1.5, 2.0]})
RETURNED = {
    "read_readings": lambda _: [fw.read_readings(READINGS).table],
    "read_plan": lambda _: [fw.read_plan(READINGS).table],
    "read_profiles": lambda _: [fw.read_profiles(PROFILES)],
    "powerflow": lambda network: [fw.powerflow(network).voltages],
    "simulate": simulation_tables,
    "estimate": result_tables,
    "newton": lambda network: result_tables(network, solver="newton"),
    "track": stream_tables,
    **{name: lambda _, call=call: [call(FOLDER, READINGS)] for name, call in CALLS.items()},
}


@pytest.mark.parametrize("name", RETURNED)
def test_returned_tables_can_be_edited_in_place(name):
    tables = [x for x in RETURNED[name](fw.random_grid(0, buses=5, customers=3)) if len(x)]
    assert tables
    for table in tables:
        overwrite(table)
        assert table.iloc[0].equals(table.iloc[-1])


def test_editing_what_was_read_leaves_the_given_table_alone():
    given = pd.read_csv(READINGS)
    values = given["value"].to_numpy().copy()
    table = fw.read_readings(given).table
    table.loc[table.index[0], "value"] += 12
    assert table["value"].iloc[0] == values[0] + 12
    np.testing.assert_array_equal(given["value"], values)
