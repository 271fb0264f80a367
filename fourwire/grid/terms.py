"""From the words of one reading (kind, bus, element, phase) to linear forms of the state."""

import difflib
import math
from collections.abc import Sequence

from fourwire.grid.elements import (
    EARTH,
    NEUTRAL,
    PHASES,
    Branch,
    Element,
    Leg,
    Load,
    Source,
    conductor_name,
)
from fourwire.grid.layout import Form, Layout
from fourwire.grid.network import Network
from fourwire.grid.readings import ANGLES

Term = tuple[Form, Form]  # a voltage and a current

PLUS = " + "  # between the elements that one meter reads together
EMF = "emf"  # as the phase of a source's `v_angle`: its first phase, behind its impedance

# Sums over the phases: the total, and two orthonormal measures of unbalance.
PHASE_SUMS = {
    "abc": (1.0, 1.0, 1.0),
    "alpha": (2 / math.sqrt(6), -1 / math.sqrt(6), -1 / math.sqrt(6)),
    "beta": (0.0, 1 / math.sqrt(2), -1 / math.sqrt(2)),
}


class Unresolved(Exception):
    """Why a reading fits nothing in the network."""


class Omitted(Exception):
    """The reading belongs to a dead part of the grid, or one outside the part to estimate."""


def parse_conductors(text: str) -> tuple[str, ...] | None:
    """`a`, `L1` and `1` give (a,); `ab`, `L1-L2` and `1-2` give (a, b); nonsense gives None."""
    text = text.strip().lower()
    parts = list(text) if len(text) == 2 and text.isalpha() else text.split("-")
    names = [conductor_name(part.strip().removeprefix("l")) for part in parts]
    valid = all(name in (*PHASES, NEUTRAL, EARTH) or name.isdecimal() for name in names)
    distinct = len(set(names)) == len(names) and names[0] != EARTH
    return tuple(names) if valid and distinct and len(names) <= 2 else None


def reading_terms(
    network: Network, kind: str, bus_name: str, element_name: str, phase: str, voltage_phase: str
) -> list[Term]:
    bus = network.find_bus(bus_name)
    if bus is None:
        if bus_name.lower() in network.omitted_buses:
            raise Omitted
        raise Unresolved(f"unknown bus '{bus_name}'" + _hint(bus_name, network.nominal_volt))
    if PLUS in element_name and kind in ("p", "q") and not network.find_elements(element_name):
        names = element_name.split(PLUS)
        return [
            term
            for name in [x for x in names if not _lacks_phase(network, x, phase)] or names
            for term in reading_terms(
                network, kind, _own_bus(network, bus, name), name, phase, voltage_phase
            )
        ]
    element = _element(network, bus, element_name) if element_name else None
    if voltage_phase and kind in ("v", "i", "v_angle"):
        raise Unresolved("voltage_phase belongs to p and q readings only, and to i_angle")
    if kind == "v_angle" and phase == EMF and isinstance(element, Source):
        return [(_emf(network.layout, element), ())]
    if kind in ANGLES:  # of the phasor whose magnitude `v` or `i` reads
        [(voltage, current)] = reading_terms(network, kind[0], bus, element_name, phase, "")
        if voltage_phase and current:
            [(voltage, _)] = reading_terms(network, "v", bus, element_name, voltage_phase, "")
        return [(voltage, current)]
    if (shares := PHASE_SUMS.get(phase.lower())) is not None:
        if kind in "vi" or voltage_phase:
            raise Unresolved(f"phase '{phase}' sums powers: it takes p or q, and no voltage_phase")
        return _sum_terms(network, bus, element, shares)

    conductors = _conductors(network, bus, phase, "phase", may_be_earthed=kind == "i")
    if kind == "v" and not isinstance(element, Load):
        return [(_voltage(network.layout, bus, conductors), ())]
    if kind == "v":
        assert isinstance(element, Load)
        own = _own_legs(network.layout, [element], conductors)
        return [(own[0][0] if own else _voltage(network.layout, bus, conductors), ())]
    terms = _phase_terms(network, bus, element, conductors, kind)
    current = tuple(entry for _, form in terms for entry in form)
    if kind == "i":
        return [((), current)]
    if voltage_phase:
        probed = _conductors(network, bus, voltage_phase, "voltage_phase")
        if probed != conductors:
            if isinstance(element, Load) and len(probed) == 1:
                ends = {leg.returns for leg in element.legs} - set(PHASES) - set(probed)
                probed += tuple(ends)[:1]
            return [(_voltage(network.layout, bus, probed), current)]
    return terms


