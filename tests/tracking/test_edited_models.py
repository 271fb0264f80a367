"""A tracker follows what `extend` changes, as if the file had said it, or warns that it cannot."""

import pandas as pd
import pyomo.environ as pyo
import pytest
from support.streams import small_stream

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
NETWORK, STREAM = small_stream(estimates=4, customers=4)
TABLE = STREAM.readings.table
LOAD = NETWORK.loads[0]
POWER = LOAD.name, "p", LOAD.legs[0].phase
IS_POWER = (TABLE["meter"] == LOAD.name) & (TABLE["kind"] == "p")


def assert_same_voltages(found, expected):
    pd.testing.assert_frame_equal(found.voltages, expected.voltages, atol=1e-3)


def test_a_factor_on_the_objective_scales_the_prior_too():
    def extend(model):
        model.objective.expr = model.objective.expr / 1000

    assert_same_voltages(fw.track(NETWORK, TABLE, extend=extend), fw.track(NETWORK, TABLE))


def test_the_filter_refuses_a_function_around_the_objective():
    def extend(model):
        model.objective.expr = pyo.log(1 + model.objective.expr)

    with pytest.raises(fw.ModelError, match="no function may stand around"):
        fw.track(NETWORK, TABLE, extend=extend)


@pytest.mark.parametrize("method", ["filter", "deweight"])
def test_a_reading_without_weight_teaches_nothing(method):
    def extend(model):
        model.weight[POWER] = 0

    wrong = TABLE.assign(value=TABLE["value"] + 3 * IS_POWER)
    assert_same_voltages(
        *(fw.track(NETWORK, x, method=method, extend=extend) for x in (wrong, TABLE))
    )


def test_a_sigma_set_in_the_model_ages_like_one_of_the_file():
    def extend(model):
        model.sigma[POWER] = 200

    edited = TABLE.assign(sigma=TABLE["sigma"].mask(IS_POWER, 0.2))
    assert_same_voltages(
        fw.track(NETWORK, TABLE, method="deweight", extend=extend),
        fw.track(NETWORK, edited, method="deweight"),
    )


def test_the_filter_says_that_its_prior_ignores_an_edited_meter():
    def extend(model):
        model.h[POWER] = -model.h[POWER].expr

    reversed_ = TABLE.assign(value=TABLE["value"].mask(IS_POWER, -TABLE["value"]))
    warnings = fw.track(NETWORK, reversed_, extend=extend).warnings
    assert any("prior does not follow the change to h[" in x for x in warnings)


def test_added_readings_follow_the_files_in_the_residuals():
    def extend(model):
        power = model.p_kw[LOAD.name, POWER[2]]
        fw.add_reading(model, power, value=0.5, sigma=2.0, name="added")

    result = fw.track(NETWORK, TABLE, extend=extend)
    own, added = result.residuals[: len(TABLE)], result.residuals[len(TABLE) :]
    assert own["row"].tolist() == TABLE.index.tolist()
    assert added["time"].tolist() == result.snapshots["time"].tolist()
    powers = result.loads.query("load == @LOAD.name")["p_kw"]
    assert added["estimate"].tolist() == pytest.approx(powers.tolist(), abs=1e-6)
