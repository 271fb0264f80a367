"""The objective: a weighted sum of the residuals' losses."""

import pyomo.environ as pyo

from fourwire.model.phasor import Expression

# In standard deviations: where the loss turns from a square into an absolute value.
KNEES = {"wlav": 0.05, "huber": 1.5}


def add_objective(model: pyo.ConcreteModel) -> None:
    """Residuals stand in the objective itself: defining them by constraints is far slower."""
    criterion = model.fourwire.problem.options.criterion
    if criterion in KNEES:
        model.knee = pyo.Param(model.readings, initialize=KNEES[criterion], mutable=True)
        losses = {i: _pseudo_huber(model.residual[i], model.knee[i]) for i in model.readings}
    else:
        losses = {i: model.residual[i] ** 2 for i in model.readings}
    model.loss = pyo.Expression(model.readings, initialize=losses)
    model.objective = pyo.Objective(
        expr=sum(model.weight[i] * model.loss[i] for i in model.readings)
    )


def _pseudo_huber(residual: Expression, knee: Expression) -> Expression:
    """r² near zero and 2 · knee · |r| far from it, written so that nothing cancels."""
    return 2 * residual**2 / (1 + pyo.sqrt(1 + (residual / knee) ** 2))
