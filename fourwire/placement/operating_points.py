"""The true states at which a plan is judged."""

from typing import Any

import numpy as np

from fourwire.arrays import Complexes
from fourwire.errors import InputError
from fourwire.grid.circuit import Circuit
from fourwire.grid.network import Network
from fourwire.simulation.powerflow import PowerFlow
from fourwire.simulation.scenarios import choose_profiles, make_scenario

MOST_INSTANTS = 2000  # of a long profile that are ranked


def operating_points(network: Network, profiles: Any, count: int, seed: int) -> Complexes:
    """A state for each row: the power flow, or instants that span the profiles' total load."""
    profiles = "rated" if profiles is None else choose_profiles(profiles)
    scenario = make_scenario(network, seed=seed, profiles=profiles)
    seconds = scenario.seconds
    if len(seconds) > MOST_INSTANTS:  # at random, since a stride could keep to one time of day
        seconds = np.sort(np.random.default_rng(seed).choice(seconds, MOST_INSTANTS, replace=False))
    powers = scenario.leg_powers(seconds)
    count = min(count, len(seconds))
    middles = ((np.arange(count) + 0.5) * len(seconds) / count).astype(int)
    picked = np.argsort(powers.real.sum(axis=1), kind="stable")[middles]
    return PowerFlow(network).states(powers[picked], scenario.emf(seconds[picked]))


def checked_states(network: Network, states: Any) -> Complexes:
    rows = np.atleast_2d(states)
    is_valid = rows.dtype.kind in "fc" and rows.ndim == 2 and rows.shape[1] == network.layout.size
    if not (is_valid and len(rows) and np.isfinite(rows).all()):
        raise InputError(
            f"states must be rows of {network.layout.size} phasors, like a simulation's `states`"
        )
    return rows.astype(complex)


def states_of_part(whole: Network, part: Network, states: Complexes) -> Complexes:
    """The same states on the part of a network that lies below a root."""
    if part is whole:
        return states
    outer, inner = whole.layout, part.layout
    mapped = np.zeros((inner.size, len(states)), complex)
    mapped[inner.voltages] = states.T[[outer.node_index[node] for node in inner.nodes]]
    for load in part.loads:
        first, size = inner.first_current[load.name], len(load.legs)
        mapped[first : first + size] = states.T[outer.first_current[load.name] :][:size]
    emf = inner.feed_voltages @ mapped
    return Circuit(part, ideal_sources=True).solve(emf, mapped[inner.load_currents]).T


def in_free_frame(network: Network, states: Complexes) -> Complexes:
    """Each island turned until its source's first terminal has the angle that a free source keeps.

    It differs below a root or behind a source impedance. No reading changes.
    """
    layout = network.layout
    buses = [node.bus for node in layout.nodes]
    buses += [branch.buses[0] for branch, _ in layout.terminals]
    buses += [load.bus for load, _ in layout.legs] + [source.bus for source, _ in layout.feeds]
    islands = {bus.name: network.islands.find(bus.name) for bus in network.buses}
    island = np.array([islands[bus] for bus in buses], object)
    turned = states.copy()
    for source in network.reference_sources:
        terminal = (
            states @ layout.matrix([layout.across(source.bus, source.phases[0], source.returns)]).T
        )
        turned[:, island == islands[source.bus]] *= np.exp(-1j * np.angle(terminal / source.emf[0]))
    return turned
