"""What a header, or a cell of the column `kind`, says: `U L1 [V]`, `A- (kWh)` or `1-0:32.7.0`."""

import re
from collections.abc import Container
from dataclasses import dataclass, replace
from functools import lru_cache

from fourwire.data_io.exports import vocabulary as words
from fourwire.data_io.exports.obis import find_code
from fourwire.data_io.names import FILE_UNITS, clean_kind, clean_phase, clean_unit
from fourwire.data_io.tables.cells import column_name
from fourwire.grid.readings import ANGLES

LONGEST_NAME = 200
_KIND = "(?P<kind>voltage|current|(?:re)?active_power|[vuipq])"
_ONE = "(?:l?[123]|[abcn])"
_PHASE = f"(?:abc|total|sum|{_ONE}(?:_?(?:{_ONE}|g))?)"
_UNIT = "(?P<unit>k?v|volts?|k?a|amps?|[km]?w|watts?|[km]?var)"
_ROLE = "sigma_floor|sigma|accuracy_percent|accuracy|class_factor|class|full_scale|unit|value"
_FORMS = [
    re.compile(rf"(?:(?P<place>.+?)_)??{body}(?:_{_UNIT})?")
    for body in (
        rf"{_KIND}(?:_?(?:phase_)?(?P<phase>{_PHASE}))?",
        rf"(?:phase_)?(?P<phase>{_PHASE})_{_KIND}",
    )
]
_POWER_UNIT = re.compile(rf"(?:({_PHASE})_)?([km]w|[km]?var)(?:_({_PHASE}))?")
_ROLE_WORD = re.compile(rf"(?:^|_)({_ROLE})(?=_|$)")
# A hyphen is a sign where it joins nothing: `P- (kW)` and `-A`, but not `P-L1` or `P - L1`.
_MINUS = re.compile(
    r"(?<=[a-z])-(?=$|[\s_(\[/,])|(?:^|(?<=[\s_(\[]))-(?=[a-z)\]])|(?<=[\s_])-(?=\s*(?:$|[(\[]))"
)
_BRACKETS = re.compile(r"[(\[]([a-z ]+)[)\]]")
_PHRASES = [
    (re.compile(rf"(?<![^_])(?:{phrase})(?![^_])"), said) for phrase, said in words.PHRASES.items()
]
_TARIFF = re.compile(r"(?<![^_])(?:t|tarif+[ae]?_?|rate_?)(\d)(?![^_])")
_NUMBERED_PHASE = re.compile(r"(?<![^_])(?:phase|fase|ph)_?([123abc])(?![^_])")
_PHASE_WORD = re.compile("l[123](?:l?[123]|n)?|[abc][abcn]?|n")
_LETTER_AND_PHASE = re.compile("(pf|[vuipqs])(l?[123]n?|l?[123]l?[123]|[abc][abcn]?|n)")
_KNOWN = {
    *(*words.KIND_WORDS, *words.POWER_WORDS, *words.FLOW_WORDS, *words.NATURE_WORDS),
    *(*words.TOTAL_WORDS, *words.FILLERS, "l1", "l2", "l3"),
    *(unit.lower() for unit in FILE_UNITS),
}


@dataclass(frozen=True)
class Quantity:
    """Empty parts come from other columns."""

    kind: str
    phase: str = ""  # L1 stays L1, which a single-phase meter calls any phase
    unit: str = ""
    place: str = ""  # an element, a bus or a meter
    role: str = "value"  # or sigma, unit, ...
    flow: str = ""  # a key of FLOW_SIGNS
    nature: str = ""  # instant, average, interval or cumulative
    tariff: str = ""
    partner_flow: str = ""  # by a column: of P beside a power factor, and of Q beside S
    is_directed: bool = False  # its flow comes from a column of directions
    is_terse: bool = False  # in the form `v_a` or `P L1 (kW)`, which leaves no doubt

    def covers(self, other: "Quantity") -> bool:
        is_here = self.place in ("", other.place) and self.flow in ("", other.flow)
        is_on_phase = clean_phase(self.phase) in ("", clean_phase(other.phase))
        return self.kind == other.kind and is_here and is_on_phase


