"""Wide pseudo-readings that hold what the readings leave open, so that every solver has an optimum.

They are channels of the problem, after all others, and are blank where a snapshot does not need
them. They are no information: whatever depends on them is left empty (`analysis/observability.py`).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from fourwire.arrays import Bools, Complexes, Floats, Ints, Sparse
from fourwire.grid.busbars import Exchange, exchanges
from fourwire.grid.elements import Load, Source, pair_name
from fourwire.grid.probes import Probes, resolve_probe
from fourwire.grid.problem import Problem
from fourwire.grid.readings import CHANNEL, Readings
from fourwire.matrices import scale_rows
from fourwire.pseudo.learning import Guesser

WIDE = 10.0  # times the size of what is held
UNSEEN = 1e-6  # of a trade of one ampere at the nominal voltage
UNITS = {"p": "W", "q": "var", "v": "V"}

Place = tuple[str, str, str, str]  # kind, bus, element and phase


class _Site(NamedTuple):
    """The trades of one busbar, in real numbers, and how channels and anchors change with them."""

    channels: Ints
    seen: Floats
    anchors: Ints
    held: Floats
    positions: Ints  # of its currents in the state
    touched: Ints  # the channels that read any of them, also those that see no trade
    currents: Complexes  # at those positions, for each trade

    def needed(self, is_read: Bools) -> Ints:
        """As few as can be: each is then critical, and moves nothing that a reading sees."""
        return self.anchors[_raising_rank(self.seen[is_read], self.held)]


class Anchors:
    """For a problem that has none yet. By default they hold only trades on one busbar.

    With `unmetered="partial"` they also hold every load that no power reading settles, and the
    sources. Those are not critical: a voltage reading says a little of every load.
    """

    def __init__(self, problem: Problem) -> None:
        self._network = network = problem.network
        self._places: dict[Place, int] = {}
        self._levels: list[tuple[float, float]] = []  # each one's value and sigma
        self._sites = list(self._find_sites(problem.probes, problem.has_free_source))
        self._guesser, self._legs, self._always = None, {}, []
        if problem.options.unmetered == "partial":
            self._always = list(self._of_sources(problem.has_free_source))
            if network.loads:
                self._guesser = Guesser(network, problem.channels)
                self._legs = {kind: self._of_legs(kind) for kind in "pq"}
        channels = problem.channels
        given = channels.values[None], channels.sigmas[None]
        values, sigmas = self._every(*given)
        # A series may have a gap in any channel; a plan has no values yet.
        whole = self._every(np.ones_like(given[0]), np.ones_like(given[0]))[0]
        self._kept = np.isfinite(values[0]) | np.isfinite(whole[0]) | channels.has_time
        table = pd.DataFrame(list(self._places), columns=["kind", "bus", "element", "phase"])
        table = table.assign(meter="anchor", voltage_phase="")[CHANNEL]
        table = table.assign(value=values[0], sigma=sigmas[0], unit=table["kind"].map(UNITS))
        self.channels = Readings(table[self._kept].set_axis(np.zeros(self._kept.sum(), int)))

    def __len__(self) -> int:
        return len(self.channels)

    def __call__(self, values: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
        """Rows over the problem's other channels, with the anchors after them."""
        if not len(self):
            return values, sigmas
        held, widths = (x[:, self._kept] for x in self._every(values, sigmas))
        return np.hstack([values, held]), np.hstack([sigmas, widths])

    def to_keep(self, is_read: Bools, offered: Probes) -> Bools:
        """For a plan: not those of a busbar that has no meter yet, and may get one of `offered`."""
        keeps = np.ones(len(self._kept), bool)
        on_offer = abs(offered.current).sum(axis=0) > 0
        for site in self._sites:
            if on_offer[site.positions].any() and not is_read[site.touched].any():
                keeps[site.anchors] = False
        return np.asarray(keeps[self._kept])

    def unseen_trades(self) -> Complexes:
        """Changes of the state, as columns, that no channel of a metered busbar would notice."""
        found = [np.zeros((self._network.layout.size, 0), complex)]
        for site in (x for x in self._sites if len(x.touched)):
            _, sizes, right = np.linalg.svd(site.seen)
            real, imaginary = np.split(right[np.count_nonzero(sizes > UNSEEN) :].T, 2)
            found.append(np.zeros((len(found[0]), real.shape[1]), complex))
            found[-1][site.positions] = site.currents @ (real + 1j * imaginary)
        return np.hstack(found)

    def _every(self, values: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
        is_read = np.isfinite(values)
        held, widths = np.repeat(np.reshape(self._levels, (-1, 2)).T[:, None], len(values), axis=1)
        is_needed = np.zeros(held.shape, bool)
        is_needed[:, self._always] = True
        for site in self._sites:
            patterns = is_read[:, site.channels]
            if len(patterns) and (patterns == patterns[0]).all():
                is_needed[:, site.needed(patterns[0])] = True
                continue
            distinct, codes = np.unique(patterns, axis=0, return_inverse=True)
            for code, pattern in enumerate(distinct):
                is_needed[np.ix_(codes.ravel() == code, site.needed(pattern))] = True
        if self._guesser is not None:
            guesses = self._guesser(values, sigmas)
            size = 1e3 * np.hypot(guesses["p"].values, guesses["p"].sigmas)
            for kind, guess in guesses.items():
                legs = self._legs[kind]
                # Off the guess by an arbitrary little, or a slope might vanish by symmetry.
                guessed = 1e3 * guess.values + 0.1 * size * np.sin(1 + 2.4 * legs)
                wide = np.maximum(WIDE * size, widths[:, legs] / 3)
                held[:, legs] = np.where(guess.is_needed, guessed, held[:, legs])
                widths[:, legs] = np.where(guess.is_needed, wide, widths[:, legs])
                is_needed[:, legs] |= guess.is_needed
        return np.where(is_needed & is_read.any(axis=1, keepdims=True), held, np.nan), widths

    def _add(self, place: Place, value: float, sigma: float) -> int:
        if place not in self._places:
            self._places[place] = len(self._places)
            self._levels.append((value, sigma))
        return self._places[place]

    def _add_power(self, place: Place, size: float, width: float) -> int:
        """Its value is arbitrary. At zero, a current's magnitude would have no slope."""
        share = 0.3 if place[0] == "p" else 0.1
        return self._add(place, share * min(size, self._network.typical_va), width * size)

    def _of_legs(self, kind: str) -> Ints:
        typical, legs = self._network.typical_va, self._network.layout.legs
        places = [(kind, load.bus, load.name, load.phase_of(leg)) for load, leg in legs]
        return np.array([self._add_power(place, typical, WIDE) for place in places], int)

    def _of_sources(self, is_free: bool) -> Iterator[int]:
        network = self._network
        for source in network.sources:
            if not source.nominal_volt:
                continue
            phases = source.phases if is_free else source.phases[:1]
            if source not in network.reference_sources:
                for place in ((x, source.bus, source.name, p) for x in "pq" for p in phases):
                    yield self._add_power(place, self._supply_va, WIDE)
                if not is_free:
                    continue
            for phase in [*phases, *(pair_name(phases[0], other) for other in phases[1:])]:
                place = ("v", source.bus, "", phase)
                volt = float(self._probes([place]).evaluate(network.no_load)[0])
                yield self._add(place, volt, source.nominal_volt / 2)

    @property
    def _supply_va(self) -> float:
        network = self._network
        rated = sum(abs(leg.power) for _, leg in network.layout.legs) / 3
        return max(rated, network.typical_va / 100)

    def _find_sites(self, probes: Probes, is_free: bool) -> Iterator[_Site]:
        trades = exchanges(self._network, is_free)
        if not trades:
            return
        layout = self._network.layout
        by_ammeters = (probes.kinds == "i") @ abs(probes.summation @ probes.current)
        read = {layout.legs[k][0].name for k in np.flatnonzero(by_ammeters[layout.load_currents])}
        offers = [list(_places(trade, read)) for trade in trades]
        held = self._slopes(self._probes([x for own in offers for x in own]))
        seen, first = sp.csc_array(self._slopes(probes)), 0
        for trade, places in zip(trades, offers, strict=True):
            volt = self._network.nominal_volt[trade.parties[0].bus]
            block = sp.csr_array(seen[:, trade.positions])
            touched = np.flatnonzero(np.diff(block.indptr))
            of_channels = _real(block[touched].toarray() @ trade.currents / volt)
            sees = np.abs(of_channels).max(axis=1) > UNSEEN
            own = held[first : first + len(places)][:, trade.positions].toarray()
            of_anchors, first = _real(own @ trade.currents / volt), first + len(places)
            basis = _raising_rank(of_anchors[:0], of_anchors)
            loads = [x for x in trade.parties if isinstance(x, Load)]
            size = max(self._network.typical_va, sum(abs(y.power) for x in loads for y in x.legs))
            # Behind an impedance, a source's share turns all angles, whose sigmas must stay of use.
            names = {x.name for x in trade.parties if isinstance(x, Source)}
            anchors = [
                self._add_power(
                    places[k], *(self._supply_va, 1) if places[k][2] in names else (size, WIDE)
                )
                for k in basis
            ]
            yield _Site(
                touched[sees],
                of_channels[sees],
                np.array(anchors, int),
                of_anchors[basis],
                trade.positions,
                touched,
                trade.currents,
            )

    def _probes(self, places: list[Place]) -> Probes:
        probes = [resolve_probe(self._network, *place) for place in places]
        return Probes(self._network.layout, [probe for probe in probes if probe is not None])

    def _slopes(self, probes: Probes) -> Sparse:
        """D, for which each power changes by Re(D @ change of the currents), at no load.

        Other kinds do not count. A magnitude's slope depends on where the anchors put its phasor.
        """
        turns = np.select([probes.kinds == "p", probes.kinds == "q"], [1, 1j], 0)
        terms = scale_rows((probes.voltage @ self._network.no_load).conj(), probes.current)
        slopes = sp.csr_array(scale_rows(turns, probes.summation @ terms))
        slopes.eliminate_zeros()
        return slopes


def _places(trade: Exchange, read: set[str]) -> Iterator[Place]:
    """Loads with an ammeter first, and a source last: it is held only against another source."""
    for party in sorted(trade.parties, key=lambda x: x.name in read)[::-1]:
        phases = party.phases if isinstance(party, Source) else map(party.phase_of, party.legs)
        yield from ((kind, party.bus, party.name, phase) for phase in phases for kind in "pq")


def _real(slopes: Complexes) -> Floats:
    return np.hstack([slopes.real, -slopes.imag])


def _raising_rank(known: Floats, rows: Floats) -> list[int]:
    """Those of `rows` that, in turn, add to the span of `known`."""
    if len(known):
        _, sizes, right = np.linalg.svd(known, full_matrices=False)
        span = right[sizes > UNSEEN]
        rows = rows - rows @ span.T @ span
    chosen = []
    for k in range(len(rows)):
        if (length := np.linalg.norm(rows[k])) > 1e3 * UNSEEN:
            rows = rows - np.outer(rows @ rows[k], rows[k]) / length**2
            chosen.append(k)
    return chosen
