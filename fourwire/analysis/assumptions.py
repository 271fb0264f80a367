"""Whether the readings contradict what was assumed beyond the network's laws."""

from dataclasses import replace

import numpy as np

from fourwire.analysis.kkt import factorize
from fourwire.solvers.engine import Linearization, Solution


def cost_of_assumptions(at: Linearization, solution: Solution) -> float:
    """How far the objective would fall without them: the Lagrange multiplier test.

    If they hold, it is χ² with one degree of freedom for each. It is 0 where they are all that
    makes the state observable, since nothing can then contradict them.
    """
    if at.is_assumed is None or not at.is_assumed.any():
        return 0.0
    laws = np.flatnonzero(~at.is_assumed)
    kkt = factorize(replace(at, constraints=at.constraints[laws], is_assumed=None))
    pull = (at.precisions * np.nan_to_num(solution.values - at.estimates)) @ at.jacobian
    return float(pull @ kkt.solve(pull)) if kkt.is_observable else 0.0
