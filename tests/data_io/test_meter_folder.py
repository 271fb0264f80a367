import pandas as pd
import pytest

from fourwire.cases.mv_feeder import mv_feeder
from fourwire.data_io.meter_folder import read_meter_folder
from fourwire.errors import FourwireWarning, InputError

METERS = pd.DataFrame(
    {
        "meter": ["one", "turbine"],
        "bus": ["s01_lv", "wind"],
        "element": ["s01", "wind"],
        "power_unit": ["W", "MW"],
        "sign": [1, -1],
    }
)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "ONE.csv").write_text(
        "Stamp,v1,v3,i2,p,q,pf\n2024-05-01T00:01,401,402,9,6000,nan,1\n2024-05-01T00:00,1,2,3,4,5,1\n"
    )
    (tmp_path / "turbine.csv").write_text("time;Output;U L2 (kV)\n2024-05-01 00:01;1,5;20,1\n")
    return tmp_path


def test_files_become_one_table(folder):
    readings = read_meter_folder(
        folder, METERS, network=mv_feeder(), line_to_line=True, columns={"Output": ("p", "abc")}
    )
    later = readings.take(readings.table["time"] == "2024-05-01 00:01")
    assert readings.table["time"].is_monotonic_increasing
    labels = later.table["kind"] + " " + later.table["phase"]
    assert labels.tolist() == ["v ab", "v ca", "i b", "p abc", "q abc", "p abc", "v bc"]
    expected = [401, 402, 9, 6000, float("nan"), -1.5e6, 20_100]
    assert later.values == pytest.approx(expected, nan_ok=True)
    assert later.sigmas[[0, 3, 5]] == pytest.approx([401 * 2 / 300, 100, 1.5e6 * 3 / 300])


def test_files_and_meters_without_a_partner_are_named(folder):
    (folder / "turbine.csv").rename(folder / "mill.csv")
    with pytest.warns(FourwireWarning) as caught:
        read_meter_folder(folder, METERS)
    assert [str(w.message).rpartition(": ")[2] for w in caught] == ["mill.csv", "turbine"]


def test_the_faults_of_all_files_come_at_once(folder):
    (folder / "turbine.csv").write_text("time,p\n2024-05-01 00:00,much\n")
    with pytest.raises(InputError) as error:
        read_meter_folder(folder, METERS.assign(bus=["nowhere", "wind"]), network=mv_feeder())
    assert "meters, row 2: unknown bus 'nowhere'" in str(error.value)
    assert "turbine.csv, row 2: p 'much'" in str(error.value)


def test_import_export_and_energy_in_a_folder(tmp_path):
    (tmp_path / "one.csv").write_text("time,v1,P+,P-\n2024-05-01 00:15,230,0,500\n")
    (tmp_path / "turbine.csv").write_text(
        "time,2.8.0 (MWh)\n2024-05-01 00:00,7.001\n2024-05-01 00:15,7.251\n"
    )
    readings = read_meter_folder(tmp_path, METERS.assign(sign=1), network=mv_feeder())
    assert readings.values == pytest.approx([230, -500, -1e6])
    assert readings.sigmas[1:] == pytest.approx([100, (1e4**2 + 4e3**2 / 6) ** 0.5])
