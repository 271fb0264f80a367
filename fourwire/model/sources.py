"""What is assumed of the sources: `free` phasors, or a `balanced` set behind an impedance."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from fourwire.grid.elements import Node
from fourwire.model.phasor import Phasor, dot, equations, total
from fourwire.model.record import Record


def add_sources(model: pyo.ConcreteModel) -> None:
    record: Record = model.fourwire
    problem = record.problem
    network = problem.network
    emf = dict(zip(model.feeds, record.emf, strict=True))
    terminal: dict[tuple[str, ...], Phasor] = {}
    balance: dict[tuple[str, ...], Phasor] = {}
    zero_sequence: dict[tuple[str, ...], Phasor] = {}
    angle = {}

    for source in network.sources:
        own = [emf[source.name, phase] for phase in source.phases]
        first = network.layout.first_current[source.name]
        currents = record.state[first : first + len(own)]
        to_per_unit = record.base_va / network.nominal_volt[source.bus] ** 2
        impedance = source.impedance * (0 if problem.has_free_source else to_per_unit)
        returns = record.voltage(Node(source.bus, source.returns))
        for k, phase in enumerate(source.phases):
            across = record.voltage(Node(source.bus, phase)) - returns
            terminal[source.name, phase] = across + dot(impedance[k].tolist(), currents) - own[k]

        pattern = source.pattern.tolist()
        free = [(model.emf_re[source.name, p], model.emf_im[source.name, p]) for p in source.phases]
        if not problem.has_free_source:
            for k, phase in enumerate(source.phases[1:], 1):
                balance[source.name, phase] = own[k] - pattern[k] / pattern[0] * own[0]
            free = free[:1]
        elif source in problem.pinned_sources:
            zero_sequence[source.name,] = total(own)
            free = free[:2]
        independent = [variable for pair in free for variable in pair]
        if source in network.reference_sources:
            angle[source.name] = (pattern[0].conjugate() * own[0]).im == 0
            del independent[int(abs(pattern[0].real) >= abs(pattern[0].imag))]
        record.independent += independent
        if problem.has_free_source and source.nominal_volt and source not in problem.pinned_sources:
            for phase in source.phases[source in network.reference_sources :]:
                record.turning.append(_turning_with(model, (source.name, phase)))

    model.source_law = equations(terminal, "terminal voltage = emf − Z i; Z is 0 if it is free")
    model.source_balance = equations(balance, "equal magnitudes, 120° apart")
    model.source_zero_sequence = equations(zero_sequence, "pinned, since no reading can see it")
    model.source_angle = pyo.Constraint(list(angle), rule=angle, doc="the origin of all angles")
    record.laws += [
        model.source_law,
        model.source_balance,
        model.source_zero_sequence,
        model.source_angle,
    ]


def _turning_with(model: pyo.ConcreteModel, feed: tuple[str, str]) -> list[tuple[Any, Any]]:
    """A source phase, and the currents of the load legs whose voltage comes from it alone."""
    network = model.fourwire.problem.network
    layout = network.layout
    alone = network.nominal_emf * [key == feed for key in model.feeds]
    state = model.fourwire.problem.circuit.solve(alone, np.zeros(len(layout.legs), complex))
    shares = (layout.leg_voltages @ state) / (layout.leg_voltages @ network.no_load)
    legs = [leg for leg, share in zip(model.legs, shares, strict=True) if abs(share - 1) < 0.1]
    currents = [(model.i_load_re[leg], model.i_load_im[leg]) for leg in legs]
    return [(model.emf_re[feed], model.emf_im[feed]), *currents]
