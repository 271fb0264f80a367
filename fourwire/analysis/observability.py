"""What the readings leave open: by name where there is no estimate, or else value by value."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fourwire.analysis.kkt import Kkt, factorize
from fourwire.arrays import Bools, Complexes, Floats
from fourwire.grid.network import Network
from fourwire.grid.problem import Problem
from fourwire.grid.quantities import Column, load_quantities
from fourwire.wording import some_names

SHOWN = 30
MOVES = 1e-4  # of the largest change along an unseen direction; less is rounding
# A value is open if anchors that are WIDER times as wide make it GROWS times as uncertain. One that
# the null space moves then grows with them, and one that the readings determine stays as it is.
WIDER, GROWS = 100.0, 5.0
# Only voltages need that much room: the anchors let the voltmeters of a street average each other.
FLOW_GROWS = 1.3
TRIALS = 16
ROUNDING = 1e-9  # of the largest change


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


class Freedom:
    """How an estimate moves under trial errors of all its readings, with its anchors and without.

    `moves` has a column for each trial with the anchors as they are, and then with wider ones.
    """

    def __init__(self, kkt: Kkt, is_anchor: Bools) -> None:
        kkt = _without_limits(kkt)
        at = kkt.linearization
        precisions = at.precisions / np.where(is_anchor, WIDER**2, 1)
        wider = factorize(replace(at, precisions=precisions, exact=None))
        errors = np.random.default_rng(0).standard_normal((kkt.rows.shape[0], TRIALS))
        self.moves = np.hstack([x.solve(x.rows.T @ errors) for x in (kkt, wider)])

    @classmethod
    def of(cls, kkt: Kkt, problem: Problem) -> "Freedom | None":
        """None if no anchor is in use."""
        is_anchor = anchors_in_use(kkt, problem)
        return cls(kkt, is_anchor) if is_anchor.any() else None

    @staticmethod
    def along(directions: Complexes) -> Complexes:
        """What `moves` would do to the state, if it were free in just these directions."""
        loose = directions @ np.random.default_rng(0).standard_normal((directions.shape[1], TRIALS))
        return np.hstack([np.zeros_like(loose), loose])

    @staticmethod
    def are_open(
        changes: Floats, rounding: Floats | float = 0.0, *, is_flow: bool = False
    ) -> Bools:
        """For some values, from a row of what `moves` does to each."""
        held, loose = np.linalg.norm(changes.reshape(len(changes), 2, TRIALS), axis=2).T
        return np.asarray(loose > (FLOW_GROWS if is_flow else GROWS) * held + rounding)

    @classmethod
    def in_column(cls, column: Column, state: Complexes, changes: Complexes) -> Bools:
        """The same for a table's column. `changes` are those of the state."""
        gradient = column.gradient(state)
        rounding = ROUNDING * np.abs(changes).max() * abs(gradient).sum(axis=1)
        is_flow = column.kind in ("p", "q") or column.name == "i_amp"
        return cls.are_open((gradient @ changes).real, rounding, is_flow=is_flow)


def _without_limits(kkt: Kkt) -> Kkt:
    """An inequality determines nothing: what is open comes to rest on one at the slightest pull."""
    at = kkt.linearization
    if at.is_limit is None or at.is_assumed is None or not (at.is_limit & at.is_assumed).any():
        return kkt
    kept = np.flatnonzero(~(at.is_limit & at.is_assumed))
    rows = {name: getattr(at, name)[kept] for name in ("constraints", "violations", "is_assumed")}
    loose = factorize(replace(at, **rows, is_limit=None, constraint_shift=None, exact=None))
    return loose if loose.is_observable else kkt


def unless_open(kkt: Kkt, problem: Problem, changes: Callable[[Floats], Floats]) -> Floats:
    """A column of factors: NaN for each value that is open. `changes` gives theirs from moves."""
    if (freedom := Freedom.of(kkt, problem)) is None:
        return np.ones((1, 1))
    moved = changes(freedom.moves)
    return np.where(freedom.are_open(moved, ROUNDING * np.abs(moved).max()), np.nan, 1)[:, None]


def anchors_in_use(kkt: Kkt, problem: Problem) -> Bools:
    """Over the channels of a linearization, which for a joint model are those of every snapshot."""
    precisions = kkt.linearization.precisions
    return np.resize(problem.is_anchor, len(precisions)) & (precisions > 0)


def find_unobserved(kkt: Kkt, network: Network) -> Unobserved:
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
