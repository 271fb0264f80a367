import runpy
from pathlib import Path

import pytest
from support.benchmark import voltage

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_inverter_rating():
    found = run("inverter_rating")
    plain, bounded = (found[x].loads.set_index("load").loc["pv"] for x in ("plain", "bounded"))
    assert plain["p_kw"] < -5.1
    assert abs(complex(bounded["p_kw"], bounded["q_kvar"])) == pytest.approx(5)


def test_fixed_power_factor():
    found = run("fixed_power_factor")
    assert found["known"].loads["q_sigma_kvar"][0] < found["plain"].loads["q_sigma_kvar"][0] / 10


def test_unknown_line_length():
    assert run("unknown_line_length")["model"].stretch.value == pytest.approx(1 / 0.75, abs=0.05)


@pytest.mark.filterwarnings("ignore:the phase angles")
def test_phasor_measurement():
    found = run("phasor_measurement")
    sigmas = [voltage(found[x], "4", "b", "angle_sigma_deg") for x in ("plain", "with_unit")]
    assert sigmas[0] > 2 and sigmas[1] == pytest.approx(0.05, abs=0.01)


def test_another_loss():
    errors = run("another_loss")["errors"]
    assert errors["Cauchy"] < 0.3 and errors["squares"] > 2


def test_cable_length():
    found = run("cable_length")
    assert found["sigma"] < 0.01
    assert found["scale"] == pytest.approx(1 / 0.75, abs=3 * found["sigma"])


def test_correlated_errors():
    found = run("correlated_errors")
    plain, shared = (found[x].voltages["v_sigma_volt"][0] for x in ("independent", "correlated"))
    assert shared > 1.2 * plain


def test_exact_wlav():
    found = run("exact_wlav")
    assert found["met"] == 32 - 9
    assert found["result"].voltages["v_sigma_volt"].max() == pytest.approx(0.3866, abs=1e-4)


def test_audit_newton(capsys):
    run("audit_newton")
    first, second = capsys.readouterr().out.split("\n\n")[:2]
    assert "Audit: not the optimum" in first
    assert "Audit: the optimum" in second


def test_paper_formulation():
    found = run("paper_formulation")
    assert (len(found["variables"]), len(found["model"].current_balance)) == (29, 6)
    assert found["difference_volt"] < 1e-3
