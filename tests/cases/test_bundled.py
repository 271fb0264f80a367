import shutil

import pytest

from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.errors import InputError


def test_the_stand_in_fits_the_papers_description_and_says_that_it_is_generated():
    network = read_network("LV-76")
    assert len(network.buses) == 76
    assert all(phases == list("abcn") for phases in network.layout.conductors.values())
    assert sum(branch.length_m or 0 for branch in network.branches) == 1792
    assert len(network.branches_at["2"]) == 1 + 7
    assert [len(load.legs) for load in network.loads] == [1] * 54
    assert len({load.bus for load in network.loads}) == 18
    assert all(len(network.branches_at[bus]) == 1 for bus in ("37", "50", "75", "18"))
    assert all(bus.x is not None for bus in network.buses)
    assert "generated" in network.notes[0]


def test_a_real_folder_wins_over_a_bundled_name(four_bus, tmp_path, monkeypatch):
    shutil.copytree(four_bus, tmp_path / "lv-76")
    monkeypatch.chdir(tmp_path)
    assert len(read_network("lv-76").buses) == 4


def test_a_folder_of_results_does_not_hide_the_case_it_is_named_after(tmp_path, monkeypatch):
    (tmp_path / "four-bus").mkdir()
    (tmp_path / "four-bus" / "voltages.csv").touch()
    monkeypatch.chdir(tmp_path)
    assert read_network("four-bus").name == "four-bus"


def test_the_benchmarks_readings_go_by_name():
    standard, synthetic = (read_readings(f"four-bus:{x}") for x in ("standard", "synthetic"))
    assert len(standard) == len(synthetic) == 32
    assert (standard.values != synthetic.values).sum() == 5


def test_a_misspelt_name_gets_the_list_of_cases():
    with pytest.raises(InputError, match="four-bus, lv-76, mv-43"):
        read_network("lv-77")
    with pytest.raises(InputError, match="four-bus:standard and four-bus:synthetic"):
        read_readings("four-bus:syntetic")
