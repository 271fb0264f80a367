"""The fast route against the joint model, finite differences and exhaustive search."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support.commands import run_command
from support.estate import LINES, Estate
from support.marks import slow

import fourwire as fw
from fourwire.diagnosis.assignment import Assignment
from fourwire.diagnosis.channels import RecordedChannels
from fourwire.diagnosis.suspects.cables import CableType, Joint
from fourwire.diagnosis.suspects.meters import MeterGain, Offset
from fourwire.diagnosis.suspects.supply import Skew, Tap
from fourwire.diagnosis.trial import Examiner, Request, Subject
from fourwire.grid.readings import group_snapshots
from fourwire.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
LONGER = ["edit line.m1 length=0.18", "edit line.m2 length=0.18"]


@pytest.fixture(scope="module")
def longer(tmp_path_factory):
    folder = tmp_path_factory.mktemp("estate")
    estate = Estate(folder, LONGER)
    return estate.records, estate.readings(4, mv_meter=True), folder


def extend(model):
    """A reading, a term and a constraint, all of voltages that the network's data move."""
    fw.add_reading(model, model.v_volt["w1", "n"], value=1.0, sigma=0.5, name="neutral")
    model.objective.expr += ((model.v_pn_volt["e2", "a"] - 230) / 3) ** 2
    model.held = pyo.Constraint(expr=model.v_pn_volt["e2", "b"] - model.v_pn_volt["b1", "b"] == -1)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "newton"},
        {"extend": extend},
        slow({"extend": extend, "presolve": False}),
    ],
    ids=["newton", "extended", "sparse"],
)
def test_gradients_are_those_of_the_solved_objective(longer, options):
    network, table, _ = longer
    grouped = group_snapshots(fw.read_readings(table))
    channels = RecordedChannels(network, grouped.channels)
    examiner = Examiner(
        Subject(
            network, channels, grouped.times, grouped.values, grouped.sigmas, Options(**options)
        )
    )
    case = {
        CableType("spur", tuple(x for x in LINES if LINES[x][2] == "spur")): 0.1,
        Joint("e1", ("e1",), ("b1", "e1")): 0.02,
        Tap("t"): 0.002,
        MeterGain("head", "", "b0", ""): 0.01,
        Offset("e3a", "", "e3", "", 230.0): 0.5,
        Skew("mv", 1j): 0.001,
    }

    def examine(sizes):
        request = Request(dict(zip(case, sizes, strict=True)), tuple(case), (), np.arange(2))
        evidence = examiner.examine(request)
        return (evidence.residuals**2).sum() + evidence.other[0], evidence

    sizes = np.array(list(case.values()))
    evidence = examine(sizes)[1]
    steps = np.diag(0.02 / np.sqrt(np.diagonal(evidence.information)))
    for k in range(len(case)) if "solver" in options else (0, 2):
        fall = examine(sizes - steps[k])[0] - examine(sizes + steps[k])[0]
        assert evidence.gradient[k] * steps[k, k] == pytest.approx(fall / 4, rel=5e-3, abs=1e-4)


@pytest.mark.parametrize("extended", [False, True])
def test_a_size_and_its_sigma_are_those_of_the_joint_model(longer, extended):
    network, table, _ = longer

    def neutral(block):
        block.held = pyo.Constraint(expr=block.q_kvar["shop", "a"] == block.q_kvar["shop", "b"])
        block.same = pyo.Constraint(expr=block.p_kw["shop", "a"] == block.p_kw["shop", "b"])

    found = fw.diagnose(network, table, causes="impedance", extend=neutral if extended else None)
    (finding,) = found.findings.itertuples()
    model = fw.build_model(network, table, joint=True)
    for block in model.at.values() if extended else ():
        neutral(block)
    model.impedance_scale["m1"].unfix()
    model.impedance_scale["m2"].unfix()
    model.one_type = pyo.Constraint(expr=model.impedance_scale["m1"] == model.impedance_scale["m2"])
    joint = fw.solve(model).variables.iloc[0]
    # All that differs is the diagnosis's prior, whose pull is a fraction of a sigma.
    assert finding.size == pytest.approx(joint["value"], abs=0.3 * joint["sigma"])
    assert finding.sigma == pytest.approx(joint["sigma"], rel=0.02)


