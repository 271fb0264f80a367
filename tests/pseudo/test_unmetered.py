"""`unmetered="pseudo"`. Run the slow test with -s for the table of docs/measurements.md."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.marks import slow

import fourwire as fw
from fourwire.cases.grids import random_grid
from fourwire.diagnosis.diagnose import diagnose
from fourwire.grid.elements import Leg, Load
from fourwire.grid.quantities import load_quantities
from fourwire.pseudo import unmetered

GRID = replace(random_grid(2, buses=20, customers=18), default_source="balanced")
UNREAD = [load.name for k, load in enumerate(GRID.loads) if k % 9 not in (0, 4, 8)]
METERINGS = {
    "all": "kind != 'i'",
    "no head": "~meter.str.startswith('TS')",
    "kWh and volts": "~meter.str.startswith('TS') and kind != 'q'",
}


@pytest.fixture(scope="module")
def day():
    return fw.simulate(GRID, profiles="generated", step_s=1800, load_scale=3, seed=1)


def metered(simulation, unread=UNREAD, metering="all"):
    table = simulation.readings.table
    return table[~table["meter"].isin(unread)].query(METERINGS[metering])


def guesses(table, network=GRID, **options):
    result = fw.estimate(network, table, unmetered="pseudo", solver="newton", **options)
    return result.residuals.query("pseudo")


def voltage_errors(result, simulation, unread):
    """The RMS in volts, and in sigmas."""
    truth = load_quantities(simulation.network).frame(simulation.states, simulation.times)
    both = result.loads.merge(truth, on=["time", "load", "phase"], suffixes=("", "_true"))
    both = both[both["load"].isin(unread)]
    errors = both["v_volt"] - both["v_volt_true"]
    return np.sqrt((errors**2).mean()), np.sqrt(((errors / both["v_sigma_volt"]) ** 2).mean())


@pytest.mark.filterwarnings("error::fourwire.FourwireWarning")
@pytest.mark.parametrize("metering", METERINGS)
def test_the_sigmas_hold_at_the_unread_customers(day, metering):
    result = fw.estimate(GRID, metered(day, metering=metering), unmetered="pseudo", solver="newton")
    assert 0.7 < voltage_errors(result, day, UNREAD)[1] < 1.3
    assert set(result.loads.query("pseudo")["load"]) == set(UNREAD)
    assert any("12 of 18 customers is guessed" in note for note in result.notes)
    assert any("no reading shows one" in x for x in result.notes) == (metering == "kWh and volts")


def test_the_network_s_own_powers_do_not_count(day):
    loads = [
        replace(x, legs=(x.legs[0]._replace(power=5e3 * k + 1),)) for k, x in enumerate(GRID.loads)
    ]
    table = metered(day).head(200)
    found, wanted = guesses(table, replace(GRID, loads=tuple(loads))), guesses(table)
    np.testing.assert_allclose(found[["value", "sigma"]], wanted[["value", "sigma"]], rtol=1e-9)


def test_the_head_alone_gives_the_level():
    table = fw.simulate(GRID, noise=False, load_scale=2).readings.table.query("meter == 'TS'")
    totals = guesses(table).groupby(["kind", "phase"])["value"].sum()
    head = table.query("kind in ('p', 'q')").groupby(["kind", "phase"])["value"].sum()
    np.testing.assert_allclose(totals, head, rtol=1e-3)


def test_what_the_powers_determine_is_not_guessed():
    simulation = fw.simulate(GRID)
    assert guesses(metered(simulation, ["SM1", "SM2"])).empty  # the head has each phase's total
    assert set(guesses(metered(simulation, ["SM1", "SM4", "SM2"]))["element"]) == {"SM1", "SM4"}


def test_a_missing_q_follows_the_power_factor_that_is_read():
    loads = [replace(x, legs=(x.legs[0]._replace(power=2000 + 1500j),)) for x in GRID.loads]
    table = fw.simulate(replace(GRID, loads=tuple(loads))).readings.table
    rows = guesses(table.query("meter != 'TS' and (kind != 'q' or meter not in ('SM1', 'SM2'))"))
    assert rows["kind"].tolist() == ["q", "q"]
    assert rows["value"].to_numpy() == pytest.approx(1.5, abs=0.15)


def test_a_gap_is_filled_from_the_customer_s_own_readings():
    big = replace(GRID.loads[0], legs=(Leg("a", "n", 9000 + 0j),))
    simulation = fw.simulate(replace(GRID, loads=(big, *GRID.loads[1:])), snapshots=8)
    table = metered(simulation, [], "no head")
    [p] = guesses(table[(table["meter"] != "SM1") | (table["time"] != simulation.times[3])]).query(
        "kind == 'p'"
    )["value"]
    assert p == pytest.approx(9, abs=0.3)


def test_a_plant_is_guessed_from_its_rating_and_the_plants_that_are_read():
    plants = [
        Load("pvsystem", f"pv{k}", bus, (Leg("b", "n", -4000.0 * k),))
        for k, bus in ((1, "9"), (2, "12"))
    ]
    network = replace(GRID, loads=(*GRID.loads, *plants))
    simulation = fw.simulate(network, load_scale=0.8, noise=False)
    rows = guesses(metered(simulation, ["pv2"], "no head"), network)
    assert rows["value"].tolist() == pytest.approx([-6.4, 0], abs=0.01)


def test_a_long_file_gives_the_same_in_any_pieces(day, tmp_path, monkeypatch):
    table = metered(day).head(27 * 12).assign(note="x").sample(frac=1, random_state=0)
    table.to_csv(tmp_path / "day.csv", index=False)
    options = {"unmetered": "pseudo", "solver": "newton", "tables": ["loads", "residuals"]}
    whole = fw.estimate(GRID, tmp_path / "day.csv", **options)
    monkeypatch.setattr(unmetered, "CHUNK_VALUES", 250)
    monkeypatch.setattr("fourwire.long_runs.long_run.CHUNK_PHASORS", 1000)
    summary = fw.estimate_to_folder(GRID, tmp_path / "day.csv", tmp_path / "out", **options)
    assert summary.notes == list(whole.notes)
    for name in options["tables"]:
        written, wanted = pd.read_csv(tmp_path / "out" / f"{name}.csv"), whole.tables[name]
        numbers = wanted.select_dtypes(["number", "bool"]).columns
        np.testing.assert_allclose(
            written[numbers].astype(float), wanted[numbers].astype(float), atol=1e-5
        )


@pytest.mark.parametrize("method", ["wls", slow("deweight")])
def test_a_stream_is_filled_in_as_it_comes(day, method):
    table = metered(day)
    result = fw.track(
        GRID,
        table[table["time"].isin(day.times[24:40])],
        method=method,
        unmetered="pseudo",
        solver="newton",
    )
    assert result.converged and set(result.loads.query("pseudo")["load"]) == set(UNREAD)
    assert 0.4 < voltage_errors(result, day, UNREAD)[1] < 1.5


def test_a_part_without_customers_needs_no_guess():
    network = random_grid(2, buses=3, customers=1)
    bare = replace(network, loads=(replace(network.loads[0], bus="1"),), default_source="balanced")
    table = fw.simulate(bare).readings.table
    options = {"root": "2", "unmetered": "pseudo", "raise_on_failure": False}
    assert not fw.estimate(bare, table, **options).residuals["pseudo"].any()


@pytest.mark.slow
def test_the_other_commands_take_it(day):
    table = metered(day).head(27 * 2)
    assert fw.crosscheck(GRID, table, unmetered="pseudo").agrees
    assert fw.solve(fw.build_model(GRID, table, unmetered="pseudo")).converged
    assert diagnose(GRID, table, unmetered="pseudo", causes="meter_voltage").findings.empty
    errors = fw.validate(GRID, table, unmetered="pseudo", solver="newton").errors
    assert errors["error_percent"].notna().all()


def public_day(data, name, seed, scale):
    if name.startswith("RF"):
        network = fw.read_network(data / "spanish" / f"{name}.dss")
        return fw.simulate(network, profiles="shapes", snapshots=48, step_s=3600, seed=seed)
    network = fw.read_network(data / "enwl" / name / "Master.dss")
    files = sorted((data / "ieee" / "LVTestCase" / "Daily_1min_100profiles").glob("*.txt"))
    chosen = np.random.default_rng(seed).permutation(files)
    powers = {
        x.name: scale * np.loadtxt(file)[::30]
        for x, file in zip(network.loads, chosen, strict=False)
    }
    profiles = pd.DataFrame(powers).assign(
        time=pd.date_range("2026-01-01", periods=48, freq="30min")
    )
    return fw.simulate(network, profiles=profiles, seed=seed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("network_19_feeder_3", 1),
        ("network_19_feeder_3", 2),
        ("network_1_feeder_1", 1),
        ("RF2", 1),
        ("RF3", 1),
        ("RF5", 1),
    ],
)
def test_a_third_of_a_public_feeder_is_metered(public_data, name, scale):
    scores = {}
    for seed in range(3):
        simulation = public_day(public_data, name, seed, scale)
        network, names = simulation.network, [load.name for load in simulation.network.loads]
        unread = np.random.default_rng(seed + 100).permutation(names)[round(len(names) / 3) :]
        tables = {x: metered(simulation, unread, x) for x in METERINGS}
        tables["nominal powers"] = fw.pseudo_measurements(network, tables["all"]).readings
        for metering, table in tables.items():
            result = fw.estimate(
                network, table, unmetered="pseudo", solver="newton", tables="loads"
            )
            scores[metering, seed] = (
                *voltage_errors(result, simulation, unread),
                result.fit == "poor",
            )
    table = np.sqrt(
        (pd.DataFrame(scores, ["volt", "sigmas", "poor"], dtype=float).T ** 2)
        .groupby(level=0)
        .mean()
    )
    print(name, scale, table.round(2), sep="\n")  # noqa: T201
    assert table.loc[list(METERINGS), "sigmas"].between(0.75, 1.3).all()
    assert table.at["all", "volt"] < 0.3 * scale


def test_two_idle_houses_do_not_vouch_for_all_the_others():
    loads = [
        replace(x, legs=(x.legs[0]._replace(power=200.0 if k < 2 else 2000.0),))
        for k, x in enumerate(GRID.loads)
    ]
    simulation = fw.simulate(replace(GRID, loads=tuple(loads)))
    unread = [load.name for load in loads[2:]]
    table = metered(simulation, unread, "no head")
    result = fw.estimate(GRID, table, unmetered="pseudo", solver="newton")
    assert voltage_errors(result, simulation, unread)[1] < 2
