"""What the compiler knows of a snapshot beyond its equations. It only ever buys speed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Floats, Ints, Sparse
from fourwire.model.record import SnapshotRecord

Pair = tuple[Any, Any]  # the two variables of a phasor


def variable_sizes(block: Any) -> list[float]:
    """A large change of each of the block's phasor variables, in per unit."""
    record: SnapshotRecord = block.fourwire
    current = record.problem.network.typical_va / record.base_va
    voltages, emfs = 2 * len(block.nodes), 2 * len(block.feeds)
    currents = len(record.unknowns.variables) - voltages - emfs
    return [1.0] * voltages + [current] * currents + [1.0] * emfs


def independent_variables(block: Any) -> list[Any]:
    """Given these, the network's linear laws settle every other variable."""
    independent = [*block.i_load_re.values(), *block.i_load_im.values()]
    for source in block.fourwire.grid.sources:
        free = source.feeds[: 1 if source.is_balanced else 2 if source.is_pinned else None]
        own = [part[feed] for feed in free for part in (block.emf_re, block.emf_im)]
        if source.is_reference:
            del own[int(abs(source.pattern[0].real) >= abs(source.pattern[0].imag))]
        independent += own
    return independent


def turning_groups(block: Any) -> list[list[Pair]]:
    """Each free source phase, then the currents of the legs whose voltage comes from it alone."""
    record: SnapshotRecord = block.fourwire
    network = record.problem.network
    layout, groups = network.layout, []
    for source, given in zip(record.grid.sources, network.sources, strict=True):
        if source.is_balanced or source.is_pinned or not given.nominal_volt:
            continue
        for feed in source.feeds[source.is_reference :]:
            alone = network.nominal_emf * [key == feed for key in block.feeds]
            state = record.problem.circuit.solve(alone, np.zeros(len(layout.legs), complex))
            shares = (layout.leg_voltages @ state) / (layout.leg_voltages @ network.no_load)
            legs = [leg for leg, x in zip(block.legs, shares, strict=True) if abs(x - 1) < 0.1]
            currents = [(block.i_load_re[leg], block.i_load_im[leg]) for leg in legs]
            groups.append([(block.emf_re[feed], block.emf_im[feed]), *currents])
    return groups


def group_shares(blocks: Sequence[Any], x: Floats, columns: Ints, groups: Ints) -> Sparse:
    """A complex column for each turning group, whose real part is the x that it alone produces.

    x is in per unit. `columns` are those of the real parts of the groups' phasors.
    """
    record: SnapshotRecord = blocks[0].fourwire
    layout, from_state = record.problem.network.layout, record.grid.from_state
    count, width = groups.max(initial=-1) + 1, 2 * from_state.shape[0]
    if not count:
        return sp.csr_array((len(x), 0), dtype=complex)
    own = from_state[columns % width // 2].tocoo()  # each is one entry of the state, or an emf
    given = np.zeros((from_state.shape[1], count), complex)
    given[own.col, groups] = (x[columns] + 1j * x[columns + 1]) / own.data
    emf = given[layout.size :]
    states = record.problem.circuit.solve(emf, given[layout.load_currents])
    entries = np.kron((from_state @ np.vstack([states, emf])).T, [1, -1j])
    firsts = np.zeros(count, int)
    firsts[groups] = columns - columns % width
    rows = (firsts[:, None] + np.arange(width)).ravel()
    return sp.csc_array((entries.ravel(), rows, width * np.arange(count + 1)), (len(x), count))
