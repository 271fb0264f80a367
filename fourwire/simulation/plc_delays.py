"""How long a smart meter takes to answer (Ahmed et al. 2022, eq. 19 and the appendix)."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from fourwire.arrays import Bools, Floats
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.keywords import OF_FILES, OF_READINGS, known_keywords, set_keywords
from fourwire.data_io.tables.cells import Schema
from fourwire.data_io.tables.reader import TableSource, read_table
from fourwire.errors import Fault, InputError
from fourwire.grid.elements import PHASES

FEWEST_SAMPLES = 3
SAMPLES = Schema(
    required=("distance_m", "delay_s"), numbers=("distance_m", "delay_s"), others=("same_phase",)
)


@dataclass(frozen=True)
class DelayCurve:
    """Gaussian delays of mean a · exp(b · distance) and standard deviation `std_s`."""

    a_s: float
    b_per_m: float
    std_s: float

    def mean(self, distance_m: Floats) -> Floats:
        return self.a_s * np.exp(np.minimum(self.b_per_m * distance_m, 100))


@dataclass(frozen=True, kw_only=True)
class DelayModel:
    """The paper's curves by default. It omits their scatter: docs/papers.md explains ours."""

    same_phase: DelayCurve = DelayCurve(24.51, 0.004498, 10.0)
    other_phase: DelayCurve = DelayCurve(25.4, 0.004708, 18.0)
    shortest_s: float = 21.0
    longest_s: float = 141.0
    supervisor_s: float = 15.0
    injection_phase: str = "a"
    scale: float = 1.0  # on every smart meter's delay, after the limits

    def __post_init__(self) -> None:
        faults = [
            Fault(f"the delays' {name} must be a positive number, not {getattr(self, name)}")
            for name in ("shortest_s", "longest_s", "supervisor_s", "scale")
            if not 0 < getattr(self, name) < math.inf
        ]
        if self.shortest_s > self.longest_s:
            faults.append(Fault("the shortest delay exceeds the longest"))
        if self.injection_phase not in PHASES:
            faults.append(Fault(f"the injection phase is a, b or c, not '{self.injection_phase}'"))
        if faults:
            raise InputError(faults)

    def draw(self, distance_m: Floats, is_same_phase: Bools, rng: np.random.Generator) -> Floats:
        """One delay in seconds for each meter given."""
        noise = rng.standard_normal(len(distance_m))
        same, other = (
            curve.mean(distance_m) + curve.std_s * noise
            for curve in (self.same_phase, self.other_phase)
        )
        delays = np.where(is_same_phase, same, other)
        return np.asarray(self.scale * np.clip(delays, self.shortest_s, self.longest_s))


@known_keywords(ignored=OF_READINGS)
def fit_delays(
    samples: TableSource,
    *,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
) -> DelayModel:
    """Fit how long meters take to answer over the power line.

    Parameters
    ----------
    samples
        A file or DataFrame with `distance_m`, `delay_s` and `same_phase` (true or false). Without
        that last column, one curve serves both cases.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.

    Returns
    -------
    DelayModel
        For `simulate_plc`.

    Examples
    --------
    >>> import pandas as pd
    >>> import fourwire as fw
    >>> samples = pd.DataFrame({"distance_m": [20, 50, 90, 150, 240], "delay_s": [3, 4, 6, 7, 12]})
    >>> fw.fit_delays(samples).longest_s
    12.0
    """
    dialect = Dialect(**set_keywords(OF_FILES, locals()))
    table = read_table(samples, SAMPLES, name="delays", dialect=dialect)
    distance, delay = (table.numbers(name, needed=True) for name in SAMPLES.numbers)
    table.fault(distance < 0, "distance_m must not be negative")
    table.fault(delay <= 0, "delay_s must be positive")
    is_same, file = table.flags("same_phase"), table.file
    table.check()
    if "same_phase" not in table:
        same = other = _fit_curve(distance, delay, "the", file)
    else:
        same = _fit_curve(distance[is_same], delay[is_same], "the same-phase", file)
        other = _fit_curve(distance[~is_same], delay[~is_same], "the other-phase", file)
    limits = DelayModel(shortest_s=float(delay.min()), longest_s=float(delay.max()))
    return replace(limits, same_phase=same, other_phase=other)


def _fit_curve(distance: Floats, delay: Floats, which: str, file: str) -> DelayCurve:
    if len(delay) < FEWEST_SAMPLES or np.ptp(distance) == 0:
        cause = f"{which} curve needs {FEWEST_SAMPLES} samples or more, at two distances at least"
        raise InputError(Fault(cause, file))
    reach = distance.max()
    fit = least_squares(
        lambda c: np.exp(c[0] * distance / reach + c[1]) - delay,
        np.polyfit(distance / reach, np.log(delay), 1),
    )
    scatter = math.sqrt(np.mean(fit.fun**2))  # eq. 19b
    return DelayCurve(math.exp(fit.x[1]), float(fit.x[0] / reach), scatter)
