"""Another program's iterates by node, with its origin of angles and its rounding."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Complexes, Floats
from fourwire.audit.paper_form import PaperForm
from fourwire.errors import Fault, InputError
from fourwire.grid.elements import LIVE_PU, NEUTRAL
from fourwire.grid.state import State

# A table of a few round numbers, such as a flat start, shows nothing of its program's digits.
FEWEST_DIGITS, FEWEST_VALUES = 3, 7
NEAR_DEG = 15.0


class Printed(NamedTuple):
    """One iterate by node, and how far rounding may have moved each magnitude and angle."""

    volts: Complexes  # NaN where it has none
    is_listed: Bools
    rounding_volt: Floats
    rounding_rad: Floats

    def rounding(self, form: PaperForm) -> Floats:
        """In volts. The angles count from one that is rounded too."""
        radians = self.rounding_rad + self.rounding_rad[form.reference]
        return np.asarray(self.rounding_volt + np.abs(np.nan_to_num(self.volts)) * radians)


def printed_iterates(state: State, form: PaperForm) -> dict[int, Printed]:
    """By rising iteration. A table without that column is iteration 0."""
    table = state.table
    magnitude = "v_volt" if "v_volt" in table else "v_pu"
    angle = "angle_deg" if "angle_deg" in table else "angle_rad"
    volt, radian = 1 if magnitude == "v_volt" else form.base_volt, np.pi / 180
    radian = radian if angle == "angle_deg" else 1
    sizes, angles = table[magnitude].to_numpy(float), table[angle].to_numpy(float)
    # A phasor of next to nothing needs no angle.
    turns = np.exp(1j * radian * np.where(np.isnan(angles) & (abs(sizes) * volt < 1e-3), 0, angles))
    columns = volt * sizes * turns, volt * _rounding(sizes), radian * _rounding(angles)
    # A state whose magnitudes count the rows tells the row of each node.
    counting = table[["bus", "phase"]].assign(v_volt=np.arange(1.0, len(table) + 1), angle_deg=0.0)
    is_earth = table["phase"].eq(NEUTRAL).to_numpy(bool) & (sizes == 0)
    counting.loc[is_earth & ~_has_node(table, form), "v_volt"] = 0  # earth needs no node
    numbers = table["iteration"] if "iteration" in table else pd.Series(0, table.index)
    iterates = {}
    for number, rows in counting.groupby(numbers):
        places = np.nan_to_num(State(rows, state.file).voltages(form.network).real).astype(int)
        volts, *roundings = (np.insert(x, 0, 0)[places] for x in columns)
        iterates[int(number)] = Printed(np.where(places > 0, volts, np.nan), places > 0, *roundings)
    _require_units(next(iter(iterates.values())).volts, form, state.file)
    return iterates


def in_frame_of(frame: Complexes, volts: Complexes, form: PaperForm) -> Complexes:
    """`volts` turned to the origin of angles of `frame`. No reading or step sees such a turn."""
    products = frame * volts.conj()
    turn = products[form.reference]
    if not np.isfinite(turn):
        # A program may leave out the angle that it holds: most likely as we do, or else at 0°.
        held = form.source.pattern[0]
        guesses = np.array([1, held, held.conjugate()])
        turn = np.nansum(products)
        gaps = np.abs(np.angle(guesses * np.conj(turn), deg=True))
        turn = guesses[gaps.argmin()] if gaps.min() < NEAR_DEG else turn
    return np.asarray(volts * np.exp(1j * np.angle(turn)))


def _rounding(values: Floats) -> Floats:
    """Half the last digit of each, whether the column has fixed decimals or significant digits."""
    is_sized = np.isfinite(values) & (values != 0)
    distinct = np.unique(np.abs(values[is_sized]))
    printed = [Decimal(f"{x:.14g}").normalize() for x in distinct]
    digits = max((len(x.as_tuple().digits) for x in printed), default=0)
    if digits < FEWEST_DIGITS or len(distinct) < FEWEST_VALUES:
        return np.zeros(len(values))
    last = min(int(x.as_tuple().exponent) for x in printed)
    leading = np.floor(np.log10(np.abs(values), where=is_sized, out=np.full(len(values), -99.0)))
    return np.asarray(10.0 ** np.maximum(last, leading + 1 - digits) / 2)


def _has_node(table: pd.DataFrame, form: PaperForm) -> Bools:
    network = form.network
    nodes = zip(map(network.find_bus, table["bus"]), table["phase"], strict=True)
    return np.array([node in network.layout.node_index for node in nodes])


def _require_units(volts: Complexes, form: PaperForm, file: str) -> None:
    """Of a first iterate, which cannot have run far."""
    flat = form.flat()
    is_live = (np.abs(flat) > LIVE_PU * form.base_volt) & np.isfinite(volts)
    if not is_live.any():
        raise InputError(Fault("it gives no phase voltage of this network", file))
    level = np.median(np.abs(volts[is_live])) / form.base_volt
    if not 0.02 < level < 50:
        cause = f"its voltages are {level:.2g} times the nominal: is the column v_volt or v_pu?"
        raise InputError(Fault(cause, file))
    ours, theirs = (np.abs(np.angle(x[is_live] / x[is_live][0])).max() for x in (flat, volts))
    if ours > 1 and theirs < 0.15:
        cause = "its phases are only degrees apart: name a column of radians angle_rad"
        raise InputError(Fault(cause, file))
