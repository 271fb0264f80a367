"""Which OpenDSS commands and options shape a circuit, and how a command line splits up.

Whatever is not listed here only reports, draws, writes files or starts programs, and is skipped.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


EDITS = _names("new edit more m ~ batchedit")
OTHER_CHANGES = _names(
    "select enable disable open close reset setkvbase buildy init next makebuslist reprocessbuses "
    "makeposseq reduce remove reconductor setloadandgenkv setbusxy rotate calcvoltagebases"
)
# These need a solution, and OpenDSS carries on when they fail.
SOLUTION_STEPS = _names(
    "allocateloads interpolate sample _initsnap _solvenocontrol _samplecontrols _docontrolactions "
    "_solvedirect _solvepflow updatestorage finishtimestep cleanup"
)
FREQUENCY_OPTIONS = _names("frequency basefrequency defaultbasefrequency")
CIRCUIT_OPTIONS = FREQUENCY_OPTIONS | _names(
    "type element class object terminal bus hour sec year time stepsize h mode number tolerance "
    "maxiterations miniterations algorithm controlmode maxcontroliter loadmodel loadmult genmult "
    "%growth allowduplicates zonelock voltagebases defaultdaily defaultyearly loadshapeclass "
    "allocationfactors cfactors numallociterations cktmodel pricesignal pricecurve earthmodel "
    "longlinecorrection keeplist reduceoption keepload zmag"
)
# Solution modes that are power flows at the fundamental, by how their names begin.
SERIES_MODES = ("da", "du", "y", "t", "p")
POWER_FLOW_MODES = ("s", "di", *SERIES_MODES)
CONTROLS = _names(
    "regcontrol capcontrol swtcontrol fuse relay recloser invcontrol expcontrol gendispatcher "
    "storagecontroller"
)
CHANGED_BY_SOLVING = CONTROLS | {"storage"}
# Properties that make the engine load a library, and the classes that have them.
LIBRARY_PROPERTIES = _names("usermodel shaftmodel dynadll")
LIBRARY_CLASSES = ("generator", "pvsystem", "storage", "capcontrol")

_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_TOKEN = rf"{_QUOTED}|(?:[^\s,=!/]|/(?!/))+"
_PARAMETER = re.compile(rf"[\s,]*({_TOKEN})(?:\s*(=)\s*({_TOKEN})?)?")
# A property that names a file, in full or abbreviated, also inside an array: mult=(file=a.csv).
FILE_PROPERTY = re.compile(
    r"(?<![\w%-])(file|(?:csv|sng|dbl|pqcsv)(?:file|fil|fi|f)?)\s*=\s*"
    rf"""({_QUOTED}|[^\s,!]*[^\s,!)\]}}"'])""",
    re.IGNORECASE,
)


class Parameter(NamedTuple):
    name: str  # in lower case; "" for a value given by position
    written: str  # the value with its quotes or brackets
    end: int  # where it ends in the line

    @property
    def value(self) -> str:
        return unquoted(self.written)


def parameters(line: str, start: int = 0) -> Iterator[Parameter]:
    """The words and `name=value` pairs of a line, up to its comment."""
    while match := _PARAMETER.match(line, start):
        first, equals, second = match.groups("")
        start = match.end()
        yield Parameter(first.lower(), second, start) if equals else Parameter("", first, start)


def unquoted(written: str) -> str:
    closer = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}.get(written[:1])
    return written[1:].removesuffix(closer) if closer else written


def full_name(word: str, names: Sequence[str]) -> str | None:
    """OpenDSS takes the exact name, or else the first that begins with the word."""
    if word in names:
        return word
    return next((name for name in names if name.startswith(word)), None) if word else None
