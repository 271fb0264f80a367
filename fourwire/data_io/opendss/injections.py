"""Loads, generators, inverters and sources."""

import math
from functools import cache

import numpy as np

from fourwire.arrays import Complexes, Floats
from fourwire.data_io.opendss.engine import ActiveElement, Dss, complexes
from fourwire.data_io.opendss.laws import (
    CONSTANT_CURRENT,
    CONSTANT_IMPEDANCE,
    CONSTANT_POWER,
    FixedVarLaw,
    RampedLaw,
    ScaledShape,
)
from fourwire.errors import InputError
from fourwire.grid.elements import EARTH, Leg, Load, Node, Source
from fourwire.grid.load_laws import LoadShape, VoltageLaw
from fourwire.wording import some_names

GENERATING = ("generator", "pvsystem", "storage")
# No law of ours describes these: the power flow holds them at their power in OpenDSS's solution.
SOLVED = ("isource", "indmach012", "vccs")
NAMES_SHOWN = 4  # in a note
POWER_MISFIT = 1e-3  # of a generator's power, between our law and the engine's solution
# What a time series follows in OpenDSS, and `simulate` does not.
UNFOLLOWED = {
    "pvsystem": ("effcurve", "p-tcurve"),
    "storage": ("daily", "yearly", "duty"),
    "isource": ("daily", "yearly", "duty"),
    "indmach012": ("daily", "yearly", "duty"),
    "vsource": ("daily", "yearly", "duty"),
}


