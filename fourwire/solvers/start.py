"""A starting point from the load currents that the power readings imply.

A flat start is a trap: with no current the phases are uncoupled, Hachtel's matrix is singular and
|I| has no derivative.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Sparse
from fourwire.grid.elements import LIVE_PU
from fourwire.grid.problem import Problem
from fourwire.solvers.angle_start import AngleStart

SWEEPS = 2
ROWS_AT_ONCE = 32  # bounds the memory of solves on a large network
CHEAP_ENTRIES = 1_000_000  # legs by state entries: a few tens of milliseconds of sparse solves
DENSE_LEGS = 750  # up to here a dense transfer matrix is cheaper than a sparse solve per sweep
UNMETERED_SHARE = 0.02 * (1 + 0.3j)  # of the typical power, where nothing says more


class ColdStart:
    def __init__(self, problem: Problem) -> None:
        network, probes = problem.network, problem.probes
        self._circuit, self._layout = problem.circuit, network.layout
        self._emf = network.nominal_emf
        self._typical = network.typical_va
        self._leg_no_load = self._layout.leg_voltages @ network.no_load
        no_load = probes.evaluate(network.no_load)
        lowest = LIVE_PU * network.node_nominal_volt.min()
        self._voltage_channels = np.flatnonzero((probes.kinds == "v") & (no_load > lowest))
        self._voltage_no_load = no_load[self._voltage_channels]
        self._shares = {kind: self._leg_shares(problem, kind) for kind in "pq"}
        self._angles = AngleStart(problem) if probes.is_angle.any() else None

    def __call__(self, values: Floats) -> tuple[Complexes, Complexes]:
        """Source voltages and load currents, a row for each row of `values` (NaN: not read)."""
        level = self._voltage_level(values)
        power = self._leg_powers(values, "p", UNMETERED_SHARE.real)
        power = power + 1j * self._leg_powers(values, "q", UNMETERED_SHARE.imag)
        no_load = level * self._leg_no_load
        currents = (power / no_load).conj()
        legs = len(self._layout.legs)
        # By this call alone: with a memory of earlier ones, the last digits would follow --jobs.
        is_cheap = legs * self._layout.size <= CHEAP_ENTRIES or legs <= SWEEPS * len(values)
        is_dense = is_cheap and 0 < legs <= DENSE_LEGS
        for _ in range(SWEEPS):
            drops = currents @ self._transfer if is_dense else self._leg_drops(currents)
            # A gross error must not drive the sweep into collapse.
            drops *= np.minimum(1, 0.3 * np.abs(no_load) / np.maximum(np.abs(drops), 1e-30))
            currents = (power / (no_load + drops)).conj()
        if self._angles is None:
            return level * self._emf, currents
        p, q = ((say @ np.isfinite(values).T).T for _, say in self._shares.values())
        return self._angles(values, level * self._emf, currents, np.minimum(p, q) < 1e-9)

    @cached_property
    def _transfer(self) -> Complexes:
        """It costs a sparse solve for each leg, so few rows on a large grid go without."""
        return self._leg_drops(np.eye(len(self._layout.legs), dtype=complex))

    def _leg_drops(self, currents: Complexes) -> Complexes:
        drops = np.empty_like(currents)
        for first in range(0, len(currents), ROWS_AT_ONCE):
            part = currents[first : first + ROWS_AT_ONCE].T
            states = self._circuit.solve(np.zeros((len(self._emf), part.shape[1]), complex), part)
            drops[first : first + ROWS_AT_ONCE] = (self._layout.leg_voltages @ states).T
        return drops

    def _voltage_level(self, values: Floats) -> Floats:
        """The source's magnitude in per unit: near the highest plausible voltage reading."""
        ratios = values[:, self._voltage_channels] / self._voltage_no_load
        ratios = np.sort(np.where((ratios > 0.5) & (ratios < 1.5), ratios, np.nan), axis=1)
        ratios = np.hstack([ratios, np.ones((len(values), 1))])
        count = np.isfinite(ratios).sum(axis=1) - 1
        chosen = np.where(count > 0, (0.9 * count).astype(int), -1)
        return ratios[np.arange(len(values)), chosen][:, None]

    def _leg_powers(self, values: Floats, kind: str, unmetered: float) -> Floats:
        share, say = self._shares[kind]
        is_read = np.isfinite(values)
        votes = (say @ is_read.T.astype(float)).T
        total = (share @ np.where(is_read, values, 0).T).T
        return np.where(votes > 0, total / np.maximum(votes, 1e-30), unmetered * self._typical)

    def _leg_shares(self, problem: Problem, kind: str) -> tuple[Sparse, Sparse]:
        """Each leg's share of each power reading on customers, and how much that reading counts."""
        span = self._layout.load_currents
        # An anchor says nothing of a leg, unless an ammeter leaves only a circle to choose from.
        probes, is_anchor = problem.probes, problem.is_anchor
        has_ammeter = (probes.kinds == "i") @ abs(probes.summation @ probes.current)[:, span] > 0
        entries = []
        for channel, probe in enumerate(problem.probes.probes):
            legs = [position - span.start for _, form in probe.terms for position, _ in form]
            on_customers = legs and all(0 <= leg < len(self._layout.legs) for leg in legs)
            if probe.kind != kind or not on_customers:
                continue
            # What the reading would be if each of its legs drew one watt: 1 each, unless it is
            # a synthetic power or a measure of unbalance.
            unit = sum(
                sum(c * problem.network.no_load[k] for k, c in voltage)
                * sum(c / self._leg_no_load[k - span.start] for k, c in current)
                for voltage, current in probe.terms
            )
            if unit.real > 0.4 and abs(unit.imag) < 0.6 * unit.real:
                say = len(legs) ** -4.0  # a reading of one leg overrules a total
                say *= 1e-15 if is_anchor[channel] and not has_ammeter[legs[0]] else 1
                entries += [(leg, channel, say / unit.real, say) for leg in set(legs)]
        legs_, channels, shares, says = np.array(entries, float).reshape(-1, 4).T
        where = (legs_.astype(int), channels.astype(int))
        shape = (len(self._layout.legs), len(problem.probes))
        return sp.csr_array((shares, where), shape=shape), sp.csr_array((says, where), shape=shape)
