"""Which rows of a network's table count: not those out of service, nor a row of totals."""

import re

import numpy as np

from fourwire.arrays import Bools
from fourwire.data_io.names import clean_word
from fourwire.data_io.tables.table import Table
from fourwire.wording import counted, shown

# Words that state a row's service, as a header or as a cell.
_ON = r"in_?(service|operation|use|betrieb)|closed|enabled|connected|energi[sz]ed|online|active|on"
_OFF = (
    r"(out_?of|not_in)_?(service|operation|use)|außer_betrieb|open(ed)?|disabled|disconnected"
    r"|de_?energi[sz]ed|offline|inactive|off|outage|decommissioned|abandoned|removed|deleted"
    r"|retired|planned|proposed"
)
_ON_CELL, _OFF_CELL = (
    f"{_ON}|normally_closed|in|live|existing|ein|geschlossen|cerrado",
    f"{_OFF}|normally_open|out|dead|aus|offen|abierto",
)
_TRUE, _FALSE = (
    "true|yes|y|t|1|x|wahr|ja|vrai|oui|s[ií]|verdadero",
    "fals[eo]|no?|f|0|falsch|nein|faux|non",
)
# Words that mean so only beside each other: in service, and out of it. `_1` is −1.
_PAIRS = ({"nc", "no"}, {"c", "o"}, {"_1", "0"})
_STATUS = (
    r"((switch|service|from|to|br|line|load|transformer|asset|op\w*)_)?(status|state)"
    r"|lifecycle(_stat\w+)?|(schalt)?zustand|estado"
)
_ABOUT_OTHER_THINGS = r"(note|comment|remark|description)s?|\w+_(status|state)"
_TELLING = {"open", "out_of_service", "not_in_service"}  # under any other header
_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|sum|summe|suma|somme|gesamt|σ|∑)\b.{0,30}")


def in_service(table: Table, notes: list[str]) -> tuple[Bools, list[str]]:
    """Whether each row is in service, and the columns that say so."""
    is_on, used = np.ones(len(table), bool), []
    for name, header in table.headers.items():
        # A switch's present state overrides its normal one.
        is_stated = np.zeros(len(table), bool)
        if name.startswith("normal") and "closed" in table:
            is_stated = np.asarray(table.text("closed", clean_word) != "")
        if table.schema.knows(name) or (len(table) and is_stated.all()):
            continue
        cells = table.text(name, lambda text: re.sub(r"[\s-]+", "_", clean_word(text)))
        words = set(cells.categories) - {""}
        meanings = _meanings(name, words)
        if meanings:
            used.append(name)
            says_on = np.array([meanings.get(word, True) for word in cells], bool) | is_stated
            is_on &= says_on
            if count := int(np.count_nonzero(~says_on)):
                notes.append(
                    f"{table.file}: '{header}' takes {counted(count, 'row')} out of service"
                )
            for word in sorted(words - set(meanings))[:5]:
                cause = f"{header} '{shown(word)}' says neither in service nor out of service"
                table.fault(cells == word, f"{cause}: write true or false", most=0)
            if words == {"x"} and meanings["x"]:
                table.fault(cells == "", f"{header} is empty beside x: write true or false", most=0)
        elif _read(words, _ON_CELL, _OFF_CELL).keys() == words and words & _TELLING:
            cause = f"column '{header}' may take the row out of service"
            advice = "name it in_service if it does, or else note"
            is_other = bool(re.fullmatch(_ABOUT_OTHER_THINGS, name))
            table.fault(cells.isin(_TELLING) & (not is_other), f"{cause}: {advice}", most=0)
    return is_on, used


def _meanings(name: str, words: set[str]) -> dict[str, bool]:
    """Whether each word of a column means in service; nothing, if it is about something else."""
    states, truths = _read(words, _ON_CELL, _OFF_CELL), _read(words, _TRUE, _FALSE)
    if any(re.fullmatch(r"-?[\d.,]+", word) for word in words - set(truths)):
        return {}  # an amount or a code
    bare = re.sub("^(is|normally)_", "", name)
    if sense := _read({bare}, f"{_ON}|service", _OFF):
        return states | {word: truth == sense[bare] for word, truth in truths.items()}
    if not re.fullmatch(_STATUS, name):
        return {}
    if words in _PAIRS:
        return {word: word in ("nc", "c", "_1") for word in words}
    # Zero throughout is a code for "no fault": no network has everything switched off.
    if truths.keys() == words and any(truths.values()):
        return truths
    return states if states.keys() == words or not all(states.values()) else {}


def _read(words: set[str], true: str, false: str) -> dict[str, bool]:
    pairs = ((true, True), (false, False))
    return {word: truth for word in words for form, truth in pairs if re.fullmatch(form, word)}


def without_totals(table: Table, notes: list[str]) -> Table:
    """The table without the rows that only add up the others."""
    names = [name for name in table.schema.required if not table.schema.is_number(name)]
    texts = np.array([table.text(name, clean_word).tolist() for name in names], object).T
    is_label = np.array([[bool(_TOTAL.fullmatch(x)) for x in row] for row in texts], bool)
    is_label = is_label.reshape(texts.shape)
    is_blank = texts == ""
    suspects = np.flatnonzero(is_label.any(axis=1) | is_blank.all(axis=1)).tolist()
    totals = []
    for k in suspects:
        has_no_place = len(names) > 1 and (is_label[k] | is_blank[k]).all() and is_blank[k].any()
        if (has_no_place and is_label[k].any()) or (is_blank[k].all() and _adds_up(table, k)):
            totals.append(k)
            notes.append(f"{table.file}: row {table.rows[k]} holds totals, and is left out")
        elif is_label[k, 0] and _adds_up(table, k):
            cause = f"'{shown(texts[k, 0])}' is the sum of the rows above: delete it, or rename it"
            table.fault(np.arange(len(table)) == k, cause)
    if not totals:
        return table
    return table.take(np.delete(np.arange(len(table)), totals))


def _adds_up(table: Table, position: int) -> bool:
    """Whether some number of a row is the sum of two or more above it."""
    for name in table.columns:
        column = np.asarray(table.other(name))
        if column.dtype.kind in "if" and table.schema.is_number(name):
            above, total = np.nan_to_num(column[:position]), column[position]
            if np.count_nonzero(above) > 1 and total and np.isclose(above.sum(), total, rtol=1e-3):
                return True
    return False