class Injections:
    """Reads the active load or generator. `shapes` lists the properties to try, in order."""

    def __init__(self, dss: Dss, element: ActiveElement, shapes: tuple[str, ...]) -> None:
        self._dss, self._element, self._shapes = dss, element, shapes
        self._curves = cache(self._read_curves)
        self._differences: dict[str, list[str]] = {}  # elements, by how OpenDSS differs

    def notes(self) -> list[str]:
        """Where the power flow of what has been read differs from OpenDSS's."""
        return [f"{some_names(x, NAMES_SHOWN)}: {how}" for how, x in self._differences.items()]

    def note_unfollowed_curves(self, kind: str) -> None:
        element = self._element
        if kind == "pvsystem" and not any(map(element.text, self._shapes)):
            return
        if name := next(filter(element.text, UNFOLLOWED.get(kind, ())), None):
            self._differ(f"a simulation by load shapes does not follow its '{name}' curve")

    def _differ(self, how: str) -> None:
        self._differences.setdefault(how, []).append(".".join(self._element.identity()))

    def read(self) -> Load:
        kind, name = self._element.identity()
        terminals = self._element.terminals()
        if len({node.bus for node in terminals if node.phase != EARTH}) > 1:
            raise InputError("it lies between two buses, and a load or generator has one")
        phases = self._dss.CktElement.NumPhases()
        is_delta = kind not in ("isource", "vccs") and self._element.text("conn") == "delta"
        if kind == "isource":
            pairs = [(k, phases + k) for k in range(phases)]
        else:
            pairs = [(k, (k + 1) % len(terminals) if is_delta else phases) for k in range(phases)]

        is_open = set(self._element.open_terminals())
        rated_volt, law = None, VoltageLaw()
        if kind == "load" or (kind in GENERATING and self._element.text("model") == "1"):
            power, law = self._load_power() if kind == "load" else self._generation()
            powers = [power / phases] * phases
            rated_volt = self._element.number("kv") * 1e3
            rated_volt /= math.sqrt(3) if phases in (2, 3) and not is_delta else 1
            if not (0 < rated_volt < math.inf and np.isfinite(power)):
                raise InputError("it needs a positive kV and a finite power")
            if kind != "load" and not is_open:
                self._compare(pairs, is_delta, power / phases, law, rated_volt)
        else:
            if self._dss.Solution.Converged():
                self._differ("a power flow holds it at its power in OpenDSS's snapshot")
            else:
                self._differ("its power is doubtful, because OpenDSS's snapshot does not converge")
            powers = self._solved_powers(pairs, is_delta)
        shape = None if kind in SOLVED else self._shape(kind, sum(powers))

        ends = [node.phase for node in terminals] + [EARTH]
        legs = tuple(
            Leg(ends[k], ends[m], power) if ends[k] != EARTH else Leg(ends[m], EARTH, power)
            for (k, m), power in zip(pairs, powers, strict=True)
            if is_open.isdisjoint((k, m)) and ends[k] != ends[m]
        )
        if is_open and legs:
            self._differ("its open conductors draw nothing here, but may in OpenDSS's power flow")
        return Load(kind, name, terminals[0].bus, legs, rated_volt, law, shape)

    def _load_power(self) -> tuple[complex, VoltageLaw]:
        loads, solution = self._dss.Loads, self._dss.Solution
        status, model = self._element.text("status"), int(loads.Model())
        factor = solution.LoadMult() if status == "variable" else 1.0
        if year := solution.Year():
            factor *= (1 + solution.PctGrowth() / 100) ** (year - 1)
            if loads.Growth():
                self._differ("it grows by the circuit's %Growth here, and not by its GrowthShape")
        # Models 6 and 7 fix the reactive power against every multiplier.
        power = 1e3 * complex(
            loads.kW() * factor, loads.kvar() * (1 if model in (6, 7) else factor)
        )
        v_min, v_max = loads.Vminpu(), loads.Vmaxpu() or math.inf
        if model == 2 or solution.LoadModel() == 2:
            return power, VoltageLaw(CONSTANT_IMPEDANCE, CONSTANT_IMPEDANCE)
        p_terms, q_terms, cutoff = CONSTANT_POWER, CONSTANT_POWER, 0.0
        if model in (3, 7):
            q_terms = CONSTANT_IMPEDANCE
        elif model == 4:
            p_terms, q_terms = ((1.0, loads.CVRwatts()),), ((1.0, loads.CVRvars()),)
        elif model == 5:
            p_terms = q_terms = CONSTANT_CURRENT
        elif model == 8:
            *shares, cutoff = loads.ZipV()
            p_terms, q_terms = (
                tuple(zip(shares[k:], (2.0, 1.0, 0.0), strict=False)) for k in (0, 3)
            )
        if model in (6, 7):
            return power, FixedVarLaw(p_terms, q_terms, v_min, v_max)
        v_low = self._element.number("vlowpu")
        return power, RampedLaw(p_terms, q_terms, v_min, v_max, v_low, model in (3, 4), cutoff)

    def _generation(self) -> tuple[complex, VoltageLaw]:
        element = self._element
        v_min, v_max = element.number("vminpu"), element.number("vmaxpu") or math.inf
        return -generated_power(self._dss, element), VoltageLaw(v_min=v_min, v_max=v_max)

    def _compare(
        self,
        pairs: list[tuple[int, int]],
        is_delta: bool,
        power: complex,
        law: VoltageLaw,
        rated_volt: float,
    ) -> None:
        """Many settings bend a generator's law, so ours is held against the engine's solution."""
        if not self._dss.Solution.Converged():
            return
        voltages = np.append(complexes(self._dss.CktElement.Voltages()), 0)
        across = np.array([abs(voltages[k] - voltages[m]) for k, m in pairs])
        ours = power * law.factors(across / rated_volt)[0]
        misfit = (ours.mean() if is_delta else ours) - np.array(
            self._solved_powers(pairs, is_delta)
        )
        if np.abs(misfit).max() > POWER_MISFIT * abs(power) + 1:
            self._differ(
                "it has constant power in a power flow here, but not in OpenDSS's, as with "
                "Balanced, LimitCurrent, grid forming or LoadModel=Admittance"
            )

    def _solved_powers(self, pairs: list[tuple[int, int]], is_delta: bool) -> list[complex]:
        voltages = np.append(complexes(self._dss.CktElement.Voltages()), 0)
        currents = np.append(complexes(self._dss.CktElement.Currents()), 0)
        if is_delta:
            return [complex(np.nan_to_num(np.vdot(currents, voltages))) / len(pairs)] * len(pairs)
        powers = [(voltages[k] - voltages[m]) * currents[k].conjugate() for k, m in pairs]
        return [complex(power) for power in np.nan_to_num(powers)]

    def _shape(self, kind: str, power: complex) -> LoadShape | None:
        name = next(filter(None, map(self._element.text, self._shapes)), None)
        is_fixed = kind in ("load", "generator") and self._element.text("status") == "fixed"
        if name is None or is_fixed or kind == "storage":
            return None
        seconds, p, q, is_actual = self._curves(name)
        if not len(seconds):
            return None
        if kind == "load" and self._dss.Loads.CVRCurve():
            self._differ("a simulation by load shapes does not follow its CVRCurve")
        if not is_actual or kind == "pvsystem":
            return ScaledShape(seconds, (power.real, p), (power.imag, p if q is None else q))
        scale = 1e3 if kind == "load" else -1e3
        ratio = power.imag / power.real if power.real else 0.0
        return ScaledShape(seconds, (scale, p), (scale * ratio, p) if q is None else (scale, q))

    def _read_curves(self, name: str) -> tuple[Floats, Floats, Floats | None, bool]:
        active, shapes = self._dss.CktElement.Name(), self._dss.LoadShape
        shapes.Name(name)
        count = shapes.Npts()
        p, q = np.array(shapes.PMult(), float)[:count], np.array(shapes.QMult(), float)[:count]
        if step := shapes.SInterval():
            seconds = step * np.arange(len(p), dtype=float)
        else:
            seconds = 3600 * np.array(shapes.TimeArray(), float)[: len(p)]
        for array in (seconds, p, q):
            array.setflags(write=False)
        is_actual = bool(shapes.UseActual())
        self._dss.Circuit.SetActiveElement(active)
        return seconds, p[: len(seconds)], q if len(q) == len(p) and q.any() else None, is_actual