def _lacks_phase(network: Network, name: str, phase: str) -> bool:
    """Whether one part of a sum is a customer who touches other phases only."""
    named = network.find_elements(name)
    is_load = phase in PHASES and len(named) == 1 and isinstance(named[0], Load)
    return is_load and all(phase not in leg[:2] for leg in getattr(named[0], "legs", ()))


def _own_bus(network: Network, bus: str, name: str) -> str:
    """One part of a sum may be a customer or source elsewhere, such as behind a switch."""
    named = network.find_elements(name)
    return named[0].bus if len(named) == 1 and not isinstance(named[0], Branch) else bus


def _element(network: Network, bus: str, name: str) -> Element:
    named = network.find_elements(name)
    if not named:
        raise Unresolved(f"unknown element '{name}'" + _hint(name, network.layout.first_current))
    here = [x for x in named if bus in (x.buses if isinstance(x, Branch) else (x.bus,))]
    if not here:
        first = named[0]
        where = " and ".join(first.buses) if isinstance(first, Branch) else first.bus
        raise Unresolved(f"element '{name}' is not at bus '{bus}' but at {where}")
    if len(here) > 1:
        raise Unresolved(
            f"element '{name}' is ambiguous: write {' or '.join(x.name for x in here)}"
        )
    return here[0]


def _conductors(
    network: Network, bus: str, text: str, column: str, may_be_earthed: bool = False
) -> tuple[str, ...]:
    conductors = parse_conductors(text)
    if conductors is None:
        raise Unresolved(f"unknown {column} '{text}': use a, b, c, n, a pair like ab, or abc")
    present = network.layout.conductors[bus]
    if NEUTRAL not in present:  # the neutral is earth itself here
        if conductors[1:] == (NEUTRAL,):
            conductors = (conductors[0], EARTH)
        if may_be_earthed and conductors == (NEUTRAL,):
            return conductors
    if not set(conductors) <= {*present, EARTH}:
        raise Unresolved(f"bus '{bus}' has no {column} '{text}': it has {', '.join(present)}")
    return conductors


def _voltage(layout: Layout, bus: str, conductors: tuple[str, ...]) -> Form:
    second = conductors[1] if len(conductors) == 2 else layout.reference(bus, conductors[0])
    return layout.across(bus, conductors[0], second)


def _emf(layout: Layout, source: Source) -> Form:
    drops = enumerate(source.impedance[0].tolist(), layout.first_current[source.name])
    return (*layout.across(source.bus, source.phases[0], source.returns), *drops)


def _phase_terms(
    network: Network, bus: str, element: Element | None, conductors: tuple[str, ...], kind: str
) -> list[Term]:
    layout, phase = network.layout, conductors[0]
    if isinstance(element, Branch | Source):
        current = _terminal_current(layout, bus, element, phase) if len(conductors) == 1 else ()
        if not current:
            raise Unresolved(
                f"{element.kind} '{element.name}' has no conductor '{'-'.join(conductors)}' "
                f"at bus '{bus}'"
            )
        return [(() if kind == "i" else _voltage(layout, bus, conductors), current)]

    loads = [element] if element else _customers(network, bus)
    if (element or len(conductors) == 2) and (own := _own_legs(layout, loads, conductors)):
        return own
    terms = _conductor_terms(layout, bus, loads, phase) if len(conductors) == 1 else []
    if len(conductors) == 2 and not element:
        raise Unresolved(f"no customer at bus '{bus}' lies across '{'-'.join(conductors)}'")
    if element and not (terms and kind == "i"):
        labels = ", ".join(leg.label for leg in element.legs)
        asked = "-".join(conductors)
        raise Unresolved(f"{element.kind} '{element.name}' has no phase '{asked}': only {labels}")
    return terms or [((), ())]


