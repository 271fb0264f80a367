"""What the order in which smart meters are read does to the errors on a stream.

    python benchmarks/reading_order.py [SEEDS] [ESTIMATES]

For each seed, every order gets the same generated loads on lv-76, scaled as in Ahmed et al. 2022.
It prints the mean error from phase to neutral, and its change from that of `random`.
"""

import sys
import warnings

import pandas as pd

import fourwire as fw
from fourwire.simulation.plc import ORDERS
from fourwire.studies.ahmed_2022.delays import Setting, run_method

NOON = "2026-01-01T12:00"
SOLVERS = {"deweight": "newton", "filter": "ipopt"}


def main(seeds: int = 3, estimates: int = 400) -> None:
    warnings.simplefilter("ignore", fw.FourwireWarning)
    network, errors = fw.read_network("lv-76"), {}
    for method, solver in SOLVERS.items():
        for order in ORDERS:
            for seed in range(seeds):
                options = {"solver": solver}
                setting = Setting(network, estimates, seed, "generated", options, order, NOON)
                run = run_method(setting, ("scaled", method))
                errors[method, order, seed] = 100 * run["errors"]["phase_to_neutral_pu"]["mean"]
        percent = pd.Series(errors)[method].unstack().loc[list(ORDERS)]
        changes = 100 * (percent / percent.loc["random"] - 1)
        table = {
            "error, % of nominal": percent.mean(axis=1),
            "change, %": changes.mean(axis=1),
            "its standard error": changes.sem(axis=1),
        }
        print(method, pd.DataFrame(table).round(3), sep="\n", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
