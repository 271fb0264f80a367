"""Readings that nothing explains, that leave something open, or that are switched off."""

import numpy as np
import pandas as pd
import pytest
from support.small_grids import source_table
from support.street import START, exact_readings, house, quick, span, write, write_street

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")


def test_a_voltage_on_a_dead_bus(tmp_path, exact):
    opened = fw.read_network(write_street(tmp_path, "open line.l4 1"))
    # Without the head's and most voltages, nothing else contradicts the open line.
    few = exact[(exact["meter"] != "head") & ((exact["kind"] != "v") | (exact["bus"] == "b4"))]
    few = pd.concat([few, exact.head(1)], ignore_index=True)
    result = quick(opened, few)
    assert result.snapshots["fit"][0] == result.fit == "poor"
    assert "no supply (bus b4" in result.warnings[0] and "probably closed" in result.warnings[0]
    assert not quick(opened, few.assign(value=few["value"] * (few["bus"] != "b4"))).warnings


def test_readings_beyond_the_root_are_not_on_a_dead_bus(street, exact):
    assert not any("no supply" in x for x in quick(street, exact, root="b2").warnings)


@pytest.mark.parametrize("criterion", ["wls", "robust"])
def test_a_power_where_there_is_no_load(tmp_path, exact, criterion):
    network = fw.read_network(write_street(tmp_path, "edit load.h2b enabled=no"))
    readings = exact.assign(element=exact["element"].mask(exact["meter"] == "h2b", ""))
    result = quick(network, readings, criterion=criterion)
    assert result.fit == "poor" and "no load (bus b2; such as 1 kW" in result.warnings[0]


def test_a_q_that_is_all_but_undetermined(tmp_path):
    lines = [x for k in range(1, 13) for x in (span(k, 0.008), house(f"h{k}", k, k % 3 + 1, 1.5))]
    master = write(tmp_path / "row.dss", [*START, *lines])
    readings = exact_readings(master)
    lacks_q = (readings["kind"] == "q") & (readings["meter"] != "head")
    result = quick(master, readings[~lacks_q], tables="loads")
    sigma = result.loads["q_sigma_kvar"][0]
    assert f"undetermined: Q of h1 on phase b (sigma {sigma:.3g} kvar)" in result.warnings[0]
    assert quick(master, readings[~lacks_q], uncertainty=False).warnings == result.warnings
    # The head's meter gives a single missing Q.
    assert not quick(master, readings[~lacks_q | (readings["meter"] != "h1")]).warnings


def town_and_park(town_kw, guess_kw):
    """Two ammeters on a 20 kV line, and only vague guesses of the powers."""
    cable = {"r_ohm": 0.6, "x_ohm": 0.3, "conductors": "abc"}
    loads = [("town", "1", town_kw), ("park", "2", -3000)]
    network = fw.read_network(
        {
            "source": source_table("0", 20, 1.02).assign(model="balanced"),
            "lines": pd.DataFrame(
                [
                    {"line": f"l{k}", "from_bus": f"{k}", "to_bus": f"{k + 1}", **cable}
                    for k in (0, 1)
                ]
            ),
            "loads": pd.DataFrame(
                [(name, bus, p, kw / 3, 100) for name, bus, kw in loads for p in "abc"],
                columns=["load", "bus", "phase", "p_kw", "q_kvar"],
            ),
        }
    )
    rows = [("v", bus, "", 40, "V") for bus in "012"] + [("i", b, f"l{b}", 0.5, "A") for b in "01"]
    rows += [
        (*x, bus, "", *y) for bus in "12" for x, y in (("p", (1700, "kW")), ("q", (60, "kvar")))
    ]
    plan = pd.DataFrame(
        [(*row, phase) for row in rows for phase in "abc"],
        columns=["kind", "bus", "element", "sigma", "unit", "phase"],
    )
    table = fw.simulate(network, plan, noise=False).readings.table.copy()
    is_p = table["kind"] == "p"
    table.loc[is_p, "value"] = np.where(table.loc[is_p, "bus"] == "1", guess_kw / 3, 0.0)
    return network, table


@pytest.mark.parametrize(
    "options", [{"solver": "ipopt"}, {"presolve": False}, {"criterion": "robust"}], ids=str
)
def test_the_other_direction_of_an_ammeters_flow_is_tried(options):
    result = quick(*town_and_park(1000, 1000), tables="loads", **options)
    assert result.snapshots["objective"][0] < 1.05  # that of the true state, all from one guess
    totals = result.loads.groupby("load")["p_kw"].sum()
    assert totals.to_dict() == pytest.approx({"town": 1000, "park": -3000}, abs=30)


def test_two_directions_that_fit_alike_are_said():
    [warning] = quick(*town_and_park(2700, 3000)).warnings
    assert "two states fit the readings alike" in warning and "through l0 at bus 0" in warning


@pytest.mark.parametrize("sigma", [1e9, 1e200, np.inf])
def test_a_huge_sigma_switches_a_reading_off(street, exact, sigma):
    off = exact.head(2).assign(value=5.0, sigma=sigma)
    options = {"solver": "ipopt" if sigma == 1e200 else "newton", "tables": "voltages"}
    result = quick(street, pd.concat([off, exact], ignore_index=True), **options)
    plain = quick(street, exact, tables="voltages")
    assert result.voltages["v_volt"].to_numpy() == pytest.approx(plain.voltages["v_volt"], abs=1e-5)
    assert result.snapshots[["dof", "skipped"]].iloc[0].tolist() == [20, 2]


def test_both_solvers_count_a_negative_current_as_it_was_read(street, exact):
    ammeter = exact.query("meter == 'h4b'").head(1).assign(kind="i", unit="A", sigma=1.0)
    readings = pd.concat([exact, ammeter.assign(value=-3.0)], ignore_index=True)
    for solver in ("ipopt", "newton"):
        result = quick(street, readings, solver=solver, tables="residuals")
        squares = (result.residuals["residual"] / result.residuals["sigma"]) ** 2
        assert result.snapshots["objective"][0] == pytest.approx(squares.sum())
        assert result.residuals["flagged"].iloc[-1]
    signed = quick(street, pd.concat([exact, ammeter.assign(value=-30.0)], ignore_index=True))
    assert "a current is a magnitude" in signed.warnings[0]


@pytest.mark.slow
def test_no_unit_warning_where_the_estimate_fits(pp):
    net = pp.networks.case14()
    pp.runpp(net, numba=False)
    network = fw.read_network(net)
    result = quick(network, fw.simulate(network).readings)
    assert result.fit == "good" and not any("unit" in warning for warning in result.warnings)
