import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fourwire.errors import InputError
from fourwire.grid.meters import sigma_from_accuracy
from fourwire.pseudo.accuracy import accuracy_from_error, check_normality, symmetric_error_percent
from fourwire.pseudo.chain import History, fit_chain
from fourwire.pseudo.defaults import default_chain
from fourwire.pseudo.scaling import scale_profile

WEEK = pd.date_range("2024-01-01", periods=7 * 96, freq="15min")  # from a Monday


def long(wide):
    return wide.rename_axis("time").reset_index().melt("time", var_name="load", value_name="p_kw")


def test_a_known_chain_is_recovered():
    """On with probability 0.2 an hour, off with 0.4: so on for a third of the time."""
    random, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=30_000, freq="h")
    on = np.zeros((len(times), 1), bool)
    for k in range(1, len(times)):
        on[k] = random.random() < np.where(on[k - 1], 0.6, 0.2)
    chain = fit_chain(long(pd.DataFrame(1 + 3.0 * on, times).add_prefix("house")))
    drawn = chain.sample(times[:500], count=100, seed=1) > 2.5
    assert drawn[1:][drawn[:-1]].mean() == pytest.approx(0.6, abs=0.02)
    assert drawn[1:][~drawn[:-1]].mean() == pytest.approx(0.2, abs=0.02)
    assert chain.annual_kwh == pytest.approx(2 * 8760, rel=0.01)
    assert not chain.synthetic


def test_draws_average_to_the_expected_power():
    chain = default_chain("household")
    times = WEEK[::7]
    drawn = chain.sample(times, count=1500, seed=3)
    standard_error = drawn.std(axis=1) / np.sqrt(1500)
    assert (np.abs(drawn.mean(axis=1) - chain.expected(times)) < 4.5 * standard_error).all()


def test_the_defaults_are_labelled_and_keep_their_hours():
    household, farm, business = (default_chain(x) for x in ("household", "farm", "business"))
    assert household.synthetic and farm.synthetic and business.synthetic
    assert 17 <= WEEK[household.expected(WEEK[:96]).argmax()].hour <= 20
    monday_and_sunday = business.expected(WEEK[[40, 6 * 96 + 40]])
    assert monday_and_sunday[0] > 1.5 * monday_and_sunday[1]


def test_the_wall_clock_counts_in_any_time_zone():
    chain = default_chain("farm")
    assert (chain.expected(WEEK.tz_localize("Asia/Tokyo")) == chain.expected(WEEK)).all()


@pytest.mark.parametrize("peak_kw", [2.0, 9.0])
def test_a_chain_meets_peak_and_energy_together(peak_kw):
    chain = default_chain("household").scaled(annual_kwh=4200, peak_kw=peak_kw)
    drawn = chain.sample(WEEK, count=300)
    assert drawn.max() == pytest.approx(peak_kw)
    assert drawn.mean() * 8760 == pytest.approx(4200, rel=0.03)


def test_scaling_a_profile():
    power = np.array([1.0, 2, 4])
    assert scale_profile(power, peak_kw=8).tolist() == [2, 4, 8]
    assert scale_profile(power, annual_kwh=7 * 8760) == pytest.approx(3 * power)
    assert scale_profile(power, peak_kw=16, annual_kwh=7 * 8760) == pytest.approx(power**2)
    with pytest.raises(InputError, match="between 2,920 and"):
        scale_profile(power, peak_kw=1, annual_kwh=10_000)


def test_a_short_history_is_refused():
    with pytest.raises(InputError, match="whole day"):
        fit_chain(long(pd.DataFrame({"house": 1.0}, WEEK[:40])))


def test_equation_6_and_its_floor():
    assert sigma_from_accuracy([300, -300, 0], 2, floor=0.5).tolist() == [2, 2, 0.5]


def test_the_symmetric_error_gives_back_the_sigma_of_normal_errors():
    assert symmetric_error_percent([1, 0, 5], [3, 0, np.nan]) == 50
    measured = np.random.default_rng(0).normal(100, 5, 20_000)
    accuracy = accuracy_from_error(symmetric_error_percent(100, measured))
    assert sigma_from_accuracy(100, accuracy) == pytest.approx(5, rel=0.02)


def test_the_normality_check_tells_normal_from_skewed():
    random = np.random.default_rng(0)
    assert check_normality(random.normal(3, 2, 5000))["near_normal"]
    errors = random.exponential(1, 50_000)
    skewed = check_normality(errors)
    assert skewed["ks_distance"] == pytest.approx(
        stats.kstest(stats.zscore(errors), "norm").statistic
    )
    assert not skewed["near_normal"]
    assert skewed["skewness"] == pytest.approx(2, abs=0.15)


def test_held_out_days_of_the_spanish_loads(public_data):
    """Run with -s for the table of docs/measurements.md."""
    files = sorted((public_data / "spanish" / "day_20_profile").glob("*.csv"))
    # The files have no dates. Every seventh day from the sixth is the quietest: a Sunday.
    times = pd.date_range("2024-01-02", periods=480, freq="h")
    loads = pd.DataFrame({file.stem: np.loadtxt(file)[:480] for file in files}, times)
    past, actual = loads[:336], loads[336:]
    history = History(long(past))
    pooled, household = history.pooled_chain(), default_chain("household")
    own = {name: history.own_chain(name) for name in past}
    kwh = past.mean() * 8760
    makers = {
        "constant": lambda x: np.full(len(actual), kwh[x] / 8760),
        "default": lambda x: household.scaled(annual_kwh=kwh[x]).expected(actual.index),
        "pooled": lambda x: pooled.scaled(annual_kwh=kwh[x]).expected(actual.index),
        "own, drawn": lambda x: own[x].sample(actual.index, seed=int(x[-4:]))[:, 0],
        "own": lambda x: own[x].expected(actual.index),
    }
    scores = {}
    for name, make in makers.items():
        guess = pd.DataFrame({load: make(load) for load in past}, actual.index)
        total, true_total = guess.sum(axis=1), actual.sum(axis=1)
        scores[name] = {
            "rms_kw": np.sqrt(np.mean((guess - actual).to_numpy() ** 2)),
            "total_smape": symmetric_error_percent(total, true_total),
            "total_normal": check_normality(total - true_total)["near_normal"],
            "each_normal": np.mean(
                [check_normality(guess[x] - actual[x])["near_normal"] for x in past]
            ),
        }
    print(pd.DataFrame(scores).T)  # noqa: T201
    assert scores["own"]["rms_kw"] < 0.7 * scores["constant"]["rms_kw"]
    assert scores["pooled"]["total_smape"] < 0.6 * scores["constant"]["total_smape"]
    assert scores["own"]["total_normal"]
    drawn = np.array([own[x].sample(actual.index, seed=1)[:, 0] for x in past])
    quantiles = [0.5, 0.9, 0.99]
    assert np.quantile(drawn, quantiles) == pytest.approx(np.quantile(actual, quantiles), rel=0.2)
