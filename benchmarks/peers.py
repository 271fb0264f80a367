"""What we compare with: power-grid-model, and Pyomo used in the stock way."""

import numpy as np
import pyomo.environ as pyo

import fourwire as fw
from benchmarks.cases import SCORED, Case
from benchmarks.measure import FEW_SHARE, one_more_ms
from fourwire.simulation.plans import VOLTAGE_SIGMA_VOLT
from fourwire.solvers.routes import external_solver

NL_SOLVER = "pyomo:pounce"
IDLE_SIGMA_WATT = 1.0  # of the two phases that a single-phase customer does not use


class PowerGridModel:
    """Its asymmetric estimator in batch mode, from arrays in memory.

    With one earth, z₁ = z and z₀ = z + 3zₙ give it the same phase-to-neutral voltages. Its sensors
    are three-phase, so it reads all three voltages at each metered bus. It has no ammeters here.
    """

    def __init__(self, case: Case, snapshots: int) -> None:
        import power_grid_model as pgm

        self._pgm, network, run = pgm, case.network, case.day(snapshots)
        self._next_id = 0
        node = {bus.name: k for k, bus in enumerate(network.buses)}
        lines = [branch for branch in network.branches if branch.kind == "line"]
        positive = np.array([line.impedance[0, 0] for line in lines])
        zero = positive + 3 * np.array([line.impedance[3, 3] for line in lines])
        ends = np.array([[node[bus] for bus in line.buses] for line in lines])
        places = np.array([node[load.bus] for load in network.loads])
        metered = np.unique([0, *places])
        data = {"node": self._array("node", len(node), u_rated=400.0)}
        data["line"] = self._array(
            "line", len(lines), from_node=ends[:, 0], to_node=ends[:, 1],
            from_status=1, to_status=1, c1=0, tan1=0, c0=0, tan0=0,
            r1=positive.real, x1=positive.imag, r0=zero.real, x0=zero.imag,
        )  # fmt: skip
        data["source"] = self._array("source", 1, node=0, status=1, u_ref=1.0)
        data["asym_load"] = self._array("asym_load", len(places), node=places, status=1, type=0)

        # The very readings of power that we get: each customer's, then those of the feeder's head.
        table, count = run.plan.table, len(places)
        phases = np.array(["abc".index(leg.phase) for _, leg in network.layout.legs])
        sensors = np.concatenate([np.arange(count), [count] * 3])
        sides = np.concatenate([phases, np.arange(3)])
        sigmas = np.full((count + 1, 3), IDLE_SIGMA_WATT)
        sigmas[sensors, sides] = run.sigmas[0, table["kind"] == "p"]
        powers = {}
        for kind in "pq":
            powers[f"{kind}_measured"] = measured = np.zeros((snapshots, count + 1, 3))
            measured[:, sensors, sides] = run.values[:, table["kind"] == kind]
        noise = np.random.default_rng(1).normal(0, VOLTAGE_SIGMA_VOLT, (snapshots, len(metered), 3))
        volts = case.to_neutral(run.states)[:, metered] + noise

        data["asym_voltage_sensor"] = self._array(
            "asym_voltage_sensor", len(metered), measured_object=metered,
            u_sigma=VOLTAGE_SIGMA_VOLT, u_measured=volts[0],
        )  # fmt: skip
        terminal = pgm.MeasuredTerminalType
        data["asym_power_sensor"] = self._array(
            "asym_power_sensor", count + 1,
            measured_object=[*data["asym_load"]["id"], data["line"]["id"][0]],
            measured_terminal_type=[terminal.load] * count + [terminal.branch_from],
            p_sigma=sigmas, q_sigma=sigmas, **{name: x[0] for name, x in powers.items()},
        )  # fmt: skip
        self._model = pgm.PowerGridModel(data)
        self._updates = {}
        changes = {"asym_voltage_sensor": {"u_measured": volts}, "asym_power_sensor": powers}
        for kind, columns in changes.items():
            update = self._updates[kind] = pgm.initialize_array(
                "update", kind, (snapshots, len(data[kind]))
            )
            for name, values in (columns | {"id": data[kind]["id"]}).items():
                update[name] = values

    def solve(self, every: int = 1) -> np.ndarray:
        """Phase-to-neutral magnitudes of every so many snapshots."""
        found = self._model.calculate_state_estimation(
            symmetric=False,
            calculation_method=self._pgm.CalculationMethod.iterative_linear,
            error_tolerance=1e-5,
            max_iterations=100,
            update_data={kind: x[::every].copy() for kind, x in self._updates.items()},
            output_component_types={"node": ["u"]},
            threading=-1,
        )
        return found["node"]["u"]

    def _array(self, kind: str, count: int, **columns: object) -> np.ndarray:
        array = self._pgm.initialize_array("input", kind, count)
        array["id"] = self._next_id + np.arange(count)
        self._next_id += count
        for name, values in columns.items():
            array[name] = values
        return array


def stock_pyomo(case: Case, snapshots: int) -> np.ndarray:
    """For each snapshot: build the model, write an NL file, run the solver, read the answer."""
    solver, network = external_solver(NL_SOLVER), case.network
    voltages = []
    for _, rows in case.day(snapshots).readings.table.groupby("time"):
        model = fw.build_model(network, fw.Readings(rows))
        pyo.assert_optimal_termination(solver.solve(model))
        nodes = network.layout.nodes
        voltages.append([complex(model.v_re[x].value, model.v_im[x].value) for x in nodes])
    return case.to_neutral(np.array(voltages) * network.node_nominal_volt)


def peer_pace(case: Case, many: int, repeats: int) -> tuple[float, float]:
    """power-grid-model's CPU milliseconds for one more snapshot, and its RMS error in volts."""
    model = PowerGridModel(case, many)
    ms = one_more_ms(lambda count: model.solve(many // count), many // FEW_SHARE, many, repeats)
    return ms, case.error_volt(SCORED, PowerGridModel(case, SCORED).solve())
