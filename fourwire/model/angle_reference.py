"""The phase-angle reference of Ahmed et al. 2022, eq. 9, in two forms that are regular.

As printed, Σ cos θ = B cos θ₀ and Σ sin θ = B sin θ₀ force every angle to θ₀, and their gradients
are dependent. `mean` keeps the one regular combination; `band` keeps both within a tolerance.
"""

import cmath
from typing import Any

import pyomo.environ as pyo

from fourwire.model.phasor import Expression, Phasor
from fourwire.model.record import Record

Members = list[tuple[Phasor, complex]]  # voltages, each with the unit phasor at its θ₀


def add_angle_reference(model: pyo.ConcreteModel) -> None:
    record: Record = model.fourwire
    options = record.problem.options
    if options.angle_reference == "none" or not record.problem.has_free_source:
        return
    rows: dict[tuple[str, ...], Any] = {}
    for key, members in _groups(record).items():
        if options.angle_reference == "mean":
            rows[key] = _mean_sine(members) == 0
        else:
            for name, part in (("cos", "re"), ("sin", "im")):
                error = _mean_error(members, part)
                rows[*key, name] = (-options.band_tolerance, error, options.band_tolerance)
    by_index = {key if len(key) > 1 else key[0]: row for key, row in rows.items()}
    model.angle_reference = pyo.Constraint(
        list(by_index), rule=by_index, doc="on average, phases b and c keep their no-load angles"
    )


def _mean_sine(members: Members) -> Expression:
    """Σ sin(θ − θ₀) / B"""
    sines = [(unit.conjugate() * v).im / v.magnitude() for v, unit in members]
    return sum(sines) / len(members)


def _mean_error(members: Members, part: str) -> Expression:
    """Σ (cos θ − cos θ₀) / B for the real part, and the same of sines for the imaginary."""
    wanted = sum(unit.real if part == "re" else unit.imag for _, unit in members)
    return (sum(v.part(part) / v.magnitude() for v, _ in members) - wanted) / len(members)


def _groups(record: Record) -> dict[tuple[str, ...], Members]:
    """By phase; and first by source, where the network has several islands."""
    network = record.problem.network
    island_source = {network.islands.find(s.bus): s.name for s in network.reference_sources}
    groups: dict[tuple[str, ...], Members] = {}
    for phase in "bc":
        for position, angle in zip(*record.problem.reference_nodes(phase), strict=True):
            source = island_source[network.islands.find(network.layout.nodes[position].bus)]
            key = (source, phase) if len(island_source) > 1 else (phase,)
            groups.setdefault(key, []).append((record.state[position], cmath.rect(1, angle)))
    return groups
