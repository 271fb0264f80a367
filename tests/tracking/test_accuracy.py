"""On delayed streams with no history: angles, the filter's lead, its sigmas, and failures."""

import pytest
from support.streams import phase_errors, small_stream

import fourwire as fw
from fourwire.studies.ahmed_2022.delays import Setting, run_method

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
SOURCE = {"source_drift_percent": 0.5, "source_unbalance_deg": 0.3}


def check(network, simulation, **options):
    options |= {"tables": "voltages", "trigger": "TS"}
    readings = simulation.readings
    paper = fw.track(network, readings, method="deweight", solver="newton", **options)
    ours = fw.track(network, readings, method="filter", **options)
    assert paper.converged and ours.converged
    paper, ours = (phase_errors(result, simulation.truth) for result in (paper, ours))
    assert max(paper["degree"].mean(), ours["degree"].mean()) < 0.4
    assert ours["volt"].mean() < 0.7 * paper["volt"].mean()
    assert 0.90 < (ours["volt"] < 2 * ours["v_sigma_volt"]).mean() < 0.99


def test_a_short_stream():
    check(*small_stream(estimates=150, customers=15, load_scale=1.0))


def test_projection_statistics_act_on_stale_readings_only_in_deweight_ps():
    network, simulation = small_stream(estimates=15)

    def volts(method, **options):
        options |= {"solver": "newton", "tables": "voltages", "trigger": "TS"}
        return fw.track(network, simulation.readings, method=method, **options).voltages["v_volt"]

    without = volts("deweight", tp=1e6)
    assert (volts("deweight-ps", tp=1e6) - without).abs().max() < 1e-3
    effects = [(volts(method) - without).abs().max() for method in ("deweight", "deweight-ps")]
    assert 10 * effects[0] < effects[1]


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "leads"), [("typical", [60, 49]), ("scaled", [43, 27])])
def test_the_readmes_lead_of_the_filter_to_earth_and_to_the_neutral(scenario, leads):
    network = fw.read_network("lv-76")
    paper = run_method(Setting(network, 1000, options={"solver": "newton"}), (scenario, "deweight"))
    ours = run_method(Setting(network, 1000), (scenario, "filter"))
    found = [
        100 * (1 - ours["errors"][name]["mean"] / paper["errors"][name]["mean"])
        for name in ("phase_magnitude_pu", "phase_to_neutral_pu")
    ]
    assert found == pytest.approx(leads, abs=0.5)
    assert paper["failed"] == ours["failed"] == 0
    assert 0.95 < ours["within_two_sigmas"] < 0.98


@pytest.mark.slow
def test_deweight_does_not_settle_on_a_collapsed_voltage():
    """Near the warm start of estimate 635 lies an optimum with a customer at 41 V."""
    setting = Setting(fw.read_network("lv-76"), 1000, options={"solver": "newton"})
    errors = run_method(setting, ("scaled_long_delays", "deweight"))["errors"]
    assert errors["phase_to_neutral_pu"]["max"] < 0.1


@pytest.mark.slow
def test_the_european_feeders_one_minute_shapes(public_data):
    network = fw.read_network(public_data / "ieee" / "LVTestCase" / "Master.dss")
    check(network, fw.simulate_plc(network, profiles="shapes", estimates=400, **SOURCE), root="1")
