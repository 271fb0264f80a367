"""The page in headless Chromium, which `.ci/run` installs."""

import re
import shutil
from dataclasses import replace

import pytest

import fourwire as fw

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")]
SCREEN = {"width": 1366, "height": 768}
QUIET = ["gpu", "quic", "background-networking", "component-update", "sync"]
MARKUP = "</script><b>x</b> &amp; %{x} $y$"
SPAN = "document.getElementById('map')._fullLayout.xaxis.range.reduce((low, high) => high - low)"
AT_BUS = """(bus) => {
    const map = document.getElementById("map"), {xaxis, yaxis} = map._fullLayout;
    const box = map.getBoundingClientRect(), k = GRID.buses.indexOf(bus);
    return [box.left + xaxis._offset + xaxis.l2p(GRID.x[k]),
            box.top + yaxis._offset + yaxis.l2p(GRID.y[k])];
}"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("needs chromium on the PATH")
    playwright.expect.set_options(timeout=60_000)
    with playwright.sync_playwright() as driver:
        arguments = [f"--disable-{name}" for name in QUIET]
        yield driver.chromium.launch(executable_path=chromium, args=arguments)


@pytest.fixture
def expect(browser):
    return pytest.importorskip("playwright.sync_api").expect


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a result's report. The test fails on any script error, or any request but the file."""
    faults, contexts = [], []

    def open_report(result, **options):
        address = fw.report.write_report(result, tmp_path).as_uri()
        contexts.append(browser.new_context(viewport=SCREEN, offline=True, **options))
        page = contexts[-1].new_page()
        page.set_default_timeout(120_000)
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda request: request.url != address and faults.append(request.url))
        page.goto(address)
        return page

    yield open_report
    for context in contexts:
        context.close()
    assert faults == []


def hover(page, bus):
    page.locator("#map").scroll_into_view_if_needed()
    x, y = page.evaluate(AT_BUS, bus)
    page.mouse.move(x + 40, y + 40)
    page.mouse.move(x, y, steps=2)
    return page.locator("#map .hovertext")


def volts(series, bus, snapshot):
    rows = series.voltages[series.voltages["time"] == series.snapshots["time"][snapshot]]
    own = rows[(rows["bus"] == bus) & (rows["phase"] == "c")]
    return f"c: {own['v_pn_volt'].item():.1f} ±"


def test_the_first_screen_names_the_trouble_and_the_controls_work(opened, expect, series):
    page = opened(series)
    cable = series.branches.nlargest(1, "loading_percent")["element"].item()
    for title, names in {
        "Lowest customer voltage": ["SM3", "2026-03-01 02:00"],
        "Highest loading": [cable],
        "Suspect meter": ["SM4"],
    }.items():
        card = page.locator(".card.bad", has_text=title)
        expect(card).to_be_in_viewport(ratio=1)
        assert all(name in card.inner_text() for name in names)

    expect(hover(page, "7")).to_contain_text(volts(series, "7", 2))
    page.locator("#slider").fill("3")
    expect(page.locator("#time")).to_have_text("2026-03-01 03:00 UTC")
    expect(hover(page, "7")).to_contain_text(volts(series, "7", 3))

    # Plotly clicks what it last hovered over, and follows the mouse with a delay.
    expect(hover(page, "4")).to_contain_text(volts(series, "4", 3))
    page.mouse.click(*page.evaluate(AT_BUS, "4"))
    expect(page.locator("#place-name")).to_have_text("Bus 4")
    expect(page.locator("#values")).to_contain_text(volts(series, "4", 3))
    assert page.locator("#curve .js-fill").count() == 3
    assert page.locator("#curve .shapelayer path").count() == 3  # both limits, and the time

    whole = page.evaluate(SPAN)
    page.locator("#map [data-title='Zoom in']").click()
    page.locator("#slider").fill("1")
    expect(page.locator("#values")).to_contain_text("no estimate")
    assert page.evaluate(SPAN) == pytest.approx(whole / 2, rel=0.05)

    page.locator(".card", has_text="Highest loading").click()
    expect(page.locator("#place-name")).to_have_text(cable)
    expect(page.locator("#time")).to_have_text("2026-03-01 02:00 UTC")
    for button in page.locator("#explorer .controls button").all():
        button.click()
        expect(button).to_have_attribute("aria-pressed", "true")
    expect(page.locator(".chart .main-svg").last).to_be_attached()


def test_names_stay_text_in_cards_labels_and_tooltips(opened, expect):
    tables = fw.network_tables(fw.read_network("four-bus"))
    for table in tables.values():
        table.replace({"3": MARKUP, "SM3": f"at {MARKUP}"}, inplace=True)
    network = replace(fw.read_network(tables), name=MARKUP)
    page = opened(fw.estimate(network, fw.simulate(network).readings, solver="newton"))
    expect(page.locator("h1")).to_have_text(f"State estimate of {MARKUP}")
    expect(page.locator(".card", has_text="Lowest")).to_contain_text(f"at {MARKUP}")
    expect(page.locator("#map .annotation")).to_contain_text(f"at {MARKUP}")
    expect(hover(page, MARKUP)).to_contain_text(f"bus {MARKUP}")
    expect(page.locator(".chart", has_text="Voltage to earth")).to_contain_text(f"bus {MARKUP}")
    page.locator("#search").fill("sm4")
    page.keyboard.press("Enter")
    expect(page.locator("#place-name")).to_have_text("Bus 4")


def test_the_text_and_tables_read_without_a_script(opened, series):
    text = opened(series, java_script_enabled=False).locator("main").inner_text()
    assert all(part in text for part in ("Needs attention", "Violations", "SM4", "highest current"))
    assert "Colour by" not in text


def test_other_pages_draw_their_maps(opened, expect):
    readings = fw.read_readings("four-bus:standard")
    for result in (
        fw.powerflow(fw.random_grid(0, buses=2000, customers=300, loops=2)),
        fw.estimate("four-bus", readings.take(range(6)), solver="newton", raise_on_failure=False),
        fw.diagnose("four-bus", readings),
    ):
        expect(hover(opened(result), "1")).to_contain_text(re.compile(r"^(bus |L)\d"))
