"""Problems for testing an engine on its own, below the estimator."""

from fourwire.grid.probes import resolve_probes
from fourwire.grid.problem import Problem
from fourwire.grid.readings import group_snapshots
from fourwire.options import Options


def pose(network, readings, **options):
    """The problem, and its values and sigmas as snapshots by channels."""
    snapshots = group_snapshots(readings)
    probes, inside = resolve_probes(network, snapshots.channels)
    problem = Problem(network, snapshots.channels.take(inside), probes, Options(**options))
    return problem, snapshots.values[:, inside], snapshots.sigmas[:, inside]
