"""`fourwire solvers`"""

from fourwire.cli.console import say


def solvers() -> None:
    """Say which solver routes work here, and how to get the others."""
    from fourwire.solvers.routes import list_routes

    for name, works, detail in list_routes():
        say(f"{name:<14} {'works' if works else 'missing':<8} {detail}")
