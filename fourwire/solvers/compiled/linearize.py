"""The blocks of the KKT matrix, from the compiled model, so that a user's changes count."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fourwire.arrays import Bools, Complexes, Floats, Sparse
from fourwire.matrices import stack
from fourwire.solvers.compiled.optimizer import Optimizer
from fourwire.solvers.engine import Linearization, Solution

MET = 1e-7  # an inequality counts as met within this share of its gradient's length
ROUNDING = 1e-9


def linearize(
    optimizer: Optimizer,
    solution: Solution,
    find_state: Callable[[], Complexes],
    to_state: Callable[[Floats], Complexes],
    state_matrix: Sparse,
    exact: bool,
) -> Linearization:
    """Hachtel's form is the exact one with z = h and no multipliers."""
    program, coordinates = optimizer.program, optimizer.coordinates
    functions, forms = program.functions, coordinates.forms
    assert solution.parameters is not None
    u, parameters = coordinates.forms_at(solution.point), solution.parameters
    estimates, slopes = functions.estimates(u, parameters)
    noiseless = np.concatenate([estimates, parameters[len(estimates) :]])
    curvatures, shifts = functions.by_readings(u, noiseless)

    values = optimizer.row_values(solution.point, parameters)
    lower, upper = optimizer.limits(parameters)
    gradients = coordinates.linear
    if len(values) > gradients.shape[0]:
        _, entries = functions.slopes(u, parameters)
        gradients = stack([gradients, functions.slopes.patterns[1].times(entries, forms)])
    is_active = solution.is_active
    if is_active is None:
        reach = MET * np.asarray(abs(gradients).sum(axis=1)).ravel()
        is_active = np.minimum(values - lower, upper - values) <= reach
        is_active |= program.is_equality[coordinates.rows]
    active = np.setdiff1d(np.flatnonzero(is_active), coordinates.redundant, assume_unique=True)

    shift = None
    if shifts.any():
        linear = sp.csr_array((coordinates.linear.shape[0], len(estimates)))
        shift = sp.vstack([linear, functions.by_readings.patterns[1].matrix(shifts)]).tocsr()[
            active
        ]
    prior = _other_terms(optimizer, u, noiseless, slopes, curvatures / 2)
    priors = [] if prior is None else [prior @ forms]
    priors += [] if solution.prior is None else [solution.prior.rows]
    jacobian = functions.estimates.patterns[1].times(slopes, forms)
    hachtel = Linearization(
        find_state=find_state,
        estimates=estimates,
        jacobian=jacobian if coordinates.is_dense else jacobian.tocsr(),
        precisions=np.maximum(curvatures / 2, 0),
        sigmas=solution.sigmas,
        constraints=gradients[active],
        violations=(values - np.clip(values, lower, upper))[active],
        is_assumed=~program.is_law[coordinates.rows[active]],
        to_state=to_state,
        state_matrix=state_matrix,
        prior=stack(priors) if priors else None,
        constraint_shift=shift,
    )
    return _with_exact(hachtel, optimizer, solution, is_active) if exact else hachtel


def _with_exact(
    hachtel: Linearization, optimizer: Optimizer, solution: Solution, is_active: Bools
) -> Linearization:
    coordinates, functions = optimizer.coordinates, optimizer.program.functions
    u, forms = coordinates.forms_at(solution.point), coordinates.forms
    multipliers = np.zeros(len(is_active)) if solution.multipliers is None else solution.multipliers
    halves = np.concatenate([[1.0], multipliers[coordinates.linear.shape[0] :]]) / 2
    (curvature,) = functions.curvature(u, solution.parameters, halves)
    (cross,) = functions.cross(u, solution.parameters, halves)
    hessian = forms.T @ functions.curvature.patterns[0].times(curvature, forms)
    if solution.prior is not None:
        hessian += solution.prior.rows.T @ solution.prior.rows
    mixed = -(functions.cross.patterns[0].matrix(cross).T @ forms).T
    return replace(hachtel, exact_hessian=hessian, exact_cross=mixed)


def _other_terms(
    optimizer: Optimizer, u: Floats, noiseless: Floats, slopes: Floats, precisions: Floats
) -> Sparse | None:
    """Rows P on u such that PᵀP is the convex part of what the readings leave of ½ ∇²f."""
    functions = optimizer.program.functions
    of_h, of_f = functions.estimates.patterns[1], functions.curvature.patterns[0]
    half = np.eye(1, 1 + functions.slopes.patterns[1].shape[0]).ravel() / 2
    (curvature,) = functions.curvature(u, noiseless, half)

    # Usually nothing is left, and one product with an arbitrary vector shows that.
    probe = 2 + np.cos(np.arange(len(u)))
    through = precisions * of_h.times(slopes, probe)
    from_readings = np.bincount(of_h.columns, slopes * through[of_h.rows], len(u))
    scale = of_f.times(np.abs(curvature), probe)
    if (np.abs(of_f.times(curvature, probe) - from_readings) <= ROUNDING * scale).all():
        return None

    jacobian, whole = of_h.matrix(slopes), of_f.matrix(curvature)
    rest = (whole - jacobian.T @ sp.diags_array(precisions) @ jacobian).tocoo()
    size = np.sqrt(np.abs(whole.diagonal()))
    rest.data[np.abs(rest.data) <= 1e-3 * ROUNDING * size[rest.row] * size[rest.col]] = 0
    rest = rest.tocsr()
    rest.eliminate_zeros()
    _, labels = connected_components(rest, directed=False)
    used = np.flatnonzero(np.diff(rest.indptr))
    used = used[np.argsort(labels[used], kind="stable")]
    blocks = []
    for members in np.split(used, np.flatnonzero(np.diff(labels[used])) + 1) if len(used) else ():
        eigenvalues, vectors = np.linalg.eigh(rest[members][:, members].toarray())
        convex = eigenvalues > 1e-3 * ROUNDING * np.abs(eigenvalues).max()
        blocks.append((vectors[:, convex] * np.sqrt(eigenvalues[convex])).T)
    if not any(len(block) for block in blocks):
        return None
    return sp.csr_array(sp.block_diag(blocks)) @ sp.eye_array(len(u), format="csr")[used]
