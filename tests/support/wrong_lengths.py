"""OpenDSS's readings and voltages where the lines are not as long as recorded."""

import numpy as np
import pandas as pd
from support.opendss import Reference

import fourwire as fw
from fourwire.grid.runs import Runs

SIGMAS = {"v": 0.35, "p": 0.02, "q": 0.02}


def wrong_cases(master, percents, count, seed=0, commands=()):
    """Readings with a time for each case, and the true voltages. Each case has its own errors.

    `percents` gives a log-normal sigma for any of `line`, `run` and `type`.
    """
    network, random = fw.read_network(master), np.random.default_rng(seed)
    reference = Reference(master, commands=commands)
    dss, lines = reference.dss, [x for x in network.branches if x.kind == "line"]
    run_of = {line: k for k, run in enumerate(Runs(network, ()).all) for line in run.lines}
    keys = {
        "line": [x.name for x in lines],
        "run": [run_of.get(x, -1) for x in lines],
        "type": [str(x.cable_type) for x in lines],
    }
    names, lengths = [x.name.rpartition(".")[2] for x in lines], []
    for name in names:
        dss.Lines.Name(name)
        lengths.append(dss.Lines.Length())
    readings, truths = [], []
    for time in range(count):
        logs = np.zeros(len(lines))
        for level, percent in percents.items():
            codes = pd.factorize(np.array(keys[level]))[0]
            logs += random.normal(0, percent / 100, codes.max() + 1)[codes]
        for name, length in zip(names, lengths * np.exp(logs), strict=True):
            dss.Lines.Name(name)
            dss.Lines.Length(length)
        dss.Text.Command("set tolerance=1e-8")
        dss.Solution.Solve()
        reference.update()
        table = reference.readings()
        sigmas = table["kind"].map(SIGMAS)
        noisy = table["value"] + sigmas * random.standard_normal(len(table))
        readings.append(table.assign(time=time, sigma=sigmas, value=noisy))
        truths += [(time, *node, abs(volt)) for node, volt in reference.voltages.items()]
    truth = pd.DataFrame(truths, columns=["time", "bus", "phase", "true_volt"])
    return network, pd.concat(readings, ignore_index=True), truth


def errors_over_sigmas(result, truth):
    """The RMS, over the phases' voltages to earth."""
    table = result.voltages.query("phase != 'n'").merge(truth)
    return float(
        np.sqrt((((table["v_volt"] - table["true_volt"]) / table["v_sigma_volt"]) ** 2).mean())
    )
