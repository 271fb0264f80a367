import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support.streams import phase_errors, small_stream

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
FEW = {"tables": "voltages,residuals"}


@pytest.fixture(scope="module")
def stream():
    network, simulation = small_stream(estimates=10)
    return network, simulation.readings.table.reset_index(drop=True), simulation.truth


@pytest.fixture(scope="module")
def filtered(stream):
    return fw.track(*stream[:2], **FEW)


def volts(result):
    return result.voltages["v_volt"].to_numpy()


def test_wls_is_the_estimate_of_the_latest_readings(stream):
    network, table, _ = stream
    options = {"solver": "newton", "angle_reference": "mean"}
    result = fw.track(network, table, method="wls", **options)
    complete = table.groupby("meter")["time"].min().max()
    assert list(result.snapshots["time"]) == sorted(set(table["time"][table["time"] >= complete]))
    latest = table.drop_duplicates(["meter", "kind", "phase"], keep="last").drop(columns="time")
    alone = fw.estimate(network, latest, **options)
    assert volts(result)[-len(volts(alone)) :] == pytest.approx(volts(alone), abs=1e-4)
    assert list(result.residuals["value"]) == list(table["value"])
    assert list(result.residuals["estimate"].notna()) == list(table["time"] >= complete)


def test_deweight_agrees_between_the_solvers(stream):
    model, newton = (
        fw.track(*stream[:2], method="deweight", solver=x, **FEW) for x in ("ipopt", "newton")
    )
    assert model.converged and volts(model) == pytest.approx(volts(newton), abs=1e-3)


def test_feeding_one_at_a_time_gives_the_same_as_the_table(stream, filtered):
    network, table, _ = stream
    tracker = fw.Tracker(network, fw.default_plan(network), **FEW)
    assert len(tracker.awaited) == table["meter"].nunique()
    rows = table.assign(time=table["time"].astype(str)).drop(columns=["sigma", "unit"])
    results = [*map(tracker.feed, rows.itertuples()), tracker.flush()]
    fed = np.concatenate([volts(x) for x in results if x is not None])
    assert fed == pytest.approx(volts(filtered), abs=1e-6) and tracker.flush() is None


def test_an_estimate_never_depends_on_later_readings(stream, filtered):
    network, table, _ = stream
    early = fw.track(network, table[table["time"] <= filtered.snapshots["time"][4]], **FEW)
    assert volts(early) == pytest.approx(volts(filtered)[: len(volts(early))], abs=1e-6)


def test_shuffled_repeated_and_blank_rows_change_nothing_and_are_reported(stream, filtered):
    network, table, _ = stream
    blank = table.iloc[[-1]].assign(value=np.nan)
    messy = pd.concat([table, table.iloc[-20:], blank]).sample(frac=1, random_state=0)
    result = fw.track(network, messy.reset_index(drop=True), **FEW)
    assert volts(result) == pytest.approx(volts(filtered), abs=1e-4)
    counts = result.tables["events"]["event"].value_counts()
    assert counts["repeated"] == 20 and counts["blank"] == 1 and counts["out_of_order"] > 100
    assert result.residuals["value"].to_numpy() == pytest.approx(messy["value"], nan_ok=True)


@pytest.mark.parametrize("method", ["deweight", "filter"])
def test_late_rows_and_a_silent_meter(method):
    network, simulation = small_stream(estimates=26, customers=4)
    table = simulation.readings.table.reset_index(drop=True)
    quiet, slow = table["meter"][table["meter"] != "TS"].unique()[:2]
    table = table[(table["meter"] != quiet) | (table.index < 90)]
    is_held = (table["meter"] == slow) & (table.index > 90)
    table = table.iloc[np.argsort(table.index + 40 * is_held, kind="stable")]
    result = fw.track(network, table, method=method, lateness_s=0, trigger="TS", **FEW)
    events = result.tables["events"].groupby("event")["meter"].unique()
    assert list(events["late"]) == [slow] and list(events["silent"]) == [quiet]
    assert result.converged and result.snapshots["silent_meters"].iloc[-1] == 1
    assert phase_errors(result, simulation.truth)["volt"].mean() < 1


@pytest.mark.parametrize("method", ["wls", "deweight", "filter"])
def test_a_users_constraint_holds_in_every_estimate(stream, method):
    network, table, truth = stream
    cap = truth[(truth["bus"] == "4") & (truth["phase"] == "a")]["v_pu"].min() - 0.001

    def extend(model):
        model.cap = pyo.Constraint(expr=model.v_pu["4", "a"] <= cap)

    result = fw.track(network, table, method=method, extend=extend, trigger="ts")
    capped = result.voltages.query("bus == '4' and phase == 'a'")["v_pu"]
    assert result.converged and capped.max() == pytest.approx(cap)
    assert result.constraints.query("name == 'cap'")["active"].any()


