"""Three houses on one cable, and what their meters would export."""

from functools import cache

import numpy as np
import pandas as pd
from support.small_grids import source_table

import fourwire as fw

# By meter: its load, phase, volts, kW and kvar.
HOUSES = {
    "M1": ("house1", "a", 227.3, 4.0, 1.0),
    "M2": ("house2", "b", 234.8, -3.0, 0.2),
    "M3": ("house3", "c", 229.2, 2.0, 0.5),
}
METERS = pd.DataFrame({"meter": list(HOUSES), "load": [house[0] for house in HOUSES.values()]})
TIMES = pd.date_range("2026-03-14 12:00", periods=3, freq="15min")


@cache
def street():
    line = {"line": ["main"], "from_bus": 1, "to_bus": 2, "r_ohm": 0.1, "x_ohm": 0.02}
    loads = pd.DataFrame(HOUSES.values(), columns=["load", "phase", "v", "p_kw", "q_kvar"])
    return fw.read_network(
        {
            "source": source_table(1).assign(model="balanced"),
            "lines": pd.DataFrame(line).assign(rn_ohm=0.1, xn_ohm=0.02),
            "loads": loads.drop(columns="v").assign(bus=2),
        }
    )


def export(header, *rows):
    """A file's text. Each row is an f-string that is filled in for each time and house."""
    lines = [header]
    for k, t in enumerate(TIMES):
        for m, (load, phase, v, p, q) in HOUSES.items():
            known = {"m": m, "load": load, "phase": phase, "v": v, "p": p, "q": q, "k": k, "t": t}
            known |= {"imp": max(p, 0), "exp": max(-p, 0), "s": np.hypot(p, q)}
            known |= {"end": t + TIMES.freq, "pd": pd}
            lines += [eval(f"f'''{row}'''", known) for row in rows]
    return "\n".join(lines) + "\n"


def read(folder, text, **options):
    path = folder / "export.csv"
    path.write_text(text, encoding="utf-8")
    return fw.read_readings(path, network=street(), **{"meters": METERS} | options)


def channel(readings, kind, load="house1", column="values"):
    """In V, A, W and var, in order of time."""
    table = readings.table.assign(number=getattr(readings, column))
    rows = table[(table["kind"] == kind) & (table["element"] == load)]
    return rows.sort_values("time")["number"].to_numpy()
