"""What an unobservable snapshot leaves open, in the grid's own names."""

from dataclasses import dataclass

import numpy as np

from fourwire.analysis.kkt import Kkt
from fourwire.arrays import Complexes, Floats
from fourwire.grid.network import Network
from fourwire.grid.quantities import load_quantities
from fourwire.wording import some_names

SHOWN = 30
MOVES = 1e-4  # of the largest change along an unseen direction; less is rounding


@dataclass(frozen=True)
class Unobserved:
    customers: tuple[str, ...]  # whose power cannot be determined
    buses: tuple[str, ...]  # whose voltage cannot
    advice: str  # a reading that would help
    snapshot: int = 0  # of a joint model

    def __str__(self) -> str:
        named = [
            f"the {what}{ending * (len(names) > 1)} {some_names(names, SHOWN)}"
            for what, ending, names in (
                ("power of customer", "s", self.customers),
                ("voltage at bus", "es", self.buses),
            )
            if names
        ]
        what = ", nor ".join(named) or "every variable of the model"
        return f"the readings do not determine {what}; {self.advice}"


def diagnose(kkt: Kkt, network: Network) -> Unobserved:
    """Follow the null space of the readings and constraints to the loads and voltages it moves."""
    at, layout = kkt.linearization, network.layout
    directions = kkt.null_directions
    if directions.shape[1] > 8:  # mixtures move whatever any one of them moves
        mixture = np.random.default_rng(0).standard_normal((directions.shape[1], 8))
        directions = directions @ mixture / np.sqrt(directions.shape[1])
    # Of a joint model's snapshots, the one that is moved most.
    changes = at.to_state(directions).reshape(-1, layout.size, directions.shape[1])
    snapshot = int(np.abs(changes).max(axis=(1, 2)).argmax())
    changes, state = changes[snapshot], at.state.reshape(-1, layout.size)[snapshot]
    loads = load_quantities(network)
    p, q = ((loads[name].gradient(state) @ changes).real for name in ("p_kw", "q_kvar"))
    power = _largest(p + 1j * q) * 1e3 / network.typical_va
    voltage = _largest(changes[layout.voltages]) / network.node_nominal_volt

    largest = max(power.max(initial=0), voltage.max(), 1e-6)
    legs = np.flatnonzero(power > 10 * MOVES * largest)
    nodes = np.flatnonzero(voltage > max(100 * MOVES * voltage.max(), 1e-9))
    if len(legs):
        load, leg = layout.legs[int(np.argmax(power))]
        advice = f"a reading of p and q of {load.name} at bus {load.bus}, phase {leg.label}, "
    elif len(nodes):
        advice = _voltage_advice(network, state, changes)
    else:
        advice = "a constraint or an objective term on the added variables "
    return Unobserved(
        tuple(dict.fromkeys(layout.legs[k][0].name for k in legs)),
        tuple(dict.fromkeys(layout.nodes[k].bus for k in nodes)),
        advice + "would help",
        snapshot,
    )


def _voltage_advice(network: Network, state: Complexes, changes: Complexes) -> str:
    layout = network.layout
    turned = changes[layout.voltages] * np.exp(-1j * np.angle(state[layout.voltages]))[:, None]
    turned /= network.node_nominal_volt[:, None]
    along, across = _largest(turned.real), _largest(turned.imag)
    if along.max() < 0.1 * across.max():
        return (
            "the angles between the phases are open: a synthetic power reading, a voltage between "
            "two phases, or an angle reference "
        )
    node = layout.nodes[int(np.argmax(along))]
    return f"a voltage reading at bus {node.bus}, phase {node.phase}, "


def _largest(changes: Complexes | Floats) -> Floats:
    return np.asarray(np.abs(changes).max(axis=1, initial=0))
