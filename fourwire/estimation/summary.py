"""What there is to say about any number of snapshots, in a size that does not grow with them."""

from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

from fourwire.estimation.result import Result
from fourwire.grid.elements import LIVE_PU
from fourwire.solvers.engine import CONVERGED
from fourwire.wording import Message, distinct, topic_of

KEPT = 8  # failures and variables


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The counts and extremes of a run. Those of a table that was not made are 0 or None."""

    network: str = ""
    buses: int = 0
    customers: int = 0
    snapshots: int = 0
    estimated: int = 0
    readings: int = 0
    skipped: int = 0
    flagged: int = 0
    objective_sum: float = 0.0  # over the snapshots that were estimated
    dof_sum: int = 0
    lowest_voltage: list[Any] | None = None  # per unit to earth, bus, phase
    highest_pu: float | None = None
    active: dict[str, int] = field(default_factory=dict)  # snapshots, for each of a user's limits
    multipliers: dict[str, float] = field(default_factory=dict)  # where each was first active
    has_constraints: bool = False
    variables: dict[str, float] = field(default_factory=dict)  # in the first estimate
    failures: list[str] = field(default_factory=list)  # the first few
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        """Whether every snapshot has an estimate."""
        return self.estimated == self.snapshots

    @classmethod
    def of(cls, result: Result) -> "Summary":
        tables, snapshots = result.tables, result.snapshots
        done = snapshots[snapshots["status"] == CONVERGED]
        variables = tables["variables"].head(KEPT) if "variables" in tables else None
        return cls(
            network=result.network.name,
            buses=len(result.network.buses),
            customers=len(result.network.loads),
            snapshots=len(snapshots),
            estimated=len(done),
            readings=int(snapshots["readings"].sum()),
            skipped=int(snapshots["skipped"].sum()),
            flagged=int(tables["residuals"]["flagged"].sum()) if "residuals" in tables else 0,
            objective_sum=float(done["objective"].sum()),
            dof_sum=int(done["dof"].sum()),
            variables={} if variables is None else _first_of_each(variables, "value"),
            failures=failure_lines(snapshots),
            notes=list(result.notes),
            warnings=list(result.warnings),
            **(_voltage_range(tables["voltages"]) if "voltages" in tables else {}),
            **(_constraints(tables["constraints"]) if "constraints" in tables else {}),
        )

    def record(self) -> dict[str, Any]:
        """As JSON can hold it."""
        topics = {text: topic_of(text) for text in self.notes + self.warnings}
        return asdict(self) | {"topics": topics}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Summary":
        given = dict(record)
        topics = given.pop("topics", {})
        for name in ("notes", "warnings"):
            given[name] = [Message(text, topics.get(text, "")) for text in given.get(name, [])]
        return cls(**given)

    def __add__(self, later: "Summary") -> "Summary":
        counts = ("snapshots", "estimated", "readings", "skipped", "flagged")
        sums = (*counts, "objective_sum", "dof_sum")
        both = (self, later)
        return Summary(
            network=later.network,
            buses=later.buses,
            customers=later.customers,
            lowest_voltage=min((x.lowest_voltage for x in both if x.lowest_voltage), default=None),
            highest_pu=max((x.highest_pu for x in both if x.highest_pu), default=None),
            active={n: sum(x.active.get(n, 0) for x in both) for n in self.active | later.active},
            multipliers=later.multipliers | self.multipliers,
            has_constraints=self.has_constraints or later.has_constraints,
            variables=self.variables or later.variables,
            failures=(self.failures + later.failures)[:KEPT],
            notes=list(distinct(self.notes + later.notes)),
            warnings=list(distinct(self.warnings + later.warnings)),
            **{name: getattr(self, name) + getattr(later, name) for name in sums},
        )


def failure_lines(snapshots: pd.DataFrame) -> list[str]:
    failed = snapshots[snapshots["status"] != CONVERGED].head(KEPT)
    return [
        f"{status}: {message}" if pd.isna(time) else f"{time}: {status}: {message}"
        for time, status, message in failed[["time", "status", "message"]].to_numpy()
    ]


def _voltage_range(voltages: pd.DataFrame) -> dict[str, Any]:
    live = voltages["v_pu"].where(voltages["v_pu"] > LIVE_PU)
    if live.isna().all():
        return {}
    low = voltages.iloc[live.argmin()]
    lowest = [float(low["v_pu"]), str(low["bus"]), str(low["phase"])]
    return {"lowest_voltage": lowest, "highest_pu": float(live.max())}


def _constraints(constraints: pd.DataFrame) -> dict[str, Any]:
    own = constraints[~constraints["name"].astype(str).str.startswith("angle_reference[")]
    active = own[own["active"].astype(bool)]
    return {
        "has_constraints": bool(len(own)),
        "active": {
            str(name): int(n) for name, n in active["name"].value_counts(sort=False).items()
        },
        "multipliers": _first_of_each(active, "multiplier"),
    }


def _first_of_each(table: pd.DataFrame, column: str) -> dict[str, float]:
    first = table.drop_duplicates("name")
    return {str(name): float(x) for name, x in zip(first["name"], first[column], strict=True)}
