"""One solved operating point, as tables."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from fourwire.arrays import Complexes
from fourwire.grid.limits import (
    CHECKED_TABLES,
    gauges,
    rated_amperes,
    violation_table,
    with_loading,
)
from fourwire.grid.network import Network
from fourwire.grid.quantities import (
    branch_quantities,
    load_quantities,
    loss_quantities,
    unbalance_quantities,
    voltage_quantities,
)
from fourwire.options import Limits

PLAUSIBLE_PU = (0.5, 1.25)  # across a load; constant power has collapsed below the first


@dataclass(frozen=True, eq=False)
class PowerFlowResult:
    """One operating point. The tables have the columns of an estimate's, without sigmas."""

    network: Network
    state: Complexes
    limits: Limits = field(default_factory=Limits)

    def __repr__(self) -> str:
        return f"<PowerFlowResult of {self.network.name}>"

    def _repr_html_(self) -> str:
        from fourwire.report.notebook import power_flow_summary

        return power_flow_summary(self)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The equations have several solutions, and the one found may be none that a grid takes."""
        layout = self.network.layout
        per_unit = np.abs(layout.leg_voltages @ self.state) / self.network.leg_nominal_volt
        low, high = PLAUSIBLE_PU
        draws = np.abs(self.state[layout.load_currents]) > 0
        excess = np.maximum(low - per_unit, per_unit - high) * draws
        if excess.max(initial=0) <= 0:
            return ()
        load, leg = layout.legs[worst := int(excess.argmax())]
        return (
            f"the power flow is implausible: {load.name} (bus {load.bus}, phase {leg.label}) has "
            f"{per_unit[worst]:.2f} pu. It may lie on another branch of solutions than the grid's "
            "own, as where generators should hold their voltages, since each keeps its P and Q "
            "here. Check also the neutral, the taps and the nominal voltages",
        )

    @cached_property
    def voltages(self) -> pd.DataFrame:
        """The magnitude and angle of each conductor at each bus."""
        return voltage_quantities(self.network).frame(self.state[None], [None])

    @cached_property
    def branches(self) -> pd.DataFrame:
        """The power, current and loading of each conductor at each end of a branch."""
        table = branch_quantities(self.network).frame(self.state[None], [None])
        return with_loading(table, rated_amperes(self.network, table))

    @cached_property
    def loads(self) -> pd.DataFrame:
        """The power, current and voltage of each phase of each customer."""
        return load_quantities(self.network).frame(self.state[None], [None])

    @cached_property
    def losses(self) -> pd.DataFrame:
        """The active and reactive loss of each branch."""
        return loss_quantities(self.network).frame(self.state[None], [None])

    @cached_property
    def unbalance(self) -> pd.DataFrame:
        """The negative and zero sequence of each three-phase bus, in percent of the positive."""
        return unbalance_quantities(self.network).frame(self.state[None], [None])

    @cached_property
    def violations(self) -> pd.DataFrame:
        """What is past one of `limits`. Nothing is uncertain here, so each probability is 1."""
        tables = {name: getattr(self, name) for name in CHECKED_TABLES}
        checks = gauges(self.network, self.limits, tables)
        return violation_table(checks, tables, pd.Index([None])).assign(probability=1.0)
