import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from support.circuits import CIRCUITS, read_script
from support.marks import slow_unless
from support.small_grids import GRIDS

import fourwire as fw
from fourwire.solvers.newton.meters import MeterFunctions

SOME_CIRCUITS = ("centimetre_lines", "centre_tap", "two_sources")
SOME_FEEDERS = ("spanish/RF4.dss", "ieee/13Bus/IEEE13Nodeckt.dss")
MORE_FEEDERS = (
    *(f"spanish/RF{k}.dss" for k in (1, 2, 3, 5, 6)),
    *(f"enwl/network_{name}/Master.dss" for name in ("1_feeder_1", "19_feeder_3", "8_feeder_2")),
    "australia_n/Master_50Hz.dss",
    "ieee/LVTestCase/Master.dss",
    "ieee/NEVTestCase/NEVMASTER.DSS",
    "ieee/4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "keele/network/master_dsse.dss",
)


@pytest.fixture(scope="module")
def case():
    return fw.read_network("four-bus"), fw.read_readings("four-bus:standard")


@pytest.fixture
def optimum(four_bus):
    return pd.read_csv(four_bus / "optimum_standard.csv", dtype={"bus": str})


def assert_agreement(network, readings, **options):
    check = fw.crosscheck(network, readings, **options)
    assert check.snapshots["difference_volt"].max(skipna=False) < 5e-3
    assert check.snapshots["mxz_difference"].max() < 1e-4
    assert check.snapshots["objective_difference"].abs().max() < 1e-3
    assert check.agrees
    return check


def assert_export_gives_mxz(network, readings, check, **options):
    """Hachtel's matrix in node voltages, solved here, against the Newton solver's own M_xz."""
    m = check.matrices()
    size = len(m.z)
    inverse = sp.linalg.splu(m.KKT.tocsc()).solve(np.eye(m.KKT.shape[0], size))
    found = pd.DataFrame(inverse[size : size + len(m.x)], index=m.x_labels)
    result = fw.estimate(
        network, readings, solver="newton", tables="voltages", uncertainty=False, **options
    )
    live = result.voltages[result.voltages["v_pu"] > 0.5]
    own = fw.sensitivity(result) / readings.unit_size * readings.sigmas
    own.columns = [re.sub(":[^:#]*(?=#|$)", "", label) for label in own.columns]  # without units
    for quantity, unit in (("v", 1), ("angle", 180 / np.pi)):
        rows = [(bus, p, quantity) for bus, p in zip(live["bus"], live["phase"], strict=True)]
        expected = own.loc[rows, m.z_labels].to_numpy()
        exported = found.loc[[f"{q}:{bus}:{p}" for bus, p, q in rows]].to_numpy()
        exported = exported * unit * np.sqrt(m.R.diagonal())
        assert np.abs(exported - expected).max() < 1e-4 * np.abs(expected).max()
    assert ((m.z - m.h) ** 2 / m.R.diagonal()).sum() == pytest.approx(
        result.snapshots["objective"][0], rel=1e-4
    )


@pytest.mark.parametrize("options", [{}, {"angle_reference": "mean"}, {"source": "balanced"}])
@pytest.mark.parametrize("kind", ["standard", "synthetic"])
def test_agreement_on_the_benchmark(case, kind, options):
    readings = fw.read_readings(f"four-bus:{kind}")
    check = assert_agreement(case[0], readings, **options)
    assert_export_gives_mxz(case[0], readings, check, **options)


@pytest.mark.parametrize("name", GRIDS)
def test_agreement_on_small_grids(name):
    network = GRIDS[name]()
    readings = fw.simulate(network, fw.default_plan(network, synthetic=True), seed=1).readings
    assert_export_gives_mxz(network, readings, assert_agreement(network, readings))


@pytest.mark.parametrize("name", slow_unless(CIRCUITS, SOME_CIRCUITS))
def test_agreement_on_opendss_circuits(tmp_path, name):
    network = read_script(tmp_path, CIRCUITS[name])
    readings = fw.simulate(network, seed=1).readings
    assert_export_gives_mxz(network, readings, assert_agreement(network, readings))


@pytest.mark.parametrize("name", slow_unless(SOME_FEEDERS + MORE_FEEDERS, SOME_FEEDERS))
def test_agreement_on_public_feeders(public_data, name):
    network = fw.read_network(public_data / name)
    assert_agreement(network, fw.simulate(network, seed=1).readings)


@pytest.mark.slow
def test_agreement_on_the_validation_circuits(public_data):
    paths = sorted((public_data / "pmd_validation").rglob("*.dss"))
    assert len(paths) == 28
    for network in map(fw.read_network, paths):
        assert_agreement(network, fw.simulate(network, seed=1).readings)


@pytest.mark.parametrize("name", slow_unless(["lv-76", "mv-43"], ["lv-76"]))
def test_agreement_on_a_series(name):
    network = fw.read_network(name)
    run = fw.simulate(network, seed=1, profiles="generated", snapshots=3, step_s=6 * 3600)
    assert len(assert_agreement(network, run.readings).snapshots) == 3


