"""Estimate the Keele campus grid from one day of its measured telemetry, and test the estimate.

    python examples/keele.py KEELE [DAY] --out keele-out

KEELE holds `network/` and `telemetry/`. DAY is a folder with a file for each meter, or its name
under `telemetry/`; by default, the last one there. See docs/medium-voltage.md.

The data are by Deakin, Vanin, Fan and Van Hertem, IJEPES 162 (2024) 110302, CC BY 4.0.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

import fourwire as fw
from fourwire.data_io.output.writing import OutputFolder

INFEED = "ss13_1"
INTAKE = {INFEED, "ss13_2"}  # the two busbars whose phase labels count as right
IN_KILOWATTS = {"solar", "wt", "storage", INFEED}  # the other meters report watts
USUAL_LOADING_PERCENT = 10  # of a station's rating, where the data set gives none
DIAGNOSED = 48  # snapshots of the morning
# The 11 kV voltages are about 1% unbalanced, which only a free source can follow.
OPTIONS = {"source": "free", "balance_sigma_kw": 10.0}


def read_grid(keele):
    """The circuit has its 11 kV loads and plants in earthed stars, but the grid has three wires."""
    network = fw.read_network(keele / "network" / "master_dsse.dss")

    def in_delta(load):
        following = {"a": "b", "b": "c", "c": "a"}
        legs = tuple(leg._replace(returns=following[leg.phase]) for leg in load.legs)
        return replace(load, legs=legs) if network.nominal_volt[load.bus] > 1000 else load

    return replace(network, loads=tuple(map(in_delta, network.loads)))


def list_meters(network, day):
    """A meter is named after its load or plant, or else its bus. Plants and infeed count export."""
    rows = [(x.name, x.bus, x.name, 1 if x.kind == "load" else -1, "") for x in network.loads]
    rows += [(INFEED, INFEED, "wpd11kv", -1, "")]
    # These two are on switches that are not modelled, so only their voltages count.
    rows += [(bus, bus, "", 1, "v") for bus in ("ss13_2", "ss30")]
    meters = pd.DataFrame(rows, columns=["meter", "bus", "element", "sign", "kinds"])
    meters["power_unit"] = ["kW" if name in IN_KILOWATTS else "W" for name in meters["meter"]]
    return meters[meters["meter"].isin([file.stem.lower() for file in day.iterdir()])]


def list_customers(network, keele):
    """Rough figures for each load and plant, to stand in wherever it has no reading."""
    loading = pd.read_csv(keele / "network" / "xfmr_loading.csv", index_col=0)["loading_%"].dropna()
    rows = []
    for load in network.loads:
        rated_kw = abs(sum(leg.power.real for leg in load.legs)) / 1e3
        if load.kind == "load":
            mean_kw = rated_kw * loading.get(load.name, USUAL_LOADING_PERCENT) / 100
            rows.append((load.name, "constant", mean_kw * 8760, 0.1 * rated_kw))
        else:
            rows.append((load.name, "constant", 0, rated_kw))
    return pd.DataFrame(rows, columns=["load", "type", "annual_kwh", "floor_kw"])


def baseline_errors(readings, is_morning):
    """Percent errors of a predictor with no grid model, by time, meter and phase.

    Each channel is its morning mean, times the median of the other stations' present levels.
    """
    table = readings.table
    real = table[(table["kind"] == "v") & (table["value"] > 0)]
    volts = real.pivot_table("value", "time", ["meter", "phase"], observed=True)
    in_morning = volts.index.isin(table.loc[is_morning, "time"])
    levels = (volts / volts[in_morning].mean())[~in_morning]
    stations = levels.T.groupby("meter", observed=True).mean().T
    others = {meter: stations.drop(columns=meter).median(axis=1) for meter in stations}
    errors = {key: 100 * (others[key[0]] / level - 1) for key, level in levels.items()}
    return pd.concat(errors, names=["meter", "phase", "time"]).dropna()


def compare(validation, baseline, snapshots):
    """Both predictors on the readings that both predict, and the fit of the afternoon."""
    ours = validation.errors.set_index(["meter", "phase", "time"])["error_percent"].dropna()
    ours, baseline = ours.align(baseline, join="inner")
    afternoon = snapshots[snapshots["time"].dt.hour >= 12].dropna(subset="objective")
    return {
        "rms_percent": (ours**2).mean() ** 0.5,
        "baseline_rms_percent": (baseline**2).mean() ** 0.5,
        "baseline_within_percent": 100 * (baseline.abs() <= 1).mean(),
        "objective_over_dof": afternoon["objective"].sum() / afternoon["dof"].sum(),
    }


def run(keele, day, out, *, fit, every, solver, method, jobs):
    network = read_grid(keele)
    folder = OutputFolder(out, inputs=[network, *day.iterdir()])
    meters = list_meters(network, day)
    telemetry = fw.read_meter_folder(day, meters, network=network, line_to_line=True)

    screening = fw.screen_readings(network, telemetry, two_way={"storage"} & set(meters["meter"]))
    folder.write("screening", screening.findings)
    faults = screening.findings.query("fault != 'gaps'")
    print(faults[["meter", "fault", "channels", "detail", "action"]].to_string(index=False))

    # The currents have served the screening. Many are too coarse to estimate from.
    table = screening.readings.table
    is_used = (table["kind"] != "i") & table["time"].isin(table["time"].unique()[:: max(every, 1)])
    customers = list_customers(network, keele)
    real = screening.readings.take(is_used)
    readings = fw.pseudo_measurements(network, real, customers=customers).readings

    is_morning = readings.table["time"].dt.hour < 12
    volts = real.table.query("kind == 'v'").dropna(subset="value")
    if late := set(volts["meter"]) - set(volts.loc[volts["time"].dt.hour < 12, "meter"]):
        print("\nno voltage in the morning, so nothing is fitted for:", ", ".join(sorted(late)))
    if "phases" in fit:
        reference = INTAKE & set(meters["meter"])
        phases = fw.match_phases(network, readings.take(is_morning), reference=reference, **OPTIONS)
        readings = phases.relabel(readings)
        folder.write("phases", phases.table)
        relabelled = phases.table.query("order != 'abc'")
        print("\nrelabelled:", ", ".join(relabelled["meter"] + " " + relabelled["order"]))
    baseline = baseline_errors(readings, is_morning)
    if "taps" in fit:
        taps = fw.estimate_taps(network, readings.take(is_morning), **OPTIONS)
        network = taps.network
        folder.write("taps", taps.table)
        print(f"\n{taps.table.round(4).to_string(index=False)}")
    if "phases" in fit and "taps" in fit:
        # What labels and taps leave: each voltmeter's own error, and the real noise.
        morning, causes = readings.take(is_morning), ["meter_voltage", "noise"]
        found = fw.diagnose(network, morning, causes=causes, snapshots=DIAGNOSED, **OPTIONS)
        readings = found.correct(readings)
        folder.write("findings", found.findings)
        shown = found.findings[["cause", "meter", "element", "phase", "size", "sigma", "unit"]]
        print(f"\n{shown.round(3).to_string(index=False)}")

    options = {**OPTIONS, "solver": solver, "jobs": jobs}
    result = fw.estimate(network, readings, tables="voltages,loads", uncertainty=False, **options)
    for name, frame in result.tables.items():
        folder.write(name, frame)
    print(f"\n{result}")
    for cause, count in result.snapshots.query("message != ''")["message"].value_counts().items():
        print(f"  {count} without an estimate: {cause}")

    validation = fw.validate(network, readings.take(~is_morning), method=method, **options)
    folder.write("errors", validation.errors)
    folder.write("by_station", validation.by_station)
    summary = validation.summary | compare(validation, baseline, result.snapshots)
    folder.write_json("summary", summary)
    print(f"\n{validation.by_station.round(2).to_string(index=False)}")
    print(
        "\nHeld out in the afternoon: {within_percent:.2f}% of {count:,} voltages within ±1%, "
        "99th percentile {p99_percent:.2f}%, {unpredicted} unpredicted\n"
        "RMS error {rms_percent:.3f}%; the baseline, with no grid model, has "
        "{baseline_rms_percent:.3f}% and {baseline_within_percent:.2f}% within ±1%\n"
        "objective over degrees of freedom: {objective_over_dof:.2f}".format(**summary)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("keele", type=Path, help="the data folder")
    parser.add_argument("day", type=Path, nargs="?", help="a folder of one day's telemetry")
    parser.add_argument("--out", type=Path, default=Path("keele-out"))
    parser.add_argument("--fit", default="phases,taps", help="on the morning: both, one, or none")
    parser.add_argument("--every", type=int, default=1, help="estimate every Nth snapshot only")
    parser.add_argument("--solver", default="ipopt")
    parser.add_argument("--method", default="linear", choices=["linear", "exact"])
    parser.add_argument("--jobs", type=int, default=1)
    options = vars(parser.parse_args())
    keele, day = options.pop("keele"), options.pop("day")
    keele = keele / "keele" if (keele / "keele").is_dir() else keele
    try:
        if day is None or not day.is_dir():
            days = [path for path in (keele / "telemetry").iterdir() if path.is_dir()]
            day = keele / "telemetry" / (day or max(days, default=keele).name)
        run(keele, day, **options)
    except (fw.FourwireError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
