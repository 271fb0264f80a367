"""A few numbers that any change to a compiled model's rows would change."""

import zlib

import numpy as np

from fourwire.solvers.compiled.program import Program

OPTIONS = {
    "balanced": {"source": "balanced"},
    "mean": {"source": "free", "angle_reference": "mean"},
    "band": {"source": "free", "angle_reference": "band"},
}


def _arbitrary(names):
    return np.cos([zlib.crc32(name.encode()) for name in names])


def fingerprint(model):
    """For each kind of constraint, and for h: its rows, and a mixture of them at some point."""
    program = Program(model)
    x, parameters = _arbitrary(x.name for x in program.variables), program.parameter_values()
    _, nonlinear = program.functions.values(program.forms @ x, parameters)
    values = np.concatenate([program.linear @ x + program.linear_offset, nonlinear])
    values *= _arbitrary(row.name for row in program.rows)
    kinds = np.array([row.component.parent_component().name for row in program.rows])
    found = {k: [int((kinds == k).sum()), values[kinds == k].sum()] for k in sorted(set(kinds))}
    h = program.functions.estimates(program.forms @ x, parameters)[0]
    return found | {"h": [len(h), h @ np.cos(np.arange(len(h)))]}