def test_a_reading_that_a_user_adds_shows_what_the_meters_cannot(tmp_path):
    estate = Estate(tmp_path, ["edit transformer.t wdg=1 tap=1.025"])
    table = estate.readings(2)
    volt = abs(estate.reference.voltages["mv", "a"])

    def voltmeter(model):
        fw.add_reading(model, model.v_volt["mv", "a"], value=volt, sigma=6.0, name="mv")

    assert fw.diagnose(estate.records, table).findings.empty
    (finding,) = fw.diagnose(estate.records, table, extend=voltmeter).findings.itertuples()
    assert (finding.cause, finding.size) == ("tap", pytest.approx(1.025, abs=0.002))


@pytest.mark.parametrize("seed", range(10))
def test_the_choice_of_phases_is_that_of_exhaustive_search(seed):
    random, groups = np.random.default_rng(seed), 7
    loads = random.exponential(1, (4, groups))  # few snapshots, seen only at the head
    rows = 10 * np.einsum("tg,pq->tpgq", loads, np.eye(3)).reshape(12, -1)
    truth = 3 * np.arange(groups) + random.integers(3, size=groups)
    head = rows[:, truth].sum(axis=1) + random.normal(size=12)
    group, is_wrong = np.arange(3 * groups) // 3, np.arange(3 * groups) % 3 > 0
    problem = Assignment(rows.T @ rows, rows.T @ head, group, is_wrong, 2.0 * np.arange(groups + 1))
    choices = 3 * np.arange(groups) + np.array(list(itertools.product(range(3), repeat=groups)))
    least = min(map(problem.energy, choices))
    assert problem.energy(problem.best(choices[0])) == pytest.approx(least)


def test_the_command_writes_what_estimate_takes(longer, capsys):
    _, table, folder = longer
    table.to_csv(folder / "day.csv", index=False)
    inputs, out = [str(folder / "records.dss"), str(folder / "day.csv")], folder / "out"
    assert run_command("diagnose", *inputs, "--out", out) == 0
    assert "impedance: main" in capsys.readouterr().out
    mended = [str(out / "network"), str(out / "readings.csv")]
    assert run_command("estimate", *mended, "--strict", "--out", folder / "estimate") == 0
    assert run_command("diagnose", *mended, "--out", folder / "again") == 0
    header = "cause,meter,element,bus,phase,size,sigma,unit,score,alternatives,check\n"
    assert (folder / "again" / "findings.csv").read_text() == header
    assert (folder / "again" / "network" / "lines.csv").exists()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [({"causes": "phases"}, "unknown cause 'phases'"), ({"criterion": "robust"}, "least squares")],
)
def test_options_that_are_refused(keywords, words):
    with pytest.raises(fw.InputError, match=words):
        fw.diagnose("four-bus", "four-bus:synthetic", **keywords)


def test_customers_without_meters_are_guessed_and_are_no_finding(tmp_path):
    estate = Estate(tmp_path)
    table = estate.readings(12).query("bus not in ('e1', 'b2', 'e3')")
    found = fw.diagnose(estate.records, table)
    assert found.findings.empty
    assert fw.estimate(found.network, found.readings, solver="newton").converged
    with pytest.raises(fw.UnobservableError):
        fw.diagnose(estate.records, table, unmetered="refuse")


@pytest.mark.slow
def test_jobs_change_nothing(tmp_path):
    estate, calls = Estate(tmp_path, LONGER), []
    table = estate.readings(200)
    alone = fw.diagnose(estate.records, table, progress=lambda done, _: calls.append(done))
    pd.testing.assert_frame_equal(
        fw.diagnose(estate.records, table, jobs=2).findings, alone.findings
    )
    assert calls == sorted(calls)
    assert alone.findings["element"].tolist() == ["main"]
