"""Which readings matter most: M_xz, scaled by their sigmas."""

import numpy as np
import pandas as pd

from fourwire.estimation.sensitivity import reading_labels
from fourwire.grid.elements import PHASES
from fourwire.grid.readings import Readings

NEGLIGIBLE = 1e-9  # volts or degrees


def influences(m_xz: pd.DataFrame, residuals: pd.DataFrame) -> pd.DataFrame:
    """For the magnitudes `v` and then the angles, the readings in order of `share_percent`.

    That is a reading's part of the variance, summed over all the live phases. An error of one sigma
    in it moves none by more than `largest`, at `bus` and `phase`. The neutrals are left out, since
    the angle of a phasor near zero would outweigh all others.
    """
    is_added = residuals["kind"] == "added"
    labels = [*reading_labels(Readings(residuals[~is_added], "")), *residuals["meter"][is_added]]
    sigmas = pd.Series(residuals["sigma"].to_numpy(float), labels).reindex(m_xz.columns)
    phases = m_xz[m_xz.index.get_level_values("phase").isin(PHASES)]
    rows = []
    for quantity, slopes in phases.groupby("quantity", sort=False):
        moves = np.abs(np.nan_to_num(slopes.to_numpy() * sigmas.to_numpy(), posinf=0, neginf=0))
        variances, places = np.sum(moves**2, axis=0), moves.argmax(axis=0)
        for k in np.argsort(-variances, kind="stable"):
            if (largest := moves[places[k], k]) > NEGLIGIBLE:
                share = 100 * variances[k] / variances.sum()
                rows.append(
                    (quantity, m_xz.columns[k], share, largest, *slopes.index[places[k]][:2])
                )
    columns = ["quantity", "reading", "share_percent", "largest", "bus", "phase"]
    return pd.DataFrame(rows, columns=columns)
