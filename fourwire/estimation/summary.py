"""What there is to say about any number of snapshots, in a size that does not grow with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fourwire.estimation.breaches import (
    Breach,
    add_breaches,
    breaches,
    credible,
    place_name,
    vague_unbalance,
)
from fourwire.estimation.result import Result
from fourwire.estimation.verdict.evidence import Evidence
from fourwire.estimation.verdict.judgement import Judgement
from fourwire.estimation.verdict.statements import restate
from fourwire.grid.customer_voltages import unlike_their_customers
from fourwire.grid.elements import LIVE_PU, PHASES, Node
from fourwire.grid.limits import unrated_note
from fourwire.grid.network import Network
from fourwire.grid.readings import first_rows, row_codes
from fourwire.options import Limits
from fourwire.simulation.powerflow_result import PowerFlowResult
from fourwire.solvers.engine import CONVERGED
from fourwire.wording import Message, topic_of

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
    lowest_customer_pu: float | None = None  # across its own terminals
    highest_customer_pu: float | None = None
    lowest_at: str = ""  # the same in volts, with the customer and the time
    highest_at: str = ""
    checks_limits: bool = False
    unchecked: dict[str, str] = field(default_factory=dict)  # by limit: what it leaves out
    breaches: dict[str, Breach] = field(default_factory=dict)  # by limit
    active: dict[str, int] = field(default_factory=dict)  # snapshots, for each of a user's limits
    multipliers: dict[str, float] = field(default_factory=dict)  # where each was first active
    has_constraints: bool = False
    variables: dict[str, float] = field(default_factory=dict)  # in the first estimate
    failures: list[str] = field(default_factory=list)  # the first few
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    evidence: Evidence = field(default_factory=Evidence, repr=False, compare=False)

    @property
    def fit(self) -> str:
        """The verdict on all snapshots together: good, poor or unchecked; "" with no estimate."""
        return Judgement(self.evidence).fit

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
            evidence=result.evidence,
            **(
                _limit_checks(result.network, tables, result.limits)
                if "violations" in tables
                else {}
            ),
            **(_range_to_earth(tables["voltages"]) if "voltages" in tables else {}),
            **_customer_range(result.network, tables),
            **(_constraints(tables["constraints"]) if "constraints" in tables else {}),
        )

    @classmethod
    def of_power_flow(cls, flow: PowerFlowResult) -> "Summary":
        """Nothing is uncertain in it, so its violations are given no probability."""
        network, violations = flow.network, flow.violations.assign(probability=np.nan)
        return cls(
            network=network.name,
            buses=len(network.buses),
            customers=len(network.loads),
            warnings=list(flow.warnings),
            **_limit_checks(network, {"violations": violations}, flow.limits),
            **_customer_range(network, {"loads": flow.loads, "voltages": flow.voltages}),
        )

    def outcome(self) -> dict[str, Any]:
        """For the record of a run."""
        return {"fit": self.fit, "notes": self.notes, "warnings": self.warnings}

    def record(self) -> dict[str, Any]:
        """As JSON can hold it."""
        topics = {text: topic_of(text) for text in self.notes + self.warnings}
        found = {limit: vars(breach) for limit, breach in self.breaches.items()}
        return vars(self) | {
            "topics": topics,
            "evidence": self.evidence.record(),
            "breaches": found,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Summary":
        given = dict(record)
        topics = given.pop("topics", {})
        for name in ("notes", "warnings"):
            given[name] = [Message(text, topics.get(text, "")) for text in given.get(name, [])]
        given["breaches"] = {limit: Breach(**x) for limit, x in given.get("breaches", {}).items()}
        if "evidence" in given:
            given["evidence"] = Evidence.from_record(given["evidence"])
        return cls(**given)

    def __add__(self, later: "Summary") -> "Summary":
        counts = ("snapshots", "estimated", "readings", "skipped", "flagged")
        sums = (*counts, "objective_sum", "dof_sum")
        both = (self, later)
        low = min(both, key=lambda x: (x.lowest_customer_pu is None, x.lowest_customer_pu or 0))
        high = max(both, key=lambda x: x.highest_customer_pu or 0)
        evidence = self.evidence + later.evidence
        notes, warnings = restate(
            evidence, self.notes + later.notes, self.warnings + later.warnings
        )
        return Summary(
            network=later.network,
            buses=later.buses,
            customers=later.customers,
            lowest_voltage=min((x.lowest_voltage for x in both if x.lowest_voltage), default=None),
            highest_pu=max((x.highest_pu for x in both if x.highest_pu), default=None),
            lowest_customer_pu=low.lowest_customer_pu,
            highest_customer_pu=high.highest_customer_pu,
            lowest_at=low.lowest_at,
            highest_at=high.highest_at,
            checks_limits=later.checks_limits,
            unchecked=later.unchecked | self.unchecked,
            breaches=add_breaches(self.breaches, later.breaches),
            active={n: sum(x.active.get(n, 0) for x in both) for n in self.active | later.active},
            multipliers=later.multipliers | self.multipliers,
            has_constraints=self.has_constraints or later.has_constraints,
            variables=self.variables or later.variables,
            failures=(self.failures + later.failures)[:KEPT],
            notes=list(notes),
            warnings=list(warnings),
            evidence=evidence,
            **{name: getattr(self, name) + getattr(later, name) for name in sums},
        )


def failure_lines(snapshots: pd.DataFrame) -> list[str]:
    failed = snapshots[snapshots["status"] != CONVERGED].head(KEPT)
    return [
        f"{status}: {message}" if pd.isna(time) else f"{time}: {status}: {message}"
        for time, status, message in failed[["time", "status", "message"]].to_numpy()
    ]


def _limit_checks(
    network: Network, tables: Mapping[str, pd.DataFrame], limits: Limits
) -> dict[str, Any]:
    """The fields of a `Summary` for the violations."""
    unbalance, sigmas = tables.get("unbalance", pd.DataFrame()), pd.Series(dtype=float)
    if "negative_sigma_percent" in unbalance:
        sigmas = unbalance.groupby("time", dropna=False)["negative_sigma_percent"].max()
    notes = {
        "overload": unrated_note(network),
        "unbalance": vague_unbalance(sigmas.max(), limits.unbalance_limit),
    }
    if "loads" in tables and tables["loads"]["v_volt"].isna().any():
        notes["undervoltage"] = "some customers' voltages are not determined, and so not checked"
    return {
        "checks_limits": True,
        "breaches": breaches(credible(tables["violations"], sigmas)),
        "unchecked": {limit: note for limit, note in notes.items() if note},
    }


def _customer_range(network: Network, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """The fields of a `Summary` for the lowest and highest voltage across a customer."""
    legs = network.layout.legs
    if legs and "loads" in tables:
        table, column = tables["loads"], "v_volt"
        keys = [(load.name, leg.label) for load, leg in legs]
        nominal = dict(zip(keys, network.leg_nominal_volt, strict=True))
        names = ["load", "phase"]
    elif "voltages" in tables:  # to the neutral, on the phases that have customers
        table, column = tables["voltages"], "v_pn_volt"
        nodes = [Node(load.bus, leg.phase) for load, leg in legs] or network.layout.nodes
        odd = unlike_their_customers(network)
        nominal = {
            x: network.nominal_volt[x.bus] for x in nodes if x.phase in PHASES and x.bus not in odd
        }
        names = ["bus", "phase"]
    else:
        return {}
    codes = row_codes(table, names)
    places = table[names].iloc[first_rows(codes)].itertuples(index=False, name=None)
    bases = np.array([nominal.get(place, np.nan) for place in places])
    per_unit = table[column].to_numpy(float) / bases[codes]
    if np.isnan(per_unit).all():
        return {}
    low, high = int(np.nanargmin(per_unit)), int(np.nanargmax(per_unit))
    return {
        "lowest_customer_pu": float(per_unit[low]),
        "highest_customer_pu": float(per_unit[high]),
        "lowest_at": _place(table.iloc[low], column),
        "highest_at": _place(table.iloc[high], column),
    }


def _range_to_earth(voltages: pd.DataFrame) -> dict[str, Any]:
    live = voltages["v_pu"].where(voltages["v_pu"] > LIVE_PU)
    if live.isna().all():
        return {}
    low = voltages.iloc[int(live.argmin())]
    lowest = [float(low["v_pu"]), str(low["bus"]), str(low["phase"])]
    return {"lowest_voltage": lowest, "highest_pu": float(live.max())}


def _place(row: pd.Series, column: str) -> str:
    place = place_name(row.get("load", ""), row["bus"], row["phase"])
    time = "" if pd.isna(row["time"]) else f", at {row['time']}"
    return f"{row[column]:,.1f} V, {place}{time}"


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
