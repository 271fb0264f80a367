"""On generated grids, radial and meshed, simulating and then estimating gives the state back."""

import numpy as np
import pytest
from support.benchmark import complex_volts
from support.marks import slow

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore:the phase angles are weakly determined")
SEEDS = [*range(4), *(slow(seed) for seed in range(4, 100))]


@pytest.mark.parametrize("seed", SEEDS)
def test_simulate_then_estimate_recovers_the_state(seed):
    rng = np.random.default_rng(seed)
    buses, customers = rng.integers(6, 30, 2).tolist()
    loops = int(rng.integers(1, 4)) if seed % 2 else 0
    network = fw.random_grid(seed, buses=buses, customers=customers, loops=loops)
    plan = fw.default_plan(network, synthetic=seed % 3 == 0)
    exact, noisy = (fw.simulate(network, plan, seed=seed, noise=noise) for noise in (False, True))

    for solver in ("ipopt", "newton"):
        result = fw.estimate(network, exact.readings, solver=solver, uncertainty=False)
        assert np.abs(complex_volts(result.voltages) - complex_volts(exact.truth)).max() < 1e-3

    result = fw.estimate(network, noisy.readings)
    live = result.voltages["phase"] != "n"
    errors = (result.voltages["v_pn_volt"] - noisy.truth["v_pn_volt"])[live]
    assert (errors.abs() < 5 * result.voltages["v_pn_sigma_volt"][live]).all()
