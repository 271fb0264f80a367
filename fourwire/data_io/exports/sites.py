"""From the words of a row to what it measures, and where on the network."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from fourwire.data_io.exports import vocabulary as words
from fourwire.data_io.exports.meters import Meter, MeterTable
from fourwire.data_io.exports.signals import KINDS, POWERS, USUAL_UNITS, Signal, Words
from fourwire.data_io.names import FILE_UNITS, clean_phase, conductors_of
from fourwire.errors import InputError
from fourwire.grid.elements import PHASES, Branch, Load, Node, pair_name
from fourwire.grid.network import Network
from fourwire.grid.probes import resolve_probe
from fourwire.grid.readings import UNITS, measure
from fourwire.grid.terms import PHASE_SUMS, PLUS
from fourwire.wording import shown

_PF_SIZES = {"": 1.0, "pu": 1.0, "1": 1.0, "%": 0.01}
VOLTAGES = ("v", "v_angle")
_NUMBERED = re.compile(r"(?:phase ?)?l?([123])(?:[- ]?n)?")
_PHASES_ALLOWED = "use a, b, c, n, a pair like ab, or abc"


@dataclass
class Habits:
    """What the rows so far have shown of one meter."""

    labels: set[str] = field(default_factory=set)  # of phases that hold something but zeros
    elements: set[str] = field(default_factory=set)
    has_flow: bool = False
    volts: float = 0.0  # its first voltage


class Sites:
    """Places rows on the network. What a meter means by L1 depends on all its rows."""

    def __init__(self, network: Network | None, meters: MeterTable | None, is_plan: bool) -> None:
        self._network, self._meters, self._is_plan = network, meters, is_plan
        self._habits: dict[tuple[str, ...], Habits] = {}
        self._verdicts: dict[tuple[str, ...], str] = {}

    def learn(self, said: Words, largest: float) -> bool:
        """Whether some rows, with their largest value, are news about their meter."""
        habits = self._habits.setdefault(said.site, Habits())
        before = replace(habits, labels=set(habits.labels), elements=set(habits.elements))
        if (largest or self._is_plan) and (label := _label(said)) not in ("", "abc"):
            habits.labels.add(label)
        if said.voltage_phase:
            habits.labels.add("synthetic")
        habits.elements |= {said.element.lower()} - {""}
        if said.quantity.kind == "v" and said.unit in UNITS and not habits.volts:
            habits.volts = largest * UNITS[said.unit][1]
        habits.has_flow |= said.quantity.kind not in VOLTAGES
        return before != habits

    def signal(self, said: Words) -> Signal:
        kind, faults = said.quantity.kind, list[str]()
        listed = self._meters.find(said.meter) if self._meters else None
        device = listed or Meter()
        if kind not in (*KINDS, ""):
            faults.append(f"unknown kind '{shown(kind)}': use {', '.join(KINDS)} or an OBIS code")
        bus, element = self._place(said, listed, faults)
        label = _label(said)
        customers = self._customers(said, bus, element)
        if not said.element and self._halves(both := self._customers(said, bus, device.element)):
            customers = both if device.element else customers  # a load on each half
        phase, leg, is_spare = self._phase(said, device, customers, bool(element))
        probe = clean_phase(said.voltage_phase)
        for name, text in (("phase", phase), ("voltage_phase", probe)):
            if text and not (conductors_of(text) or text in PHASE_SUMS):
                faults.append(f"unknown {name} '{shown(text)}': {_PHASES_ALLOWED}")
        if bus and not phase and (self._network is None or self._network.find_bus(bus)):
            faults.append(f"no column phase says which phase '{shown(said.label)}' is on")
        unit, size, is_energy = self._unit(said, bus, phase, faults)
        if not is_spare and (verdict := self._verdict(kind, bus, element, phase, probe)):
            faults.append(verdict)
        quantity = said.quantity
        nature = quantity.nature
        if not is_energy and nature in (words.INTERVAL, words.CUMULATIVE):
            if nature == words.CUMULATIVE and kind in POWERS and said.unit:
                faults.append(f"'{shown(said.label)}' counts energy, but its unit is {said.unit}")
            nature = words.AVERAGE if nature == words.INTERVAL else ""
        elif is_energy and nature in (words.INSTANT, words.AVERAGE):
            nature = words.INTERVAL
        flow = quantity.flow if kind in (*POWERS, "pf") else ""
        halves = self._halves(customers) if phase == "abc" else ()
        is_plain = kind not in ("s", "pf") and not (is_energy or halves) and said.unit != "pu"
        is_plain &= flow in ("", words.NET) and nature != words.AVERAGE
        is_plain &= device.ratio(kind) == 1 and (device.sign == 1 or kind not in POWERS)
        return Signal(
            *(said.meter or device.name, kind, bus, element, phase, probe, unit),
            size=size * device.ratio(kind),
            label=said.label,
            stated_phase=label,
            leg=leg,
            flow=flow,
            partner_flow=quantity.partner_flow,
            nature=nature,
            tariff=quantity.tariff if is_energy else "",
            is_energy=is_energy,
            is_plain=is_plain,
            is_directed=quantity.is_directed,
            is_relabelled=label == "L1" and phase[:1] != "a",
            is_spare=is_spare,
            halves=halves,
            device=device,
            faults=tuple(faults),
        )

    def _place(self, said: Words, listed: Meter | None, faults: list[str]) -> tuple[str, str]:
        bus, element, network = said.bus, said.element, self._network
        if listed and not element and bus.lower() in ("", listed.bus.lower() or bus.lower()):
            bus, element = bus or listed.bus, listed.element
        elif listed and element.lower() == listed.element.lower():
            bus = bus or listed.bus
        if not (bus or element or listed) and network and network.find_elements(said.meter):
            element = said.meter
        first = element.split(PLUS)[0]
        element = first if said.quantity.kind in VOLTAGES and not said.element else element
        if bus:
            return bus, element
        named = (network.find_elements(element) or network.find_elements(first)) if network else []
        ends = {end for x in named for end in (x.buses if isinstance(x, Branch) else (x.bus,))}
        if len(ends) == 1:
            return ends.pop(), element
        if network and element.lower() in network.omitted_elements:
            return min(network.omitted_buses, default=network.buses[0].name), element
        if element and network is None:
            faults.append("bus is empty: give it, or give `network` to look it up")
        elif element and not named:
            faults.append(f"unknown element '{shown(element)}'")
        elif element:
            faults.append(f"bus is empty, and '{element}' is at {' and '.join(sorted(ends))}")
        elif self._meters and said.meter:
            faults.append(f"meter '{shown(said.meter)}' is not in {self._meters.file}")
        elif said.meter:
            faults.append(
                "no bus or load says where the meter is: give a table of them as `meters`"
            )
        else:
            faults.append("no column bus, element or meter says where the reading is")
        return "", element

    def _customers(self, said: Words, bus: str, element: str) -> list[Load]:
        """Those that a row is about; a voltage without an element is about its meter's."""
        if self._network is None or (bus := self._network.find_bus(bus) or "") == "":
            return []
        habits = self._habits[said.site]
        if not element and said.quantity.kind in VOLTAGES and len(habits.elements) == 1:
            (element,) = habits.elements
        if not element:
            return self._network.loads_at[bus]
        find = self._network.find_elements
        named = find(element) or [x for name in element.split(PLUS) for x in find(name)]
        return [x for x in named if isinstance(x, Load) and x.bus == bus]

    def _phase(
        self, said: Words, device: Meter, customers: list[Load], is_named: bool
    ) -> tuple[str, str, bool]:
        """The channel's phase, the part of its customer, and whether it is a spare one."""
        quantity, habits, label = said.quantity, self._habits[said.site], _label(said)
        legs = {leg.label for load in customers for leg in load.legs}
        only = next(iter(legs)) if len(legs) == 1 else ""
        # A column or the table of meters may say where the L1 of a header or code is wired.
        wired = (clean_phase(said.phase) if quantity.phase else "") or device.phase
        wired = wired if conductors_of(wired) else ""
        own = wired or (only if is_named or habits.has_flow else "")
        phase = clean_phase(quantity.phase or said.phase)
        is_single = bool(own) and habits.labels <= {"L1"}
        if quantity.kind == "v" and habits.labels <= {"L1"} and (halves := self._halves(customers)):
            assert self._network is not None  # one voltage there is a leg's, or that across both
            volts = habits.volts * device.vt_ratio / self._network.nominal_volt[customers[0].bus]
            if label in ("", "L1", "abc") and not wired:
                is_across = volts > 1.5 or (not volts and label != "L1")
                phase = pair_name(*halves) if is_across else halves[0]
                return phase, phase, False
        if not label:
            phase = wired or only or device.phase
            if quantity.kind in (*POWERS, "pf"):
                phase = phase or "abc"
        elif (label == "L1" and is_single) or (label == "abc" and own and not quantity.is_terse):
            phase = own if clean_phase(own) != phase[:1] or label == "abc" else phase
        elif (
            device.phase in ("b", "c") and not is_single and not only and _is_turned(label, habits)
        ):
            shift = PHASES.index(device.phase)
            ends = [PHASES[(PHASES.index(x) + shift) % 3] if x in PHASES else x for x in phase]
            return "".join(ends), "".join(ends), False
        is_idle = label in ("L1", "L2", "L3") and bool(habits.labels) and label not in habits.labels
        is_spare = bool(own) and is_idle and (is_single or phase != own)
        return phase, (only or phase) if phase == "abc" else phase, is_spare

    def _halves(self, customers: list[Load]) -> tuple[str, ...]:
        """The two live conductors of a split-phase service, which are half a turn apart."""
        legs = [leg for load in customers for leg in load.legs]
        live = sorted({leg.phase for leg in legs} | ({leg.returns for leg in legs} & set(PHASES)))
        if len(live) != 2 or all(leg.returns in PHASES for leg in legs):
            return ()
        return tuple(live) if self._across(customers[0].bus, live) > 1.9 else ()

    def _across(self, bus: str, conductors: list[str]) -> float:
        """The nominal voltage between two conductors, in phase voltages."""
        network = self._network
        assert network is not None
        nodes = [Node(bus, name) for name in conductors]
        volts = [
            network.no_load[network.layout.nodes.index(x)] if x in network.layout.nodes else 0j
            for x in nodes
        ]
        if min(map(abs, volts)) < network.nominal_volt[bus] / 2:
            return 1.0
        return (
            2.0 if (volts[0] * np.conj(volts[1])).real < -0.9 * abs(volts[0] * volts[1]) else 3**0.5
        )

    def _unit(
        self, said: Words, bus: str, phase: str, faults: list[str]
    ) -> tuple[str, float, bool]:
        kind, name = said.quantity.kind, said.unit
        if kind == "pf" and name in _PF_SIZES:
            return "var", _PF_SIZES[name], False
        unit = FILE_UNITS.get(name or USUAL_UNITS.get(kind, "V"))
        if unit is None:
            faults.append(f"unknown unit '{shown(name)}': use {', '.join(FILE_UNITS)}")
            return "V", 1.0, False
        if unit.kind != measure(kind) and kind in KINDS:
            units = [x for x, own in FILE_UNITS.items() if own.kind == measure(kind)]
            fitting = " or ".join(units) or "none"
            faults.append(f"unit '{name}' does not fit kind '{kind}': use {fitting}")
        size = UNITS[unit.becomes][1]
        if name == "pu" and self._network is None:
            faults.append("a voltage in pu needs its bus's nominal one: give `network`")
        elif name == "pu" and self._network and (found := self._network.find_bus(bus)):
            pair = list(conductors_of(phase))
            size = self._network.nominal_volt[found]
            size *= self._across(found, pair) if len(pair) == 2 else 1.0
        return unit.becomes, size, unit.is_energy

    def _verdict(self, kind: str, bus: str, element: str, phase: str, probe: str) -> str:
        """What the network has against a quantity, apart from the faults of its own words."""
        quantity = ({"s": "p", "pf": "p"}.get(kind, kind), bus, element, phase, probe)
        if self._network is None or not bus or quantity in self._verdicts:
            return self._verdicts.get(quantity, "")
        is_worded = kind in KINDS and (conductors_of(phase) or phase in PHASE_SUMS)
        is_worded = is_worded and (not probe or conductors_of(probe) or probe in PHASE_SUMS)
        verdict = ""
        try:  # or else with a phase that cannot fit, so that only the bus and element are judged
            resolve_probe(self._network, *(quantity if is_worded else ("p", bus, element, "?", "")))
        except InputError as error:
            verdict = str(error) if is_worded or not str(error).startswith("unknown phase") else ""
        self._verdicts[quantity] = verdict
        return verdict


def _is_turned(label: str, habits: Habits) -> bool:
    """Whether a phase is one of a three-phase meter's own, which follow its L1 in order."""
    return label in ("L1", "L2", "L3", "ab", "bc", "ca") and bool({"L2", "L3"} & habits.labels)


def _label(said: Words) -> str:
    """The phase as the meter calls it."""
    text = said.quantity.phase or said.phase
    numbered = _NUMBERED.fullmatch(text.strip().lower())
    return f"L{numbered[1]}" if numbered else clean_phase(text)
