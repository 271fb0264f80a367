"""The violations' probabilities, and what a report costs, on generated grids.

    python -m benchmarks.report probabilities|cost|year|picture [SIZE]

It prints the figures of docs/measurements.md; `picture` draws docs/images/report.png.
"""

import io
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fourwire as fw
from benchmarks.measure import command_usage, cpu_seconds
from fourwire.grid.limits import PLACE

KEY = ["time", "limit", *PLACE]
BINS = [0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1]


def probabilities(_, snapshots=1500):
    """How often a stated violation is true, with each limit in the thick of the true values."""
    network = fw.random_grid(0, buses=20, customers=18)
    day = {"profiles": "generated", "snapshots": snapshots, "step_s": 900, "load_scale": 3}
    options = {"solver": "newton", "source": "balanced", "tables": "violations"}
    options |= {"voltage_limits": (0.995, 1.003), "loading_limit": 5}
    options |= {"neutral_limit": 1, "unbalance_limit": 0.2}
    noisy, exact = (fw.simulate(network, noise=x, **day).readings for x in (True, False))
    true = fw.estimate(network, exact, uncertainty=False, **options).violations
    stated = fw.estimate(network, noisy, **options).violations
    for table in (true, stated):
        table.loc[table["limit"] == "overload", "bus"] = ""  # either end may be the worse
    stated["true"] = stated.set_index(KEY).index.isin(true.set_index(KEY).index)
    figures = {
        "rows": ("true", "size"),
        "stated": ("probability", "mean"),
        "true": ("true", "mean"),
    }
    bins = pd.cut(stated["probability"], BINS)
    for keys in (["limit", bins], bins):
        print(stated.groupby(keys, observed=True).agg(**figures).round(3))
    is_past = (
        np.where(stated["limit"] == "undervoltage", -1, 1) * (stated["value"] - stated["threshold"])
        > 0
    )
    print(f"of {len(true):,} true violations, the rows hold {stated['true'].sum():,}", end="; ")
    print(f"values past the limit alone hold {stated['true'][is_past].sum():,}")


def cost(scratch, buses=3000):
    """Of one snapshot, in CPU seconds."""
    fw.write_network(
        fw.random_grid(0, buses=buses, customers=buses // 20), grid := scratch / "grid"
    )
    readings = fw.simulate(grid).readings
    for solver in ("ipopt", "newton"):
        made = []
        estimate = cpu_seconds(
            lambda x=solver, made=made: made.append(fw.estimate(grid, readings, solver=x))
        )
        report = cpu_seconds(lambda made=made: made[0].report(scratch))
        print(f"{solver}: estimate {estimate:.2f} s, report {report / estimate:.2f} times that")
    print(f"page of {(scratch / 'report.html').stat().st_size / 1e6:.1f} MB")


def year(scratch, snapshots=35_040):
    """Quarter-hours on a small grid, and a tenth as many."""
    fw.write_network(fw.random_grid(0, buses=10, customers=6), grid := scratch / "grid")
    for count in (snapshots // 10, snapshots):
        readings = fw.simulate(grid, profiles="generated", snapshots=count, step_s=900).readings
        options = {"solver": "newton", "source": "balanced"}
        estimate = cpu_seconds(
            lambda x=readings, y=options: fw.estimate_to_folder(grid, x, scratch / "out", **y)
        )
        used = command_usage("report", scratch / "out")
        size = (scratch / "out" / "report.html").stat().st_size / 1e6
        print(
            f"{count:,} snapshots: estimate {estimate:.0f} s; report {used.cpu_s:.1f} s, "
            f"{used.peak_mb:.0f} MB of memory, page of {size:.1f} MB"
        )


def picture(scratch):
    """A heavy day on lv-76, with one meter that reads 6 V high. It needs Chromium."""
    from PIL import Image
    from playwright.sync_api import sync_playwright

    day = {"profiles": "generated", "snapshots": 96, "step_s": 900}
    table = fw.simulate("lv-76", load_scale={"a": 5.5, "b": 7.5, "c": 3}, **day).readings.table
    table.loc[(table["meter"] == "SM17") & (table["kind"] == "v"), "value"] += 6
    page = fw.estimate("lv-76", table, solver="newton", source="balanced").report(scratch)
    quiet = [f"--disable-{x}" for x in ("gpu", "quic", "background-networking", "component-update")]
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        tab = browser.new_page(viewport={"width": 1280, "height": 950}, offline=True)
        tab.goto(page.as_uri(), timeout=0)
        shot = Image.open(io.BytesIO(tab.screenshot(timeout=0))).convert("RGB")
    few_colours = shot.quantize(255, Image.Quantize.FASTOCTREE)
    few_colours.save(Path(__file__).parents[1] / "docs" / "images" / "report.png", optimize=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fw.FourwireWarning)
    with tempfile.TemporaryDirectory() as folder:
        section = {x.__name__: x for x in (probabilities, cost, year, picture)}[sys.argv[1]]
        section(Path(folder), *map(int, sys.argv[2:]))
