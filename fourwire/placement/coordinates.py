"""From an engine's linearization to `Information`, in coordinates that obey every constraint."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from fourwire.arrays import Floats, Matrix, Sparse
from fourwire.grid.layout import Form
from fourwire.grid.network import Network
from fourwire.saddle_point import NullSpace, SaddlePoint, unit_constraints
from fourwire.solvers.engine import Linearization

ENTRIES_AT_ONCE = 2**21  # bounds the memory of states on a large network


@dataclass(frozen=True, eq=False)
class Reduced:
    """Derivatives with respect to the free coordinates."""

    jacobian: Floats
    own: Floats  # the readings that a user added to the model
    gradients: list[Floats]
    log_scale: float  # mean log of the factors to per-unit source voltages and load currents


def reduce(linearization: Linearization, network: Network, gradients: Sequence[Sparse]) -> Reduced:
    """`gradients` are matrices D for which a quantity changes by Re(D @ change of state)."""
    drivers = _drivers(network)
    on_unknowns: list[Matrix] = [linearization.jacobian]
    on_unknowns += [] if linearization.own is None else [linearization.own.jacobian]
    if linearization.is_sparse:
        spanning = _spanning_rows(linearization, drivers)
        count, columns = spanning.shape[0], _projector(linearization.constraints, spanning)
        on_unknowns.append(spanning)
    else:
        basis = NullSpace(linearization.constraints).basis
        count, columns = basis.shape[1], lambda part: basis[:, part]

    on_states = [*gradients, drivers]
    products = [np.empty((m.shape[0], count), order="F") for m in (*on_unknowns, *on_states)]
    for part in _parts(count, network.layout.size):
        moves = columns(part)
        changes = linearization.to_state(moves)
        blocks = [m @ moves for m in on_unknowns] + [(m @ changes).real for m in on_states]
        for product, block in zip(products, blocks, strict=True):
            product[:, part] = block
    if linearization.is_sparse:
        # These moves span the free space with some to spare; their own rows are a projector.
        shares, directions = la.eigh(products.pop(len(on_unknowns) - 1))
        products = [product @ directions[:, shares > 0.5] for product in products]

    jacobian, *rest, driven = products
    own = rest.pop(0) if linearization.own is not None else jacobian[:0]
    sizes = la.svdvals(driven)
    return Reduced(jacobian, own, rest, float(np.log(sizes[sizes > 1e-9]).mean()))


def meeting(constraints: Matrix, shifts: Floats) -> Floats:
    """The shortest columns x with constraints @ x = shifts."""
    unit, lengths = unit_constraints(sp.csr_array(constraints))
    system = SaddlePoint(sp.eye_array(unit.shape[1], format="csr"), unit, may_repeat=True)
    return system.solve(np.zeros((unit.shape[1], shifts.shape[1])), shifts / lengths[:, None])


def _drivers(network: Network) -> Sparse:
    """The gradient of what settles the whole state: source voltages and load currents, per unit."""
    layout = network.layout
    amperes = network.typical_va / np.abs(layout.leg_voltages @ network.no_load)
    forms: list[Form] = [
        ((layout.load_currents.start + k, 1 / base),) for k, base in enumerate(amperes)
    ]
    for source, phase in layout.feeds:
        across = layout.across(source.bus, phase, source.returns)
        forms.append(tuple((k, sign / network.nominal_volt[source.bus]) for k, sign in across))
    forms += [((layout.node_index[n], 1 / network.nominal_volt[n.bus]),) for n in network.floating]
    phasors = layout.matrix(forms)
    return sp.vstack([phasors, -1j * phasors], format="csr")


def _spanning_rows(linearization: Linearization, drivers: Sparse) -> Sparse:
    """Rows that see every free direction: the drivers, and unknowns that are no part of a state."""
    in_state = abs(linearization.state_matrix).sum(axis=0) > 0
    others = sp.eye_array(len(in_state), format="csr")[np.flatnonzero(~in_state)]
    return sp.vstack([(drivers @ linearization.state_matrix).real, others], format="csr")


def _projector(constraints: Sparse, rows: Sparse) -> Callable[[slice], Floats]:
    """Gives, for some of `rows`, the feasible moves that come nearest to changing each alone."""
    system = SaddlePoint(rows.T @ rows, unit_constraints(constraints)[0], may_repeat=True)
    return lambda part: system.solve(rows[part].T.toarray())


def _parts(count: int, height: int) -> Iterator[slice]:
    step = max(8, ENTRIES_AT_ONCE // height)
    return (slice(first, min(first + step, count)) for first in range(0, count, step))
