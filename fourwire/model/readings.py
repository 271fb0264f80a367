"""The measurement function h(x), and the readings z as mutable parameters, in V, A, W and var."""

import numpy as np
import pyomo.environ as pyo

from fourwire.grid.probes import SMOOTHING_SIGMAS, Probe
from fourwire.model.phasor import Expression, active_power, reactive_power
from fourwire.model.record import Record


def add_readings(model: pyo.ConcreteModel) -> None:
    """Reading i is row i of `model.fourwire.problem.channels.table`."""
    record: Record = model.fourwire
    channels, probes = record.problem.channels, record.problem.probes.probes
    is_read = np.isfinite(channels.values)
    record.loaded = (
        np.where(is_read, channels.values, 0.0),
        np.where(np.isfinite(channels.sigmas), channels.sigmas, 1.0),
    )
    values, sigmas, weights = (dict(enumerate(x.tolist())) for x in (*record.loaded, 1.0 * is_read))

    model.readings = pyo.Set(initialize=range(len(probes)))
    model.z = pyo.Param(model.readings, initialize=values, mutable=True, doc="value read")
    model.sigma = pyo.Param(model.readings, initialize=sigmas, mutable=True, doc="its noise")
    model.weight = pyo.Param(model.readings, initialize=weights, mutable=True, doc="0: not read")
    model.h = pyo.Expression(
        model.readings,
        initialize={
            i: measured(record, probe, SMOOTHING_SIGMAS * model.sigma[i])
            for i, probe in enumerate(probes)
        },
        doc="what a perfect meter would read",
    )
    model.residual = pyo.Expression(
        model.readings,
        initialize={i: (model.z[i] - model.h[i]) / model.sigma[i] for i in model.readings},
        doc="in standard deviations",
    )


def measured(record: Record, probe: Probe, smoothing: Expression = 0.0) -> Expression:
    """A magnitude, or a sum of products of two phasors (Cano et al. 2021, eq. 2 to 7)."""
    if probe.kind in "vi":
        voltage_form, current_form = probe.terms[0]
        phasor, base = record.phasor(voltage_form or current_form)
        return base * phasor.magnitude(smoothing / base)
    power = active_power if probe.kind == "p" else reactive_power
    products = []
    for voltage_form, current_form in probe.terms:
        (voltage, volt), (current, amp) = record.phasor(voltage_form), record.phasor(current_form)
        products.append(volt * amp * power(voltage, current))
    return sum(products)
