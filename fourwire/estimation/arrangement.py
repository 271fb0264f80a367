"""From the channels that a user gives to those of the problem that is solved."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Floats, Ints
from fourwire.estimation.anchors import Anchors
from fourwire.estimation.angle_readings import AngleReadings
from fourwire.estimation.balance import balance_channels, own_splits, without_zero_sequence
from fourwire.estimation.tight_readings import widest_sigmas
from fourwire.grid.busbars import with_one_ideal_source
from fourwire.grid.network import Network
from fourwire.grid.probes import resolve_probes
from fourwire.grid.problem import Problem
from fourwire.grid.readings import Readings
from fourwire.grid.topology import part_to_estimate
from fourwire.options import Options

IDLE_ANGLES = 'the reference angles hold nothing without `angle_reference="mean"` or band'


class Arrangement:
    """The problem leaves out the channels beyond the root or in a dead part, and adds, in this
    order, the pseudo-readings of the balance assumption, the origins of angles and the anchors.
    """

    def __init__(
        self, network: Network, channels: Readings, options: Options, anchored: bool
    ) -> None:
        network = part_to_estimate(network, options.root)
        is_free = network.is_source_free(options.source)
        network = without_zero_sequence(with_one_ideal_source(network, is_free), channels)
        probes, self.inside = resolve_probes(network, channels)
        kept = channels.take(self.inside)
        self._widest = np.zeros(len(channels))
        self._widest[self.inside] = widest_sigmas(network, kept)
        if (is_off := kept.sigmas >= self._widest[self.inside]).any():
            blanked = {name: kept.table[name].mask(is_off) for name in ("value", "sigma")}
            kept = replace(kept, table=kept.table.assign(**blanked))
        self._totals: Ints = np.zeros(0, int)
        if options.balance_sigma_kw is not None:
            added, self._totals = balance_channels(kept, probes, options.balance_sigma_kw)
            self._splits = own_splits(kept, self._totals)
            if len(added):
                kept = replace(kept, table=pd.concat([kept.table, added.table]))
                probes, _ = resolve_probes(network, kept)
        self.problem = Problem(network, kept, probes, options)
        self.angles = AngleReadings(self.problem)
        if probes.is_angle.any():
            kept = self.angles.channels
            self.problem = Problem(network, kept, resolve_probes(network, kept)[0], options)
        self.anchors = Anchors(self.problem) if anchored else None
        if self.anchors:
            kept = replace(kept, table=pd.concat([kept.table, self.anchors.channels.table]))
            probes, _ = resolve_probes(network, kept)
            self.problem = Problem(network, kept, probes, options, len(self.anchors))
        self.position = np.where(self.inside, np.cumsum(self.inside) - 1, -1)  # in the problem

    @property
    def notes(self) -> list[str]:
        problem = self.problem
        notes = [
            f"nothing sees the zero sequence of source {source.name}, so it is taken as 0 V"
            for source in problem.pinned_sources
        ]
        if problem.options.angle_reference != "none" and not problem.has_free_source:
            notes.append(
                "the angle reference is left out, since a balanced source fixes those angles; "
                'it applies to a free source (`source="free"`)'
            )
        if problem.options.has_own_angles and problem.options.angle_reference == "none":
            notes.append(IDLE_ANGLES)
        if len(self._totals):
            notes.append(
                f"{len(self._totals) // 2} three-phase totals are assumed balanced to within "
                f"{problem.options.balance_sigma_kw:g} kW or kvar a phase, "
                "unless their phases are read"
            )
        return notes

    def uses(self, values: Floats, sigmas: Floats) -> Bools:
        """In rows over the given channels: what is read, inside, and not off or faint."""
        is_used = np.isfinite(values) & (sigmas < self._widest)
        if self.problem.probes.is_angle.any():
            is_used &= np.isfinite(self(values, sigmas)[0][:, self.position])
        return is_used

    def __call__(self, values: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
        """Rows over the given channels, as rows over the problem's."""
        if (is_off := sigmas >= self._widest).any():
            values, sigmas = np.where(is_off, np.nan, values), np.where(is_off, np.nan, sigmas)
        if not self.inside.all():
            values, sigmas = values[:, self.inside], sigmas[:, self.inside]
        if len(self._totals):
            is_split = np.isfinite(values) @ self._splits.T
            zeros = np.where(is_split, np.nan, 0 * values[:, self._totals])
            spread = self.problem.channels.sigmas[values.shape[1] :][: len(self._totals)]
            values = np.hstack([values, zeros])
            sigmas = np.hstack([sigmas, np.broadcast_to(spread, zeros.shape)])
        values, sigmas = self.angles(values, sigmas)
        return self.anchors(values, sigmas) if self.anchors else (values, sigmas)