def _customers(network: Network, bus: str) -> list[Load]:
    if not network.loads_at[bus] and any(source.bus == bus for source in network.sources):
        raise Unresolved(f"source bus '{bus}' has no customers: name the element that is metered")
    return network.loads_at[bus]


def _legs(layout: Layout, loads: Sequence[Load]) -> list[tuple[Leg, Term]]:
    return [
        (
            leg,
            (
                layout.across(x.bus, leg.phase, leg.returns),
                ((layout.first_current[x.name] + k, 1.0),),
            ),
        )
        for x in loads
        for k, leg in enumerate(x.legs)
    ]


def _own_legs(layout: Layout, loads: Sequence[Load], conductors: tuple[str, ...]) -> list[Term]:
    """The legs that start on one conductor, or lie across two in either direction."""
    terms = []
    for leg, (voltage, current) in _legs(layout, loads):
        if (leg.phase, leg.returns)[: len(conductors)] == conductors:
            terms.append((voltage, current))
        elif (leg.returns, leg.phase) == conductors:
            terms.append((_scaled(voltage, -1), _scaled(current, -1)))
    return terms


def _conductor_terms(layout: Layout, bus: str, loads: Sequence[Load], phase: str) -> list[Term]:
    """What flows into some loads through one conductor."""
    if phase not in layout.conductors[bus]:
        phase = EARTH
    to_reference = layout.across(bus, phase, layout.reference(bus, phase))
    terms = []
    for leg, (voltage, current) in _legs(layout, loads):
        if leg.phase == phase:
            terms.append((to_reference if leg.returns in PHASES else voltage, current))
        elif leg.returns == phase:
            terms.append((to_reference, _scaled(current, -1)))
    return terms


def _terminal_current(layout: Layout, bus: str, element: Branch | Source, phase: str) -> Form:
    first = layout.first_current[element.name]
    if isinstance(element, Source):
        if phase in element.phases:
            return ((first + element.phases.index(phase), -1.0),)
        returns = phase == element.returns or (phase, element.returns) == (NEUTRAL, EARTH)
        form = [(first + k, 1.0) for k in range(len(element.phases)) if returns]
        if element.stands_for:  # at a root, what returns through earth has a source of its own
            first_feed = layout.source_currents.start
            form += [
                (position, -1.0)
                for position, (source, fed) in enumerate(layout.feeds, first_feed)
                if (source.bus, fed) == (bus, phase)
            ]
        return tuple(form)
    for conductor in (phase, EARTH) if phase == NEUTRAL else (phase,):
        found = [k for k, node in enumerate(element.terminals) if node == (bus, conductor)]
        if found:
            return tuple((first + k, 1.0) for k in found)
    return ()


def _sum_terms(
    network: Network, bus: str, element: Element | None, shares: tuple[float, float, float]
) -> list[Term]:
    layout = network.layout
    share = dict(zip(PHASES, shares, strict=True))
    if isinstance(element, Branch | Source):
        currents = {phase: _terminal_current(layout, bus, element, phase) for phase in PHASES}
        terms = [(p, (_voltage(layout, bus, (p,)), form)) for p, form in currents.items() if form]
    else:
        loads = [element] if element else _customers(network, bus)
        terms = [(leg.phase, term) for leg, term in _legs(layout, loads)]
    others = float(shares == PHASE_SUMS["abc"])
    weighted = [
        (_scaled(v, share.get(p, others)), i) for p, (v, i) in terms if share.get(p, others)
    ]
    return weighted or [((), ())]


def _scaled(form: Form, factor: float) -> Form:
    return tuple((position, factor * coefficient) for position, coefficient in form)


def _hint(name: str, known: dict[str, float] | dict[str, int]) -> str:
    close = difflib.get_close_matches(name, known, n=1, cutoff=0.75) if len(known) < 2000 else []
    return f" (did you mean '{close[0]}'?)" if close else ""
