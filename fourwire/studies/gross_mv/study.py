"""The three scenarios of Groß et al., section V.C, on the generated 20 kV feeder."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Complexes, Floats, Ints
from fourwire.cases.mv_feeder import SLACK, WIND, inventory, mv_feeder
from fourwire.data_io.readings import read_plan
from fourwire.diagnosis.validate import score_errors
from fourwire.errors import InputError
from fourwire.estimation.estimator import Estimator
from fourwire.grid.elements import LOW_VOLTAGE, PHASES
from fourwire.grid.quantities import branch_quantities, voltage_quantities
from fourwire.grid.readings import CHANNEL, Readings, group_snapshots
from fourwire.options import Options
from fourwire.placement.place import place
from fourwire.progress import Progress
from fourwire.pseudo.measurements import PseudoMeasurements, pseudo_measurements
from fourwire.simulation.powerflow import PowerFlow
from fourwire.simulation.simulate import Instruments
from fourwire.solvers.engine import CONVERGED
from fourwire.studies.gross_mv.week import MINUTES, Week, mv_week
from fourwire.workers import collected, ordered_map

SCENARIOS = ("baseline", "pseudo", "placed")
VOLTAGE_ACCURACY, POWER_ACCURACY = 2.0, 3.0  # percent, for eq. 6 (section V.B)
VOLTAGE_NOISE = 0.0015  # the 2% is a weight: as noise it would alone break the ±1% criterion
STATION_FLOOR_KW, MV_FLOOR_KW = 0.1, 1.0  # the least sigma of one phase's power
PLACEMENT_POINTS = 8
BATCH = 480


@dataclass(frozen=True, eq=False)
class PlanErrors:
    """Estimate less truth: a row for each snapshot, NaN where it failed."""

    voltage_percent: Floats  # a column for each row of `MvStudy.nodes`
    current_amp: Floats  # and of `MvStudy.conductors`
    meters: int

    @property
    def failed(self) -> int:
        return int(np.isnan(self.voltage_percent[:, 0]).sum())


@dataclass(frozen=True, eq=False)
class MvStudy:
    times: pd.Index
    solver: str
    nodes: pd.DataFrame  # bus, phase, is_lv
    conductors: pd.DataFrame  # element, bus, phase: each line at its sending end
    true_amp: Floats
    outcomes: dict[str, PlanErrors]
    placement: pd.DataFrame
    pseudo_errors: pd.DataFrame
    example: pd.DataFrame  # one station's true and pseudo power through the week

    def results(self) -> dict[str, Any]:
        results: dict[str, Any] = {name: self._figures(x) for name, x in self.outcomes.items()}
        results["placed"]["placement"] = self.placement
        return results | {
            "snapshots": len(self.times),
            "solver": self.solver,
            "true_current_p99_amp": np.quantile(self.true_amp, 0.99),
            "pseudo_errors": self.pseudo_errors,
        }

    def _figures(self, outcome: PlanErrors) -> dict[str, Any]:
        errors, is_lv = outcome.voltage_percent, self.nodes["is_lv"].to_numpy()
        score = score_errors(errors)
        return {
            "voltage_error_p99_percent": score["p99_percent"],
            "current_error_p99_amp": score_errors(outcome.current_amp)["p99_percent"],
            "voltage_within_1_percent": score["within_percent"],
            "voltage_error_max_percent": score["max_percent"],
            "mv_voltage_error_p99_percent": score_errors(errors[:, ~is_lv])["p99_percent"],
            "lv_voltage_error_p99_percent": score_errors(errors[:, is_lv])["p99_percent"],
            "by_phase": {p: score_errors(errors[:, self.nodes["phase"] == p]) for p in PHASES},
            "power_meters": outcome.meters,
            "failed_snapshots": outcome.failed,
        }


def mv_study(
    *,
    snapshots: int = MINUTES,
    budget: int = 10,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> MvStudy:
    """Fewer `snapshots` than a week's minutes are spread over the whole week.

    The solver is the paper's own by default, or IPOPT if there is an extension.
    """
    solver = "current-based" if options.get("extend") is None else "ipopt"
    chosen = Options.from_keywords({"solver": solver} | options)
    if not 1 <= snapshots <= MINUTES:
        raise InputError(f"the week has {MINUTES:,} minutes: ask for 1 to that many snapshots")
    inputs = _Inputs(seed)
    placement, added = inputs.place_meters(budget)
    metered = [*inventory().metered, WIND]
    plans = {
        "baseline": pd.concat([_slack_meter(), _station_meters(metered)]),
        "pseudo": _slack_meter(),
        "placed": pd.concat([_slack_meter(), added]),
    }
    minutes = _spread(snapshots, seed)
    batches = np.split(minutes, range(BATCH, len(minutes), BATCH))
    setup = partial(_Bench, inputs, plans, chosen)
    work = ordered_map(_Bench.run, batches, setup=setup, jobs=jobs, scheduler=scheduler)
    parts = collected(work, progress, BATCH, snapshots)
    joined = {key: np.vstack([part[key] for part in parts]) for key in parts[0]}
    outcomes = {
        name: PlanErrors(joined[name, "volt"], joined[name, "amp"], plan["meter"].nunique() - 1)
        for name, plan in plans.items()
    }
    scorer = _Scorer()
    return MvStudy(
        inputs.week.times[minutes],
        chosen.solver,
        scorer.nodes,
        scorer.conductors,
        joined["true", "amp"],
        outcomes,
        placement,
        *inputs.pseudo_quality(),
    )


class _Inputs:
    """The true week, and what the operator knows beforehand: the files, and the week before."""

    def __init__(self, seed: int) -> None:
        self.seed, self.week = seed, mv_week(2 * seed)
        past, shift = mv_week(2 * seed + 1), pd.Timedelta(weeks=1)
        self._past_powers = past.leg_powers[_spread(PLACEMENT_POINTS, seed)]
        self._past_times = past.times[_spread(PLACEMENT_POINTS, seed)] - shift
        earlier = past.reference.assign(time=past.reference["time"] - shift)
        self._reference = pd.concat([earlier, self.week.reference], ignore_index=True)
        measured = _load_powers(past)[[*inventory().metered, WIND]].iloc[::15]
        self._measured = measured.set_axis(measured.index - shift).reset_index(names="time")

    def pseudo(self, times: pd.Index) -> PseudoMeasurements:
        return pseudo_measurements(
            mv_feeder(),
            customers=inventory().customer_table(),
            reference=self._reference,
            measured=self._measured,
            times=times,
        )

    def states(self, minutes: Ints) -> Complexes:
        return PowerFlow(mv_feeder()).states(self.week.leg_powers[minutes], self.week.emf[minutes])

    def place_meters(self, budget: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """What `place` chooses for the line currents, and the plan rows of those meters."""
        network = mv_feeder()
        guesses = self.pseudo(self._past_times).readings.table
        rms = guesses.groupby([*CHANNEL, "unit"], sort=False)["sigma"].agg(_root_mean_square)
        plan = pd.concat([_slack_meter(), rms.reset_index().assign(pseudo=True)])
        lines = [(x.name, x.buses[0]) for x in network.branches if x.kind == "line"]
        offered = pd.concat([_power_meters(lines), _station_meters([*inventory().stations, WIND])])
        placement = place(
            network,
            plan,
            candidates=offered,
            budget=budget,
            target="current",
            states=PowerFlow(network).states(self._past_powers),
            solver="newton",
        )
        meters = placement.meters[["meter", "bus", "sigma"]].rename(columns={"sigma": "sigma_amp"})
        return meters, offered[offered["meter"].isin(meters["meter"])]

    def pseudo_quality(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The errors of the week before, and the largest station's powers in this one."""
        actual = _load_powers(self.week).iloc[::15]
        made = self.pseudo(actual.index)
        station = actual.drop(columns=WIND).max().idxmax()
        rows = made.readings.table.query("element == @station and kind == 'p'")
        example = pd.DataFrame(
            {"true": actual[station], "pseudo": rows.groupby("time")["value"].sum()}
        )
        example.attrs["station"] = station
        return made.errors, example


