"""The table that says where each meter is, and how it is wired."""

import math
import re
from dataclasses import dataclass, field, replace

import numpy as np

from fourwire.arrays import Floats
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.exports.vocabulary import LOAD_HEADER, METER_HEADER, PHASE_HEADER, plain
from fourwire.data_io.names import clean_name, clean_phase
from fourwire.data_io.tables.cells import Schema, cell_text
from fourwire.data_io.tables.reader import TableSource, read_table
from fourwire.data_io.tables.table import Table
from fourwire.errors import Fault, InputError
from fourwire.grid.terms import PLUS
from fourwire.wording import shown

_SIGMA_SIZES = {"v": 1.0, "i": 1.0, "p": 1e3, "q": 1e3}  # given in V, A, kW and kvar
_RATIOS = ("ct_ratio", "vt_ratio", "multiplier")
SCHEMA = Schema(
    numbers=("accuracy_percent", "sign", *_RATIOS, *(f"{kind}_sigma" for kind in _SIGMA_SIZES)),
    others=("meter", "load", "element", "bus", "phase"),
    aliases={
        **dict.fromkeys(
            ["accuracy", "accuracy_pct", "accuracy_class", "class"], "accuracy_percent"
        ),
        **dict.fromkeys(["ct", "ctr", "current_ratio", "i_ratio"], "ct_ratio"),
        **dict.fromkeys(
            ["vt", "vtr", "pt", "ptr", "pt_ratio", "voltage_ratio", "v_ratio"], "vt_ratio"
        ),
        **{f"sigma_{kind}": f"{kind}_sigma" for kind in _SIGMA_SIZES},
        "p_sigma_kw": "p_sigma",
        "q_sigma_kvar": "q_sigma",
        "v_sigma_volt": "v_sigma",
        "i_sigma_amp": "i_sigma",
    },
    is_header=lambda name: METER_HEADER.fullmatch(plain(name)),
)
_MEANINGFUL = re.compile(
    "ratio|fa[ck]tor|fattore|mult|scal|wandler|[ck]onstant|coeff|sign|revers|invert|direct|polarit"
    "|sigma|accura"
)


@dataclass(frozen=True)
class Meter:
    name: str = ""
    bus: str = ""
    element: str = ""
    phase: str = ""
    sign: float = 1.0  # of its powers
    ct_ratio: float = 1.0
    vt_ratio: float = 1.0
    multiplier: float = 1.0  # of its powers alone
    accuracy_percent: float = math.nan
    sigmas: dict[str, float] = field(default_factory=dict)  # by kind, in SI units
    row: int = field(default=0, compare=False)

    def ratio(self, kind: str) -> float:
        """From what the meter shows to what the grid carries."""
        if kind in ("p", "q", "s"):
            return self.ct_ratio * self.vt_ratio * self.multiplier
        return {"v": self.vt_ratio, "i": self.ct_ratio}.get(kind, 1.0)


class MeterTable:
    """Ids match in any letter case, and without the leading zeros that a spreadsheet drops.

    A meter with several rows reads their loads together, such as a house and its PV.
    """

    def __init__(self, source: TableSource, dialect: Dialect) -> None:
        table = read_table(source, SCHEMA, name="meters", dialect=dialect)
        self.file = table.file
        _name_columns(table)
        self.meters: dict[str, Meter] = {}
        for meter in _meters(table):
            known = self.meters.setdefault(meter.name.lower(), meter)
            if known.element and meter.element and replace(meter, element=known.element) == known:
                elements = dict.fromkeys([*known.element.split(PLUS), meter.element])
                self.meters[meter.name.lower()] = replace(known, element=PLUS.join(elements))
            elif known != meter:
                cause = f"an earlier row says otherwise of meter '{shown(meter.name)}'"
                table.faults.append(Fault(cause, table.file, meter.row))
        table.check()
        self._unpadded: dict[str, list[Meter]] = {}
        for name, meter in self.meters.items():
            self._unpadded.setdefault(name.lstrip("0"), []).append(meter)

    def find(self, name: str) -> Meter | None:
        """Readings that name no meter are those of the only one."""
        if not name:
            return next(iter(self.meters.values())) if len(self.meters) == 1 else None
        alike = self._unpadded.get(name.lower().lstrip("0"), [])
        return self.meters.get(name.lower(), alike[0] if len(alike) == 1 else None)


def _name_columns(table: Table) -> None:
    for role, header in (("meter", METER_HEADER), ("load", LOAD_HEADER), ("phase", PHASE_HEADER)):
        found = [name for name in table.columns if header.fullmatch(plain(name))]
        if role not in table and found and not (role == "load" and "element" in table):
            table.rename(min(found, key=lambda name: name == "id"), role)
    table.require(["meter", *([] if "bus" in table or "element" in table else ["load"])])
    for name, text in table.headers.items():
        if not SCHEMA.knows(name) and _MEANINGFUL.search(name):
            known = ", ".join(SCHEMA.numbers)
            cause = f"column '{shown(text)}' may change the readings, but is none of {known}"
            raise InputError(Fault(cause, table.file))


def _meters(table: Table) -> list[Meter]:
    names = table.text("meter", clean_name, needed=True)
    buses, loads, elements = (table.text(name) for name in ("bus", "load", "element"))
    phases, signs = table.text("phase", clean_phase), table.numbers("sign", default=1)
    table.fault(np.abs(signs) != 1, "sign must be 1 or -1")
    numbers = {name: _ratios(table, name) for name in _RATIOS}
    numbers["accuracy_percent"] = table.numbers("accuracy_percent")
    sigmas = {kind: table.numbers(f"{kind}_sigma") * size for kind, size in _SIGMA_SIZES.items()}
    for name, values in (numbers | {f"{kind}_sigma": x for kind, x in sigmas.items()}).items():
        table.fault(values <= 0, f"{name} must be positive")
    return [
        Meter(
            names[k],
            buses[k],
            elements[k] or loads[k],
            phases[k],
            sign=signs[k],
            sigmas={kind: x[k] for kind, x in sigmas.items() if x[k] > 0},
            row=int(table.rows[k]),
            **{name: x[k] for name, x in numbers.items() if x[k] > 0},
        )
        for k in range(len(table))
    ]


def _ratios(table: Table, name: str) -> Floats:
    """`40`, or as on a nameplate: `200/5` or `200:5 A`."""
    if name not in table or not table.is_text(name):
        return table.numbers(name)

    def divided(text: str) -> str:
        pair = re.fullmatch(r"(\d+) ?[av]? ?[/:] ?([1-9]\d*) ?[av]?", text.strip().lower())
        return cell_text(int(pair[1]) / int(pair[2])) if pair else text

    table.rewrite(name, divided)
    return table.numbers(name)