@lru_cache(maxsize=4096)
def spell(header: str) -> str:
    """A quantity's header with its sign or OBIS code in words, which a column's name keeps."""
    text = header[:LONGEST_NAME].lower().replace("−", "-").replace("–", "-")
    joined = _BRACKETS.sub(_joined_unit, text)
    header, text = (header, text) if joined == text else (joined, joined)
    if (found := find_code(text)) and (meaning := found[0]):
        rest = column_name(found[1])
        role = named[1] if (named := _ROLE_WORD.search(rest)) else ""
        is_scaled = re.search(r"(^|_)(x?10+|x|k|m|kilo|mega)(_|$)", rest)  # then no unit is sure
        units = [x for x in rest.split("_") if _unit_kind(x) == meaning.kind and not is_scaled]
        kind, phase, flow, nature, tariff = meaning
        flow = {"q1": "qi", "q2": "qii", "q3": "qiii", "q4": "qiv"}.get(flow, flow)
        said = [kind, phase, flow, nature, f"t{tariff}" * bool(tariff), role]
        return " ".join([*said, *(["amp"] if units[-1:] == ["a"] else units[-1:])])
    signed = _MINUS.sub(" minus ", text).replace("+", " plus ")
    return signed if signed != text and parse_quantity(column_name(signed)) else header


def _joined_unit(brackets: re.Match[str]) -> str:
    """`(k Wh)` is `(kwh)`."""
    unit = brackets[1].replace(" ", "")
    return f"({unit})" if unit != brackets[1] and _unit_kind(unit) else brackets[0]


def parse_quantity(name: str, places: Container[str] = ()) -> Quantity | None:
    """Words before the quantity are its place. One of `places` may look like any other word."""
    if len(name) > LONGEST_NAME:
        return None
    role = found[1] if (found := _ROLE_WORD.search(name)) else "value"
    role = "accuracy_percent" if role == "accuracy" else role
    name = _ROLE_WORD.sub("", name, count=1).strip("_")
    terse = _terse(name)
    if terse and (not terse.place or terse.place in places):
        return replace(terse, role=role)
    parts = name.split("_")
    cuts = [("_".join(parts[:k]), "_".join(parts[k:])) for k in range(len(parts))]
    for place, rest in [*(cut for cut in reversed(cuts) if cut[0] in places), cuts[0]]:
        if quantity := _worded(rest):
            return replace(quantity, place=place, role=role)
    for place, rest in [] if terse else cuts[1:]:
        if (quantity := _worded(rest)) and (quantity.unit or quantity.flow):
            return replace(quantity, place=place, role=role)
    return terse and replace(terse, role=role)


def quantity_in(cell: str) -> Quantity | None:
    """The quantity that a cell names, with no other words."""
    name = column_name(spell(cell))
    if re.fullmatch("q[1-4]", name):  # a phase or a quadrant
        return None
    quantity = parse_quantity(name)
    return quantity if quantity and not quantity.place and quantity.role == "value" else None


def is_unrelated(cell: str) -> bool:
    """Whether it names something else that meters report, such as the frequency."""
    found = find_code(cell[:LONGEST_NAME].lower())
    return found[0] is None if found else bool(words.UNRELATED.search(column_name(cell)))


@lru_cache(maxsize=4096)
def _terse(name: str) -> Quantity | None:
    if bare := _POWER_UNIT.fullmatch(name):  # `kW L1`: the unit tells the kind
        said = ["p" if bare[2].endswith("w") else "q", bare[1] or bare[3], bare[2]]
        name = "_".join(filter(None, said))
    quantities = [
        Quantity(
            kind=clean_kind(match["kind"]),
            phase=_phase(match["phase"] or ""),
            unit=clean_unit(match["unit"] or ""),
            place=match["place"] or "",
            is_terse=True,
        )
        for form in _FORMS
        if (match := form.fullmatch(re.sub("(?<=_a)_a$", "_amp", name)))
    ]
    return min(quantities, key=lambda quantity: len(quantity.place), default=None)