class _Scorer:
    def __init__(self) -> None:
        network = mv_feeder()
        voltages, branches = voltage_quantities(network), branch_quantities(network)
        is_phase = voltages.labels["phase"].isin(PHASES).to_numpy()
        senders = {x.name: x.buses[0] for x in network.branches if x.kind == "line"}
        is_sent = (branches.labels["element"].map(senders) == branches.labels["bus"]).to_numpy()
        nodes = voltages.labels[is_phase].reset_index(drop=True)
        self.nodes = nodes.assign(is_lv=nodes["bus"].map(network.nominal_volt) < LOW_VOLTAGE)
        self.conductors = branches.labels[is_sent].reset_index(drop=True)
        volts, amps = voltages["v_pn_volt"], branches["i_amp"]
        self.volts = replace(volts, first=volts.first[np.flatnonzero(is_phase)]).values
        self.amps = replace(amps, first=amps.first[np.flatnonzero(is_sent)]).values


class _Bench:
    """Reads the meters, estimates and scores any minutes of the week."""

    def __init__(self, inputs: _Inputs, plans: dict[str, pd.DataFrame], options: Options) -> None:
        self._inputs, self._scorer = inputs, _Scorer()
        guessed = inputs.pseudo(inputs.week.times[:1]).readings.table.drop(columns="time")
        self._scenarios = {}
        for name, plan in plans.items():
            meters = Instruments(mv_feeder(), read_plan(plan))
            # `place` counts on every pseudo-measurement; the paper's baseline replaces them.
            is_kept = ~guessed["element"].isin(plan["element"] if name == "baseline" else [])
            channels = Readings(
                pd.concat([meters.plan.table.assign(pseudo=False), guessed[is_kept]])
            )
            estimator = Estimator(mv_feeder(), channels, options)
            self._scenarios[name] = (meters, is_kept.to_numpy(), estimator)

    def run(self, minutes: Ints) -> dict[tuple[str, str], Floats]:
        truth = self._inputs.states(minutes)
        guesses = group_snapshots(self._inputs.pseudo(self._inputs.week.times[minutes]).readings)
        volts, amps = self._scorer.volts(truth), self._scorer.amps(truth)
        scores = {("true", "amp"): amps}
        for name, (meters, is_kept, estimator) in self._scenarios.items():
            exact = meters.exact(truth)
            sigmas = meters.sigmas(exact)
            noise = np.where(meters.probes.kinds == "v", VOLTAGE_NOISE * exact, sigmas)
            # Drawn meter by meter, so that the slack's noise is the same in every scenario.
            random = np.random.default_rng([self._inputs.seed, int(minutes[0])])
            values = exact + noise * random.standard_normal(exact.shape[::-1]).T
            solutions = estimator.solve(
                np.hstack([values, guesses.values[:, is_kept]]),
                np.hstack([sigmas, guesses.sigmas[:, is_kept]]),
            )
            states = estimator.engine.states(np.array([x.point for x in solutions]))
            states[[x.status != CONVERGED for x in solutions]] = np.nan
            scores[name, "volt"] = 100 * (self._scorer.volts(states) / volts - 1)  # eq. 7
            scores[name, "amp"] = self._scorer.amps(states) - amps
        return scores


