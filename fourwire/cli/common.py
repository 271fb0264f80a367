"""Arguments and options that several commands share."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fourwire.cli.console import with_flags
from fourwire.errors import InputError
from fourwire.options import ANGLE_REFERENCES, CRITERIA, SOURCES, UNMETERED
from fourwire.wording import REPORT

if TYPE_CHECKING:
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.grid.network import Network
    from fourwire.grid.readings import Readings

NetworkArgument = Annotated[
    str,
    typer.Argument(
        metavar="NETWORK",
        help="An OpenDSS, pandapower or power-grid-model file, a folder or workbook of tables, "
        "or a bundled case: four-bus, lv-76, mv-43.",
    ),
]
ReadingsArgument = Annotated[
    str,
    typer.Argument(
        metavar="READINGS",
        help="A CSV, Excel or Parquet file, four-bus:standard, four-bus:synthetic, or the "
        "network's own JSON file if it holds readings.",
    ),
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write into.")]
DEFAULT_OUT = Path("fourwire-out")
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same numbers.")]
Jobs = Annotated[int, typer.Option(min=1, help="Local processes.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler.")]
Tables = Annotated[str | None, typer.Option(metavar="A,B", help="Write only these tables.")]
NoUncertainty = Annotated[bool, typer.Option("--no-uncertainty", help="Skip the sigmas.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with status 1 on a poor fit.")]
Report = Annotated[bool, typer.Option("--report", help="Also write report.html.")]
LoadScale = Annotated[
    str, typer.Option(metavar="X|A,B,C", help="Multiplies all powers, or those of each phase.")
]


def _option(kind: Any, panel: str, text: str, *flags: str, metavar: str | None = None) -> Any:
    return Annotated[
        kind | None, typer.Option(*flags, help=text, metavar=metavar, rich_help_panel=panel)
    ]


def _estimator(kind: Any, text: str, *flags: str, metavar: str | None = None) -> Any:
    return _option(kind, "Estimator", text, *flags, metavar=metavar)


ESTIMATOR = {
    "solver": _estimator(
        str, "ipopt (default), cyipopt, ipopt-exe, pyomo:NAME, newton or current-based."
    ),
    "solver_options": _estimator(
        list[str],
        "Passed to the solver, such as max_iter=50. May be repeated.",
        *("--solver-option", "--ipopt-option"),
        metavar="NAME=VALUE",
    ),
    "source": _estimator(
        str, "Default: free for tables, balanced otherwise.", metavar="|".join(SOURCES)
    ),
    "root": _estimator(str, "Estimate only downstream of this bus.", metavar="BUS"),
    "angle_reference": _estimator(str, "Default: none.", metavar="|".join(ANGLE_REFERENCES)),
    "reference_angles": _estimator(
        str, "Of phases b and c from a, in degrees. Default: -120,120.", metavar="B,C"
    ),
    "band_tolerance": _estimator(float, "Of the band angle reference. Default: 1e-4."),
    "criterion": _estimator(str, f"{', '.join(CRITERIA)}. Default: wls."),
    "tp": _estimator(float, "The de-weighting threshold of the 2022 paper."),
    "y": _estimator(float, "The de-weighting step of the 2022 paper.", "--y"),
    "balance_sigma_kw": _estimator(
        float, "Assume that each three-phase total is balanced to within this."
    ),
    "unmetered": _estimator(
        str,
        "Customers that the readings leave open: refuse (default), guess them, or leave empty "
        "what depends on them.",
        metavar="|".join(UNMETERED),
    ),
    "extend": _estimator(Path, "Call its extend(model) before the solve.", metavar="FILE.py"),
    "base_kva": _estimator(float, "The model's base power for each phase."),
    "presolve": _estimator(
        bool, "Eliminate the network's laws. Default: if cheaper.", "--presolve/--no-presolve"
    ),
    "warm_up": _estimator(
        bool,
        "Take cheap BFGS steps before IPOPT. Default: unless a solver option is given.",
        "--warm-up/--no-warm-up",
    ),
}
IMPEDANCES = {
    "impedance_sigma_percent": _estimator(
        float, "How far each line's recorded impedance may be off. The sigmas then allow for it."
    ),
    "impedance_errors": _estimator(
        str,
        "Which lines share one such error. Default: auto, as the readings show.",
        metavar="line|run|type",
    ),
}
LIMITS = {
    name: _option(kind, "Limits", text, metavar=metavar)
    for name, kind, metavar, text in (
        ("voltage_limits", str, "LOW,HIGH", "In per unit, at a customer. Default: 0.9,1.1."),
        ("loading_limit", float, "PERCENT", "Of the rated current. Default: 100."),
        ("neutral_limit", float, "VOLT", "From the neutral to earth. Default: 10."),
        ("unbalance_limit", float, "PERCENT", "Of the negative sequence. Default: 2."),
    )
}
DIALECT = {
    "decimal": _option(str, "Files", "Where a file is ambiguous.", metavar="point|comma"),
    "date_order": _option(str, "Files", "Where a file is ambiguous.", metavar="dmy|mdy|ymd"),
    "timezone": _option(str, "Files", "Of local times, such as Europe/Madrid."),
    "encoding": _option(str, "Files", "Where it is not UTF-8, UTF-16 or Windows-1252."),
}
EXPORTS = {
    name: _option(kind, "Meter exports", text, metavar=metavar)
    for name, kind, metavar, text in (
        ("meters", Path, "FILE", "A table of meter and load: readings then need only the meter."),
        ("align", str, "STEP", "Times within one step, such as 15min, form a snapshot."),
        ("interval", str, "STEP", "That each energy belongs to. Default: the times' spacing."),
        ("time_marks", str, "start|end", "Of its interval. Default: as the header says, or end."),
        ("energy", str, "interval|cumulative", "Where the file does not show which it is."),
        ("power_factor", str, "lagging|leading|signed", "The sign of Q. Default: lagging."),
        ("default_sigma", str, "KIND=SIGMA,...", "Where the file has none: v=0.5V,p=1%."),
        ("columns", list[str], "HEADER=MEANING", "Such as Zeit=time or X=ignore. May be repeated."),
    )
}


def shared_options(*without: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Turn a command's parameters `options`, `limits` and `dialect` into the flags of each group.

    The command gets each as a dictionary of keywords, with only those that the user gave.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own = inspect.signature(command, eval_str=True).parameters
        files = DIALECT | (EXPORTS if {"readings", "feeders", "candidates"} & set(own) else {})
        estimator = ESTIMATOR | (LIMITS if "tables" in own else {})
        estimator |= IMPEDANCES if command.__name__ in ("estimate", "batch", "place") else {}
        groups = {
            name: {
                key: kind for key, kind in group.items() if key not in without and key not in own
            }
            for name, group in (("options", estimator), ("limits", LIMITS), ("dialect", files))
            if name in own
        }

        @wraps(command)
        def run(**given: Any) -> None:
            for name, group in groups.items():
                given[name] = parse_options({key: given.pop(key) for key in group})
            command(**given)

        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters = [x.replace(kind=keyword) for name, x in own.items() if name not in groups]
        parameters += [
            inspect.Parameter(key, keyword, default=None, annotation=kind)
            for group in groups.values()
            for key, kind in group.items()
        ]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def parse_options(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that the user gave, as Python takes them."""
    given = {key: x for key, x in flags.items() if x not in (None, [])}
    parsed = dict(given)
    if "solver_options" in given:
        parsed["solver_options"] = dict(map(_solver_option, given["solver_options"]))
    for name, example in (("reference_angles", "-123,120"), ("voltage_limits", "0.9,1.1")):
        if name in given:
            try:
                parts = given[name].replace(",", " ").replace("−", "-").split()
                parsed[name] = tuple(map(float, parts))
            except ValueError:
                raise InputError(f"`{name}` takes two numbers, such as {example}") from None
    return parsed


