"""The estimation as a nonlinear program. docs/formulation.md has the symbols."""

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from fourwire.grid.problem import Problem
from fourwire.model.angle_reference import add_angle_reference
from fourwire.model.named_expressions import add_named_expressions
from fourwire.model.network_laws import add_branch_laws, add_kirchhoff_laws
from fourwire.model.objective import add_objective
from fourwire.model.readings import add_readings
from fourwire.model.record import Record
from fourwire.model.sources import add_sources
from fourwire.model.variables import add_phasors


def formulate(problem: Problem) -> pyo.ConcreteModel:
    """Minimise the weighted residuals under the network's laws (Ahmed et al. 2022, eq. 3 to 5)."""
    model = pyo.ConcreteModel(name=problem.network.name)
    base_kva = problem.options.base_kva
    model.fourwire = Record(problem, 1e3 * base_kva if base_kva else problem.network.typical_va)
    with PauseGC():  # a large model has millions of small objects, and none is garbage
        add_phasors(model)
        add_branch_laws(model)
        add_kirchhoff_laws(model)
        add_sources(model)
        add_angle_reference(model)
        add_readings(model)
        add_objective(model)
        add_named_expressions(model)
    return model
