"""The quantities of the result tables, as values and as derivatives with respect to the state."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Sparse
from fourwire.grid.elements import EARTH, NEUTRAL, PHASES, Node
from fourwire.grid.layout import Form
from fourwire.grid.network import Network

ZERO_PHASOR = 1e-9  # volts or amperes; below it there is no angle
ROTATION = np.exp(2j * np.pi / 3)


@dataclass(frozen=True)
class Column:
    """`scale` times the magnitude, angle, p, q or ratio of phasors that are linear in the state.

    Powers are `summation` @ (first · conj(second)), and a ratio is |first| / |second|.
    """

    name: str
    kind: str
    first: Sparse
    second: Sparse = None
    scale: Any = 1.0
    sigma_name: str | None = None
    summation: Sparse = None

    def values(self, states: Complexes) -> Floats:
        """A row for each row of `states`."""
        first = self.first @ states.T
        if self.kind == "magnitude":
            values = np.abs(first)
        elif self.kind == "angle":
            values = np.where(np.abs(first) > ZERO_PHASOR, np.angle(first), np.nan)
        elif self.kind == "ratio":
            values = np.abs(first) / np.maximum(np.abs(self.second @ states.T), ZERO_PHASOR)
        else:
            power = first * (self.second @ states.T).conj()
            values = power.real if self.kind == "p" else power.imag
            values = values if self.summation is None else self.summation @ values
        return np.asarray(values.T * self.scale)

    def slopes(self, first: Complexes, second: Complexes) -> tuple[Complexes, Complexes | None]:
        """(g, k) such that Re(g · Δfirst + k · Δsecond) is the change before sum and scale."""
        if self.kind in "pq":
            turn = 1 if self.kind == "p" else -1j
            return turn * second.conj(), np.conj(turn * first)
        size = np.maximum(np.abs(first), ZERO_PHASOR)
        direction = np.exp(-1j * np.angle(first))
        if self.kind == "ratio":
            below = np.maximum(np.abs(second), ZERO_PHASOR)
            return direction / below, -second.conj() * size / below**3
        return (direction if self.kind == "magnitude" else -1j * direction / size), None

    def gradient(self, state: Complexes) -> Sparse:
        """The matrix D such that a small change of state changes the values by Re(D @ change)."""
        second = state[:0] if self.second is None else self.second @ state
        on_first, on_second = self.slopes(self.first @ state, second)
        gradient = _rows(on_first, self.first)
        if on_second is not None:
            gradient = gradient + _rows(on_second, self.second)
        gradient = gradient if self.summation is None else self.summation @ gradient
        return _rows(np.broadcast_to(self.scale, gradient.shape[:1]), gradient)


@dataclass(frozen=True)
class Quantities:
    """The rows and columns of one result table."""

    labels: pd.DataFrame
    columns: tuple[Column, ...]

    def __getitem__(self, name: str) -> Column:
        return next(column for column in self.columns if column.name == name)

    def frame(
        self,
        states: Complexes,
        times: Sequence[Any] | pd.Index,
        sigmas: Mapping[str, Floats] | None = None,
    ) -> pd.DataFrame:
        """The table for rows of `states`. `sigmas` holds arrays like the values, by sigma name."""
        count = len(self.labels)
        frame = self.labels.take(np.tile(np.arange(count), len(states))).reset_index(drop=True)
        frame.insert(0, "time", pd.Index(times).repeat(count))
        return frame.assign(**dict(self._arrays(states, sigmas or {})))

    def _arrays(
        self, states: Complexes, sigmas: Mapping[str, Floats]
    ) -> Iterator[tuple[str, Floats]]:
        for column in self.columns:
            yield column.name, column.values(states).ravel()
        for name, values in sigmas.items():
            yield name, values.ravel()


def wrap_degrees(degrees: Any) -> Any:
    """The same angles, from −180 up to 180."""
    return (degrees + 180) % 360 - 180


def voltage_quantities(network: Network) -> Quantities:
    """Every conductor of every bus, to earth and as a meter would read it."""
    layout = network.layout
    to_earth = layout.matrix([((k, 1.0),) for k in range(len(layout.nodes))])
    metered = layout.matrix([_metered(network, node) for node in layout.nodes])
    return Quantities(
        pd.DataFrame(layout.nodes, columns=["bus", "phase"]),
        (
            Column("v_volt", "magnitude", to_earth, sigma_name="v_sigma_volt"),
            Column("v_pu", "magnitude", to_earth, scale=1 / network.node_nominal_volt),
            Column("angle_deg", "angle", to_earth, None, 180 / np.pi, "angle_sigma_deg"),
            Column("v_pn_volt", "magnitude", metered, sigma_name="v_pn_sigma_volt"),
        ),
    )


def branch_quantities(network: Network) -> Quantities:
    """The flow from each bus into each conductor of each branch, as a meter there would read it."""
    layout = network.layout
    currents: dict[tuple[str, str, str], list[tuple[int, float]]] = {}
    voltages = {}
    for position, (branch, k) in enumerate(layout.terminals, layout.terminal_currents.start):
        node = branch.terminals[k]
        phase = node.phase
        if phase == EARTH:
            is_return = branch.incidence[:, k].any() and len(branch.buses) > 1
            if not is_return or Node(node.bus, NEUTRAL) in branch.terminals:
                continue
            phase = NEUTRAL  # a neutral that is earth itself at this end
        currents.setdefault((branch.name, node.bus, phase), []).append((position, 1.0))
        voltages[branch.name, node.bus, phase] = _metered(network, node)
    return Quantities(
        pd.DataFrame(list(currents), columns=["element", "bus", "phase"]),
        _flow_columns(
            layout.matrix(list(voltages.values())),
            layout.matrix([tuple(form) for form in currents.values()]),
        ),
    )


def load_quantities(network: Network) -> Quantities:
    """Each leg of each customer, across its own terminals."""
    layout = network.layout
    currents = layout.matrix([((k, 1.0),) for k in range(layout.size)[layout.load_currents]])
    labels = [(load.name, load.bus, leg.label) for load, leg in layout.legs]
    return Quantities(
        pd.DataFrame(labels, columns=["load", "bus", "phase"]),
        customer_columns(layout.leg_voltages, currents),
    )


def customer_columns(voltage: Sparse, current: Sparse) -> tuple[Column, ...]:
    across = Column("v_volt", "magnitude", voltage, sigma_name="v_sigma_volt")
    return (*_flow_columns(voltage, current), across)


def loss_quantities(network: Network) -> Quantities:
    """The power that each branch absorbs."""
    names = [branch.name for branch in network.branches]
    return Quantities(pd.DataFrame({"element": names}), _loss_columns(network))


def unbalance_quantities(network: Network) -> Quantities:
    """Negative- and zero-sequence voltage over the positive sequence, at each three-phase bus."""
    layout = network.layout
    buses = [bus for bus, present in layout.conductors.items() if set(PHASES) <= set(present)]
    a, b, c = (layout.matrix([_metered(network, Node(bus, p)) for bus in buses]) for p in PHASES)
    forward, backward = a + ROTATION * b + ROTATION**2 * c, a + ROTATION**2 * b + ROTATION * c
    # Where two phases are swapped, the backward sequence is the grid's own.
    swapped = 1.0 * (np.abs(backward @ network.no_load) > np.abs(forward @ network.no_load))
    positive = _rows(1 - swapped, forward) + _rows(swapped, backward)
    negative = _rows(swapped, forward) + _rows(1 - swapped, backward)
    return Quantities(
        pd.DataFrame({"bus": buses}),
        (
            Column("negative_percent", "ratio", negative, positive, 100, "negative_sigma_percent"),
            Column("zero_percent", "ratio", a + b + c, positive, 100, "zero_sigma_percent"),
        ),
    )


def _flow_columns(voltage: Sparse, current: Sparse) -> tuple[Column, ...]:
    return (
        Column("p_kw", "p", voltage, current, 1e-3, "p_sigma_kw"),
        Column("q_kvar", "q", voltage, current, 1e-3, "q_sigma_kvar"),
        Column("i_amp", "magnitude", current, sigma_name="i_sigma_amp"),
    )


def _loss_columns(network: Network) -> tuple[Column, ...]:
    layout = network.layout
    count = len(layout.terminals)
    voltage = layout.attached @ sp.eye_array(len(layout.nodes), layout.size, format="csr")
    current = sp.eye_array(count, layout.size, k=layout.terminal_currents.start, format="csr")
    sizes = [len(branch.terminals) for branch in network.branches]
    summation = sp.csr_array(
        (np.ones(count), np.arange(count), np.cumsum([0, *sizes])), shape=(len(sizes), count)
    )
    return (
        Column("loss_kw", "p", voltage, current, 1e-3, "loss_sigma_kw", summation),
        Column("loss_kvar", "q", voltage, current, 1e-3, "loss_sigma_kvar", summation),
    )


def _metered(network: Network, node: Node) -> Form:
    if node.phase == EARTH:
        return ()
    return network.layout.across(*node, network.layout.reference(*node))


def _rows(factors: Any, matrix: Sparse) -> Sparse:
    """A sparse matrix with each row scaled."""
    matrix = matrix.tocsr()
    scaled = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((scaled, matrix.indices, matrix.indptr), shape=matrix.shape)