def test_failed_estimates_are_counted_and_the_filter_goes_on(stream):
    def extend(model):
        model.low = pyo.Constraint(expr=model.v_re["4", "a"] <= 0.9)
        model.high = pyo.Constraint(expr=model.v_re["4", "a"] >= 1.0)

    network, table, _ = stream
    result = fw.track(network, table.iloc[:-105], extend=extend)
    assert len(result.snapshots) == 6 and result.voltages.empty
    assert set(result.snapshots["status"]) == {"infeasible"}


def test_the_filter_shrugs_off_gross_errors(stream, filtered):
    network, table, truth = stream
    wrong = table.copy()
    rows = [len(table) - 30, len(table) - 29, len(table) - 26]  # a meter's V and P, a head flow
    wrong.loc[rows, "value"] *= [0.05, 0.05, 20]
    result = fw.track(network, wrong, **FEW)
    flagged = np.flatnonzero(result.residuals["flagged"])
    assert set(rows) <= set(flagged) and len(flagged) <= 4
    errors = (phase_errors(x, truth)["volt"].mean() for x in (result, filtered))
    assert next(errors) < 1.3 * next(errors)


def test_the_filter_follows_a_tap_change(stream):
    network, table, _ = stream
    stepped = table.copy()
    after = table["time"] >= table["time"].unique()[-5]
    stepped.loc[after, "value"] *= table["kind"].map({"v": 1.025, "i": 1 / 1.025}).fillna(1)
    residuals = fw.track(network, stepped, **FEW).residuals[after]
    assert not residuals["flagged"].any()
    assert residuals.query("kind == 'v'")["residual"].abs().max() < 1.2


def test_a_history_of_either_kind_teaches_the_loads():
    network, simulation = small_stream(estimates=3)
    loads = [load.name for load in network.loads]
    power = np.random.default_rng(0).normal(2, 0.5, (200, len(loads)))
    profiles = pd.DataFrame(power, columns=loads).assign(time=600.0 * np.arange(200))
    del profiles[loads[0]]
    statistics = fw.Tracker(network, simulation.plan, history=profiles)._method.statistics
    legs = np.array([len(load.legs) for load, _ in network.layout.legs])
    known = np.flatnonzero([load.name != loads[0] for load, _ in network.layout.legs])
    assert list(np.flatnonzero(statistics.is_read)) == list(known)
    assert statistics.mean[known] == pytest.approx(2000 / legs[known], rel=0.1)
    tracker = fw.Tracker(network, simulation.plan, history=simulation.readings)
    assert tracker._method.statistics.is_read.all()
    assert tracker.feed(simulation.readings).converged


def test_the_filter_keeps_nothing_of_the_past(stream):
    network, table, _ = stream
    tracker, sizes = fw.Tracker(network, table, tables="snapshots"), []
    for rows in (table.iloc[:120], table.iloc[120:]):
        tracker.feed(rows)
        method = tracker._method
        sizes.append(len(pickle.dumps((method._belief, method._early, tracker._stream))))
    assert sizes[1] < sizes[0] + 200


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "kalman"}, "unknown method"),
        ({"solver": "newton"}, "ipopt or cyipopt"),
        ({"criterion": "wlav"}, "goes with the method wls"),
        ({"lateness_s": -1}, "lateness"),
        ({"trigger": "nobody"}, "not a meter"),
        ({"method": "wls", "history": "old.csv"}, "no use for a history"),
    ],
)
def test_what_cannot_be_honoured_is_refused(stream, options, message):
    with pytest.raises(fw.InputError, match=message):
        fw.track(*stream[:2], **options)


def test_bad_readings_are_refused_and_leave_the_tracker_working(stream):
    network, table, _ = stream
    for untimed in (table.iloc[:3].drop(columns="time"), table.iloc[:3].assign(time="noon")):
        with pytest.raises(fw.InputError, match="needs a time"):
            fw.track(network, untimed, method="wls", solver="newton")
    tracker = fw.Tracker(network, table, method="deweight", solver="newton")
    good = table.iloc[0].to_dict()
    tracker.feed(good)
    faults = {"bus": "nowhere", "value": "high", "unit": "kW", "sigma": -1, "time": 12.5}
    for name, cell in faults.items():
        with pytest.raises(fw.InputError):
            tracker.feed({**good, name: cell})
    assert tracker.feed(table.iloc[1:]).converged and tracker.take_events().empty


@pytest.mark.parametrize("method, is_held", [("wls", False), ("deweight", True), ("filter", True)])
def test_a_note_says_whether_the_reference_angles_are_assumed(stream, method, is_held):
    notes = fw.track(*stream[:2], method=method, reference_angles=(-120.2, 120), **FEW).notes
    assert any("assumed to lie near" in note for note in notes) == is_held
    assert any("hold nothing" in note for note in notes) != is_held
