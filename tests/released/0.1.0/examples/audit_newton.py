"""Audit a Newton code: here, ten lines that iterate on the exported Hachtel matrix.

Put your own program's voltages in `state`, or compare its H and C with the exported ones.
"""

import numpy as np
import pandas as pd

import fourwire as fw

network, readings = fw.read_network("four-bus"), fw.read_readings("four-bus:synthetic")
state = fw.powerflow(network).voltages.set_index(["bus", "phase"])[["v_volt", "angle_deg"]]


def show(check):
    audit = check.audit
    print(audit)
    print(f"objective {audit.objective:.5f}, against {audit.objective_optimum:.5f} at the optimum")
    print(
        audit.readings[["reading", "residual_sigma", "residual_optimum_sigma"]].head(3), end="\n\n"
    )


check = fw.crosscheck(network, readings, state=state.reset_index())
show(check)  # the power flow obeys the network, but is not the best fit to noisy readings

for _ in range(4):
    m = check.matrices()  # at the audited state, in volts and radians
    given = np.concatenate([m.z - m.h, np.zeros(len(m.x)), -m.c])  # Cano et al. 2021, eq. 1
    step = pd.Series(np.linalg.solve(m.KKT.toarray(), given), m.kkt_labels)
    for bus, phase in state.index[state["v_volt"] > 1e-6]:
        state.loc[(bus, phase), "v_volt"] += step[f"v:{bus}:{phase}"]
        state.loc[(bus, phase), "angle_deg"] += np.degrees(step[f"angle:{bus}:{phase}"])
    check = fw.crosscheck(network, readings, state=state.reset_index())
show(check)
