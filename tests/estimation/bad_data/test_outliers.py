from itertools import combinations

import numpy as np
import pytest

from fourwire.estimation.bad_data.outliers import Residuals, select_outliers

COST = 12.0


def search(rows, values):
    covariance = np.eye(len(rows)) - rows @ np.linalg.pinv(rows)
    residuals = Residuals(covariance @ values, covariance.diagonal(), covariance.__getitem__)
    return sorted(select_outliers(residuals, lambda *_: np.full(len(rows), COST)))


@pytest.mark.parametrize("seed", range(6))
def test_the_search_finds_what_an_exhaustive_one_does(seed):
    rng = np.random.default_rng(seed)
    rows, values = rng.normal(size=(14, 3)), rng.normal(size=14)
    values[rng.choice(14, 2, replace=False)] += [30, -12]

    def total(removed):
        kept = np.delete(np.arange(14), removed)
        return np.linalg.lstsq(rows[kept], values[kept])[1][0] + COST * len(removed)

    best = min((list(x) for k in range(4) for x in combinations(range(14), k)), key=total)
    assert search(rows, values) == best


def test_a_critical_reading_is_never_removed():
    rows = np.array([[1.0, 0], [0, 1], [0, 1], [0, 1]])
    assert search(rows, np.array([1e6, 0, 0, 50])) == [3]


def test_the_last_of_a_pair_stays():
    assert len(search(np.ones((2, 1)), np.array([0, 100.0]))) == 1
