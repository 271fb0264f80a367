"""The unbalanced power flow, for one operating point or many at once."""

import warnings
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from fourwire.arrays import Bools, Complexes, Floats, Ints
from fourwire.data_io.inputs import NetworkSource
from fourwire.data_io.networks import read_network
from fourwire.errors import ConvergenceError, FourwireWarning, InputError
from fourwire.grid.circuit import Circuit
from fourwire.grid.load_laws import VoltageLaw
from fourwire.grid.network import Network
from fourwire.options import Limits
from fourwire.simulation.powerflow_result import PowerFlowResult

TOLERANCE = 1e-12  # of a load's rated voltage
ROUNDING_FLOOR = 1e-8  # accepted where rounding stops Newton's method short of the tolerance
SWEEPS = 60
NEWTON_STEPS = 30
SMALLEST_LOAD_STEP = 1 / 256
DENSE_ENTRIES = 4_000_000  # of the matrix from load currents to the state
BATCH_ENTRIES = 1_000_000  # of the states that one sparse solve takes


class PowerFlowError(ConvergenceError):
    """The grid cannot carry its load. `snapshot` is the row that failed, counted from 0."""

    snapshot: int = 0


class PowerFlow:
    """A network factorised once, to be solved for any number of operating points.

    Each load leg's rated admittance is part of the linear circuit, which holds floating star points
    in place. A fixed-point sweep finds the rest of the legs' currents for all snapshots together.
    Newton's method, raising the load step by step, takes the snapshots that the sweep leaves.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._layout = layout = network.layout
        self.rated_powers, self.rated_emf = network.rated_powers, network.rated_emf
        no_load = np.abs(layout.leg_voltages @ network.no_load)
        given = np.array([load.rated_volt or 0.0 for load, _ in layout.legs])
        self._rated_volt: Floats = np.where(given > 0, given, no_load)
        laws: dict[VoltageLaw, list[int]] = {}
        for k, (load, _) in enumerate(layout.legs):
            laws.setdefault(load.law, []).append(k)
        self._laws = {law: np.array(legs) for law, legs in laws.items() if law != VoltageLaw()}
        idle = 1e-3 * network.typical_va if network.floating else 0.0
        held = np.where(self.rated_powers.real > 0, self.rated_powers.conj(), idle)
        self._admittance: Complexes = np.asarray(held / self._rated_volt**2, complex)
        self._circuit = Circuit(network, leg_admittance=self._admittance)

    def states(
        self, leg_powers: Complexes | None = None, emf: Complexes | None = None
    ) -> Complexes:
        """A state vector for each row of `leg_powers` (VA at rated voltage) and of `emf` (volts).

        Columns follow `network.layout.legs` and `.feeds`. Either argument may be one row for all
        snapshots, or None for the network's own values.
        """
        powers = _rows(leg_powers, self.rated_powers, "leg_powers")
        sources = _rows(emf, self.rated_emf, "emf")
        if 1 not in (len(powers), len(sources)) and len(powers) != len(sources):
            raise InputError(f"{len(powers)} rows of leg_powers, but {len(sources)} rows of emf")
        (count,) = np.broadcast_shapes(len(powers), len(sources))
        powers = np.broadcast_to(powers, (count, powers.shape[1]))
        sources = np.broadcast_to(sources, (count, sources.shape[1]))
        inputs = powers.shape[1] + sources.shape[1]
        is_dense = inputs * self._layout.size <= DENSE_ENTRIES and 8 * count >= inputs

        unloaded = sources @ self._from_emf
        with np.errstate(all="ignore"):  # a sweep that diverges is caught by its result
            voltages, is_solved = self._sweep(unloaded, powers, is_dense)
            for row in np.flatnonzero(~is_solved).tolist():
                voltages[row], share = self._raise_load(unloaded[row], powers[row], is_dense)
                if share < 1:
                    raise self._collapse(voltages[row], share, row)
        currents = self._currents(voltages, powers)
        rest = currents - self._admittance * voltages
        states = (
            np.hstack([sources, rest]) @ self._basis if is_dense else self._solve(sources, rest)
        )
        states[:, self._layout.load_currents] = currents  # so that no load means exactly 0 A
        return states

    def _solve(self, emf: Complexes, currents: Complexes) -> Complexes:
        states = np.empty((len(emf), self._layout.size), complex)
        batch = max(1, BATCH_ENTRIES // self._layout.size)
        for first in range(0, len(emf), batch):
            rows = slice(first, first + batch)
            states[rows] = self._circuit.solve(emf[rows].T, currents[rows].T).T
        return states

    @cached_property
    def _basis(self) -> Complexes:
        """The state for one volt of each source phase, then for one ampere in each leg."""
        feeds = len(self.rated_emf)
        unit = np.eye(feeds + len(self.rated_powers), dtype=complex)
        return self._solve(unit[:, :feeds], unit[:, feeds:])

    @cached_property
    def _from_emf(self) -> Complexes:
        unit = np.eye(len(self.rated_emf), dtype=complex)
        return self._across(
            self._solve(unit, np.zeros((len(unit), len(self._admittance)), complex))
        )

    @cached_property
    def _transfer(self) -> Complexes:
        return self._across(self._basis[len(self.rated_emf) :])

    def _across(self, states: Complexes) -> Complexes:
        return np.ascontiguousarray((self._layout.leg_voltages @ states.T).T)

    def _drops(self, currents: Complexes, is_dense: bool) -> Complexes:
        """The change in the legs' voltages that rows of leg currents cause."""
        if is_dense:
            return currents @ self._transfer
        emf = np.zeros((len(currents), len(self.rated_emf)), complex)
        return self._across(self._solve(emf, currents))

    def _currents(self, voltages: Complexes, powers: Complexes) -> Complexes:
        if self._laws:
            powers = np.array(powers)
            for law, legs in self._laws.items():
                p, q = law.factors(np.abs(voltages[..., legs]) / self._rated_volt[legs])
                powers[..., legs] = p * powers[..., legs].real + 1j * q * powers[..., legs].imag
        return (powers / np.where(voltages == 0, 1, voltages)).conj()

    def _mismatch(
        self, voltages: Complexes, unloaded: Complexes, powers: Complexes, is_dense: bool
    ) -> Complexes:
        rest = self._currents(voltages, powers) - self._admittance * voltages
        return unloaded + self._drops(np.atleast_2d(rest), is_dense).reshape(rest.shape) - voltages

    def _size(self, mismatch: Complexes) -> Floats:
        return np.asarray((np.abs(mismatch) / self._rated_volt).max(axis=-1, initial=0))

    def _sweep(
        self, unloaded: Complexes, powers: Complexes, is_dense: bool
    ) -> tuple[Complexes, Bools]:
        voltages = unloaded.copy()
        is_solved = np.zeros(len(voltages), bool)
        rows: Ints = np.arange(len(voltages))
        for _ in range(SWEEPS):
            step = self._mismatch(voltages[rows], unloaded[rows], powers[rows], is_dense)
            voltages[rows] += step
            size = self._size(step)
            is_solved[rows[size <= TOLERANCE]] = True
            rows = rows[(size > TOLERANCE) & (size < 10)]
            if not len(rows):
                break
        return voltages, is_solved

    def _raise_load(
        self, unloaded: Complexes, powers: Complexes, is_dense: bool
    ) -> tuple[Complexes, float]:
        """The legs' voltages at the largest share of the load that has a solution, and that share.

        Coming from no load keeps Newton's method on the upper, stable branch of solutions.
        """
        voltages, share, step = unloaded, 0.0, 1.0
        while share < 1 and step >= SMALLEST_LOAD_STEP:
            target = min(1.0, share + step)
            found = self._newton(voltages, unloaded, target * powers, is_dense)
            if found is None:
                step = (target - share) / 2
            else:
                voltages, share = found, target
        return voltages, share

    def _newton(
        self, voltages: Complexes, unloaded: Complexes, powers: Complexes, is_dense: bool
    ) -> Complexes | None:
        mismatch = self._mismatch(voltages, unloaded, powers, is_dense)
        for _ in range(NEWTON_STEPS):
            if self._size(mismatch) <= TOLERANCE or not np.isfinite(mismatch).all():
                break
            step = self._newton_step(voltages, powers, mismatch, is_dense)
            for length in (1, 0.5, 0.1):
                trial = self._mismatch(voltages + length * step, unloaded, powers, is_dense)
                before, after = (np.linalg.norm(x / self._rated_volt) for x in (mismatch, trial))
                if after < (1 - 0.2 * length) * before:
                    voltages, mismatch = voltages + length * step, trial
                    break
            else:
                break
        return voltages if self._size(mismatch) <= ROUNDING_FLOOR else None

    def _newton_step(
        self, voltages: Complexes, powers: Complexes, mismatch: Complexes, is_dense: bool
    ) -> Complexes:
        """By GMRES, which is quick here: the Jacobian is the identity but for a few modes."""
        h = 1e-6 * self._rated_volt
        by_real, by_imag = (
            (self._currents(voltages + d, powers) - self._currents(voltages - d, powers)) / (2 * h)
            for d in (h, 1j * h)
        )

        def jacobian_times(vector: Floats) -> Floats:
            change = np.ascontiguousarray(vector, float).view(complex) * self._rated_volt
            rest = by_real * change.real + by_imag * change.imag - self._admittance * change
            product = (change - self._drops(rest[None], is_dense)[0]) / self._rated_volt
            return np.asarray(product.view(float))

        jacobian = LinearOperator((2 * len(h),) * 2, jacobian_times, dtype=float)
        right = (mismatch / self._rated_volt).view(float)
        step, _ = gmres(jacobian, right, rtol=1e-6, restart=60, maxiter=1)
        return np.asarray(step.view(complex) * self._rated_volt)

    def _collapse(self, voltages: Complexes, share: float, row: int) -> PowerFlowError:
        load, leg = self._layout.legs[int(np.argmin(np.abs(voltages) / self._rated_volt))]
        carried = f"only about {np.floor(100 * share):.0f}%" if share >= 0.01 else "less than 1%"
        error = PowerFlowError(
            f"the power flow of {self.network.name} does not converge: the grid carries "
            f"{carried} of this load, and its weakest point is {load.name} (bus {load.bus}, "
            f"phase {leg.label}); check the units of the powers and impedances"
        )
        error.snapshot = row
        return error


