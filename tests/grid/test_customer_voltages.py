"""Limits on secondaries that are no plain star, with OpenDSS's own volts as the reference."""

import numpy as np
import pandas as pd
import pytest
from support.opendss import Reference

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("error::fourwire.FourwireWarning")
SOURCE = "new circuit.c basekv=12.47 bus1=s mvasc3=2000 mvasc1=2000\n"
CENTRE_TAP = """new transformer.t1 phases=1 windings=3 buses=[s.1 b.1.0 b.0.2]
~ kvs=[7.2 .12 .12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4"""
# Each script, and the nominal volts across its customers in turn.
SECONDARIES = {
    "open delta": (
        """new transformer.t1 phases=1 buses=[s.1 b.1.2] kvs=[7.2 .48] kvas=[50 50] xhl=2
        new transformer.t2 phases=1 buses=[s.2 b.2.3] kvs=[7.2 .48] kvas=[50 50] xhl=2
        new load.m bus1=b conn=delta kv=.48 kw=60 pf=1""",
        [480] * 3,
    ),
    "one coil": (
        """new transformer.t phases=1 buses=[s.1 b.1.2] kvs=[7.2 .24] kvas=[25 25] xhl=2
        new load.m phases=1 bus1=b.1.2 kv=.24 kw=20 pf=1""",
        [240],
    ),
    "split phase": (
        f"""{CENTRE_TAP}
        new load.h phases=1 bus1=b.1 kv=.12 kw=2
        new load.r phases=1 bus1=b.1.2 kv=.24 kw=2""",
        [120, 240],
    ),
    "high leg": (
        f"""{CENTRE_TAP}
        new transformer.t2 phases=1 buses=[s.2 b.2.3] kvs=[7.2 .24] kvas=[25 25] xhl=2
        new load.m bus1=b conn=delta kv=.24 kw=30 pf=1
        new load.h phases=1 bus1=b.1 kv=.12 kw=2""",
        [240, 240, 240, 120],
    ),
    "earthed corner": (
        """new transformer.t buses=[s b.1.2.0] conns=[d d] kvs=[12.47 .48] kvas=[100 100] xhl=2
        new load.m bus1=b.1.2.0 conn=delta kv=.48 kw=90 pf=1""",
        [480] * 3,
    ),
}


def network_of(folder, script, bases="12.47 0.48 0.208"):
    (folder / "grid.dss").write_text(f"{SOURCE}{script}\nset voltagebases=[{bases}]\ncalcv\n")
    return fw.read_network(folder / "grid.dss")


@pytest.mark.parametrize("bases", ["12.47 0.48 0.208", "12.47 0.48 0.24"])
@pytest.mark.parametrize("name", SECONDARIES)
def test_a_customers_per_unit_is_of_its_own_nominal_voltage(tmp_path, name, bases):
    script, nominal = SECONDARIES[name]
    flow = fw.powerflow(network_of(tmp_path, script, bases), voltage_limits=(1.5, 1.6))
    volts = Reference(tmp_path / "grid.dss").voltages | {("b", "g"): 0}
    legs = [leg for load in flow.network.loads for leg in load.legs]
    across = np.abs([volts["b", leg.phase] - volts["b", leg.returns] for leg in legs])
    found = flow.violations.query("limit == 'undervoltage'")["value"]
    assert found.tolist() == pytest.approx(across / nominal, rel=1e-3)


@pytest.mark.parametrize("name", SECONDARIES)
def test_a_sound_secondary_is_estimated_with_no_alarm(tmp_path, name):
    network = network_of(tmp_path, SECONDARIES[name][0])
    result = fw.estimate(network, fw.simulate(network).readings, solver="newton")
    assert result.fit == "good" and result.violations.query("limit != 'unbalance'").empty


@pytest.mark.parametrize(
    ("script", "percent"),
    [
        (SECONDARIES["earthed corner"][0], 90),
        (
            """new autotrans.t buses=[s b] conns=[s w] kvs=[12.47 4.16] kvas=[900 900] xhx=2
            new load.m bus1=b kv=4.16 kw=810 pf=1""",
            90,
        ),
        (
            """new transformer.t buses=[s b] kvs=[12.47 .48] kvas=[100 100] xhl=2 normhkva=75
            new load.m bus1=b kv=.48 kw=90 pf=1""",
            120,
        ),
        (
            """new reactor.t bus1=s bus2=b r=.01 x=.1 normamps=100
            new load.m bus1=b kv=12.47 kw=3000 pf=1""",
            3000 / 12.47 / 3**0.5,
        ),
    ],
)
def test_loading_is_the_power_over_the_rating(tmp_path, script, percent):
    loadings = fw.powerflow(network_of(tmp_path, script)).branches["loading_percent"].dropna()
    assert len(loadings) >= 5 and loadings.tolist() == pytest.approx(
        [percent] * len(loadings), 0.01
    )


@pytest.mark.parametrize("node", [4, 5, 10, 2])
def test_a_neutral_is_checked_whatever_its_number(tmp_path, node):
    (tmp_path / "grid.dss").write_text(f"""new circuit.c basekv=0.4 bus1=s
    new line.l phases=2 bus1=s.1.0 bus2=h.1.{node} rmatrix=[.2|0 .4] xmatrix=[.05|0 .05]
    new load.x phases=1 bus1=h.1.{node} kv=.23 kw=7.5 pf=1 vminpu=.5""")
    volts = Reference(tmp_path / "grid.dss").voltages
    neutral = min(abs(volt) for (bus, _), volt in volts.items() if bus == "h")
    found = fw.powerflow(tmp_path / "grid.dss").violations.query("limit == 'neutral'")
    assert found["value"].tolist() == pytest.approx([neutral], rel=1e-4) and neutral > 10


@pytest.mark.parametrize("tap", [{"hv_tap": 0.9}, {"lv_tap": 1.05}, {}])
def test_a_tap_does_not_move_the_nominal_voltage(tap):
    plate = {"kva": 250, "vector_group": "Dyn11", "r_percent": 1, "x_percent": 4}
    upper = {"transformer": "t1", "hv_bus": "s", "lv_bus": "mv", "hv_kv": 33, "lv_kv": 11}
    lower = {"transformer": "t2", "hv_bus": "mv", "lv_bus": "lv", "hv_kv": 11, "lv_kv": 0.4}
    source = {"bus": "s", "kv": 33, "phase": [*"abc"], "v_pu": 1, "angle_deg": [0, -120, 120]}
    cable = {"line": "c", "from_bus": "lv", "to_bus": "h", "rating_amp": 99_999_000}
    tables = {
        "source": pd.DataFrame(source),
        "transformers": pd.DataFrame([lower | plate, upper | plate | tap]),
        "lines": pd.DataFrame([cable | dict.fromkeys(["r_ohm", "x_ohm", "rn_ohm", "xn_ohm"], 0.1)]),
        "loads": pd.DataFrame([{"load": "house", "bus": "h", "phase": "a"}]),
    }
    flow = fw.powerflow(tables)
    assert flow.network.nominal_volt["h"] == pytest.approx(400 / 3**0.5, rel=1e-5)
    assert ("overvoltage" in set(flow.violations["limit"])) == ("hv_tap" in tap)
    assert flow.branches.query("element == 'c'")["loading_percent"].isna().all()
