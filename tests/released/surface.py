"""The public surface of the installed fourwire, as lines of text that a later release must keep."""

import importlib
import inspect
import warnings
from dataclasses import fields

import pandas as pd
import pyomo.environ as pyo
import typer

import fourwire as fw
from fourwire.cli import make_app
from fourwire.report import figures

# What the manual and the examples import from below the top of the package.
INNER_NAMES = (
    "simulation.scenarios.make_scenario",
    "simulation.simulate.Simulator",
    "report.estimate_report.estimate_report",
    "data_io.output.writing.OutputFolder",
)
MODELS = {
    "free": {},
    "balanced": {"source": "balanced"},
    "mean": {"angle_reference": "mean"},
    "band": {"angle_reference": "band"},
}
PARTS = ("names", "commands", "components", "results")


def describe(part, files):
    """`files` is a release's folder of that name."""
    listers = {"names": names, "commands": commands, "results": results}
    return set(listers[part]() if part in listers else components(files))


def public_objects():
    found = {name: getattr(fw, name) for name in fw.__all__}
    found |= {f"figures.{name}": getattr(figures, name) for name in figures.__all__}
    for path in INNER_NAMES:
        module, _, name = path.rpartition(".")
        found[path] = getattr(importlib.import_module(f"fourwire.{module}"), name)
    return found


def names():
    """Each name, its parameters with their places and defaults, and a class's members and bases."""
    for name, thing in public_objects().items():
        yield name
        if inspect.isclass(thing):
            yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-1])
            for member, value in inspect.getmembers(thing):
                if not member.startswith("_") and not hasattr(Exception, member):
                    yield f"{name}.{member}"
                    if inspect.isfunction(value) or inspect.ismethod(value):
                        yield from _parameters(f"{name}.{member}", value)
        if inspect.isfunction(thing) or inspect.isfunction(thing.__init__):
            yield from _parameters(name, thing)


def _parameters(name, function):
    parameters = inspect.signature(function).parameters.values()
    for place, parameter in enumerate(parameters):
        if parameter.kind is parameter.VAR_KEYWORD:
            yield from (f"{name}({keyword}=)" for keyword in _passed_on(name, parameter.name))
            continue
        yield f"{name}({parameter.name}=)"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({parameter.name}) in place {place}"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}) is optional"
        if isinstance(parameter.default, bool | int | float):
            yield f"{name}({parameter.name}={parameter.default})"


def _passed_on(name, group):
    """The keywords that `**group` takes: they stay when a signature spells them out."""
    from fourwire.data_io.dialect import Dialect
    from fourwire.options import Options

    options, dialect = ([item.name for item in fields(kind)] for kind in (Options, Dialect))
    if name == "solve":
        return ["solver", "solver_options", "presolve"]
    if name == "track":
        return [*options, *list(inspect.signature(fw.Tracker).parameters)[3:-1]]
    if name in ("estimate_to_folder", "estimate_feeders"):
        return options + dialect
    if name == "figures.network_map":
        from fourwire.report.network_map import draw_network

        return list(inspect.signature(draw_network).parameters)[3:]
    if name == "simulate_plc":
        return ["profiles", "start", "load_scale", "source_drift_percent", "source_unbalance_deg"]
    return {"options": options, "dialect": dialect}.get(group, [])


def commands(command=None, name="fourwire"):
    command = command or typer.main.get_command(make_app())
    yield name
    arguments = [x for x in command.params if x.param_type_name == "argument"]
    yield from (f"{name} argument {place}" for place in range(len(arguments)))
    for option in command.params:
        if option not in arguments:
            value = "" if option.is_flag else " VALUE"
            yield from (f"{name} {flag}{value}" for flag in (*option.opts, *option.secondary_opts))
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {word}")


def components(files):
    """Every component with its kind, and its indices."""
    network, readings = fw.read_network(files / "tables"), fw.read_readings(files / "one.csv")
    kinds = (pyo.Var, pyo.Param, pyo.Constraint, pyo.Expression, pyo.Objective)
    for label, options in MODELS.items():
        model = fw.build_model(network, readings, **{"source": "free", **options})
        for component in model.component_objects(kinds):
            yield f"{label}: {component.name} is a {component.ctype.__name__}"
            yield from (f"{component.name}[{index!r}]" for index in component)
    assert model.fourwire.base_va > 0
    yield from _members("channels", model.fourwire.problem.channels.table)


def results():
    """The members of what each function returns, and the columns of its tables."""
    network, readings = fw.read_network("four-bus"), fw.read_readings("four-bus:synthetic")
    newton = {"solver": "newton"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fw.FourwireWarning)
        result, flow = fw.estimate(network, readings), fw.powerflow(network)
        street = fw.random_grid(0, buses=5, customers=3)
        stream = fw.simulate_plc(street, estimates=2)
        check = fw.crosscheck(network, readings, state=flow)
        returned = {
            "network": network,
            **{kind: getattr(network, kind)[0] for kind in ("buses", "branches", "loads")},
            "sources": network.sources[0],
            "readings": readings,
            "state": fw.read_state(flow.voltages),
            "estimate": result,
            "chi_squared_test": fw.chi_squared_test(result),
            "powerflow": flow,
            "simulate": fw.simulate(network),
            "track": fw.track(street, stream.readings),
            "crosscheck": check,
            "audit": check.audit,
            "matrices": check.matrices(),
            "place": fw.place(network, readings, budget=0, target="angle", verify=3),
            "validate": fw.validate(network, readings, method="linear", **newton),
            "screen_readings": fw.screen_readings(network, readings),
            "pseudo_measurements": fw.pseudo_measurements(network, readings),
            "default_chain": fw.default_chain("farm"),
        }
    for name, thing in returned.items():
        yield from _members(name, thing)
    for name in ("estimate", "track"):
        for table, frame in returned[name].tables.items():
            yield from _members(f"{name}.tables[{table}]", frame)


def _members(name, thing):
    if isinstance(thing, pd.DataFrame):
        yield from (f"{name} has the column {column}" for column in thing.columns)
        return
    for member in dir(thing):
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if isinstance(value := getattr(thing, member), pd.DataFrame):
                yield from _members(f"{name}.{member}", value)