def _rows(given: Complexes | None, default: Complexes, name: str) -> Complexes:
    rows = np.atleast_2d(np.asarray(default if given is None else given, complex))
    if rows.shape[1:] != default.shape or not np.isfinite(rows).all():
        raise InputError(f"{name} must be rows of {len(default)} finite numbers")
    return rows


def powerflow(
    network: NetworkSource,
    *,
    voltage_limits: tuple[float, float] = (0.9, 1.1),
    loading_limit: float = 100.0,
    neutral_limit: float = 10.0,
    unbalance_limit: float = 2.0,
) -> PowerFlowResult:
    """Solve the unbalanced power flow with the network's own source voltages and load powers.

    Parameters
    ----------
    network
        Whatever `read_network` takes.
    voltage_limits
        The lowest and highest voltage across a customer, in per unit.
    loading_limit
        In percent of a branch's rated current.
    neutral_limit
        In volts from the neutral to earth.
    unbalance_limit
        The negative sequence, in percent of the positive.

    Returns
    -------
    PowerFlowResult
        With `voltages`, `branches`, `loads`, `losses`, `unbalance` and `violations`.

    Examples
    --------
    >>> powerflow("four-bus").violations.query("limit == 'neutral'")["bus"].tolist()
    ['3', '4']
    """
    limits = Limits(
        voltage_limits=voltage_limits,
        loading_limit=loading_limit,
        neutral_limit=neutral_limit,
        unbalance_limit=unbalance_limit,
    )
    network = read_network(network)
    result = PowerFlowResult(network, PowerFlow(network).states()[0], limits)
    for warning in result.warnings:
        warnings.warn(warning, FourwireWarning, stacklevel=2)
    return result
