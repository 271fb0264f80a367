"""`fourwire study`"""

import typer

from fourwire.cli.studies.cano_2021 import study_four_bus, study_lv_day
from fourwire.cli.studies.mv_pseudo import study_mv_pseudo
from fourwire.cli.studies.plc import study_plc

study = typer.Typer(
    no_args_is_help=True, help="Repeat a paper's case study, and set the results beside its own."
)
study.command("four-bus")(study_four_bus)
study.command("lv-day")(study_lv_day)
study.command("plc")(study_plc)
study.command("mv-pseudo")(study_mv_pseudo)