def generated_power(dss: Dss, element: ActiveElement) -> complex:
    """The set point of the active generator, PV system or store, in VA."""
    kind, name = element.identity()
    if kind == "storage":
        return 1e3 * complex(element.number("kw"), element.number("kvar"))
    output = dss.Generators if kind == "generator" else dss.PVsystems
    if output.Name() != name:
        output.Name(name)
    return 1e3 * complex(output.kW(), output.kvar())


def read_source(dss: Dss, element: ActiveElement) -> Source:
    """The active Vsource."""
    terminals = element.terminals()
    phases = len(terminals) // 2
    live, ends = terminals[:phases], terminals[phases:]
    bus, returns = live[0].bus, ends[0].phase
    if any(node != Node(bus, returns) and not node.phase == returns == EARTH for node in ends):
        raise InputError("a source must return on earth, or on one conductor of its own bus")
    if len({EARTH, returns, *(node.phase for node in live)}) < phases + len({EARTH, returns}):
        raise InputError("each phase of a source needs a conductor of its own")
    if not math.isclose(dss.Vsources.Frequency(), dss.Solution.Frequency()):
        raise InputError(f"it runs at {dss.Vsources.Frequency():g} Hz, unlike the circuit")
    nominal = dss.Vsources.BasekV() * 1e3 / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
    if not (0 < nominal < math.inf and 0 < dss.Vsources.PU() < math.inf):
        raise InputError("it needs a positive BasekV and pu")
    turn = {"p": -1, "z": 0, "n": 1}[element.text("sequence")[0]]
    angles = math.radians(dss.Vsources.AngleDeg()) + turn * 2 * np.pi / phases * np.arange(phases)
    emf: Complexes = nominal * dss.Vsources.PU() * np.exp(1j * angles)
    impedance = np.linalg.inv(element.admittance()[:phases, :phases]).astype(complex)
    names = tuple(node.phase for node in live)
    return Source(element.identity()[1], bus, names, returns, emf, impedance, nominal)
