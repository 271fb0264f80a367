"""The χ² test of a result, at a level that a user chooses."""

import numpy as np
import pandas as pd
from scipy.special import chdtri

from fourwire.errors import InputError
from fourwire.estimation.bad_data.classical import LEVEL
from fourwire.estimation.result import Result
from fourwire.solvers.engine import CONVERGED


def chi_squared_test(result: Result, *, level: float = LEVEL) -> pd.DataFrame:
    """For each snapshot, whether its objective is too large for noise alone.

    Parameters
    ----------
    result
        An estimate. If no snapshot has one, its `EstimationError` is raised.
    level
        The chance of a false alarm.

    Returns
    -------
    DataFrame
        With `p_value`, `threshold` and `bad_data`, which is missing where there is nothing to test:
        no estimate, or no redundancy.

    Examples
    --------
    >>> import fourwire as fw
    >>> result = fw.estimate("four-bus", "four-bus:synthetic")
    >>> fw.chi_squared_test(result)["bad_data"].tolist()
    [False]
    """
    if not 0 < level < 1:
        raise InputError(f"the level must lie between 0 and 1, not {level}")
    snapshots = result.snapshots
    if not (snapshots["status"] == CONVERGED).any():
        result.raise_on_failure()
    dof = snapshots["dof"].to_numpy(float, na_value=np.nan)
    p_values = snapshots["p_value"].to_numpy(float)
    return snapshots[["time", "status", "objective", "dof", "p_value"]].assign(
        threshold=chdtri(np.where(dof > 0, dof, np.nan), level),
        bad_data=pd.arrays.BooleanArray(p_values < level, np.isnan(p_values)),
    )