def test_a_wrong_derivative_is_caught(case, monkeypatch):
    jacobian = MeterFunctions.jacobian
    monkeypatch.setattr(
        MeterFunctions, "jacobian", lambda self, phasors: 1.001 * jacobian(self, phasors)
    )
    check = fw.crosscheck(*case)
    assert check.snapshots["mxz_difference"][0] == pytest.approx(1e-3, rel=0.01)
    assert not check.agrees


def test_the_optimum_passes_its_audit(case, optimum):
    check = fw.crosscheck(*case, state=optimum)
    assert check.agrees
    assert check.audit.objective == pytest.approx(9.327, abs=1e-3)
    assert check.audit.violation_volt < 1e-4
    assert max(check.audit.stationarity_sigma, check.audit.distance_sigma) < 0.01


def test_a_wrong_voltage_is_caught_and_located(case, optimum):
    optimum.loc[(optimum["bus"] == "4") & (optimum["phase"] == "b"), "v_volt"] += 0.5
    check = fw.crosscheck(*case, state=optimum)
    audit = check.audit
    assert not check.agrees
    assert audit.objective > 100
    assert tuple(audit.voltages.loc[0, ["bus", "phase"]]) == ("4", "b")
    assert audit.difference_volt == pytest.approx(0.5, abs=1e-3)
    assert audit.readings["reading"][0].split(":")[1:4] in (["4", "SM4", "b"], ["2", "SM2", "b"])
    line = next(branch for branch in case[0].branches if "4" in branch.buses)
    worst = audit.constraints.iloc[0]
    assert (worst["constraint"], worst["where"]) == ("current_balance", "4:n")
    assert worst["violation"] == pytest.approx(0.5 / abs(line.impedance[1, 1]), rel=1e-3)


def test_a_feasible_state_that_is_not_the_optimum(case):
    """The objective is near quadratic, so it rises by the square of the distance."""
    other = fw.estimate(case[0], fw.read_readings("four-bus:synthetic"), solver="newton")
    audit = fw.crosscheck(*case, state=other).audit
    assert not audit.is_optimum
    assert audit.violation_volt < 1e-9
    assert audit.objective == pytest.approx(audit.objective_nearest)
    rise = np.sqrt(audit.objective - audit.objective_optimum)
    assert rise > 1
    assert (audit.distance_sigma, audit.stationarity_sigma) == pytest.approx((rise, rise), rel=0.1)


def test_another_origin_of_angles_is_named(case, optimum):
    audit = fw.crosscheck(*case, state=optimum.assign(angle_deg=optimum["angle_deg"] + 30)).audit
    assert audit.objective == pytest.approx(9.327, abs=1e-3)
    assert audit.constraints["constraint"][0] == "source_angle"


def test_a_state_without_neutrals(case, optimum):
    audit = fw.crosscheck(*case, state=optimum[optimum["phase"] != "n"]).audit
    assert audit.is_optimum
    assert audit.missing_nodes == 4


def test_islands_and_a_chosen_time(tmp_path):
    text = CIRCUITS["four_wire"].replace(
        "set voltagebases",
        "new vsource.far bus1=f0 basekv=.4\nnew line.f bus1=f0 bus2=f1 r1=.1 x1=.05 r0=.3 x0=.2\n"
        "new load.f bus1=f1 kv=.4 kw=9\nset voltagebases",
    )
    network = read_script(tmp_path, text)
    run = fw.simulate(network, seed=1, snapshots=2)
    with pytest.raises(fw.InputError, match="choose a time"):
        fw.crosscheck(network, run.readings, state=run.truth)
    check = assert_agreement(network, run.readings)
    assert len(check.matrices().z) == len(run.plan)
    audit = fw.crosscheck(network, run.readings, state=run.truth, time=run.times[1]).audit
    noise = (run.values - fw.simulate(network, noise=False).values)[1] / run.sigmas[1]
    assert audit.objective == pytest.approx(noise @ noise, rel=1e-5)
    assert len(audit.voltages) == len(network.layout.nodes)


def test_the_exported_jacobians_match_differences(case, optimum):
    def export(change):
        is_moved = (optimum["bus"] == "3") & (optimum["phase"] == "b")
        state = optimum.assign(angle_deg=optimum["angle_deg"] + np.degrees(change) * is_moved)
        return fw.crosscheck(*case, state=state, angle_reference="mean").matrices()

    up, down = export(1e-6), export(-1e-6)
    column = up.x_labels.index("angle:3:b")
    for slopes, change in ((up.H + down.H, up.h - down.h), (up.C + down.C, up.c - down.c)):
        assert slopes.toarray()[:, column] * 1e-6 == pytest.approx(change, rel=1e-6, abs=1e-10)


def test_another_criterion_compares_only_the_states(case):
    check = fw.crosscheck(case[0], fw.read_readings("four-bus:synthetic"), criterion="wlav")
    assert check.agrees
    assert check.snapshots["mxz_difference"].isna().all()


def test_bad_options(case):
    with pytest.raises(fw.InputError, match="extend"):
        fw.crosscheck(*case, extend=print)
    with pytest.raises(fw.InputError, match="tolerance_volt"):
        fw.crosscheck(*case, tolerance_volt=0)
