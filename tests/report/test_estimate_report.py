from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fourwire as fw
from fourwire.cases.grids import random_grid
from fourwire.report import figures
from fourwire.report.estimate_report import estimate_report
from fourwire.report.page import Page


@pytest.fixture(scope="module")
def result():
    network, readings = fw.read_network("four-bus"), fw.read_readings("four-bus:synthetic")
    return fw.estimate(network, readings, solver="newton")


@pytest.fixture(scope="module")
def series():
    """Four hours: the second has no readings, the third the heaviest load and a gross error."""
    network = random_grid(0, buses=8, customers=6)
    times = pd.date_range("2026-03-01", periods=4, freq="h", tz="UTC")
    profiles = pd.DataFrame({"time": times, "SM1": 5.0, "SM2": 5.0, "SM3": [2.0, 2.0, 20.0, 3.0]})
    readings = fw.simulate(network, fw.default_plan(network, synthetic=True), profiles=profiles)
    table = readings.readings.table
    table.loc[table.time == times[1], "value"] = np.nan
    table.loc[(table.time == times[2]) & (table.meter == "SM4") & (table.kind == "v"), "value"] += 9
    return fw.estimate(network, table, solver="newton", angle_reference="mean")


@pytest.fixture
def without_pictures(monkeypatch):
    monkeypatch.setattr(Page, "figure", lambda page, figure, caption="": page.text("[figure]"))


def test_the_profile_draws_the_estimates_with_bands_of_two_sigmas(result):
    upper = figures.voltage_profile(result).axes[0]
    b = result.voltages.query("phase == 'b'")
    volt = 400 / 3**0.5
    dots = [line for line in upper.lines if len(line.get_xdata())][1]
    assert list(dots.get_xdata()) == [0, 1, 2, 2]
    assert dots.get_ydata() == pytest.approx(b.v_pn_volt / volt)
    band = upper.patches[1].get_path().get_extents()
    assert band.y0 == pytest.approx((b.v_pn_volt - 2 * b.v_pn_sigma_volt).min() / volt)


def test_the_neutral_figure_draws_the_neutrals(result):
    dots = figures.neutral_voltage(result).axes[0].lines[0]
    assert dots.get_ydata() == pytest.approx([0, 6.53371, 14.85643, 12.98293], abs=1e-3)


def test_the_sensitivities_add_up_to_the_reported_sigmas(result):
    panels = figures.sensitivity_figure(result, bus="4", phase="b").axes
    row = result.voltages.query("bus == '4' and phase == 'b'")
    for axes, sigma in zip(panels, (row.v_sigma_volt, row.angle_sigma_deg), strict=True):
        heights = [stem[1, 1] for kind in axes.collections for stem in kind.get_segments()]
        assert len(heights) == 32
        assert np.linalg.norm(heights) == pytest.approx(sigma.item())


def test_the_map_shows_the_highest_phase_where_generation_raises_the_voltage():
    network = random_grid(0)
    exporting = [replace(x, legs=(x.legs[0]._replace(power=-3e3),)) for x in network.loads]
    for loads, label in ((network.loads, "lowest"), (exporting, "highest")):
        figure = figures.voltage_map(fw.powerflow(replace(network, loads=tuple(loads))))
        assert figure.axes[1].get_ylabel() == f"{label} phase (pu)"


def test_a_series_leaves_a_gap_where_a_snapshot_failed(series):
    lowest = figures.voltage_series(series).axes[0].lines[0].get_ydata()
    assert list(np.isnan(lowest)) == [False, True, False, False]
    with pytest.raises(fw.InputError, match="no solved snapshot"):
        figures.voltage_map(series, time=series.snapshots.time[1])


@pytest.mark.usefixtures("without_pictures")
def test_the_page_of_a_series_names_its_failure_its_worst_time_and_its_bad_reading(series):
    html = estimate_report(series)
    assert html.count("[figure]") == 7
    assert "1 of 4 snapshots have no estimate" in html
    assert html.index("Poor fit: the readings contradict the model") < html.index("[figure]")
    assert "Voltages at 2026-03-01 02:00:00+00:00" in html
    first_residual = html.split("Residuals")[1].split("<tbody>")[1].split("</tr>")[0]
    assert "<td>SM4</td><td>v</td>" in first_residual


@pytest.mark.usefixtures("without_pictures")
def test_the_page_does_without_sigmas_and_without_tables():
    network, readings = fw.read_network("four-bus"), fw.read_readings("four-bus:standard")
    bare = fw.estimate(network, readings, solver="newton", uncertainty=False, tables="voltages")
    html = estimate_report(bare)
    assert html.count("[figure]") == 3
    assert "Bands" not in html


@pytest.mark.usefixtures("without_pictures")
def test_the_page_of_an_unobservable_snapshot_says_why(result):
    readings = fw.read_readings("four-bus:standard").take(range(6))
    failed = fw.estimate(result.network, readings, solver="newton", raise_on_failure=False)
    assert "There is no estimate (unobservable)" in estimate_report(failed)
