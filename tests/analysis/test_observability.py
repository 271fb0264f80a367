import numpy as np
import pandas as pd
import pytest
from support import benchmark
from support.commands import run_command

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore:the phase angles")
every_way = pytest.mark.parametrize(
    "options", [{}, {"presolve": False}, {"solver": "newton"}], ids=["dense", "sparse", "newton"]
)


def with_lines(*lines, loads=()):
    tables = benchmark.tables()
    for name, rows in (("lines", lines), ("loads", loads)):
        added = pd.DataFrame(list(rows), columns=tables[name].columns)
        tables[name] = pd.concat([tables[name], added]) if rows else tables[name]
    return tables


def spur():
    lines = [("S1", 4, 5, 0.1, 0.01, 0.1, 0.01), ("S2", 5, 6, 0.1, 0.01, 0.1, 0.01)]
    return with_lines(*lines, loads=[("near", 5, "b", 1, 0.2), ("far", 6, "b", 2, 0.3)])


@every_way
def test_two_unmetered_customers_on_a_spur_are_both_named(options):
    network = fw.read_network(spur())
    readings = fw.simulate(network, pd.concat([benchmark.readings()] * 5)).readings
    with pytest.raises(fw.UnobservableError) as caught:
        fw.estimate(network, readings, **options)
    assert "customers near, far, nor the voltage at bus 6;" in str(caught.value)
    assert "a reading of p and q of" in str(caught.value)


def test_the_command_exits_with_one_and_still_writes_the_other_snapshots(tmp_path, capsys):
    network = fw.read_network(spur())
    fw.write_network(network, tmp_path / "grid")
    readings = fw.simulate(network, fw.default_plan(network), snapshots=3).readings.table
    is_lost = readings["meter"].isin(["near", "far"]) & (readings["time"] == readings["time"].max())
    readings[~is_lost].to_csv(tmp_path / "readings.csv", index=False)
    paths = [str(tmp_path / name) for name in ("grid", "readings.csv")]
    assert run_command("estimate", *paths, "--out", tmp_path / "out") == 1
    assert "near, far" in capsys.readouterr().out
    statuses = pd.read_csv(tmp_path / "out" / "snapshots.csv")["status"]
    assert statuses.tolist() == ["converged", "converged", "unobservable"]
    assert pd.read_csv(tmp_path / "out" / "voltages.csv")["time"].nunique() == 2


@every_way
def test_a_loop_with_a_micro_ohm_link_is_observable(options):
    lines = [("link", 3, 5, *[1e-6, 0] * 2), ("back", 5, 4, *[0.5, 0.05] * 2)]
    network = fw.read_network(with_lines(*lines))
    truth = fw.simulate(network, benchmark.readings(), noise=False)
    result = fw.estimate(network, truth.readings, **options)
    assert benchmark.distance(result.voltages, truth.truth) < 1e-4


@every_way
def test_an_ideal_neutral_leaves_the_angles_open_until_they_are_read(options):
    tables = benchmark.tables()
    tables["lines"][["rn_ohm", "xn_ohm"]] = 0.0
    network = fw.read_network(tables)
    standard, synthetic = (
        fw.simulate(network, benchmark.readings(name)).readings
        for name in ("standard", "synthetic")
    )
    with pytest.raises(fw.UnobservableError, match="angles between the phases are open"):
        fw.estimate(network, standard, **options)
    assert fw.estimate(network, synthetic, **options).converged
    assert fw.estimate(network, standard, angle_reference="mean", **options).converged


@every_way
def test_critical_readings_are_those_whose_loss_leaves_the_grid_unobservable(options):
    network = fw.read_network(spur())
    kept = fw.default_plan(network, synthetic=True).table.query("meter != 'near'")
    readings = fw.simulate(
        network, kept.query("not (meter == 'far' and kind == 'v')")
    ).readings.table
    critical = fw.estimate(network, readings, **options).residuals["critical"].to_numpy()
    each_lost = [
        readings.assign(time=k, value=readings["value"].where(np.arange(len(readings)) != k))
        for k in range(len(readings))
    ]
    statuses = fw.estimate(network, pd.concat(each_lost), tables=[], solver="newton").snapshots
    assert critical.sum() == 4  # p and q of the two other customers on that phase
    assert critical.tolist() == (statuses["status"] == "unobservable").tolist()
