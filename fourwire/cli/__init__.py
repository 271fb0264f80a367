"""The `fourwire` command. Exit status: 0 done; 1 some snapshot has no estimate; 2 bad input."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from fourwire.cli.console import complain, show_warning, speak_for
from fourwire.errors import FourwireError, FourwireWarning, InputError

# Each is a module of this package, with a function or a `typer.Typer` of the same name.
COMMANDS = (
    "estimate",
    "sensitivity",
    "powerflow",
    "simulate",
    "crosscheck",
    "track",
    "place",
    "pseudo",
    "validate",
    "screen",
    "batch",
    "study",
    "solvers",
)


def make_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_fourwire)
    for name in COMMANDS:
        command = getattr(import_module(f"fourwire.cli.{name}"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    speak_for(app)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", FourwireWarning)
            warnings.showwarning = show_warning
            make_app()(args=arguments, prog_name="fourwire")
    except SystemExit as stop:
        return int(stop.code or 0)
    except FourwireError as error:
        complain(str(error))
        return 2 if isinstance(error, InputError) else 1
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        return 2
    return 0


def _show_version(asked: bool) -> None:
    if asked:
        sys.stdout.write(f"fourwire {version('fourwire')}\n")
        raise typer.Exit


def _fourwire(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """State estimation for unbalanced four-wire distribution grids."""
