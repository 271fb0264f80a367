import numpy as np
import pandas as pd
import pytest
from support import benchmark

import fourwire as fw


def test_phase_readings_replace_the_balance_assumption_only_at_their_own_time():
    network = fw.read_network("four-bus")
    table = fw.simulate(network, noise=False).readings.table
    table = table[(table["kind"] == "v") | table["element"].isin([x.name for x in network.loads])]
    is_split = (table["element"] == "SM4") & table["kind"].isin(["p", "q"])
    totals = table[is_split].groupby("kind", as_index=False).first().assign(phase="abc")
    totals["value"] = table[is_split].groupby("kind")["value"].sum().to_numpy()
    rest = table[~is_split]
    series = pd.concat(
        [table.assign(time=1), totals.assign(time=1), rest.assign(time=2), totals.assign(time=2)]
    )
    result = fw.estimate(network, series, balance_sigma_kw=0.01, solver="newton", uncertainty=False)
    assert result.converged
    powers = result.loads.query("load == 'SM4'").groupby("time")["p_kw"]
    true = table[is_split].query("kind == 'p'")["value"].to_numpy()
    assert powers.get_group(1).to_numpy() == pytest.approx(true, abs=0.2)
    assert np.ptp(powers.get_group(2)) < 0.05 < np.ptp(true)


def test_totals_need_the_balance_assumption():
    tables = benchmark.tables()
    tables["loads"][["p_kw", "q_kvar"]] = [4.0, 1.0]
    network = fw.read_network(tables)
    powers = [("p", "kW"), ("q", "kvar")]
    rows = [(kind, bus, "abc", 0.1, unit) for bus in "234" for kind, unit in powers]
    rows += [("v", "1", phase, 0.3, "V") for phase in ("a", "b", "c", "ab", "bc")]
    plan = pd.DataFrame(rows, columns=["kind", "bus", "phase", "sigma", "unit"])
    truth = fw.simulate(network, plan, noise=False)
    with pytest.raises(fw.UnobservableError, match="balance_sigma_kw"):
        fw.estimate(network, truth.readings)
    result = fw.estimate(network, truth.readings, balance_sigma_kw=0.5)
    assert benchmark.distance(result.voltages, truth.truth) < 1e-4
    assert len(result.residuals) == len(plan)
    # A third of the total's variance, and two thirds of the stated one, as the phases sum to it.
    expected = np.sqrt(0.1**2 / 9 + 0.5**2 * 2 / 3)
    assert result.loads["p_sigma_kw"].to_numpy() == pytest.approx(expected)
