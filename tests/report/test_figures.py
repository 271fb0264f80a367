from dataclasses import replace

import numpy as np
import pytest

import fourwire as fw
from fourwire.cases.grids import random_grid
from fourwire.report import figures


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


def test_a_result_plots_itself_and_a_notebook_can_show_that(series):
    time = series.snapshots["time"][3]
    dots = series.plot("neutral", time=str(time)).axes[0].lines[0].get_ydata()
    assert dots == pytest.approx(series.voltages.query("phase == 'n' and time == @time")["v_volt"])
    assert series.plot("fit")._repr_png_().startswith(b"\x89PNG")
    for kind, choice in (("pie", {}), ("series", {"bus": "3"})):
        with pytest.raises(fw.InputError, match=kind):
            series.plot(kind, **choice)


def test_a_notebook_shows_the_verdict_and_the_networks_size_with_names_as_text(result):
    shown = replace(result, network=replace(result.network, name="<i>"))
    assert "0.838 pu (SM3, bus 3, phase b), limit 0.9 pu" in shown._repr_html_()
    assert "3 loads" in shown.network._repr_html_()
    assert "<i>" not in shown._repr_html_() + shown.network._repr_html_()
