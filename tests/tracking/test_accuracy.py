"""On delayed streams with no history: angles, the filter's lead, its sigmas, and failures."""

import pytest
from support.streams import HEAVY, phase_errors, small_stream

import fourwire as fw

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


@pytest.mark.slow
@pytest.mark.parametrize("load_scale", [1.0, HEAVY])
def test_generated_loads(load_scale):
    network = fw.read_network("lv-76")
    check(network, fw.simulate_plc(network, seed=1, load_scale=load_scale, **SOURCE))


@pytest.mark.slow
def test_the_european_feeders_one_minute_shapes(public_data):
    network = fw.read_network(public_data / "ieee" / "LVTestCase" / "Master.dss")
    check(network, fw.simulate_plc(network, profiles="shapes", estimates=400, **SOURCE), root="1")
