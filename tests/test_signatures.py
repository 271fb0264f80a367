"""Each public function shows an editor what it takes, and its docstring explains all of it."""

import doctest
import inspect
import re
from dataclasses import fields

import pytest
from support.marks import slow_unless

import fourwire as fw
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.keywords import OF_FILES
from fourwire.options import LIMITS, Options

PUBLIC = {
    name: thing
    for module in (fw, fw.report, fw.report.figures)
    for name in module.__all__
    if callable(thing := getattr(module, name))
    and (not inspect.isclass(thing) or name == "Tracker")
}
PUBLIC["Diagnosis.correct"] = fw.Diagnosis.correct
SLOW = ["diagnose", "Diagnosis.correct", "estimate_taps"]

OPTIONS, DIALECT = ({item.name for item in fields(kind)} for kind in (Options, Dialect))
IMPEDANCES = {"impedance_sigma_percent", "impedance_errors"}
SHARED = {
    "estimate build_model estimate_to_folder estimate_feeders": OPTIONS | DIALECT,
    "crosscheck diagnose estimate_taps match_phases place validate": (
        (OPTIONS | DIALECT) - set(LIMITS)
    ),
    "track Tracker": (OPTIONS | DIALECT) - IMPEDANCES,
    "solve": {"solver", "solver_options", "presolve", "warm_up", *IMPEDANCES, *LIMITS},
    "read_readings read_plan screen_readings pseudo_measurements Diagnosis.correct": DIALECT,
    "read_network read_profiles read_state read_meter_folder fit_chain fit_delays": set(OF_FILES),
}
TAKES = {name: keywords for names, keywords in SHARED.items() for name in names.split()}


def parameters(name):
    found = inspect.signature(PUBLIC[name]).parameters
    return {key: parameter for key, parameter in found.items() if key != "self"}


def sections(name):
    _, *parts = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(PUBLIC[name]), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_named_typed_and_described(name):
    for parameter in parameters(name).values():
        assert parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        assert parameter.annotation is not parameter.empty, parameter.name
        assert str(parameter.annotation) != "typing.Any", parameter.name
    entries = re.findall(r"^(\w.*)\n    \S", sections(name)["Parameters"], flags=re.MULTILINE)
    assert sorted(", ".join(entries).split(", ")) == sorted(parameters(name))


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"Tracker"}))
def test_the_result_is_described_and_its_class_is_exported(name):
    returned = inspect.signature(PUBLIC[name]).return_annotation
    assert returned is None or sections(name)["Returns"].strip()
    if getattr(returned, "__module__", "").startswith("fourwire"):
        assert getattr(fw, returned.__name__) is returned


@pytest.mark.parametrize("name", slow_unless(PUBLIC, PUBLIC.keys() - SLOW))
def test_the_example_runs(name, in_an_empty_folder):
    names = dict(vars(inspect.getmodule(PUBLIC[name])))
    example = doctest.DocTestParser().get_doctest(sections(name)["Examples"], names, name, name, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("name", TAKES)
def test_no_field_of_the_options_or_the_dialect_is_forgotten(name):
    defaults = {key: x.default for key, x in parameters(name).items() if key in TAKES[name]}
    assert defaults == dict.fromkeys(TAKES[name])


@pytest.mark.parametrize("name", TAKES)
def test_an_unknown_keyword_is_bad_input(name):
    with pytest.raises(fw.InputError, match=r"unknown option sovler: use .*(decimal|solver)"):
        PUBLIC[name](sovler="newton")


def test_an_option_that_does_not_apply_is_refused():
    with pytest.raises(fw.InputError, match="`source` shapes the model"):
        fw.solve(None, source="free")
    with pytest.raises(fw.InputError, match="`impedance_sigma_percent` does not apply"):
        fw.Tracker("four-bus", "four-bus:standard", impedance_sigma_percent=5)


def test_a_warning_points_at_the_caller(tmp_path):
    table = fw.read_readings("four-bus:synthetic").table
    table.loc[table.index[0], "value"] += 20
    with pytest.warns(fw.FourwireWarning) as caught:
        fw.estimate("four-bus", table, solver="newton")
        fw.estimate_to_folder("four-bus", table, tmp_path, solver="newton")
    assert {warning.filename for warning in caught} == {__file__}


BY_NAME = {"network": "four-bus", "readings": "four-bus:synthetic", "plan": "four-bus:synthetic"}
NEWTON = {"solver": "newton"}
OTHER_ARGUMENTS = {
    "diagnose": {"causes": "meter_sign"},
    "estimate_feeders": {"feeders": {"one": ("four-bus", "four-bus:synthetic")}, "out": "out"},
    "estimate_to_folder": {"out": "out"},
    "match_phases": {"reference": ["1"], **NEWTON},
    "place": {"candidates": "four-bus:standard", "budget": 0, "plan": None},
    "read_network": {"source": "four-bus"},
    "read_plan": {"source": "four-bus:synthetic"},
    "read_readings": {"source": "four-bus:synthetic"},
    "simulate_plc": {"network": "lv-76", "plan": None, "estimates": 1},
    "validate": {"method": "linear", **NEWTON},
    "write_network": {"path": "out"},
}
# The case is found, and is not what these need.
REFUSALS = {"estimate_taps": "no transformer has", "track": "time"}
# These need more than a case; their examples or tests/report name one.
NEED_FILES = {"read_meter_folder", "write_report", "Diagnosis.correct"}
TAKE_CASES = {x for x in PUBLIC if BY_NAME.keys() & parameters(x)} | OTHER_ARGUMENTS.keys()


@pytest.mark.parametrize("name", sorted(TAKE_CASES - NEED_FILES))
def test_the_names_of_bundled_cases_serve_everywhere(name, in_an_empty_folder):
    arguments = {key: x for key, x in BY_NAME.items() if key in parameters(name)}
    arguments |= OTHER_ARGUMENTS.get(name, {})
    if name in REFUSALS:
        with pytest.raises(fw.InputError, match=REFUSALS[name]):
            PUBLIC[name](**arguments)
    elif name == "estimate_feeders":  # it raises nothing for a refused feeder
        assert fw.estimate_feeders(**arguments)["estimated"].tolist() == [1]
    else:
        assert PUBLIC[name](**arguments) is not None
