"""One problem, written in many ways.

It has the file's readings; a further reading of a customer's power; and, if asked, an unknown gain
on one meter, with a prior. Each way is a function of the model and a `Case`.
"""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import fourwire as fw


@dataclass
class Case:
    load: tuple[str, str]
    value: float
    sigma: float
    gained: tuple[int, ...] = ()  # the readings that the gain multiplies
    gain: float = 1.0  # its prior
    correlation: np.ndarray | None = None


def extra(m, case):
    return (case.value - m.p_kw[case.load]) / case.sigma


def seen(m, case, i):
    return m.gain * m.h[i] if i in case.gained else m.h[i]


def residuals(m, case):
    return [(m.z[i] - seen(m, case, i)) / m.sigma[i] for i in m.readings]


def prior(m, case):
    return ((case.gain - m.gain) / 0.01) ** 2 if case.gained else 0


def weights(m, case):
    return np.eye(len(m.readings)) if case.correlation is None else np.linalg.inv(case.correlation)


def in_h(m, case):
    for i in case.gained:
        m.h[i] = m.gain * m.h[i].expr
    m.objective.expr += extra(m, case) ** 2 + prior(m, case)


def in_residual(m, case):
    for i in case.gained:
        m.residual[i] = residuals(m, case)[i]
    fw.add_reading(m, m.p_kw[case.load], value=case.value, sigma=case.sigma, name="extra")
    m.objective.expr += prior(m, case)


def in_loss(m, case):
    for i in case.gained:
        m.loss[i] = (m.z[i] - seen(m, case, i)) ** 2 / m.sigma[i] ** 2
    m.objective.expr += extra(m, case) * extra(m, case) + prior(m, case)


def likelihood(m, case):
    m.objective.deactivate()
    squares = sum(r**2 for r in residuals(m, case)) + extra(m, case) ** 2 + prior(m, case)
    m.likelihood = pyo.Objective(expr=-0.5 * squares + 7, sense=pyo.maximize)


def multiplied_out(m, case):
    for i in m.readings:
        if i not in case.gained:
            m.loss[i] = (m.z[i] ** 2 - 2 * m.z[i] * m.h[i] + m.h[i] ** 2) / m.sigma[i] ** 2
        else:
            m.loss[i] = abs(residuals(m, case)[i]) ** 2
    p = m.p_kw[case.load]
    m.objective.expr += (p**2 - 2 * case.value * p) / case.sigma**2 + prior(m, case)


def residual_variables(m, case):
    m.r = pyo.Var(m.readings, initialize=0)
    own = residuals(m, case)
    m.defined = pyo.Constraint(m.readings, rule=lambda m, i: m.r[i] == own[i])
    m.e = pyo.Var(initialize=0)
    m.named = pyo.Constraint(expr=m.e == extra(m, case))
    m.objective.expr = sum(m.r[i] ** 2 for i in m.readings) + m.e**2 + prior(m, case)


def errors_in_units(m, case):
    m.error = pyo.Var(m.readings, initialize=0)
    m.defined = pyo.Constraint(
        m.readings, rule=lambda m, i: seen(m, case, i) + m.error[i] == m.z[i]
    )
    squares = sum((m.error[i] / m.sigma[i]) ** 2 for i in m.readings)
    m.objective.expr = 3 * (squares + extra(m, case) ** 2 + prior(m, case))


def chained_variables(m, case):
    m.y, m.d, m.r = (pyo.Var(m.readings, initialize=0) for _ in range(3))
    m.first = pyo.Constraint(m.readings, rule=lambda m, i: m.y[i] == seen(m, case, i))
    m.second = pyo.Constraint(m.readings, rule=lambda m, i: m.d[i] == m.z[i] - m.y[i])
    m.third = pyo.Constraint(m.readings, rule=lambda m, i: m.sigma[i] * m.r[i] == m.d[i])
    for i in m.readings:
        m.y[i] = pyo.value(m.z[i])
    m.objective.expr = sum(m.r[i] ** 2 for i in m.readings) + extra(m, case) ** 2 + prior(m, case)


def epigraph(m, case):
    m.t = pyo.Var(initialize=1, within=pyo.NonNegativeReals)
    m.above = pyo.Constraint(expr=m.t >= extra(m, case) ** 2 + prior(m, case))
    m.objective.expr = sum(r**2 for r in residuals(m, case)) + m.t


def double_sum(m, case):
    r, w = residuals(m, case), weights(m, case)
    pairs = zip(*np.nonzero(np.abs(w) > 1e-12), strict=True)
    form = sum(float(w[i, j]) * r[i] * r[j] for i, j in pairs)
    m.objective.expr = form + extra(m, case) ** 2 + prior(m, case)


def whitened(m, case):
    r, root = residuals(m, case), np.linalg.cholesky(weights(m, case)).T
    squares = sum(sum(float(x) * r[j] for j, x in enumerate(row) if x) ** 2 for row in root)
    m.objective.expr = 0.5 * (squares + extra(m, case) ** 2 + prior(m, case))


def whitened_variables(m, case):
    r, root = residuals(m, case), np.linalg.cholesky(np.linalg.inv(weights(m, case)))
    m.e = pyo.Var(m.readings, initialize=0)
    m.defined = pyo.Constraint(
        m.readings,
        rule=lambda m, i: sum(float(x) * m.e[j] for j, x in enumerate(root[i]) if x) == r[i],
    )
    m.objective.expr = sum(m.e[i] ** 2 for i in m.readings) + extra(m, case) ** 2 + prior(m, case)


CORRELATED = (double_sum, whitened, whitened_variables)
INDEPENDENT = (
    *(in_h, in_residual, in_loss, likelihood, multiplied_out),
    *(residual_variables, errors_in_units, chained_variables, epigraph, *CORRELATED),
)


def stated(way, case):
    def extend(model):
        if case.gained:
            model.gain = pyo.Var(initialize=1.0)
        way(model, case)

    return extend
