"""`fourwire study`"""

from importlib import import_module
from importlib.util import find_spec

import typer

from fourwire.cli.study_2021 import study_four_bus, study_lv_day

study = typer.Typer(
    no_args_is_help=True, help="Repeat a paper's case study, and set the results beside its own."
)
study.command("four-bus")(study_four_bus)
study.command("lv-day")(study_lv_day)
for _name, _function in (("plc", "study_plc"), ("mv-pseudo", "study_mv_pseudo")):
    if find_spec(f"fourwire.cli.{_function}"):
        study.command(_name)(getattr(import_module(f"fourwire.cli.{_function}"), _function))
