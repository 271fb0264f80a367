"""Projection statistics, and the leverage weights that follow (Ahmed et al. 2022, eq. 10 to 12)."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import chdtri

from fourwire.arrays import Floats, Ints, Sparse
from fourwire.grid.circuit import block_diagonal
from fourwire.grid.elements import Node
from fourwire.grid.network import Network
from fourwire.grid.problem import Problem

CONSISTENCY = 1.1926  # makes the scale that of a Gaussian
CUTOFF_LEVEL = 0.975
SMALLEST_OHM = 1e-4  # node voltages say nothing of the current in a conductor without impedance
ROUNDING = 1e-9  # of a product of two rows' lengths: below it, a projection is zero
MOST_PROJECTIONS = 400  # the scale costs their square, so beyond this it takes an even sample


@dataclass(frozen=True, eq=False)
class Leverage:
    """For each reading. It is a leverage point where its statistic exceeds its cutoff."""

    statistics: Floats
    cutoffs: Floats

    @property
    def weights(self) -> Floats:
        """ω of eq. 12."""
        return (self.cutoffs / np.maximum(self.statistics, self.cutoffs)) ** 2


def leverage(jacobian: Sparse, sigmas: Floats) -> Leverage:
    """A reading whose sigma is NaN takes no part."""
    weighted = sp.csr_array(sp.diags_array(np.nan_to_num(1 / sigmas)) @ jacobian)
    entries: Ints = np.diff(sp.csr_array(jacobian).indptr)
    cutoffs = chdtri(np.maximum(entries, 1), 1 - CUTOFF_LEVEL)
    return Leverage(projection_statistics(weighted), cutoffs)


def projection_statistics(rows: Sparse) -> Floats:
    """How far out each row lies, in the direction of the row that shows it best (eq. 10).

    Eq. 11 is garbled in print. This is the scale of Mili et al. 1996, over non-zero projections.
    """
    products = sp.csr_array(rows @ rows.T)
    lengths = np.sqrt(products.diagonal())
    statistics = np.zeros(len(lengths))
    for p, length in enumerate(lengths):
        span = slice(products.indptr[p], products.indptr[p + 1])
        others, projections = products.indices[span], products.data[span]
        is_real = np.abs(projections) > ROUNDING * length * lengths[others]
        others, projections = others[is_real], projections[is_real]
        if len(others) > 1 and (scale := _scale(projections)) > ROUNDING * length**2:
            statistics[others] = np.maximum(statistics[others], np.abs(projections) / scale)
    return statistics


def _scale(projections: Floats) -> float:
    sample = np.sort(projections)[:: -(-len(projections) // MOST_PROJECTIONS)]
    count = len(sample)
    sums = np.abs(sample[:, None] + sample)
    np.fill_diagonal(sums, np.inf)
    inner = np.partition(sums, (count - 2) // 2, axis=1)[:, (count - 2) // 2]
    return CONSISTENCY * float(np.sort(inner)[(count - 1) // 2])


def flat_jacobian(problem: Problem) -> Sparse:
    """∂h/∂(magnitude, angle) of every node voltage at no load, per unit and per radian.

    The paper takes the statistics in these coordinates. A neutral, which has no angle there, has
    its real and imaginary parts instead, and a current grows in phase with its node's voltage.
    """
    network, probes = problem.network, problem.probes
    flat = network.no_load[network.layout.voltages]
    is_live = np.abs(flat) > 0.1 * network.node_nominal_volt
    radial = network.node_nominal_volt * np.where(is_live, np.exp(1j * np.angle(flat)), 1)
    change = _state_from_voltages(network) @ sp.hstack(
        [sp.diags_array(radial), sp.diags_array(1j * radial)]
    )
    voltage = probes.voltage @ network.no_load
    kinds = probes.kinds[probes.owner]
    in_phase = probes.current @ state_directions(network)
    across = -1j * (kinds == "v_angle") / np.maximum(np.abs(voltage), 1)
    on_voltage = ((kinds == "v") + across) * np.exp(-1j * np.angle(voltage))
    on_current = np.select(
        [kinds == "p", kinds == "q", kinds == "i"],
        [voltage.conj(), 1j * voltage.conj(), np.exp(-1j * np.angle(in_phase))],
    )
    slopes = sp.diags_array(on_voltage) @ probes.voltage
    slopes = slopes + sp.diags_array(on_current) @ probes.current
    jacobian = sp.csr_array((probes.summation @ slopes @ change).real)
    largest = abs(jacobian).max(axis=1).toarray().ravel().repeat(np.diff(jacobian.indptr))
    jacobian.data[np.abs(jacobian.data) <= ROUNDING * largest] = 0
    jacobian.eliminate_zeros()
    return jacobian


def _state_from_voltages(network: Network) -> Sparse:
    """The admittance form: a customer or source has all the current that its node's lines bring."""
    layout = network.layout
    nodes, attached = len(layout.nodes), layout.attached
    blocks = []
    for branch in network.branches:
        impedance = branch.impedance.copy()
        ideal = np.flatnonzero(np.abs(impedance.diagonal()) < SMALLEST_OHM)
        impedance[ideal, ideal] = SMALLEST_OHM
        series = np.linalg.pinv(impedance) if len(impedance) else impedance
        blocks.append(branch.incidence.T @ series @ branch.incidence + branch.shunt)
    terminals = block_diagonal(blocks) @ attached
    leaving = attached.T @ terminals
    legs = layout.to_earth([Node(load.bus, leg.phase) for load, leg in layout.legs])
    feeds = layout.to_earth([Node(source.bus, phase) for source, phase in layout.feeds])
    return sp.vstack([sp.eye_array(nodes), terminals, -legs @ leaving, feeds @ leaving], "csr")


def state_directions(network: Network) -> Sparse:
    """For each phasor of the state, the no-load voltage of the node where it is."""
    layout = network.layout
    nodes = [*layout.nodes, *(branch.terminals[k] for branch, k in layout.terminals)]
    nodes += [Node(load.bus, leg.phase) for load, leg in layout.legs]
    nodes += [Node(source.bus, phase) for source, phase in layout.feeds]
    return layout.to_earth(nodes) @ network.no_load[layout.voltages]
