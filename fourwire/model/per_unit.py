"""The per-unit system of the model: each bus's nominal phase voltage, and one base power."""

from typing import NamedTuple

import numpy as np

from fourwire.arrays import Complexes, Floats
from fourwire.grid.elements import Branch
from fourwire.grid.network import Network


class BranchMatrices(NamedTuple):
    """Those of `Branch`, in per unit."""

    incidence: Floats
    impedance: Complexes
    shunt: Complexes


def branch_matrices(branch: Branch, network: Network, base_va: float) -> BranchMatrices:
    """A series current's base is that of its terminal with the most volts on the conductor."""
    nominal = network.nominal_volt
    fallback = nominal[branch.buses[0]]  # earth may be named after a bus that is left out
    terminal_volt = np.array([nominal.get(node.bus, fallback) for node in branch.terminals])
    incidence = branch.incidence * terminal_volt
    series_volt = np.abs(incidence).max(axis=1, initial=1e-30)
    return BranchMatrices(
        incidence / series_volt[:, None],
        branch.impedance * (base_va / series_volt / series_volt[:, None]),
        branch.shunt * (terminal_volt / base_va * terminal_volt[:, None]),
    )


def state_bases(network: Network, base_va: float) -> Floats:
    """Volts or amperes in one per unit of each entry of a state vector."""
    layout, nominal = network.layout, network.nominal_volt
    current_volts = [
        nominal.get(branch.terminals[k].bus) or nominal[branch.buses[0]]
        for branch, k in layout.terminals
    ]
    current_volts += [nominal[load.bus] for load, _ in layout.legs]
    current_volts += [nominal[source.bus] for source, _ in layout.feeds]
    return np.concatenate([network.node_nominal_volt, base_va / np.array(current_volts)])
