"""`fourwire simulate`"""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import progress_bar, say, say_notes, say_size
from fourwire.errors import InputError
from fourwire.wording import counted

if TYPE_CHECKING:
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.grid.network import Network
    from fourwire.grid.readings import Readings
    from fourwire.simulation.plc_delays import DelayModel
    from fourwire.simulation.simulate import Simulator


def _meters(text: str, *flags: str, **more: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel="Meters", **more)


def _time(text: str, **more: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="Loads and source over time", **more)


def _plc(text: str, *flags: str, **more: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel="Delayed readings", **more)


@common.shared_options()
def simulate(
    network: common.NetworkArgument,
    *,
    out: common.Out = common.DEFAULT_OUT,
    seed: common.Seed = 0,
    format: Annotated[str, typer.Option(metavar="csv|parquet", help="Of the files.")] = "csv",
    no_truth: Annotated[bool, typer.Option("--no-truth", help="Write only the readings.")] = False,
    load_scale: common.LoadScale = "1",
    plan: Annotated[
        str | None,
        _meters("A readings table. Default: a meter at each customer, a supervisor at the head."),
    ] = None,
    synthetic: Annotated[
        bool, _meters("Move the supervisors' voltage probes to other phases.", "--synthetic")
    ] = False,
    rotation: Annotated[
        str | None, _meters("Where the probes of a, b and c go. Default: bca.", metavar="bca|cab")
    ] = None,
    no_noise: Annotated[bool, _meters("Exact values.", "--no-noise")] = False,
    profiles: Annotated[
        str | None, _time("Default: rated.", metavar="rated|generated|shapes|FILE")
    ] = None,
    snapshots: Annotated[int | None, _time("Default: the length of the profiles.", min=1)] = None,
    step: Annotated[
        float | None, _time("Default: 60, or the shapes' own.", metavar="SECONDS")
    ] = None,
    start: Annotated[str | None, _time("Default: 2026-01-01.", metavar="TIME")] = None,
    source_drift: Annotated[float, _time("RMS drift of its magnitude.", metavar="PERCENT")] = 0.0,
    source_unbalance: Annotated[float, _time("RMS drift of b and c.", metavar="DEGREES")] = 0.0,
    plc: Annotated[
        bool, _plc("Read the meters in turn, for --snapshots estimates (1,000).", "--plc")
    ] = False,
    delay_samples: Annotated[Path | None, _plc("Fit the delays to these.", metavar="FILE")] = None,
    delay_scale: Annotated[float | None, _plc("Multiplies the smart meters' delays.")] = None,
    order: Annotated[
        str | None,
        _plc(
            "Of the smart meters: random (default), reshuffled, nearest_first, farthest_first, "
            "by_phase, phases_in_turn, or their names.",
            metavar="NAME|A,B",
        ),
    ] = None,
    injection_phase: Annotated[str | None, _plc("Of the signal. Default: a.")] = None,
    dialect: dict[str, Any],
) -> None:
    """Write seeded noisy readings of the power flow, and the true voltages."""
    from fourwire.data_io.networks import read_network
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.simulation.scenarios import choose_profiles, make_scenario
    from fourwire.simulation.simulate import Simulator

    if not plc and {delay_samples, delay_scale, injection_phase, order} != {None}:
        raise InputError("--delay-samples, --delay-scale, --injection-phase and --order need --plc")
    if plc and step is not None:
        raise InputError("with --plc the delays set the times: leave out --step")
    grid = read_network(network, **dialect)
    meters = _plan(grid, plan, rotation or ("bca" if synthetic else None), dialect)
    names = ["readings"] if no_truth else ["readings", "truth"]
    inputs = [grid, plan, profiles, delay_samples]
    folder = OutputFolder(out, inputs=inputs, format=format, names=names)
    profiles = profiles or ("generated" if plc else "rated")
    scenario = make_scenario(
        grid,
        seed=seed,
        profiles=choose_profiles(profiles, **dialect),
        snapshots=1 if plc else snapshots,
        step_s=step,
        start=start,
        load_scale=common.parse_load_scale(load_scale),
        source_drift_percent=source_drift,
        source_unbalance_deg=source_unbalance,
    )
    if plc:
        from fourwire.simulation.plc import DEFAULT_ESTIMATES, plc_simulator

        simulator = plc_simulator(
            grid,
            meters,
            scenario,
            delays=_delays(
                delay_samples, dialect, scale=delay_scale, injection_phase=injection_phase
            ),
            estimates=snapshots or DEFAULT_ESTIMATES,
            order=common.split_names(order) if order and "," in order else order or "random",
            seed=seed,
            noise=not no_noise,
        )
    else:
        simulator = Simulator(grid, meters, scenario, seed=seed, noise=not no_noise)
    rows = _write(simulator, folder, names)

    count = len(simulator.scenario)
    say_size(grid.name, len(grid.buses), len(grid.loads))
    noise = "without noise" if no_noise else f"with the noise of seed {seed}"
    say(f"{counted(rows, 'reading')} in {counted(count, 'snapshot')}, {noise}")
    notes = common.network_notes(grid, uses_rated_powers=profiles == "rated")
    if skipped := simulator.skipped_rows:
        notes.append(
            f"{skipped:,} rows of the plan are on dead parts of the grid, and read nothing"
        )
    if profiles == "rated" and count > 1:
        own = "shapes" if any(load.shape for load in grid.loads) else "generated"
        notes.append(f"the loads are the same in every snapshot: --profiles {own} makes them vary")
    say_notes(notes)
    say(f"written to {out}")


def _plan(
    network: "Network", source: str | None, rotation: str | None, dialect: dict[str, Any]
) -> "Readings":
    from fourwire.data_io.readings import read_plan
    from fourwire.simulation.plans import default_plan, rewire

    plan = (
        default_plan(network) if source is None else read_plan(source, network=network, **dialect)
    )
    if rotation is None:
        return plan
    rewired = rewire(network, plan, rotation=rotation)
    if not (rewired.table["voltage_phase"] != "").any():
        raise InputError(
            f"{plan.file}: no meter reads a flow on a bus with a second phase to probe"
        )
    return rewired


def _delays(samples: Path | None, dialect: dict[str, Any], **given: Any) -> "DelayModel":
    from fourwire.simulation.plc_delays import DelayModel, fit_delays

    model = DelayModel() if samples is None else fit_delays(samples, **dialect)
    return replace(model, **{name: value for name, value in given.items() if value is not None})


def _write(simulator: "Simulator", folder: "OutputFolder", names: list[str]) -> int:
    """Stream the tables, and count the readings."""
    from fourwire.data_io.output.appending import growing_table

    rows = done = 0
    with ExitStack() as stack:
        progress = stack.enter_context(progress_bar("snapshots"))
        append = {name: stack.enter_context(growing_table(folder.path(name))) for name in names}
        for part in simulator.chunks():
            append["readings"](part.readings.table)
            if "truth" in append:
                append["truth"](part.truth)
            rows, done = rows + len(part.readings), done + len(part.times)
            progress(done, len(simulator.scenario))
    return rows
