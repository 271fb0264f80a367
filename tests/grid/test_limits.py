"""Loadings and violations against OpenDSS, and their probabilities against Monte Carlo."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.opendss import Reference, conductor, phasors
from support.snapshots import noisy_series

import fourwire as fw
from fourwire.cli import main
from fourwire.estimation.summary import Summary

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
KEY = ["limit", "bus", "element", "phase"]
VOLT = 400 / 3**0.5


def overloaded_feeder(folder, seed):
    """A 433 V transformer on a 400 V grid, with most load on phase a and generation on c."""
    rng = np.random.default_rng(seed)
    script = [
        "set defaultbasefrequency=50",
        "new circuit.street basekv=11 pu=0.97 bus1=mv",
        "new transformer.t buses=[mv b0.1.2.3.4] conns=[delta wye] kvs=[11 0.433] kvas=[100 100] "
        "xhl=4 %loadloss=1 taps=[1.025 1]",
        "new reactor.earth phases=1 bus1=b0.4 bus2=b0.0 r=0.01 x=0",
    ]
    for k in range(1, 13):
        ends = f"bus1=b{rng.integers(max(k - 2, 0), k)}.1.2.3.4 bus2=b{k}.1.2.3.4"
        script += [
            f"new line.l{k} {ends} phases=4 length={rng.uniform(0.03, 0.06):.3f} units=km "
            "rmatrix=[.4|0 .4|0 0 .4|0 0 0 .4] xmatrix=[.1|0 .1|0 0 .1|0 0 0 .1] "
            f"cmatrix=[0|0 0|0 0 0|0 0 0 0] normamps={rng.choice([60, 140])}"
        ]
        script += [
            f"new load.h{k}{phase} phases=1 bus1=b{k}.{phase}.4 kv=0.23 vminpu=0.5 vmaxpu=1.5 "
            f"kw={kw * rng.uniform(0.5, 1.5):.2f} kvar=0.2"
            for phase, kw in ((1, 3.5), (2, 1), (3, -1.5))
        ]
    script += ["set voltagebases=[11 0.4]", "calcvoltagebases"]
    (folder / "street.dss").write_text("\n".join(script))
    return folder / "street.dss"


def opendss_loadings(reference):
    dss, loadings = reference.dss, {}
    for name in dss.PDElements.AllNames():
        dss.Circuit.SetActiveElement(name)
        element, (kind, _, own) = dss.CktElement, name.lower().partition(".")
        buses = np.repeat([bus.split(".")[0] for bus in element.BusNames()], 4)
        amperes = abs(phasors(element.Currents()))
        for bus, node, ampere in zip(buses, element.NodeOrder(), amperes, strict=False):
            if kind == "line":
                loadings[own, bus, conductor(node)] = 100 * ampere / element.NormalAmps()
            elif kind == "transformer" and node in (1, 2, 3):
                rated = 100 / 3**0.5 / (11 if bus == "mv" else 0.433)
                loadings[own, bus, conductor(node)] = 100 * ampere / rated
    return loadings


def opendss_violations(reference):
    """By limit, element or else bus, and phase."""
    found, volts = {}, reference.voltages
    for (element, _, phase), percent in opendss_loadings(reference).items():
        if percent > found.get(("overload", element, phase), 100):
            found["overload", element, phase] = percent
    for k in range(13):
        across = [volts[f"b{k}", phase] - volts[f"b{k}", "n"] for phase in "abc"]
        for number, volt in enumerate(across if k else [], 1):
            if not 0.9 <= (pu := abs(volt) / VOLT) <= 1.1:
                limit = "undervoltage" if pu < 1 else "overvoltage"
                found[limit, f"h{k}{number}", conductor(number)] = pu
        if abs(volts[f"b{k}", "n"]) > 10:
            found["neutral", f"b{k}", "n"] = abs(volts[f"b{k}", "n"])
        turns = np.exp(2j * np.pi / 3 * np.arange(3))
        if (percent := 100 * abs(across @ turns**2) / abs(across @ turns)) > 2:
            found["unbalance", f"b{k}", ""] = percent
    return found


def by_place(violations):
    return {(x.limit, x.element or x.bus, x.phase): x.value for x in violations.itertuples()}


@pytest.mark.parametrize(("seed", "kinds"), [(0, 4), (1, 5)])
def test_loadings_and_violations_are_those_of_opendss(tmp_path, seed, kinds):
    master = overloaded_feeder(tmp_path, seed)
    reference = Reference(master)
    expected = opendss_violations(reference)
    assert len({key[0] for key in expected}) == kinds
    assert ("overload", "t", "a") in expected
    fw.write_network(fw.read_network(master), tmp_path / "tables")
    estimate = fw.estimate(master, reference.readings(), solver="newton", uncertainty=False)
    for result in (fw.powerflow(master), fw.powerflow(tmp_path / "tables"), estimate):
        loadings = result.branches.set_index(["element", "bus", "phase"])["loading_percent"]
        assert loadings.dropna().to_dict() == pytest.approx(opendss_loadings(reference), abs=1e-3)
        assert by_place(result.violations) == pytest.approx(expected, rel=1e-5)
    assert estimate.violations["probability"].isna().all()


@pytest.mark.parametrize(
    ("ends", "kv", "rated"),
    [("mv.1.2", 11, 25 / 11), ("mv.1.0", 6.35, 25 / 6.35)],
)
def test_a_single_phase_transformer_is_rated_by_its_coils(tmp_path, ends, kv, rated):
    (tmp_path / "pole.dss").write_text(
        "new circuit.pole basekv=11 bus1=mv\n"
        f"new transformer.t phases=1 windings=3 buses=[{ends} lv.1.0 lv.0.2] "
        f"kvs=[{kv} 0.12 0.12] kvas=[25 12.5 12.5]\n"
        "new load.house phases=1 bus1=lv.1.2 kv=0.24 kw=20 pf=1"
    )
    rows = fw.powerflow(tmp_path / "pole.dss").branches.dropna(subset="loading_percent")
    ratings = np.where(rows["bus"] == "mv", rated, 12.5 / 0.12)
    assert rows["loading_percent"].to_numpy() == pytest.approx(100 * rows["i_amp"] / ratings)
    assert rows["loading_percent"].to_numpy() == pytest.approx(80, rel=0.05)


def stated_and_found(count=1000, **options):
    """Exact readings state a chance; noisy ones must land past the limit that often."""
    network = fw.random_grid(1, buses=6, customers=6)
    exact = fw.simulate(network, fw.default_plan(network, synthetic=True), noise=False).readings
    noisy = noisy_series(exact.table, count)
    options |= {"solver": "newton"}
    stated = fw.estimate(network, exact, **options)
    neutral = stated.voltages.query("phase == 'n'").nlargest(1, "v_volt").iloc[0]
    low, high = (stated.loads.sort_values("v_volt").iloc[k] for k in (0, -1))
    cable = stated.branches.nlargest(1, "loading_percent").iloc[0]
    skew = stated.unbalance.nlargest(1, "negative_percent").iloc[0]
    options |= {
        "voltage_limits": (
            (low.v_volt - low.v_sigma_volt) / VOLT,
            (high.v_volt - 0.5 * high.v_sigma_volt) / VOLT,
        ),
        "loading_limit": cable.loading_percent * (1 + 0.5 * cable.i_sigma_amp / cable.i_amp),
        "neutral_limit": neutral.v_volt - neutral.v_sigma_volt,
        "unbalance_limit": skew.negative_percent + skew.negative_sigma_percent,
    }
    claims = fw.estimate(network, exact, **options).violations.set_index(KEY)["probability"]
    found = fw.estimate(network, noisy, uncertainty=False, **options).violations
    return claims, (found.groupby(KEY).size() / count).reindex(claims.index, fill_value=0)


def test_stated_probabilities_match_frequencies_near_each_limit():
    claims, frequencies = stated_and_found(source="balanced")
    assert claims[claims.between(0.1, 0.9)].index.unique("limit").size == 5
    assert frequencies.to_numpy() == pytest.approx(claims.to_numpy(), abs=0.05)


@pytest.mark.slow
def test_the_probability_of_an_unbalance_that_is_mostly_noise_is_a_rough_one():
    claims, frequencies = (x["unbalance"].to_numpy() for x in stated_and_found(source="free"))
    assert frequencies == pytest.approx(claims, abs=0.2)


@pytest.fixture(scope="module")
def day():
    network = fw.random_grid(0, buses=6, customers=5)
    readings = fw.simulate(network, fw.default_plan(network, synthetic=True), snapshots=6).readings
    return network, readings, {"voltage_limits": (0.999, 1.05), "loading_limit": 3}


def test_every_way_to_estimate_gives_the_same_violations(day, tmp_path):
    network, readings, limits = day
    whole = fw.estimate(network, readings, solver="newton", **limits)
    assert whole.violations["time"].is_monotonic_increasing
    assert whole.violations["probability"].min() >= 0.05
    summary = fw.estimate_to_folder(network, readings, tmp_path, solver="newton", **limits)
    others = [
        fw.solve(fw.build_model(network, readings), tables="violations", **limits).violations,
        fw.track(network, readings, method="wls", solver="newton", **limits).violations,
        pd.read_csv(tmp_path / "violations.csv"),
    ]
    for other in others:
        assert list(other) == ["time", *KEY, "value", "threshold", "probability"]
        assert other["probability"].to_numpy() == pytest.approx(
            whole.violations["probability"].to_numpy(), abs=1e-3
        )
    is_early = whole.violations["time"] < whole.snapshots["time"][3]
    early, late = (
        Summary.of(replace(whole, tables={**whole.tables, "violations": whole.violations[rows]}))
        for rows in (is_early, ~is_early)
    )
    assert (Summary.from_record(early.record()) + late).breaches == summary.breaches != {}


def test_unbalance_that_is_only_noise_has_rows_but_raises_no_alarm():
    network = fw.random_grid(0, buses=6, customers=5)
    result = fw.estimate(network, fw.simulate(network, snapshots=20).readings, solver="newton")
    summary = Summary.of(result)
    assert fw.powerflow(network).unbalance["negative_percent"].max() < 0.5
    assert set(result.violations["limit"]) == {"unbalance"}
    assert not summary.breaches
    assert "hardly determine" in summary.unchecked["unbalance"]


def test_the_summary_leads_with_the_verdict_and_the_violations(tmp_path, capsys):
    command = ["estimate", "four-bus", "four-bus:synthetic", "--out", str(tmp_path)]
    assert main([*command, "--voltage-limits", "0.85,1.1", "--unbalance-limit", "5"]) == 0
    lines = capsys.readouterr().out.splitlines()
    starts = ["fit: good", "undervoltage: 1 customer", "neutral: 2 buses", "lowest", "highest"]
    assert [line[: len(x)] for line, x in zip(lines, starts, strict=False)] == starts
    assert "(SM3, bus 3, phase b), limit 0.85 pu" in lines[1]
    assert any("loading is not checked on 3 of 3 lines" in line for line in lines)


@pytest.mark.parametrize(
    "limits",
    [{"voltage_limits": x} for x in [(1.1, 0.9), (207, 253), (0.9,), 0.9, (np.nan, 1.1)]]
    + [{"loading_limit": 0}, {"neutral_limit": np.nan}, {"unbalance_limit": "2%"}],
)
def test_a_limit_that_makes_no_sense_is_refused(limits):
    with pytest.raises(fw.InputError, match=next(iter(limits))):
        fw.powerflow("four-bus", **limits)


def test_a_power_flow_shows_its_violations_in_a_notebook():
    shown = fw.powerflow("four-bus")._repr_html_()
    assert "undervoltage" in shown and "SM3, bus 3, phase b" in shown and "probability" not in shown
