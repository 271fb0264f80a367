"""`fourwire pseudo`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import say, say_notes
from fourwire.errors import InputError

MOST_ROWS = 20_000_000


def _table(text: str) -> Any:
    return typer.Option(metavar="FILE", help=text)


@common.shared_options()
def pseudo(
    network: common.NetworkArgument,
    readings: Annotated[
        str | None, typer.Argument(metavar="[READINGS]", help="The real readings to complete.")
    ] = None,
    *,
    out: common.Out = common.DEFAULT_OUT,
    customers: Annotated[Path | None, _table("What is behind each load: type, count, ...")] = None,
    history: Annotated[Path | None, _table("Past load profiles, to fit chains to.")] = None,
    reference: Annotated[Path | None, _table("The output of reference plants.")] = None,
    measured: Annotated[Path | None, _table("Load profiles from which to measure sigma.")] = None,
    accuracy: Annotated[
        float | None, typer.Option(help="In percent: three sigmas. Default: 150.")
    ] = None,
    floor_kw: Annotated[float | None, typer.Option(help="The least sigma of a load.")] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="Draw each customer, instead of taking the mean.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="Without READINGS: like 2026-03-04T12:00.")
    ] = None,
    step: Annotated[float, typer.Option(min=0.001, max=1e7, help="Seconds, with --start.")] = 900,
    snapshots: Annotated[int, typer.Option(min=1, help="How many, with --start.")] = 96,
    dialect: dict[str, Any],
) -> None:
    """Fill in pseudo-measurements for the loads that have no readings."""
    from fourwire.data_io.networks import read_network
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.data_io.readings import read_readings
    from fourwire.pseudo.measurements import pseudo_measurements

    grid = read_network(network, **dialect)
    real = None if readings is None else read_readings(readings, network=grid, **dialect)
    if start is not None and 2 * snapshots * len(grid.layout.legs) > MOST_ROWS:
        raise InputError(f"that would be more than {MOST_ROWS:,} readings: ask for fewer snapshots")
    folder = OutputFolder(
        out,
        inputs=[grid, real, customers, history, reference, measured],
        names=["readings", "pseudo_loads", "pseudo_errors"],
    )
    made = pseudo_measurements(
        grid,
        real,
        customers=customers,
        history=history,
        reference=reference,
        measured=measured,
        times=None if start is None else _times(start, step, snapshots, dialect.get("timezone")),
        accuracy_percent=accuracy,
        floor_kw=floor_kw,
        seed=seed,
        **dialect,
    )
    folder.write("readings", made.readings.table)
    folder.write("pseudo_loads", made.loads)
    folder.write("pseudo_errors", made.errors)
    added = len(made.readings) - (0 if real is None else len(real))
    say(f"{added:,} pseudo-measurements for {len(made.loads):,} of {len(grid.loads):,} loads")
    if len(errors := made.errors):
        say(
            f"measured on {len(errors):,} loads: median symmetric error "
            f"{errors['smape_percent'].median():.0f}%, near normal at {errors['near_normal'].sum()}"
        )
    say_notes([*made.readings.notes, *made.notes])
    say(f"written to {out}")


def _times(start: str, step: float, count: int, timezone: str | None) -> Any:
    from datetime import datetime

    import pandas as pd

    try:
        first = pd.Timestamp(datetime.fromisoformat(start))
        if timezone is not None:
            first = first.tz_convert(timezone) if first.tz else first.tz_localize(timezone, True)
        return pd.date_range(first, periods=count, freq=pd.Timedelta(seconds=step)).as_unit("ns")
    except (ValueError, OverflowError):
        raise InputError(f"--start takes a time like 2026-03-04T12:00, not '{start}'") from None
