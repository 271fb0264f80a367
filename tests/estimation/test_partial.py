"""`unmetered="partial"`, against the truth under loads that no meter reads."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.marks import slow

import fourwire as fw
from fourwire.cases.grids import random_grid
from fourwire.estimation.tabulate import QUANTITIES

GRID = replace(random_grid(2, buses=14, customers=12), default_source="balanced")
READ = ["TS", "SM1", "SM2", "SM6", "SM7"]


def simulated(scale=1.0, meters=READ, **scenario):
    """With the unread loads times `scale`."""
    loads = [
        x
        if x.name in READ
        else replace(x, legs=(x.legs[0]._replace(power=scale * x.legs[0].power),))
        for x in GRID.loads
    ]
    plan = fw.default_plan(GRID).table.query("meter in @meters and kind != 'i'")
    return fw.simulate(replace(GRID, loads=tuple(loads)), plan, **scenario)


def errors_in_sigmas(result, simulation):
    """Of every value that is given, by table and column."""
    found = {}
    for name, make in QUANTITIES.items():
        table = make(GRID)
        own = result.tables[name]
        own = own[~own["load"].str.contains("+", regex=False)] if name == "loads" else own
        for column in (x for x in table.columns if x.sigma_name):
            errors = own[column.name].to_numpy() - column.values(simulation.states).ravel()
            sigmas = own[column.sigma_name].to_numpy()
            found[name, column.name] = errors / np.where(sigmas > 1e-7, sigmas, np.nan)
    return found


@pytest.mark.parametrize(
    "options",
    [
        slow({}),
        slow({"presolve": False}),
        {"solver": "newton"},
        slow({"solver": "current-based"}),
    ],
)
def test_the_same_is_given_whatever_the_unread_loads_are(options):
    patterns = []
    for scale in (1, 0, -2, 5):
        simulation = simulated(scale, noise=False)
        result = fw.estimate(GRID, simulation.readings, unmetered="partial", **options)
        worst = np.nanmax(np.abs(np.concatenate([*errors_in_sigmas(result, simulation).values()])))
        assert worst < 0.3
        loads = result.loads.set_index("load")
        assert loads.loc[READ[1:], ["p_kw", "q_kvar", "i_amp", "v_volt"]].notna().all(axis=None)
        assert loads.loc[[x.name for x in GRID.loads if x.name not in READ], "p_kw"].isna().all()
        assert result.voltages.query("bus == '2'")["v_pn_volt"].notna().all()
        patterns.append(result.loads.isna().to_numpy())
    assert all(np.array_equal(patterns[0], x) for x in patterns)


@pytest.mark.slow
def test_sigmas_and_dof_against_monte_carlo():
    simulation = simulated(snapshots=100, seed=1)
    result = fw.estimate(
        GRID, simulation.readings, unmetered="partial", solver="newton", tables=list(QUANTITIES)
    )
    for key, errors in errors_in_sigmas(result, simulation).items():
        if np.isfinite(errors).sum() >= 100:
            assert 0.7 < np.sqrt(np.nanmean(errors**2)) < 1.25, key
    snapshots = result.snapshots
    assert snapshots["objective"].mean() == pytest.approx(snapshots["dof"].mean(), abs=0.6)
    assert result.fit != "poor"


def test_with_every_meter_it_changes_nothing():
    readings = fw.simulate(GRID).readings
    result, expected = fw.estimate(GRID, readings, unmetered="partial"), fw.estimate(GRID, readings)
    for name in ("loads", "losses", "snapshots"):
        found, wanted = (
            x.tables[name].drop(columns=["iterations", "warm_up_steps"], errors="ignore")
            for x in (result, expected)
        )
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-4, atol=1e-5)


def test_without_a_voltage_only_the_powers_are_given():
    table = simulated(meters=READ[1:]).readings.table.query("kind != 'v'")
    result = fw.estimate(GRID, table, unmetered="partial")
    assert result.loads["p_kw"].dropna().to_numpy() == pytest.approx(
        table.query("kind == 'p'")["value"]
    )
    assert result.loads[["v_volt", "i_amp"]].isna().all(axis=None)
    assert (result.snapshots["dof"][0], result.fit) == (0, "unchecked")


def test_open_voltages_have_no_sensitivity_and_no_prediction():
    readings = simulated().readings
    result = fw.estimate(GRID, readings, unmetered="partial")
    rows = fw.sensitivity(result).xs("v", level="quantity").isna().all(axis=1)
    assert rows.tolist() == result.voltages["v_volt"].isna().tolist()
    assert 0 < rows.sum() < len(rows)
    errors = fw.validate(GRID, readings, unmetered="partial", solver="newton").errors
    assert "the other readings do not determine it" in set(errors["cause"])
    assert errors["error_percent"].abs().max() < 0.6


def test_a_stream_is_estimated_in_part():
    readings = simulated(snapshots=2).readings
    tracked = fw.track(GRID, readings, method="wls", unmetered="partial")
    expected = fw.estimate(GRID, readings, unmetered="partial")
    np.testing.assert_allclose(tracked.loads["v_volt"], expected.loads["v_volt"], atol=1e-4)
    with pytest.raises(fw.InputError, match="wls or deweight"):
        fw.track(GRID, readings, unmetered="partial")
