"""The papers' iteration against an independent code, and the search for a departure."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.io
from support.benchmark import complex_volts
from support.commands import run_command
from support.marks import slow
from support.polar_newton import V_BASE, PolarNewton, polar_newton

import fourwire as fw
from fourwire.audit.printed_run import given_iterates, run_as_printed

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
NETWORK = fw.read_network("four-bus")
READINGS = fw.read_readings("four-bus:synthetic")


def check(network=NETWORK, readings=READINGS, **keywords):
    return fw.crosscheck(network, readings, as_printed=True, solver="newton", **keywords).as_printed


@cache
def solved():
    return fw.estimate(NETWORK, READINGS, solver="newton").solved[0]


def compared(iterates, start=None):
    """Like `check`, without solving again."""
    start = None if start is None else given_iterates(start)
    return run_as_printed(solved(), 0, start, given_iterates(iterates), 5e-3)


def spoil_at(*iterations, entry=(12, 19), factor=1.5):
    def spoil(jacobian, iteration):
        assert jacobian[entry] != 0
        jacobian[entry] *= factor if iteration in iterations or not iterations else 1

    return spoil


@pytest.fixture(scope="module")
def code():
    return polar_newton(NETWORK, READINGS)


@pytest.fixture(scope="module")
def start():
    return fw.simulate(NETWORK, load_scale=0.8).truth[["bus", "phase", "v_volt", "angle_deg"]]


@pytest.fixture(scope="module")
def flat_run(code):
    return code.run()


@pytest.mark.parametrize("wiring", ["standard", "synthetic"])
@pytest.mark.parametrize("is_flat", [True, False])
def test_the_iterates_are_those_of_the_independent_code(wiring, is_flat, start):
    readings, start = fw.read_readings(f"four-bus:{wiring}"), None if is_flat else start
    theirs = polar_newton(NETWORK, readings, is_fine=True).run(start)
    run = check(readings=readings, start=start, iterates=polar_newton(NETWORK, readings).run(start))
    assert run.agrees
    assert list(run.iterates) == ["iteration", "bus", "phase", "v_volt", "angle_deg"]
    ours, theirs = (complex_volts(x).reshape(-1, 16) for x in (run.iterates, theirs))
    if is_flat and wiring == "standard":  # its sixth step magnifies any difference 500-fold
        ours, theirs = (x[[*range(6), -1]] for x in (ours, theirs))
    assert np.abs(ours - theirs).max() < (1e-3 if is_flat else 1e-6)


@pytest.mark.parametrize("name", ["small", slow("lv-76")])
def test_so_they_are_with_zero_injections_and_shared_nodes(name):
    network = fw.random_grid(1, buses=6, customers=11) if name == "small" else fw.read_network(name)
    readings = fw.simulate(network, fw.default_plan(network, synthetic=True)).readings
    start = fw.simulate(network, load_scale=0.8).truth
    run, theirs = check(network, readings, start=start), polar_newton(network, readings).run(start)
    at = run.matrices(0)
    assert any("+" in x for x in at.z_labels) and at.c_labels[0].startswith("zero_injection")
    assert run.is_optimum
    assert np.abs(complex_volts(run.iterates) - complex_volts(theirs)).max() < 1e-3


def test_the_matrices_of_each_iterate_are_the_papers(code, start):
    theirs = PolarNewton(code.ohms, set(code.nodes), READINGS.table)
    theirs.run(start)
    run = check(start=start)
    for k, x in enumerate(theirs.iterates):
        at = run.matrices(k)
        assert (at.H.shape, at.C.shape, at.KKT.shape) == ((32, 29), (6, 29), (67, 67))
        assert at.x == pytest.approx(x[theirs.free], abs=1e-7)
        assert np.r_[at.h, at.c] == pytest.approx(theirs.functions(x), abs=1e-6)
        ours = np.vstack([at.H.toarray(), at.C.toarray()])
        assert ours == pytest.approx(theirs.jacobian(x), abs=1e-5)
    assert at.alpha == pytest.approx((0.35 / V_BASE) ** 2)


@pytest.mark.parametrize("is_flat", [True, False])
@pytest.mark.parametrize("decimals", [12, 3])
@pytest.mark.slow
def test_a_wrong_jacobian_entry_is_caught_at_the_first_iteration(code, start, is_flat, decimals):
    start = None if is_flat else start
    theirs = code.run(start, spoil_at(), steps=5).round(decimals)
    run = check(start=start, iterates=theirs)
    assert run.departure == 1 and not run.agrees
    errors = np.abs(complex_volts(theirs)[16:32] - complex_volts(run.iterates)[16:32])
    row = run.comparison.table.iloc[1]
    assert (row["bus"], row["phase"]) == code.nodes[errors.argmax()]


def test_a_slip_at_one_node_is_named_though_the_first_step_is_sensitive(flat_run):
    theirs = flat_run.head(32).copy()
    theirs.loc[25, "v_volt"] += 0.05
    assert compared(theirs).figures()["departure"].items() >= {"bus": "3", "phase": "b"}.items()


def test_a_later_fault_is_named_at_its_own_iteration(code):
    assert check(iterates=code.run(spoil=spoil_at(3), steps=5)).departure == 3


def without(table, bus, phase):
    return table[(table["bus"] != bus) | (table["phase"] != phase)]


def significant(table, digits):
    return table.assign(
        **{x: [float(f"{y:.{digits}g}") for y in table[x]] for x in ("v_volt", "angle_deg")}
    )


HABITS = {
    "origin": lambda t: t.assign(angle_deg=(t["angle_deg"] + 30) % 360),
    "moving origin": lambda t: t.assign(angle_deg=t["angle_deg"] + 7 * t["iteration"]),
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "no start": lambda t: t[t["iteration"] > 0],
    "gaps": lambda t: t[t["iteration"] % 2 == 1],
    "two decimals": lambda t: t.round(2),
    "five digits": lambda t: significant(t, 5),
    "no slack neutral": lambda t: without(t, "1", "n"),
    "no reference": lambda t: without(t, "1", "a"),
    "no slack, turned": lambda t: t[t["bus"] != "1"].assign(angle_deg=t["angle_deg"] - 30),
    "no neutrals": lambda t: t[t["phase"] != "n"],
    "per unit and radians": lambda t: (
        t.assign(v_pu=t["v_volt"] / V_BASE, angle_rad=np.radians(t["angle_deg"]))
        .drop(columns=["v_volt", "angle_deg"])
        .round(5)
    ),
    "all at once": lambda t: (
        t.assign(angle_deg=t["angle_deg"] - 17.1234).round(2).query("iteration > 0")[::-1]
    ),
}


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.slow
def test_another_programs_habits_neither_raise_nor_hide_a_departure(habit, code, flat_run):
    assert flat_run["v_volt"].min() < 0  # plain steps take a neutral's magnitude through zero
    assert compared(HABITS[habit](flat_run.query("iteration < 4"))).agrees
    assert compared(HABITS[habit](code.run(spoil=spoil_at(), steps=1))).departure == 1


@pytest.mark.slow
def test_nearly_every_wrong_sign_in_the_jacobian_is_caught_at_once(code, start):
    for begun in (None, start):
        code.run(begun, steps=0)
        entries = np.argwhere(np.abs(code.jacobian(code.iterates[0])) > 1e-5)
        runs = [code.run(begun, spoil_at(entry=tuple(x), factor=-1), steps=1) for x in entries]
        missed = [x for x in (compared(run, begun) for run in runs) if x.departure != 1]
        assert len(missed) < 0.05 * len(runs)
        assert all(x.comparison.table["difference_volt"].max() < 5e-3 for x in missed)


def test_a_start_that_is_numbered_1(flat_run):
    run = check(iterates=flat_run.assign(iteration=flat_run["iteration"] + 1))
    assert run.agrees and "as iteration 1" in run.notes[0]


@pytest.mark.parametrize("first", [0, 1])
def test_a_rounded_start_is_no_departure(code, start, first):
    theirs = code.run(start).round(2).query(f"iteration >= {first}")
    assert check(start=start.round(2), iterates=theirs).agrees


def test_from_another_start_each_step_is_still_checked(code, start):
    right, wrong = code.run(start), code.run(start, spoil_at(2))
    run = compared(right)
    assert run.departure == 0 and "none of its steps" in run.notes[-1]
    assert compared(wrong).notes[-1].endswith("first wrong step is to 2")
    assert compared(right, right).agrees
    assert compared(wrong, wrong).departure == 2


def test_a_program_that_runs_away_or_on(flat_run):
    lost = flat_run.assign(v_volt=flat_run["v_volt"].where(flat_run["iteration"] < 4))
    assert compared(lost).departure == 4
    further = flat_run.tail(16).assign(iteration=30)
    assert compared(pd.concat([flat_run, further])).agrees


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.drop(columns="iteration").head(16), "no column iteration"),
        (lambda t: t.assign(iteration=t["iteration"] / 2), "whole number"),
        (lambda t: t.assign(angle_deg=np.radians(t["angle_deg"])), "angle_rad"),
        (lambda t: t.assign(v_volt=t["v_volt"] / V_BASE), "v_pu"),
        (lambda t: t.replace({"bus": {"4": "9"}}), "row 14: .* bus '9'"),
        (lambda t: pd.concat([t, t.tail(1)], ignore_index=True), "twice"),
    ],
)
def test_bad_iterates_are_refused(change, cause, flat_run):
    with pytest.raises(fw.InputError, match=cause):
        compared(change(flat_run))


def test_neutrals_at_zero_make_the_matrix_singular(flat_run):
    start = flat_run.head(16)
    run = check(start=start.assign(v_volt=start["v_volt"].where(start["phase"] != "n", 0)))
    assert (run.status, len(run.steps), run.agrees) == ("singular", 1, False)
    assert "0.01 pu" in run.notes[0]
    assert check(start=start[start["phase"] != "n"]).is_optimum


def test_too_few_readings_make_it_singular_too():
    run = check(readings=READINGS.table.head(8))
    assert (run.status, len(run.steps)) == ("singular", 1)


def test_customers_on_one_node_keep_the_optimum_however_they_are_read():
    tables = fw.network_tables(NETWORK)
    second = pd.DataFrame([{"load": "pv", "bus": "4", "phase": "a", "p_kw": -2.0, "q_kvar": 0.0}])
    network = fw.read_network(tables | {"loads": pd.concat([tables["loads"], second])})
    table = fw.simulate(network, fw.default_plan(network, synthetic=True)).readings.table
    power = table.query("element == 'pv' and kind == 'p'")
    again = power.assign(meter="check", value=power["value"] + 0.1, sigma=0.02)
    assert check(network, pd.concat([table, again], ignore_index=True)).is_optimum
    run = check(network, table.drop(power.index))
    assert run.is_optimum and "leaves out 1 power" in run.notes[-1]
    current = power.assign(kind="i", unit="A", value=8.4)
    with pytest.raises(fw.InputError, match=r"i:4:pv:a: .*whole injection"):
        check(network, pd.concat([table, current], ignore_index=True))


STREET = """
New Circuit.street basekv=0.4 bus1=s angle=30 isc3=1e5 isc1=1e5
New Reactor.earth phases=1 bus1=s.4 r=0.01 x=0
New Line.l1 phases=4 bus1=s.1.2.3.4 bus2=m.1.2.3.4 r1=.03 x1=.01 r0=.09 x0=.04 c1=0 c0=0
New Line.l2 phases=4 bus1=m.1.2.3.4 bus2=e.1.2.3.4 r1=.06 x1=.01 r0=.12 x0=.04 c1=0 c0=0
New Reactor.rod phases=1 bus1=e.4 r=10 x=0
New Load.a phases=1 bus1=e.1.4 kv=0.23 kw=9
New Load.b phases=1 bus1=m.2.4 kv=0.23 kw=4
New Load.c phases=1 bus1=e.3.4 kv=0.23 kw=6
"""


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("", None),
        ("New Load.d phases=1 bus1=e.1.2 kv=0.4 kw=1 conn=delta", "load d: its customers lie"),
        ("New Transformer.t buses=[e x] kvs=[.4 .4] kvas=[50 50]", "transformer t: .* `root`"),
        ("New Vsource.two bus1=e basekv=0.4 angle=30", "further source two"),
    ],
)
def test_an_opendss_street_is_stated_or_refused_with_the_reason(more, cause, tmp_path):
    (tmp_path / "street.dss").write_text(STREET + more)
    network = fw.read_network(tmp_path / "street.dss")
    if cause:
        with pytest.raises(fw.InputError, match=cause):
            check(network)
    else:
        readings = fw.simulate(network, fw.default_plan(network, synthetic=True)).readings
        assert check(network, readings).is_optimum


@pytest.mark.parametrize(
    "option", [{"source": "balanced"}, {"angle_reference": "mean"}, {"criterion": "huber"}]
)
def test_what_the_paper_does_not_have_is_refused(option):
    with pytest.raises(fw.InputError, match="papers' form cannot state"):
        check(**option)


def command(out, *arguments, readings="four-bus:synthetic"):
    return run_command(
        "crosscheck", "four-bus", readings, "--solver", "newton", "--out", out, *arguments
    )


def test_the_command_exports_each_iteration_and_names_a_departure(code, tmp_path, capsys):
    assert command(tmp_path, "--as-printed", "--strict") == 0
    ours = pd.read_csv(tmp_path / "iterates.csv")
    npz, mat = np.load(tmp_path / "matrices.npz"), scipy.io.loadmat(tmp_path / "matrices.mat")
    for k in range(ours["iteration"].max()):
        right = np.r_[npz["z"] - npz[f"h_{k}"], np.zeros(29), -npz[f"c_{k}"]]
        step = np.linalg.solve(mat[f"KKT_{k}"].toarray(), right)[32:61]
        assert npz[f"x_{k}"] + step == pytest.approx(npz[f"x_{k + 1}"], abs=1e-8)
    assert (len(npz["x_labels"]), npz["C"].shape, npz["H_0"].shape) == (29, (6, 29), (32, 29))
    assert command(tmp_path, "--iterates", tmp_path / "iterates.csv") == 2  # its own input

    code.run(spoil=spoil_at(), steps=3).to_csv(tmp_path / "theirs.csv", index=False)
    assert command(tmp_path, "--iterates", tmp_path / "theirs.csv", "--strict") == 1
    departure = json.loads((tmp_path / "crosscheck.json").read_text())["as_printed"]["departure"]
    assert f"DEPARTS at iteration 1, most at bus {departure['bus']}" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "departures.csv")["departs"].tolist()[:2] == [False, True]


def test_failing_to_converge_is_a_result(tmp_path, capsys):
    table = READINGS.table.copy()
    table.loc[table["kind"] == "i", "value"] *= 0.2
    table.to_csv(tmp_path / "readings.csv", index=False)
    assert command(tmp_path, "--as-printed", "--strict", readings=tmp_path / "readings.csv") == 1
    assert "does NOT converge in 100 steps" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "iterates.csv")["iteration"].max() == 100