def _phase(text: str) -> str:
    if single := re.fullmatch("l?([123])", text):
        return f"L{single[1]}"
    if to_neutral := re.fullmatch("l?([123])_?n", text):
        return f"L{to_neutral[1]}-N"
    return clean_phase(re.sub(r"^l?([123])_?l?([123])$", r"\1-\2", text).replace("_", ""))


def _unit_kind(word: str) -> str:
    unit = FILE_UNITS.get(clean_unit(word))
    return unit.kind if unit else ""


@lru_cache(maxsize=4096)
def _worded(name: str) -> Quantity | None:
    """Words in any order, each of which must be known."""
    name = "_".join(part for word in words.plain(name).split("_") for part in _split(word))
    for phrase, said in _PHRASES:
        name = phrase.sub(said, name)
    tariff = found[1] if (found := _TARIFF.search(name)) else ""
    name = _NUMBERED_PHASE.sub(lambda x: "l" * x[1].isdigit() + x[1], _TARIFF.sub("", name))
    parts = [part for part in name.split("_") if part]
    kinds, flows, natures, units, phases = set(), set(), set(), set(), []
    for word in parts:
        if word in words.KIND_WORDS:
            kinds.add(words.KIND_WORDS[word])
        elif word in words.FLOW_WORDS:
            flows.add(words.FLOW_WORDS[word])
        elif word in words.NATURE_WORDS:
            natures.add(words.NATURE_WORDS[word])
        elif word in words.POWER_WORDS | words.TOTAL_WORDS | words.FILLERS:
            continue
        elif _PHASE_WORD.fullmatch(word):
            phases.append(word)
        elif (word == "va" and "v" not in kinds) or (word != "va" and _unit_kind(word)):
            units.add(clean_unit(word))
        elif word == "percent":
            units.add("%")
        elif joined := _LETTER_AND_PHASE.fullmatch(word):
            kinds.add(words.KIND_WORDS[joined[1]])
            phases.append(joined[2])
        else:
            return None
    is_power = bool(flows or words.POWER_WORDS.intersection(parts))
    if is_power:
        kinds.discard("i")  # as in `current power`
    if kinds == {"i"} and len(phases) > 1 and phases[-1] == "a":
        units.add(clean_unit(phases.pop()))
    if len(flows) > 1 and words.IMPORT in flows and words.NET in flows:
        flows = {words.NET}  # `net consumption`
    unit = next(iter(units), "")
    if "angle" in kinds or _unit_kind(unit) == "angle":  # of a voltage or a current, or of nothing
        kinds = {f"{kind}_angle" for kind in kinds - {"angle"}}
        if flows or not kinds or not kinds <= set(ANGLES):
            return None
    kinds = kinds or {_unit_kind(unit) or "p" * is_power} - {""}
    if len(kinds) != 1 or max(len(flows), len(natures), len(units)) > 1 or len(phases) > 2:
        return None
    kind, flow, nature = kinds.pop(), next(iter(flows), ""), next(iter(natures), "")
    is_total = not phases and kind not in ("v", "i") and words.TOTAL_WORDS.intersection(parts)
    if (unit == "%" and kind != "pf") or (flow and kind in ("v", "i")):
        return None
    if unit == "pu" and not words.KIND_WORDS.keys() & set(parts) and not phases:
        return None
    phase = "abc" if is_total else _phase("_".join(phases))
    return Quantity(kind, phase, unit, flow=flow, nature=nature, tariff=tariff)


def _split(word: str) -> list[str]:
    """`wirkenergiebezug` and `pimp` as the known words that they are made of, if any."""
    return (None if word in _KNOWN else _pieces(word, True)) or [word]


@lru_cache(maxsize=4096)
def _pieces(word: str, is_first: bool) -> list[str] | None:
    for size in range(min(len(word), 16), 0, -1):
        head, rest = word[:size], word[size:]
        is_word = head in _KNOWN and (size > 2 or head in ("l1", "l2", "l3", "kw", "wh", "kv"))
        if is_word and not rest:
            return [head]
        is_letter = is_first and head in ("p", "q", "s", "v", "u", "i", "pf")
        if rest and (is_word or is_letter) and (others := _pieces(rest, False)):
            return [head, *others]
    return None
