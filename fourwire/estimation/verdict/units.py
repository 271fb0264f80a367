"""Mistakes of unit and sign, which give a confident wrong estimate or none, named by their cause.

Everything here is judged on the network linearised at no load, so it needs no estimate.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.linalg import spsolve

from fourwire.arrays import Bools, Complexes, Floats, Ints, Sparse
from fourwire.estimation.verdict.impossible import describe
from fourwire.grid.connectivity import Groups, galvanic_links, point, voltage_levels
from fourwire.grid.elements import LIVE_PU, Node
from fourwire.grid.problem import Problem
from fourwire.wording import Message

SNAPSHOTS = 12  # spread over a batch: such a mistake is in all of them
VOLTAGE_MARGIN = 1.18  # about a suspicious ratio; √3 / 1.18 is still far above any real voltage
IMPOSSIBLE_DROP = 0.7  # of the voltage, to first order; a load's voltage collapses at 0.5 or less
IMPOSSIBLE_AMP = 20e3
SUNKEN = 0.8  # of the no-load voltage
FEW_SHARE = 0.1  # of the power channels
FITTED_LEGS = 32  # so many unmetered legs may draw whatever explains the voltages best
COVERED_SHARE = 0.9  # of the legs must be metered or fitted, or the rest could explain them
EVIDENCE = 16  # in Σ((z − h)/σ)²: noise gives as much to a wrong cause once in 30,000 times
UNEXPLAINED = 0.25  # the share of the misfit that a cause may leave

KILOVOLTS_AS_VOLTS = "voltages 1,000 times too low are probably kilovolts (kV) with the unit V"
VOLTS_AS_KILOVOLTS = "voltages 1,000 times too high are probably volts (V) with the unit kV"
BETWEEN_PHASES = (
    "voltages 1.73 times too high are probably phase-to-phase (line-to-line) values given as "
    "phase-to-neutral; write their phase as ab, bc or ca"
)
TO_NEUTRAL = (
    "voltages 1.73 times too low are probably phase-to-neutral values given as phase-to-phase; "
    "write their phase as a, b or c"
)
PER_UNIT = "voltages near 1 are probably per unit, where V or kV is needed"
TOO_LARGE = (
    "the powers are more than this grid can carry: probably watts (W) with the unit kW, or "
    "kilowatts with the unit MW"
)
TOO_SMALL = (
    "the voltages fall about 1,000 times more than the powers explain: probably kilowatts (kW) "
    "with the unit W, or megawatts with the unit kW"
)
WRONG_SIGN = (
    "the voltages rise where the powers say that they should fall: probably every power has the "
    "wrong sign; consumption is positive and generation negative"
)


class UnitCheck:
    """For rows of snapshots by channels, in SI units with NaN where unread."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        network, probes = problem.network, problem.probes
        self._layout = network.layout
        self._phasors: Complexes = probes.voltage @ network.no_load  # of each term
        # For each channel: its voltage at no load, or the sum of them for a total.
        self._no_load: Floats = probes.summation @ np.abs(self._phasors)
        nominal = abs(probes.voltage[:, self._layout.voltages]).multiply(network.node_nominal_volt)
        self._nominal: Floats = probes.summation @ nominal.max(axis=1).toarray().ravel()
        rated = probes.voltage[:, self._layout.voltages] @ network.nominal_phasors
        self._rated: Floats = probes.summation @ np.abs(rated)  # between the channel's conductors
        self._is_live: Bools = self._no_load > LIVE_PU * self._nominal
        self._is_voltage: Bools = self._is_live & (probes.kinds == "v")
        self._is_power: Bools = self._is_live & np.isin(probes.kinds, ("p", "q"))

    def voltage_warnings(self, values: Floats) -> list[str]:
        """These hold whatever the fit, since the source's unknown level can absorb any factor."""
        values = values[_sample(values)]
        if not len(values):
            return []
        read = np.where(self._is_voltage & (values > 0), values, np.nan)
        middle = np.isfinite(read).sum(axis=0) // 2
        typical = np.sort(read, axis=0)[middle.clip(max=len(read) - 1), np.arange(read.shape[1])]
        ratio = typical / np.where(self._is_voltage, self._no_load, np.nan)
        root3, is_between_phases = math.sqrt(3), self._rated > 1.5 * self._nominal

        def near(numbers: Floats, target: float, margin: float = VOLTAGE_MARGIN) -> Bools:
            return (numbers > target / margin) & (numbers < target * margin)

        # Long lines raise the voltage at no load far above what it is in service.
        ratio[near(typical / np.where(self._rated > 0, self._rated, np.nan), 1)] = 1
        is_near_one = near(typical / self._problem.channels.unit_size, 1) & ~near(ratio, 1, 1.4)
        # An open neutral also raises voltages towards √3, but it lowers others.
        is_shifted = np.count_nonzero(ratio < SUNKEN) > np.count_nonzero(near(ratio, root3)) / 10
        causes = {
            KILOVOLTS_AS_VOLTS: near(ratio, 1e-3, 2),
            VOLTS_AS_KILOVOLTS: near(ratio, 1e3, 2),
            BETWEEN_PHASES: near(ratio, root3) & (not is_shifted),
            TO_NEUTRAL: near(ratio, 1 / root3) & is_between_phases,
            PER_UNIT: is_near_one,
        }
        count = np.isfinite(ratio).sum()
        for cause, is_hit in causes.items():
            if 2 * is_hit.sum() > count:
                first = int(is_hit.argmax())
                example = describe(self._problem.channels, first, typical[first])
                expected = f"where about {self._no_load[first]:.5g} V is expected"
                text = f"{cause} ({is_hit.sum()} of {count} channels, {example}, {expected})"
                return [Message(text, cause)]
        return []

    def power_warnings(self, values: Floats, sigmas: Floats) -> list[str]:
        """These rest on the linearisation, so an estimate that fits overrules them."""
        rows = _sample(values)
        if not len(rows):
            return []
        return self._size_warnings(values[rows]) or self._sign_warnings(values[rows], sigmas[rows])

    def _size_warnings(self, values: Floats) -> list[str]:
        amps = np.abs(np.nan_to_num(values)) / np.where(self._is_power, self._no_load, np.inf)
        # A few wild channels are bad data, and no mistake of unit.
        few = math.ceil(FEW_SHARE * (np.count_nonzero(amps.any(axis=0)) - 2))
        is_wild = np.isin(np.arange(amps.shape[1]), np.argsort(-amps.max(axis=0))[: max(few, 0)])
        is_possible = amps[:, ~is_wild].max(initial=0) < IMPOSSIBLE_AMP
        if is_possible and not self._would_collapse(np.where(is_wild, np.nan, values)):
            return []
        row, channel = np.unravel_index(amps.argmax(), amps.shape)
        example = describe(self._problem.channels, int(channel), values[row, channel])
        return [Message(f"{TOO_LARGE} ({example})", TOO_LARGE)]

    def _sign_warnings(self, values: Floats, sigmas: Floats) -> list[str]:
        """Whether the voltages fall along the feeder as the powers say that they should."""
        channels = np.flatnonzero(self._is_voltage)
        currents, is_metered = self._load_currents(values)
        if len(channels) < 2 or not is_metered.any():
            return []
        no_load = self._no_load[channels]
        leg_volt = self._layout.leg_voltages @ self._problem.network.no_load
        active = (currents * leg_volt.conj()).real / leg_volt.conj()
        effects = self._voltage_changes(np.vstack([active, currents - active]))[:, channels]
        by_p, by_q = np.split(effects, 2)
        by_source = self._source_changes()[:, channels]
        gaps = (~is_metered).sum(axis=0)
        open_legs = np.argsort(-gaps, kind="stable")[: min(np.count_nonzero(gaps), FITTED_LEGS)]
        unit = 1.0 * (open_legs[:, None] == np.arange(len(gaps)))
        by_leg = self._voltage_changes(np.vstack([unit, 1j * unit]))[:, channels]
        is_covered = is_metered | unit.any(axis=0)

        levels = self._tapped_levels()[channels]
        products, freedom = np.zeros((3, 3)), 0
        for k in np.flatnonzero(is_covered.mean(axis=1) >= COVERED_SHARE):
            change, sigma = values[k, channels] - no_load, sigmas[k, channels]
            used = (np.abs(change) < 0.4 * no_load) & (sigma > 0)
            columns = np.column_stack([change, by_p[k], by_q[k]])[used] / sigma[used, None]
            free = np.vstack([by_source, by_leg[np.tile(~is_metered[k, open_legs], 2)]])
            unknown = free.T[used] / sigma[used, None]
            taps = _unit_columns(levels[used], no_load[used] / sigma[used])
            columns, unknown = (x - taps @ (taps.T @ x) for x in (columns, unknown))
            fitted, _, rank, _ = np.linalg.lstsq(unknown, columns, rcond=1e-6)
            columns -= unknown @ fitted
            products += columns.T @ columns
            freedom += max(int(used.sum() - rank - taps.shape[1]), 0)

        def misfit(p_factor: float, q_factor: float) -> float:
            factors = np.array([1, -p_factor, -q_factor])
            return float(factors @ products @ factors)

        as_given = misfit(1, 1)
        best, warning = min(
            (misfit(-1, -1), WRONG_SIGN), (misfit(-1, 1), WRONG_SIGN), (misfit(1e3, 1e3), TOO_SMALL)
        )
        noise = freedom + 3 * math.sqrt(2 * freedom)
        is_explained = best - noise < UNEXPLAINED * (as_given - best)
        return [warning] if as_given - best > EVIDENCE and is_explained else []

    def _load_currents(self, rows_of_values: Floats) -> tuple[Complexes, Bools]:
        """For each snapshot, the least currents that give the customers' power readings."""
        probes, span = self._problem.probes, self._layout.load_currents
        on_legs = probes.current[:, span]
        elsewhere = probes.summation @ (abs(probes.current).sum(axis=1) - abs(on_legs).sum(axis=1))
        turn = np.where(probes.kinds == "q", -1j, 1)[probes.owner]
        slopes = probes.summation @ sp.diags_array(turn * self._phasors) @ on_legs
        slopes = sp.hstack([slopes.real, slopes.imag], format="csr")
        count = on_legs.shape[1]
        currents = np.zeros((len(rows_of_values), count), complex)
        is_metered = np.zeros(currents.shape, bool)
        for k, values in enumerate(rows_of_values):
            used = np.flatnonzero(self._is_power & (np.abs(elsewhere) < 1e-9) & np.isfinite(values))
            if count and len(used):
                rows = sp.diags_array(1 / self._no_load[used]) @ slopes[used]
                normal = (rows.T @ rows + 1e-6 * sp.eye_array(2 * count)).tocsc()
                parts = spsolve(normal, rows.T @ (values[used] / self._no_load[used]))
                currents[k] = parts[:count] + 1j * parts[count:]
                is_metered[k] = normal.diagonal().reshape(2, count).sum(axis=0) > 1e-3
        return currents, is_metered

    def _would_collapse(self, values: Floats) -> bool:
        currents, is_metered = self._load_currents(values)
        if not is_metered.any() or self._worst_drop(currents) < IMPOSSIBLE_DROP:
            return False
        # Where only stray capacitance closes a leg's circuit, the meters' noise is enough for that.
        copper = Groups(galvanic_links(self._problem.network.branches))
        for source in self._problem.network.sources:
            copper.join([point(Node(source.bus, end)) for end in (*source.phases, source.returns)])
        is_closed = [
            copper.joined(point(Node(load.bus, leg.phase)), point(Node(load.bus, leg.returns)))
            for load, leg in self._layout.legs
        ]
        return self._worst_drop(currents * is_closed) >= IMPOSSIBLE_DROP

    def _worst_drop(self, currents: Complexes) -> float:
        across, network = self._layout.leg_voltages, self._problem.network
        emf = np.zeros((len(self._layout.feeds), len(currents)), complex)
        drops = across @ network.circuit.solve(emf, currents.T)
        return float(np.abs(drops.T / (across @ network.no_load)).max())

    def _voltage_changes(self, currents: Complexes, emf: Complexes | None = None) -> Floats:
        """The first-order change of each channel's voltage, for rows of currents and of emf."""
        if emf is None:
            emf = np.zeros((len(currents), len(self._layout.feeds)), complex)
        probes = self._problem.probes
        changes = probes.voltage @ self._problem.network.circuit.solve(emf.T, currents.T)
        along = np.exp(-1j * np.angle(self._phasors))[:, None] * changes
        return np.asarray((probes.summation @ along.real).T)

    def _source_changes(self) -> Floats:
        """The same for each magnitude that is unknown at the sources."""
        patterns = [source.pattern for source in self._problem.network.sources]
        is_free = self._problem.has_free_source
        emf = np.diag(np.concatenate(patterns)) if is_free else block_diag(*patterns)
        return self._voltage_changes(np.zeros((len(emf), len(self._layout.legs)), complex), emf)

    def _tapped_levels(self) -> Ints:
        """For each channel, a number for its level behind a transformer; −1 on a source's level.

        A tap that is one percent off moves such a level's voltages as much as its load does.
        """
        network = self._problem.network
        levels = voltage_levels(network.branches)
        numbers = {levels.find(source.bus): -1 for source in network.sources}
        buses = (network.find_bus(name) or "" for name in self._problem.channels.table["bus"])
        return np.array([numbers.setdefault(levels.find(bus), len(numbers)) for bus in buses], int)


def _sample(values: Floats) -> Ints:
    rows = np.flatnonzero(np.isfinite(values).any(axis=1))
    return np.unique(rows[np.linspace(0, len(rows) - 1, SNAPSHOTS if len(rows) else 0).astype(int)])


def _unit_columns(groups: Ints, entries: Floats) -> Sparse:
    """For each group from 0 up, a column of length 1 that has the entries of its own rows."""
    rows = np.flatnonzero(groups >= 0)
    distinct, column = np.unique(groups[rows], return_inverse=True)
    lengths = np.sqrt(np.bincount(column, entries[rows] ** 2, len(distinct)))
    shape = (len(groups), len(distinct))
    return sp.csr_array((entries[rows] / lengths[column], (rows, column)), shape=shape)
