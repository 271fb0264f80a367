import numpy as np
import pytest

from fourwire.cases.mv_feeder import inventory, mv_feeder
from fourwire.simulation.powerflow import PowerFlow
from fourwire.studies.gross_mv.week import SEASON, mv_week


def test_the_feeder_has_the_papers_counts():
    files, network = inventory(), mv_feeder()
    assert sum(branch.is_transformer for branch in network.branches) == len(files.stations) == 43
    assert len(files.metered) == 34
    counts = files.customers["type"].value_counts().to_dict()
    assert counts == {"household": 927, "business": 81, "farm": 78}
    assert len(files.plants) == 197
    installed = files.customer_table().groupby("type")["peak_kw"].sum()
    assert installed[["pv", "wind"]].tolist() == pytest.approx([2700, 1800])
    assert network.layout.conductors["s01"] == ["a", "b", "c"]


def test_the_week_is_a_plausible_one():
    network, week = mv_feeder(), mv_week()
    assert week.leg_powers.shape == (10_080, 132)
    stations = week.leg_powers[:, 3:].real.sum(axis=1) / 1e3
    on_file = inventory().customers["annual_kwh"].sum() / 8760
    assert 0.3 < stations[week.times.hour < 4].mean() / (SEASON * on_file) < 0.7
    assert stations.min() < 0 < on_file < stations.max()
    states = PowerFlow(network).states(week.leg_powers[::60], week.emf[::60])
    is_phase = [node.phase != "n" for node in network.layout.nodes]
    per_unit = (np.abs(states[:, network.layout.voltages]) / network.node_nominal_volt)[:, is_phase]
    assert 0.95 < per_unit.min() < per_unit.max() < 1.1