def _solver_option(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals):
        raise InputError(f"--solver-option takes NAME=VALUE, not '{text}'")
    for kind in (int, float):
        try:
            return name, kind(value)
        except ValueError:
            continue
    return name, value


def split_names(text: str) -> list[str]:
    """The names in an option's comma-separated value."""
    return [name for part in text.split(",") if (name := part.strip())]


def parse_load_scale(text: str) -> float | dict[str, float]:
    try:
        factors = [float(part) for part in text.split(",")]
        return factors[0] if len(factors) == 1 else dict(zip("abc", factors, strict=True))
    except ValueError:
        raise InputError(
            f"--load-scale takes a number, or three like 3.5,4.5,2: not '{text}'"
        ) from None


def network_notes(network: "Network", uses_rated_powers: bool = True) -> list[str]:
    """What a command that runs the power flow says about its network."""
    from fourwire.grid.topology import dead_bus_notes

    notes = [*network.notes, *dead_bus_notes(network)]
    if uses_rated_powers and not network.rated_powers.any():
        notes.append("no customer has a power (p_kw, q_kvar), so the grid is idle")
    return notes


def read_inputs(
    network: str, readings: str, dialect: dict[str, Any]
) -> tuple["Network", "Readings"]:
    from fourwire.data_io.networks import read_network
    from fourwire.data_io.readings import read_readings

    grid = read_network(network, **dialect)
    return grid, read_readings(readings, network=grid, **dialect)


def write_report(folder: "OutputFolder", result: object) -> None:
    from fourwire.report.write import result_page

    folder.write_text(REPORT, result_page(result, worded=with_flags))
