import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from support import benchmark

import fourwire as fw
from fourwire.analysis.selected_inverse import inverse_entries

SIGMAS = {
    "voltages": {"v_volt": "v_sigma_volt", "angle_deg": "angle_sigma_deg"},
    "branches": {"p_kw": "p_sigma_kw", "q_kvar": "q_sigma_kvar", "i_amp": "i_sigma_amp"},
    "loads": {"p_kw": "p_sigma_kw", "q_kvar": "q_sigma_kvar", "v_volt": "v_sigma_volt"},
    "losses": {"loss_kw": "loss_sigma_kw"},
    "unbalance": {"zero_percent": "zero_sigma_percent"},
}


@pytest.fixture(scope="module")
def draws():
    network, plan = benchmark.network(), benchmark.readings()
    truth = fw.estimate(network, fw.simulate(network, plan, noise=False).readings)
    return truth, fw.estimate(network, fw.simulate(network, plan, seed=5, snapshots=500).readings)


@pytest.mark.parametrize(
    ("table", "column"), [(table, column) for table in SIGMAS for column in SIGMAS[table]]
)
def test_real_errors_match_the_reported_sigmas(draws, table, column):
    truth, noisy = (result.tables[table] for result in draws)
    true, sigmas = np.tile(truth[column], 500), noisy[SIGMAS[table][column]].to_numpy()
    is_smooth = (sigmas > 1e-6) & (np.abs(true) > 1e-3 if column != "angle_deg" else True)
    scores = ((noisy[column] - true) / sigmas)[is_smooth]
    assert 0.9 < np.sqrt(np.mean(scores**2)) < 1.1


def test_normalised_residuals_have_unit_variance(draws):
    residuals = draws[1].residuals
    assert residuals["normalized"].std() == pytest.approx(1, abs=0.03)
    assert residuals.groupby("time")["flagged"].any().mean() < 0.03


def test_a_users_constraint_narrows_the_sigmas_as_it_narrows_the_errors():
    network = benchmark.network()

    def known_power_factor(model):
        model.ratio_q = pyo.Constraint(
            expr=model.q_kvar["SM2", "a"] == 0.1 * model.p_kw["SM2", "a"]
        )

    noisy = fw.simulate(network, benchmark.readings(), seed=6, snapshots=150)
    result = fw.estimate(network, noisy.readings, extend=known_power_factor, tables=["loads"])
    leg = result.loads.query("load == 'SM2' and phase == 'a'")
    assert leg["q_sigma_kvar"].mean() < 0.006
    assert leg["q_kvar"].std() == pytest.approx(leg["q_sigma_kvar"].mean(), rel=0.2)


@pytest.mark.parametrize("reference", ["none", "mean"])
def test_the_sparse_and_the_dense_factorisation_agree(reference):
    network = fw.random_grid(2, buses=60, customers=50, loops=2)
    readings = fw.simulate(network, fw.default_plan(network, synthetic=True)).readings
    dense, sparse = (
        fw.estimate(network, readings, presolve=x, angle_reference=reference) for x in (True, False)
    )
    for name, columns in SIGMAS.items():
        for column, sigma in columns.items():
            is_smooth = dense.tables[name][column].abs() > 1e-4
            expected, found = (x.tables[name].loc[is_smooth, sigma] for x in (dense, sparse))
            assert found.to_numpy() == pytest.approx(expected, rel=1e-4, abs=1e-6), (name, sigma)
    pd.testing.assert_frame_equal(sparse.residuals, dense.residuals, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_selected_entries_equal_those_of_the_whole_inverse(seed):
    rng = np.random.default_rng(seed)
    size = 333
    matrix = (
        sp.random_array((size, size), density=0.004, rng=rng)
        + sp.eye_array(size).tocsr()[rng.permutation(size)]
    )
    rows, columns = rng.integers(size, size=(2, 40 * seed + 1))
    expected = np.linalg.inv(matrix.toarray())[rows, columns]
    assert inverse_entries(splu(matrix.tocsc()), rows, columns) == pytest.approx(expected, abs=1e-9)


def test_weak_angles_give_a_warning_that_points_to_the_remedies():
    with pytest.warns(fw.FourwireWarning, match="synthetic.*angle reference"):
        fw.estimate(benchmark.network(), benchmark.readings("standard"))
