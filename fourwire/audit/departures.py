"""Another program's iterates against ours, whatever its origin of angles and its rounding."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from fourwire.arrays import Complexes, Ints, Sparse
from fourwire.audit.as_printed import MOST_STEPS, RUNAWAY_PU, PolarFunctions, phasors
from fourwire.audit.iterate_tables import Printed, in_frame_of
from fourwire.audit.paper_form import PaperForm
from fourwire.matrices import scale_rows
from fourwire.wording import counted

DERIVATIVE_ERROR = 1e-10  # of a function's largest term: double precision over a step of 1e-6
DRAWS, MARGIN = 8, 6.0  # a right code passes 6 times the RMS of 8 draws once in 3,000 steps


@dataclass(frozen=True, eq=False)
class Comparison:
    table: pd.DataFrame  # a row for each of the other program's iterates
    notes: tuple[str, ...]

    @property
    def departure(self) -> int | None:
        departing = self.table.loc[self.table["departs"], "iteration"]
        return int(departing.iloc[0]) if len(departing) else None


def compare(
    theirs: dict[int, Printed],
    ours: Complexes,
    is_converged: bool,
    start: Printed | None,
    form: PaperForm,
    tolerance_volt: float,
) -> Comparison:
    """`ours` has a row for each iterate, from `start`, or from the flat one if that is None.

    An iterate is held against our step from the one before it, since small errors can grow from
    step to step. It is held against our own iterate where that is the only test, or the sharper.
    """
    notes, first, steps = [], min(theirs), len(ours) - 1

    def is_near(volts: Complexes, slack: Any) -> bool:
        differences = np.abs(in_frame_of(volts, theirs[first].volts, form) - volts)
        return not (differences > slack + theirs[first].rounding(form)).any()

    is_start = is_near(ours[0], tolerance_volt + (start.rounding(form) if start else 0))
    offset = int(first == 1 and is_start and not is_near(ours[:2][-1], tolerance_volt))
    if offset:
        notes.append("the other program counts its start as iteration 1, and we as 0")
    if start and (not is_start or is_near(ours[0], 1e-9)):
        # A program with more digits than the start's file took that start as it is written there.
        start = min(start, theirs[first], key=lambda x: x.rounding(form).max())
    count = min(max(theirs) - offset, MOST_STEPS) + 1
    ours = ours[np.minimum(np.arange(count), steps)]
    moves = _innocent_moves(ours, start, form)

    rows: list[dict[str, Any]] = []
    for number, printed in theirs.items():
        k = min(number - offset, count - 1)
        # Beyond our last iterate there is a yardstick only if we have converged.
        has_own = is_converged or number - offset <= steps
        row = _farthest(
            printed, ours[k] if has_own else np.nan * ours[k], moves[k], tolerance_volt, form
        )
        step = _after_one_step(theirs.get(number - 1), printed, form, tolerance_volt)
        is_on_track = has_own and not any(x["departs"] for x in rows)
        is_sharper = is_on_track and step and row["allowed_volt"] < step["allowed_volt"] / 2
        if step and (not is_sharper or (step["departs"] and not row["departs"])):
            row = step
        rows.append({"iteration": number, **row, "against": "step" if row is step else "iterate"})
    table = pd.DataFrame(rows)
    return Comparison(table, (*notes, *_remarks(table, offset, steps, tolerance_volt)))


def _farthest(
    printed: Printed, own: Complexes, moves: Complexes, tolerance_volt: float, form: PaperForm
) -> dict[str, Any]:
    """The node that is farthest off, among those that are too far if there are any."""
    turned = in_frame_of(own, printed.volts, form) if np.isfinite(own).all() else printed.volts
    differences, rounding = np.abs(turned - own), printed.rounding(form)
    limits = tolerance_volt + rounding + _bound(moves)
    if (is_given := np.isfinite(differences)).any() and not (differences > limits).any():
        # Innocent errors turn whole phases, mostly. A fault shows in what they cannot explain.
        draws = moves[:, is_given]
        rests = [_unexplained(x, np.delete(draws, k, axis=0)) for k, x in enumerate(draws)]
        limit = tolerance_volt + 2 * rounding.max() + _bound(np.array(rests))
        rest = np.abs(_unexplained((turned - own)[is_given], draws))
        if rest.max() > limit:
            differences[is_given], limits[:] = rest, limit
    differences[printed.is_listed & np.isnan(printed.volts) & ~form.is_earthed] = np.inf
    is_off = differences > limits
    k = int(np.argmax(np.nan_to_num(differences * 1.0, nan=-1) * (is_off | ~is_off.any())))
    # Ours is shown in the other program's frame, so that its own figures can be found in its file.
    shown = in_frame_of(printed.volts, own, form)[k] if np.isfinite(turned).any() else own[k]
    return {
        "departs": bool(is_off.any()),
        **form.network.layout.nodes[k]._asdict(),
        "difference_volt": differences[k],
        "allowed_volt": limits[k],
        "v_volt": abs(printed.volts[k]),
        "angle_deg": np.angle(printed.volts[k], deg=True),
        "v_ours_volt": abs(shown),
        "angle_ours_deg": np.angle(shown, deg=True),
    }


def _bound(draws: Complexes) -> float:
    return float(MARGIN * np.sqrt(np.mean(np.abs(draws).max(axis=1) ** 2)))


def _unexplained(move: Complexes, draws: Complexes) -> Complexes:
    """What is left of a move after the nearest mixture of the draws."""
    parts = np.hstack([draws.real, draws.imag]).T
    shares = np.linalg.lstsq(parts, np.concatenate([move.real, move.imag]))[0]
    return np.asarray(move - shares @ draws)


def _after_one_step(
    before: Printed | None, printed: Printed, form: PaperForm, tolerance_volt: float
) -> dict[str, Any] | None:
    """An iterate against our step from the one before it, if that is complete."""
    if before is None or np.isnan(before.volts[~form.is_earthed]).any():
        return None
    polar = form.polar(before.volts)
    if (following := form.program.step(polar, form.program.linearize(polar))) is None:
        return None
    pair = np.array([phasors(polar), phasors(following)]) * form.base_volt
    return _farthest(printed, pair[1], _innocent_moves(pair, before, form)[1], tolerance_volt, form)


def _innocent_moves(iterates: Complexes, start: Printed | None, form: PaperForm) -> Complexes:
    """Volts by iterate, draw and node: what a rounded start and numerical derivatives can do.

    From a flat start, 1e-8 in an entry of H moves the first step by 30 mV.
    """
    program, rng, begun = form.program, np.random.default_rng(0), form.polar(iterates[0])
    halves = 0 * begun
    if start:
        halves = np.concatenate([start.rounding_rad, start.rounding_volt / form.base_volt])
    # Equal entries stay equal, so that a line without current stays so.
    same = np.unique(begun.round(12), return_inverse=True)[1]
    h_noise, c_noise = (_derivative_noise(f, program.unknown) for f in (program.h, program.c))

    def drawn(noise: Sparse) -> Sparse:
        entries = noise.data * rng.uniform(-1, 1, noise.nnz)
        return sp.csr_array((entries, noise.indices, noise.indptr), noise.shape)

    moves = np.zeros((DRAWS, *iterates.shape), complex)
    for own in moves:
        polar = begun + halves * (begun != 0) * rng.uniform(-1, 1, len(same))[same]
        for k, volts in enumerate(iterates):
            own[k] = in_frame_of(volts, phasors(polar) * form.base_volt, form) - volts
            if k + 1 == len(iterates) or np.abs(own[k]).max() > RUNAWAY_PU * form.base_volt:
                break
            at = program.linearize(polar)
            at = replace(at, H=at.H + drawn(h_noise), C=at.C + drawn(c_noise))
            if (following := program.step(polar, at)) is None:
                break
            polar = following
    return moves.swapaxes(0, 1)


def _derivative_noise(functions: PolarFunctions, unknown: Ints) -> Sparse:
    """The error of each entry of a Jacobian by differences: it grows with the row's terms."""
    products = functions.summation @ (abs(functions.voltage) + abs(functions.current))
    terms = abs(functions.linear) + products
    noise = scale_rows(DERIVATIVE_ERROR * terms.max(axis=1).toarray().ravel(), terms.sign())
    return sp.csr_array(sp.hstack([noise, noise], "csr")[:, unknown])


def _remarks(table: pd.DataFrame, offset: int, steps: int, tolerance_volt: float) -> list[str]:
    remarks = []
    departing, stepped = table[table["departs"]], table[table["against"] == "step"]
    if table["departs"].iloc[0]:
        is_start = table["iteration"].iloc[0] == 0
        remarks.append(
            "the other program starts elsewhere: give its iterates as `start` too"
            if is_start
            else "the other program's start is not in its file: is it ours?"
        )
        wrong = stepped.loc[stepped["departs"], "iteration"]
        if len(wrong):
            remarks.append(f"from its own iterates, its first wrong step is to {wrong.iloc[0]}")
        elif len(stepped):
            remarks.append("from its own iterates, none of its steps is seen to be wrong")
    if departing.empty:
        if (last := table["iteration"].iloc[-1] - offset) != steps:
            remarks.append(f"the other program takes {counted(last, 'step')}, and we {steps}")
        if (largest := table["difference_volt"].max()) > tolerance_volt:
            remarks.append(
                f"rounding or numerical derivatives can explain its {largest:.2g} V: for a sharper "
                "test, write all digits, and start near the optimum"
            )
    return remarks
