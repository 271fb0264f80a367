"""An engine's point at a given state, which names voltages only.

Currents that the voltages leave open, such as those of two customers on one node or of a closed
switch, are fitted to the readings. The network's laws hold; assumptions need not.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Matrix
from fourwire.matrices import row_norms, scale_rows, stack
from fourwire.saddle_point import NullSpace, SaddlePoint
from fourwire.solvers.engine import Engine, Linearization, Solution

FINEST_PU = 1e-9  # the precision granted to a state that obeys the laws exactly
LOOSE = 1e-2  # weight that holds in place what neither the state nor the readings settle
STEPS = 12
NOISE_DEG = 0.5


def fit_state(engine: Engine, begun: Solution, voltages: Complexes) -> Solution:
    """`voltages` has a phasor for each node, or NaN. `begun` has the readings and a start.

    The result has no multipliers, and the status of `begun`.
    """
    network = engine.problem.network
    given = np.flatnonzero(np.isfinite(voltages))
    per_unit = 1 / network.node_nominal_volt[given]
    solution = replace(begun, multipliers=None, is_active=None, constraints=())
    at = engine.linearize(solution)
    whole = at.state_slopes()
    slopes = scale_rows(per_unit, whole[given])
    rows = stack([slopes.real, slopes.imag])

    def misfit(at: Linearization) -> Floats:
        error = (voltages[given] - at.state[given]) * per_unit
        return np.concatenate([error.real, error.imag])

    precision = FINEST_PU
    for step in range(STEPS):
        errors = np.nan_to_num(solution.values - at.estimates) * np.sqrt(at.precisions)
        change = _least_squares(at, errors, rows / precision, misfit(at) / precision)
        solution = replace(solution, point=solution.point + change)
        at = engine.linearize(solution)
        if step == 0 and len(given):
            # A rounded state is trusted only as far as it obeys the laws.
            precision = max(FINEST_PU, 2 * float(np.sqrt(np.mean(misfit(at) ** 2))))
        elif np.abs(change).max() < 1e-9:
            break
    return replace(solution, estimates=at.estimates)


def in_frame_of(engine: Engine, begun: Solution, voltages: Complexes) -> Complexes:
    """`voltages` with each island turned, to give its source's first phase the angle of `begun`.

    Only a reading of an angle sees such a turn. Another program may put that angle at 0, and below
    a root the true angle is not the one that the estimator takes.
    """
    network, own = engine.problem.network, engine.states(begun.point[None])[0]
    turned = voltages.copy()
    for source in network.reference_sources:
        terminal = network.layout.across(source.bus, source.phases[0], source.returns)
        ours, theirs = (sum(sign * x[k] for k, sign in terminal) for x in (own, voltages))
        turn = np.angle(ours * np.conj(theirs))
        # Where that angle is itself an estimate, a small turn is noise.
        is_estimated = not engine.problem.has_free_source and bool(source.impedance.any())
        is_estimated |= source in engine.problem.turning_sources
        if np.isfinite(turn) and not (is_estimated and abs(turn) < np.radians(NOISE_DEG)):
            island = [network.islands.joined(x.bus, source.bus) for x in network.layout.nodes]
            turned[island] *= np.exp(1j * turn)
    return turned


def _least_squares(at: Linearization, errors: Floats, rows: Matrix, targets: Floats) -> Floats:
    """One Gauss–Newton step on the readings' weighted `errors`, and rows @ step = targets."""
    size = at.jacobian.shape[1]
    laws = np.arange(len(at.violations))
    laws = laws if at.is_assumed is None else laws[~at.is_assumed]
    identity = sp.eye_array(size, format="csr") if at.is_sparse else np.eye(size)
    weighted = stack([rows, scale_rows(np.sqrt(at.precisions), at.jacobian), LOOSE * identity])
    wanted = np.concatenate([targets, errors, np.zeros(size)])
    constraints, shifts = at.constraints[laws], -at.violations[laws]
    if at.is_sparse:
        # Each row is scaled to length 1 and its weight moves to the diagonal, as in Hachtel's form.
        norms = row_norms(weighted, LOOSE)
        weighted = scale_rows(1 / norms, weighted)
        softness = np.concatenate([(1e3 / norms) ** 2, np.zeros(len(laws))])
        system = SaddlePoint(None, stack([weighted, constraints]), softness)
        return system.solve(np.zeros(size), np.concatenate([wanted / norms, shifts]), refine=False)
    moved, basis = np.zeros(size), np.eye(size)
    if len(laws):
        space = NullSpace(constraints)
        moved, basis = space.particular(shifts), space.basis
        wanted, weighted = wanted - weighted @ moved, weighted @ basis
    triangle = la.qr(np.column_stack([weighted, wanted]), mode="r")[0][: basis.shape[1]]
    return np.asarray(moved + basis @ la.solve_triangular(triangle[:, :-1], triangle[:, -1]))
