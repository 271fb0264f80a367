"""Columns that say which way a power flows."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fourwire.data_io.exports import vocabulary as words
from fourwire.data_io.exports.quantities import parse_quantity, quantity_in
from fourwire.data_io.tables.cells import column_name
from fourwire.data_io.tables.table import Table
from fourwire.errors import Fault, InputError
from fourwire.wording import shown

# No header gives these names, so a user's own column can never take such a role.
DIRECTION, P_DIRECTION, Q_DIRECTION = "\x1fdirection", "\x1fp direction", "\x1fq direction"
_IN, _OUT = words.IMPORT, words.EXPORT
_QUADRANTS = {
    name: number
    for number, roman in enumerate(["i", "ii", "iii", "iv"], 1)
    for name in (str(number), roman, f"q{number}", f"q{roman}")
}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_PLAIN = re.compile("(?i)export|^import$|einspeis|^[ap][+-]$|^[+-][ap]$")


class FlowWords(NamedTuple):
    """For each role that a column fills, what its cells are in words that `flow_of` knows."""

    roles: dict[str, Callable[[str], str]]
    note: str = ""


def flow_of(text: str) -> str | None:
    """What a cell of a column of directions says; None if it is no direction."""
    if not (word := text.strip().lower().removesuffix(".0")):
        return ""
    if word in words.DIRECTION_CODES:
        return words.DIRECTION_CODES[word]
    if word in ("in", "out"):  # not the current in the neutral
        return words.FLOW_WORDS[word]
    if quantity := quantity_in(text):
        return quantity.flow or None
    parts = column_name(words.plain(word)).split("_")
    flows = {words.FLOW_WORDS[x] for x in parts if x in words.FLOW_WORDS and len(x) > 5}
    return flows.pop() if len(flows) == 1 and not re.search(r"\.[a-z]", word) else None


def judge_directions(table: Table, name: str, splits: Callable[[str], bool]) -> FlowWords:
    """`splits` tells whether a column has several values within one channel."""
    texts, header = table.sample(name, keeps={"-"}), words.plain(name)
    said, lower = f"column '{shown(table.headers[name])}'", {text.lower() for text in texts}
    if not texts:
        return FlowWords({})
    if "quadrant" in header and lower <= _QUADRANTS.keys():
        return FlowWords({P_DIRECTION: _by_quadrant(1, 4), Q_DIRECTION: _by_quadrant(1, 2)})
    flag = re.fullmatch("(?:is_)?(export|import)(?:ing|ed)?(?:_flag)?", header)
    is_flag = flag and lower <= _TRUTHS.keys() and (name != flag[1] or not table.has_numbers(name))
    if flag and is_flag:
        meanings = {x: _OUT if truth == (flag[1] == _OUT) else _IN for x, truth in _TRUTHS.items()}
        return FlowWords({DIRECTION: lambda text: meanings.get(text.strip().lower(), text)})
    flows = [flow_of(text) for text in texts]
    if set(flows) <= {"lagging", "leading"}:
        return FlowWords({Q_DIRECTION: str})
    is_spelled = [flow is not None and len(x) > 2 for flow, x in zip(flows, texts, strict=True)]
    if not words.DIRECTION_HEADER.search(header):  # then only plain words count
        is_plain = any(map(_PLAIN.search, texts))
        is_used = is_plain or (_OUT in flows and all(is_spelled) and splits(name))
        if is_used and None not in flows:
            return FlowWords({DIRECTION: str})
        return _judge_unnamed(table, name, texts, said)
    if None not in flows:
        role = {"p": P_DIRECTION, "q": Q_DIRECTION}.get(name.split("_")[0], DIRECTION)
        return FlowWords({} if texts == ["1"] else {role: str})
    if any(is_spelled) or splits(name):
        cause = f"holds '{shown(texts[flows.index(None)])}', which is neither import nor export"
        advice = 'write those, or give `columns="HEADER=ignore"`'
        raise InputError(Fault(f"{said} {cause}: {advice}", table.file))
    return FlowWords({}, f"{said} is kept, but holds no import or export")


def _judge_unnamed(table: Table, name: str, texts: list[str], said: str) -> FlowWords:
    """A column under any header that marks some powers as exports, of which none is negative."""
    outward = {text.lower() for text in texts if len(text) > 2 and flow_of(text) == _OUT}
    if not outward or words.QUALITY_HEADER.search(name):
        return FlowWords({})
    powers = [x for x in table.columns if (q := parse_quantity(x)) and q.kind == "p" and not q.flow]
    is_out = np.asarray(table.text(name, lambda text: text.strip().lower()).isin(outward))
    values = [
        np.asarray(table.text(x, lambda text: text.strip()))[is_out]
        for x in (["value"] if "value" in table else powers)
    ]
    cells = [text for column in values for text in column if text.strip("0.,\x1a")]
    if not cells or any(text.startswith("-") for text in cells):
        return FlowWords({})
    if all(re.search(r"\d\.\d+\.\d", text) and quantity_in(text) for text in texts):  # OBIS codes
        return FlowWords({DIRECTION: lambda text: flow_of(text) or ""})
    if all(flow_of(text) is not None for text in texts):
        cause = f"holds '{shown(min(outward))}' beside positive values, which may be exports"
        advice = 'give `columns="HEADER=direction"`, or ignore it'
        raise InputError(Fault(f"{said} {cause}: {advice}", table.file))
    return FlowWords({})


def _by_quadrant(*positive: int) -> Callable[[str], str]:
    flows = {name: _IN if number in positive else _OUT for name, number in _QUADRANTS.items()}
    return lambda text: flows.get(text.strip().lower().removesuffix(".0"), text)
