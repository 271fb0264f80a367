"""The choices that define an estimate, checked once."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from pathlib import Path
from typing import Any

from fourwire.errors import Fault, InputError

PYOMO_SOLVERS = ("ipopt", "cyipopt", "ipopt-exe")
NUMPY_SOLVERS = ("newton", "current-based")
SOURCES = ("free", "balanced")
ANGLE_REFERENCES = ("none", "mean", "band")
CRITERIA = ("wls", "wlav", "huber", "ps", "lnr", "robust")
KNEES = {"wlav": 0.05, "huber": 1.5}  # in sigmas: where these losses turn from square to linear
IMPEDANCE_ERRORS = ("line", "run", "type")
UNMETERED = ("refuse", "pseudo", "partial")


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What counts as a violation. No estimate depends on these."""

    voltage_limits: tuple[float, float] = (0.9, 1.1)  # per unit, across a customer
    loading_limit: float = 100.0  # percent of the rated current
    neutral_limit: float = 10.0  # volts to earth
    unbalance_limit: float = 2.0  # negative sequence, in percent of the positive

    def __post_init__(self) -> None:
        faults = []
        try:
            low, high = map(float, self.voltage_limits)
        except (TypeError, ValueError):
            low = high = math.nan
        if not (0 <= low < min(high, 2)):
            faults.append(
                "`voltage_limits` must be a lower and a higher voltage in per unit, such as "
                f"0.9,1.1: not {self.voltage_limits}"
            )
        object.__setattr__(self, "voltage_limits", (low, high))
        for name in LIMITS[1:]:
            value = getattr(self, name)
            if isinstance(value, Real) and float(value) > 0:
                object.__setattr__(self, name, float(value))
            else:
                faults.append(f"`{name}` must be a positive number, not {value}")
        if faults:
            raise InputError(map(Fault, faults))

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> "Limits":
        """From any keywords. One that is None has its default."""
        return cls(**{name: keywords[name] for name in LIMITS if keywords.get(name) is not None})


LIMITS = tuple(limit.name for limit in fields(Limits))


@dataclass(frozen=True, kw_only=True)
class Options(Limits):
    """Keyword options of `estimate`, `build_model` and their relatives; see docs/python.md."""

    solver: str = "ipopt"
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    source: str | None = None  # None: the network's own default
    root: str | None = None
    angle_reference: str = "none"
    reference_angles: tuple[float, float] = (-120.0, 120.0)  # of b and c from a, in degrees
    band_tolerance: float = 1e-4
    criterion: str = "wls"
    tp: float = 1.5  # Ahmed et al. 2022, eq. 14
    y: float | None = None  # the same equation; None: the paper's choice
    balance_sigma_kw: float | None = None  # how far a phase may stray from a third of a total
    unmetered: str = "refuse"  # what becomes of customers that the readings leave open
    impedance_sigma_percent: float | None = None  # of each line's recorded impedance
    impedance_errors: str = "auto"  # which of those errors go together
    extend: Callable[[Any], object] | str | Path | None = None
    base_kva: float | None = None  # per phase; None: chosen from the network
    presolve: bool | None = None  # None: whichever is cheaper
    warm_up: bool | None = None  # False leaves all to IPOPT; None: so do any `solver_options`

    def __post_init__(self) -> None:
        super().__post_init__()
        faults = []
        solvers = (*PYOMO_SOLVERS, *NUMPY_SOLVERS)
        if self.solver not in solvers and not self.solver.startswith("pyomo:"):
            faults.append(f"unknown solver '{self.solver}': use {', '.join(solvers)} or pyomo:NAME")
        choices = {"source": SOURCES, "angle_reference": ANGLE_REFERENCES, "criterion": CRITERIA}
        for name, allowed in (choices | {"unmetered": UNMETERED}).items():
            value = getattr(self, name)
            if value is not None and value not in allowed:
                faults.append(f"unknown `{name}` '{value}': use {', '.join(allowed)}")
        for name in ("band_tolerance", "tp", "y", "balance_sigma_kw", "base_kva"):
            faults += _unless_positive(name, getattr(self, name))
        percent, together = self.impedance_sigma_percent, self.impedance_errors
        if percent is not None and not (isinstance(percent, Real) and 0 <= float(percent) <= 100):
            faults.append(f"`impedance_sigma_percent` must be from 0 to 100, not {percent}")
        if together != "auto" and not set(str(together).split(",")) <= set(IMPEDANCE_ERRORS):
            faults.append(
                f"unknown `impedance_errors` '{together}': use auto, "
                f"{', '.join(IMPEDANCE_ERRORS)}, or several such as type,run"
            )
        elif together != "auto" and percent is None:
            faults.append("`impedance_errors` needs their size: give `impedance_sigma_percent`")
        if len(self.reference_angles) != 2 or not all(map(math.isfinite, self.reference_angles)):
            faults.append("`reference_angles` must be two numbers: b and c, in degrees from a")
        if faults:
            raise InputError(map(Fault, faults))

    @property
    def limits(self) -> Limits:
        return Limits.among(vars(self))

    @property
    def has_own_angles(self) -> bool:
        return tuple(self.reference_angles) != Options.reference_angles

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        """A keyword that is None has its default."""
        known = [option.name for option in fields(cls)]
        if unknown := sorted(set(keywords) - set(known)):
            raise InputError(f"unknown option {', '.join(unknown)}: use {', '.join(known)}")
        return cls(**{name: value for name, value in keywords.items() if value is not None})


def require_positive(name: str, value: float | None) -> None:
    if faults := _unless_positive(name, value):
        raise InputError(faults[0])


def _unless_positive(name: str, value: float | None) -> list[str]:
    is_fine = value is None or (isinstance(value, Real) and 0 < float(value) < math.inf)
    return [] if is_fine else [f"`{name}` must be a positive number, not {value}"]
