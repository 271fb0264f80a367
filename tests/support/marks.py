"""Marks and parameters that many tests share."""

import pytest

both_forms = pytest.mark.parametrize("presolve", [True, False])
both_solvers = pytest.mark.parametrize("solver", ["ipopt", "newton"])
both_sets = pytest.mark.parametrize("name", ["standard", "synthetic"])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_unless(values, usual=()):
    return [x if x in usual else slow(x) for x in values]
