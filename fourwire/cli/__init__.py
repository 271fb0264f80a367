"""The `fourwire` command. Exit status: 0 done; 1 some snapshot has no estimate; 2 bad input."""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from importlib import import_module
from importlib.metadata import version
from typing import Annotated, Any

import typer

from fourwire import memory_limit
from fourwire.cli.common import parse_options
from fourwire.cli.console import complain, say_notes, show_warning, speak_for
from fourwire.cli.help_text import PlainCommand
from fourwire.data_io.output.ledger import recording
from fourwire.errors import FourwireError, FourwireWarning, InputError

# Each is a module of this package, with a function or a `typer.Typer` of the same name.
COMMANDS = (
    "estimate",
    "sensitivity",
    "powerflow",
    "report",
    "simulate",
    "crosscheck",
    "track",
    "place",
    "pseudo",
    "diagnose",
    "validate",
    "screen",
    "batch",
    "study",
    "solvers",
)


def make_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_fourwire)
    for name in COMMANDS:
        command = getattr(import_module(f"fourwire.cli.{name}"), name)
        if isinstance(command, typer.Typer):
            group = typer.Typer(no_args_is_help=True, help=command.info.help, rich_markup_mode=None)
            for inner in command.registered_commands:
                _add(group, f"{name} {inner.name}", inner.callback)
            app.add_typer(group, name=name, short_help=command.info.help)
        else:
            _add(app, name, command)
    speak_for(app)
    return app


def _add(app: typer.Typer, name: str, command: Any) -> None:
    # Given outright, so that the list of commands does not shorten it.
    summary = (command.__doc__ or "").partition("\n\n")[0]
    app.command(name.split()[-1], cls=PlainCommand, short_help=summary)(_recorded(name, command))


def _recorded(name: str, command: Any) -> Callable[..., None]:
    """Whatever the command writes into `--out` is recorded there as one run."""

    @wraps(command)
    def run(**given: Any) -> None:
        memory_limit.prepare_blas()
        arguments = dict.fromkeys(given) | parse_options(given)
        with recording(name, arguments, tell=lambda note: say_notes([note])):
            command(**given)

    return run


def main(arguments: Sequence[str] | None = None) -> int:
    is_limited = memory_limit.address_limit() is not None
    try:
        if is_limited and "numpy" not in sys.modules:
            memory_limit.reserve_less()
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
    except (MemoryError, ImportError, SystemError) as error:
        if not (is_limited or isinstance(error, MemoryError)):
            raise
        # Under a limit, a library that finds no room fails in any of these ways.
        complain(f"out of memory: {str(error) or 'no more could be had'}")
        if is_limited and memory_limit.limit_advice() not in str(error):
            complain(memory_limit.limit_advice())
        return 1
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
