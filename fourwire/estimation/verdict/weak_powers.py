"""Loads whose power passes the rank test, and yet is all but undetermined."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fourwire.analysis.kkt import factorize
from fourwire.analysis.observability import Freedom
from fourwire.arrays import Bools, Floats, Ints, Sparse
from fourwire.grid.problem import Problem
from fourwire.grid.quantities import Quantities, load_quantities
from fourwire.solvers.engine import Engine, Solution

# A sigma is too wide at this many times the load's own power, or the usual load's if that is more.
TOO_WIDE = 2.0
LEAST_SHARE = 0.05  # of the network's typical power, as the usual load of an idle grid
POWERS = (("P", "p_kw", "kW"), ("Q", "q_kvar", "kvar"))


def own_readings(problem: Problem) -> Sparse:
    """For each leg's P, and then each leg's Q: the channels that read it alone."""
    probes, legs = problem.probes, problem.network.layout.load_currents
    touched = sp.csr_array(probes.summation @ abs(probes.current))
    is_single = (np.diff(touched.indptr) == 1) & ~problem.is_anchor
    rows = [
        sp.diags_array(1.0 * (is_single & (probes.kinds == x))) @ touched[:, legs] for x in "pq"
    ]
    return sp.hstack(rows).T.tocsr()


class WeakPowers:
    """Each power is examined once: in the first estimate in which it has no reading of its own."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._network = engine, engine.problem.network
        self._own = own_readings(engine.problem)

    @cached_property
    def _loads(self) -> Quantities:
        return load_quantities(self._network)

    def __call__(self, solutions: Sequence[Solution]) -> dict[str, str]:
        """For each power that was examined: what to say of it, or "" if it is determined."""
        if not solutions:
            return {}
        is_used = np.array([x.weights[: self._own.shape[1]] for x in solutions]) > 0
        is_unread = (self._own @ is_used.T.astype(float)) == 0
        first = np.where(is_unread.any(axis=1), is_unread.argmax(axis=1), -1)
        legs, found = self._network.layout.legs, {}
        for row in np.unique(first[first >= 0]):
            wanted = np.flatnonzero(first == row)
            sigmas, limits = self._sigmas(solutions[row], wanted, is_unread[: len(legs), row])
            for k, sigma, limit in zip(wanted, sigmas, limits, strict=True):
                (letter, _, unit), (load, leg) = POWERS[k // len(legs)], legs[k % len(legs)]
                name = f"{letter} of {load.name} on phase {leg.label}"
                found[name] = f"{name} (sigma {sigma:.3g} {unit})" if sigma > limit else ""
        return found

    def _sigmas(self, solution: Solution, wanted: Ints, lacks_p: Bools) -> tuple[Floats, Floats]:
        at = self._engine.linearize(solution)
        kkt = factorize(at)
        if not kkt.is_observable:
            return np.zeros(len(wanted)), np.ones(len(wanted))
        columns = [self._loads[name] for _, name, _ in POWERS]
        slopes = sp.vstack([column.gradient(at.state) for column in columns], "csr")[wanted]
        to_state = at.state_slopes()
        sigmas = np.sqrt(kkt.variances((slopes @ to_state).real))
        p, q = (column.values(at.state[None])[0] for column in columns)
        # The mean is fixed by the supply's meter even where the shares are noise.
        usual = abs(p.mean()) if lacks_p.all() else np.sqrt(np.mean(p[~lacks_p] ** 2))
        usual = max(usual, LEAST_SHARE * self._network.typical_va / 1e3)
        own = np.where(wanted < len(p), 0, np.tile(np.abs(p) * ~lacks_p, 2)[wanted])
        is_clear = np.abs(np.concatenate([p, q]))[wanted] > 4 * sigmas
        if freedom := Freedom.of(kkt, self._engine.problem):  # what is left empty needs no warning
            is_clear |= freedom.are_open((slopes @ at.to_state(freedom.moves)).real, is_flow=True)
        return sigmas, np.where(is_clear, np.inf, TOO_WIDE * np.maximum(usual, own))
