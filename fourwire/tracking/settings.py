"""The choice of a tracking method, and the options that go with each."""

import math
from collections.abc import Mapping
from typing import Any

from fourwire.errors import Fault, InputError
from fourwire.grid.network import Network
from fourwire.grid.topology import part_to_estimate
from fourwire.options import Options
from fourwire.tracking.methods import Deweighted, Filter, LatestReadings, StrictlyDeweighted

METHODS: dict[str, type[LatestReadings | Filter]] = {
    "wls": LatestReadings,
    "deweight": Deweighted,
    "deweight-ps": StrictlyDeweighted,
    "filter": Filter,
}
OWN_CRITERION = {"deweight": "ps", "deweight-ps": "ps", "filter": "robust"}  # each does it anyway


def check_settings(method: str, history: Any, lateness_s: float, wait_s: float | None) -> None:
    rules = {
        f"unknown method '{method}': use {', '.join(METHODS)}": method in METHODS,
        "the method wls has no use for a history": history is None or method != "wls",
        f"the lateness must be 0 s or more, not {lateness_s}": 0 <= lateness_s < math.inf,
        f"the wait must be 0 s or more, not {wait_s}": wait_s is None or wait_s >= 0,
    }
    if faults := [Fault(cause) for cause, holds in rules.items() if not holds]:
        raise InputError(faults)


def method_options(network: Network, method: str, keywords: Mapping[str, Any]) -> Options:
    given = Options.from_keywords(keywords)
    if method == "wls":
        return given
    if given.criterion not in ("wls", OWN_CRITERION[method]):
        raise InputError(
            f"the method {method} has its own defence against bad data; "
            f"criterion '{given.criterion}' goes with the method wls"
        )
    chosen = {**keywords, "criterion": "wls"}
    is_free = part_to_estimate(network, given.root).is_source_free(given.source)
    if method.startswith("deweight") and is_free and keywords.get("angle_reference") is None:
        chosen["angle_reference"] = "mean"  # eq. 9 is part of the paper's method
    if method == "filter":
        if given.unmetered == "partial":
            raise InputError(
                'the filter\'s prior stands in for every unread load, so `unmetered="partial"` '
                "goes with the method wls or deweight"
            )
        if given.solver not in ("ipopt", "cyipopt") or given.presolve is False:
            raise InputError(
                "the filter adds a prior to the compiled Pyomo model, so it needs the solver "
                "ipopt or cyipopt, and the presolve; deweight and wls work with any solver"
            )
        chosen["presolve"] = True
    return Options.from_keywords(chosen)
