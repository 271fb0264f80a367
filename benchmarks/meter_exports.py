"""Whether the sigmas of an export allow for a register's last digit and for an instant.

    python benchmarks/meter_exports.py [SEED]

A day of generated one-minute loads on lv-76 is exported every 15 minutes: registers cut off at a
last digit, and the voltage of that minute. The truth is each customer's mean over the 15 minutes.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import fourwire as fw

MINUTES = 15
CODES = {"p": "16.8.0 (kWh)", "q": "3.8.0 (kvarh)"}


def main(seed: int = 0) -> None:
    warnings.simplefilter("ignore", fw.FourwireWarning)
    network, rng = fw.read_network("lv-76"), np.random.default_rng(seed)
    loads = [load.name for load in network.loads]
    run = fw.simulate(network, profiles="generated", snapshots=1440, noise=False, seed=seed)
    table = run.readings.table.query("meter in @loads")
    minutes = table.pivot(index="time", columns=["kind", "meter"], values="value")
    ends = minutes.index[MINUTES - 1 :: MINUTES]
    means = minutes.rolling(MINUTES).mean().loc[ends[1:]].stack(future_stack=True)
    volts = minutes["v"].loc[ends] + rng.normal(0, 0.35, (len(ends), len(loads)))
    print("digit, kWh  read as       poor fits  v error, V  v error/sigma  p error/sigma")
    for digit in (0.001, 0.1):
        counts = np.floor((minutes[["p", "q"]].cumsum().loc[ends] / 60 + 100) / digit) * digit
        parts = {CODES[kind]: counts[kind] for kind in CODES} | {"32.7.0": volts.round(1)}
        powers = counts.diff()[1:] * 60 / MINUTES
        plain = {"kW": powers["p"], "kvar": powers["q"], "V": volts.round(1)[1:]}
        for name, columns in (("an export", parts), ("differences", plain)):
            export = pd.concat(columns, axis=1).stack(future_stack=True).reset_index()
            result = fw.estimate(network, export, solver="newton", source="balanced")
            found = result.loads.set_index(["time", "load"]).rename_axis(["time", "meter"])
            v, p = found["v_volt"] - means["v"], found["p_kw"] - means["p"]
            errors = pd.concat([v, v / found["v_sigma_volt"], p / found["p_sigma_kw"]], axis=1)
            rms = "".join(f"{x:13.2f}" for x in np.sqrt((errors**2).mean()))
            poor = f"{(result.snapshots['fit'] == 'poor').sum()} of {len(result.snapshots)}"
            print(f"{digit:<11} {name:<13} {poor:>9}{rms}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
