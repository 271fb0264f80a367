"""The power flow and the estimate against OpenDSS, from readings that OpenDSS computed."""

import numpy as np
import pytest
from support.benchmark import complex_volts
from support.circuits import CIRCUITS, write_circuit
from support.marks import slow, slow_unless
from support.opendss import Reference, public_circuits

import fourwire as fw
from fourwire.grid.topology import shortest_paths

pytestmark = pytest.mark.filterwarnings("ignore:the phase angles are weakly determined")
SOLVERS = ("ipopt", "newton")
QUICK = {"tables": "voltages,snapshots", "uncertainty": False}
FEEDERS = ("spanish", "enwl", "australia_n", "ieee", "pmd_validation", "keele")
EVERY_RUN = ("centimetre_lines", "centre_tap", "two_sources")


def circuits(data, folder, part=""):
    chosen = [x for x in public_circuits(data, folder) if part in x[0].relative_to(data).as_posix()]
    assert chosen
    for master, keywords in chosen:
        yield fw.read_network(master), Reference(master, **keywords)


def check_estimates(network, reference):
    """To 10 mV, which is under 1e-4 pu at every voltage from 120 V up."""
    readings = reference.readings()
    for solver in SOLVERS:
        result = fw.estimate(network, readings, solver=solver, **QUICK)
        assert reference.errors(result.voltages)["volt"].max() < 0.01, (network, solver)
        assert not result.warnings


def check_agreement_with_noise(network, reference, **options):
    readings = reference.readings()
    readings["value"] += readings["sigma"] * np.random.default_rng(1).normal(size=len(readings))
    ipopt, newton = (fw.estimate(network, readings, solver=x, **QUICK, **options) for x in SOLVERS)
    assert np.abs(complex_volts(ipopt.voltages) - complex_volts(newton.voltages)).max() < 5e-3, (
        network
    )
    assert not ipopt.warnings


@pytest.mark.parametrize("folder", slow_unless(FEEDERS, ["pmd_validation"]))
def test_the_power_flow_matches_to_a_millivolt(public_data, folder):
    for network, reference in circuits(public_data, folder):
        assert reference.errors(fw.powerflow(network).voltages)["volt"].max() < 1e-3, network


@pytest.mark.parametrize("name", slow_unless(CIRCUITS, EVERY_RUN))
def test_the_estimate_matches_on_small_circuits(tmp_path, name):
    master = write_circuit(tmp_path, CIRCUITS[name])
    network, reference = fw.read_network(master), Reference(master)
    check_estimates(network, reference)
    check_agreement_with_noise(network, reference)


@pytest.mark.parametrize(
    ("folder", "part"),
    [
        ("spanish", "RF4"),
        ("australia_n", ""),
        ("ieee", "NEV"),
        ("pmd_validation", "trans_3w"),
        *(slow(folder, "") for folder in FEEDERS if folder != "australia_n"),
    ],
)
def test_the_estimate_matches_on_public_feeders(public_data, folder, part):
    for network, reference in circuits(public_data, folder, part):
        check_estimates(network, reference)


@pytest.mark.parametrize(
    ("folder", "part"), [("spanish", "RF2"), *(slow(folder, "") for folder in FEEDERS)]
)
def test_ipopt_and_newton_agree_with_noise(public_data, folder, part):
    for network, reference in circuits(public_data, folder, part):
        check_agreement_with_noise(network, reference)


@pytest.mark.parametrize(
    ("folder", "part"),
    [("spanish", "RF2"), slow("spanish", ""), slow("australia_n", ""), slow("ieee", "")],
)
def test_a_free_source_or_a_root_only_turns_the_phasors(public_data, folder, part):
    """Phase a of the source's bus, or of the root, then keeps the angle that it has at no load."""
    for network, reference in circuits(public_data, folder, part):
        readings = reference.readings()
        head = readings["bus"].iloc[-1]
        for pivot, options in {
            network.sources[0].bus: {"source": "free"},
            head: {"root": head},
        }.items():
            for solver in SOLVERS:
                voltages = fw.estimate(
                    network, readings, solver=solver, **QUICK, **options
                ).voltages
                assert reference.errors(voltages, pivot=pivot)["pu"].max() < 1e-5, (
                    network,
                    options,
                )
        check_agreement_with_noise(network, reference, source="free")


def test_a_root_inside_a_feeder_keeps_what_meters_can_see(public_data):
    """The feeder's one earth is above the root, so voltages to earth are open there."""
    ((network, reference),) = circuits(public_data, "spanish", "RF2")
    distance, _ = shortest_paths(network)
    root = max((bus for bus in distance if len(network.branches_at[bus]) > 2), key=distance.get)
    readings = reference.readings()
    for branch in network.branches_at[root]:
        name = f"{branch.kind}.{branch.name.removeprefix(branch.kind + '.')}"
        more = reference.readings(head=(name, branch.buses.index(root) + 1))
        readings = readings.merge(more, how="outer")
    result = fw.estimate(network, readings, root=root, **QUICK)
    assert any(f"no earth below root {root}" in note for note in result.notes)
    live = result.voltages[result.voltages["phase"] != "n"]
    true = reference.voltages
    across = [
        abs(true[bus, phase] - true[bus, "n"]) for bus, phase in live[["bus", "phase"]].values
    ]
    assert 3 < len(live) < len(true) / 2
    assert live["v_pn_volt"].tolist() == pytest.approx(across, abs=1e-3)


@pytest.mark.parametrize("form", ["mean", slow("band")])
def test_the_angle_reference_steadies_a_free_root(public_data, form):
    ((network, reference),) = circuits(public_data, "spanish", "RF2")
    readings = reference.readings()
    head = readings["bus"].iloc[-1]
    readings["value"] += readings["sigma"] * np.random.default_rng(2).normal(size=len(readings))
    plain, steadied = (
        reference.errors(
            fw.estimate(network, readings, root=head, angle_reference=x, **QUICK).voltages,
            pivot=head,
        )["pu"].max()
        for x in ("none", form)
    )
    assert steadied < plain / 2