def _slack_meter() -> pd.DataFrame:
    row = {"meter": "slack", "kind": "v", "bus": SLACK, "element": "", "unit": "V"}
    return pd.DataFrame({**row, "phase": ["ab", "bc", "ca"], "accuracy_percent": VOLTAGE_ACCURACY})


def _station_meters(names: list[str]) -> pd.DataFrame:
    loads = {load.name: load for load in mv_feeder().loads}
    meters = _power_meters([(name, loads[name].bus) for name in names])
    in_delta = meters["phase"].map({"a": "ab", "b": "bc", "c": "ca"})
    return meters.assign(phase=meters["phase"].where(meters["element"] != WIND, in_delta))


def _power_meters(places: list[tuple[str, str]]) -> pd.DataFrame:
    nominal = mv_feeder().nominal_volt
    floors = {
        bus: STATION_FLOOR_KW if nominal[bus] < LOW_VOLTAGE else MV_FLOOR_KW for _, bus in places
    }
    rows = [
        (element, kind, bus, element, phase, unit, floors[bus])
        for element, bus in places
        for phase in PHASES
        for kind, unit in (("p", "kW"), ("q", "kvar"))
    ]
    columns = ["meter", "kind", "bus", "element", "phase", "unit", "sigma_floor"]
    return pd.DataFrame(rows, columns=columns).assign(accuracy_percent=POWER_ACCURACY)


def _load_powers(week: Week) -> pd.DataFrame:
    """kW as times by loads."""
    totals = week.leg_powers.real.reshape(MINUTES, -1, 3).sum(axis=2) / 1e3
    return pd.DataFrame(totals, week.times, [load.name for load in mv_feeder().loads])


def _spread(count: int, seed: int) -> Ints:
    """A random minute from each of `count` equal stretches: even steps might all hit one hour."""
    bounds = np.arange(count + 1) * MINUTES // count
    return np.random.default_rng(seed).integers(bounds[:-1], bounds[1:])


def _root_mean_square(values: pd.Series) -> float:
    return float(np.sqrt((values**2).mean()))
