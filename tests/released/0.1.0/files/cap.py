import pyomo.environ as pyo

def extend(model):
    model.cap = pyo.Constraint(expr=model.v_pu["3", "b"] <= 0.885)
