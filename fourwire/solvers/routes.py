"""The ways to reach a solver: which of them work on this machine, and how to get the others."""

import logging
import os
import shutil
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from fourwire.errors import SolverUnavailableError
from fourwire.options import NUMPY_SOLVERS

SETUP = "solvers_setup.md has the steps for each system"
GET_CYIPOPT = (
    "install IPOPT's library (Debian: apt-get install coinor-libipopt-dev liblapack-dev "
    "libblas-dev; macOS: brew install ipopt) and run `pip install cyipopt`, or run "
    f"`conda install -c conda-forge cyipopt`; {SETUP}"
)
GET_EXECUTABLE = (
    "run `conda install -c conda-forge ipopt`, or `pip install idaes-pse` and "
    f"`idaes get-extensions`, or put an `ipopt` executable on PATH; {SETUP}"
)


class Route(NamedTuple):
    name: str  # as `--solver` takes it
    works: bool
    detail: str  # what was found, or how to get it


def require_cyipopt() -> Any:
    try:
        import cyipopt
    except ImportError as error:
        raise SolverUnavailableError(
            f"cyipopt cannot be imported ({error}): {GET_CYIPOPT}"
        ) from None
    return cyipopt


def find_executable(name: str) -> str | None:
    """On PATH, beside this Python (a venv need not be activated), or where IDAES puts solvers."""
    if data := os.environ.get("IDAES_DATA"):
        idaes = Path(data)
    elif sys.platform == "win32":
        idaes = Path(os.environ.get("LOCALAPPDATA", Path.home())) / "idaes"
    else:
        idaes = Path.home() / ".idaes"
    folders = [os.environ.get("PATH", ""), sysconfig.get_path("scripts"), str(idaes / "bin")]
    return shutil.which(name, path=os.pathsep.join(filter(None, folders)))


@contextmanager
def quiet_pyomo() -> Iterator[None]:
    """Pyomo logs tracebacks for failures that we report ourselves."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def external_solver(route: str) -> Any:
    """The `SolverFactory` solver of `ipopt-exe` or `pyomo:NAME`."""
    import pyomo.environ as pyo

    name = "ipopt" if route == "ipopt-exe" else route.removeprefix("pyomo:")
    executable = find_executable(name)
    if name == "ipopt" and executable is None:
        raise SolverUnavailableError(f"there is no `ipopt` executable: {GET_EXECUTABLE}")
    try:
        # An executable that Pyomo does not know by name is driven through an NL file.
        by_path = executable and (name == "ipopt" or name not in pyo.SolverFactory)
        with quiet_pyomo():
            solver = pyo.SolverFactory(name, **({"executable": executable} if by_path else {}))
            works = bool(name and solver.available(exception_flag=False))
    except Exception:  # each of Pyomo's interfaces fails in its own way
        works = False
    if not works:
        raise SolverUnavailableError(
            f"Pyomo's SolverFactory finds no solver '{name}': install it and put it on PATH "
            f"(`pip install pyomo-pounce` gives pyomo:pounce); {SETUP}"
        )
    return solver


def list_routes() -> list[Route]:
    import casadi

    bundled = bool(casadi.has_nlpsol("ipopt"))
    detail = f"IPOPT in CasADi {casadi.__version__}" if bundled else "reinstall casadi with pip"
    routes = [Route("ipopt", bundled, detail)]
    try:
        version = ".".join(map(str, require_cyipopt().IPOPT_VERSION))
        routes.append(Route("cyipopt", True, f"IPOPT {version}"))
    except SolverUnavailableError:
        routes.append(Route("cyipopt", False, GET_CYIPOPT))
    executable = find_executable("ipopt")
    routes.append(Route("ipopt-exe", executable is not None, executable or GET_EXECUTABLE))
    others = {
        x: find_executable(x) for x in ("pounce", "bonmin", "couenne", "knitroampl", "conopt")
    }
    routes += [Route(f"pyomo:{name}", True, path) for name, path in others.items() if path]
    if not any(others.values()):
        detail = "any SolverFactory solver; `pip install pyomo-pounce` gives pyomo:pounce"
        routes.append(Route("pyomo:NAME", False, detail))
    return routes + [Route(x, True, "NumPy and SciPy only") for x in NUMPY_SOLVERS]
