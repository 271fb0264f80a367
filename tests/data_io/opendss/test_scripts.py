"""Scripts as people have them: written on Windows, full of reports, or broken."""

import os
from pathlib import Path

import numpy as np
import opendssdirect
import pytest
from support.circuits import LV, MV, read_script, write_circuit

from fourwire.data_io.opendss.reader import read_opendss
from fourwire.errors import InputError
from fourwire.simulation.powerflow import powerflow

SOURCE, _, FEEDER = MV.strip().partition("\n")


@pytest.fixture(scope="module")
def clean_state(tmp_path_factory):
    return state(write_circuit(tmp_path_factory.mktemp("clean"), MV))


def state(path):
    return powerflow(read_opendss(path)).state


def refusal(path):
    with pytest.raises(InputError) as caught:
        read_opendss(path)
    return str(caught.value)


def listing(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "include",
    [
        r'Redirect "my parts\FEEDER.DSS"',
        r"redir (.\My Parts\feeder.dss) ! the feeder",
        r"Compile [C:\Users\someone\project\My Parts\Feeder.dss]",
        r"redirect My Parts/Feeder.dss",
        "cd 'MY PARTS'\nredirect feeder",
        'set datapath="my parts\\"\nredirect file=feeder.dss',
        'var @parts="My Parts"\nredirect @parts\\feeder.dss',
    ],
)
def test_windows_paths(tmp_path, clean_state, include):
    folder = tmp_path / "Año 2 (copy)"
    feeder = write_circuit(folder, FEEDER, "My Parts/Feeder.dss")
    master = write_circuit(folder, f"{SOURCE}\n{include}")
    network = read_opendss(master)
    assert powerflow(network).state == pytest.approx(clean_state)
    assert network.files == (master, feeder)


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_encodings_and_comments(tmp_path, clean_state, encoding, ending):
    text = f"{SOURCE} // 20°\n/* new load.no bus1=m1\nredirect no.dss\n*/\n{FEEDER} ! file=no\n\x1a"
    text = text.replace("~ c", "~c").replace("new load.one", "New object=Load.Café")
    (tmp_path / "master.dss").write_bytes(text.replace("\n", ending).encode(encoding))
    network = read_opendss(tmp_path / "master.dss")
    assert powerflow(network).state == pytest.approx(clean_state)
    assert network.find_elements("LOAD.CAFÉ")


def test_data_files_are_found_like_includes(tmp_path):
    folder = tmp_path / "a (1)"
    shape = write_circuit(folder, "\ufeff0.5\r\n2\r\n", "Shapes/Day One.csv")
    places = write_circuit(folder, "M1, 3, 4\nm2 5 6\n", "XY.csv")
    np.array([3, 4], "<f4").tofile(folder / "Q.sng")
    lines = r"""
        new loadshape.a npts=2 minterval=15 mult=(file="shapes\day one.CSV") qmult=[sngfile=q.sng]
        new loadshape.b npts=2 interval=1 useactual=yes csvfile=(SHAPES\Day One.csv)
        load.big.daily=a
        edit load.one yearly=b
        buscoords xy.CSV
        latlongcoords nowhere.csv
    """
    network = read_script(folder, MV + lines)
    big, one = (load.shape for load in network.loads)
    assert big.seconds.tolist() == [0, 900]
    assert big.p_watt == pytest.approx([450e3, 1800e3])
    assert big.q_var == pytest.approx([900e3, 1200e3])
    assert one.p_watt == pytest.approx([500, 2000])
    assert one.q_var == pytest.approx(one.p_watt * np.tan(np.arccos(0.9)))
    assert [(bus.x, bus.y) for bus in network.buses] == [(None, None), (3, 4), (5, 6)]
    assert {shape, places} < set(network.files)
    assert "no coordinates: cannot find the file 'nowhere.csv'" in network.notes[0]


def test_reports_leave_no_trace(tmp_path, monkeypatch, capfd, clean_state):
    folder, elsewhere = tmp_path / "circuit", tmp_path / "elsewhere"
    elsewhere.mkdir()
    monkeypatch.chdir(elsewhere)
    lines = f"""
        new energymeter.m line.head
        new monitor.m line.head
        new loadshape.s npts=2 mult=[1 2] action=dblsave
        new storage.s bus1=m1 kv=12.47 %idlingkw=0 debugtrace=yes
        set datapath="{folder}" editor=touch showexport=yes log=yes recorder=yes tracecontrol=yes
        set demandinterval=true diverbose=true casename=run markercode=24
        solve mode=daily number=2
        closedi
        Show Voltages LN Nodes
        sh currents
        Plot profile phases=all
        Export voltages "{folder / "voltages.csv"}"
        Save circuit dir="{folder / "saved"}"
        DOScmd touch "{folder / "ran"}"
        fileedit master.dss
        dump
        help
        solve mode=faultstudy
        solve mode=harmonics
        set frequency=180
        quit
    """
    master = write_circuit(folder, MV + lines)
    before = listing(tmp_path)
    assert state(master)[:9] == pytest.approx(clean_state[:9])
    assert listing(tmp_path) == before
    assert Path.cwd() == elsewhere
    assert capfd.readouterr() == ("", "")


def test_the_users_own_engine_stays_as_it_was(tmp_path):
    def settings():
        basic = opendssdirect.Basic
        opendssdirect.Text.Command("get defaultbasefrequency")
        return (
            opendssdirect.Text.Result(),
            opendssdirect.Circuit.AllElementNames(),
            opendssdirect.Settings.IterateDisabled(),
            [basic.DataPath(), basic.AllowChangeDir(), basic.AllowEditor(), basic.AdvancedTypes()],
            os.getcwd(),  # noqa: PTH109
        )

    opendssdirect.Text.Commands(["clear", "new circuit.own", "new load.own bus1=sourcebus"])
    opendssdirect.Basic.AdvancedTypes(True)
    try:
        before = settings()
        assert len(read_script(tmp_path, "clearall\n" + LV).loads) == 3
        refusal(write_circuit(tmp_path, "nonsense"))
        assert settings() == before
    finally:
        opendssdirect.Basic.AdvancedTypes(False)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("redirect Missing.dss", "cannot find the file 'Missing.dss'"),
        ("new loadshape.s mult=(file=gone.csv)", "cannot find the file 'gone.csv'"),
        ("redirect ../master.dss", "circular Redirect: master.dss -> part.dss -> master.dss"),
        ("new line.x bus1=a bus2=b linecode=unknown", "unknown"),
        ("new load.x bus1=a colour=red", "colour"),
        ("new load.x bus1=a kw=much", "much"),
        ("new gadget.x", "gadget"),
        ("frobnicate", "unknown command 'frobnicate'"),
        ("set lodemult=2", "unknown option 'lodemult'"),
    ],
)
def test_an_error_names_its_file_and_line(tmp_path, line, cause):
    part = write_circuit(tmp_path, f"! a part\n\n{line}\n", "parts/part.dss")
    message = refusal(write_circuit(tmp_path, MV + "redirect parts/part.dss"))
    assert message.startswith(f"{part}, line 3: ")
    assert cause in message


def test_the_published_spanish_feeder_names_its_missing_include(public_data):
    message = refusal(public_data / "spanish" / "RF1_as_published.dss")
    assert "RF1_as_published.dss, line 7: cannot find the file 'Loadshape.txt'" in message


def test_includes_have_limits(tmp_path, set_limit):
    for level in range(60):
        write_circuit(tmp_path, f"redirect {level + 1}.dss\n" * 2, f"{level}.dss")
    write_circuit(tmp_path, "", "60.dss")
    assert "nested past the limit of 40" in refusal(tmp_path / "0.dss")
    set_limit("MAX_INCLUDES", 100)
    assert "number of includes is past the limit of 100" in refusal(tmp_path / "30.dss")


def test_a_crash_of_the_engine_is_an_error_with_a_line(tmp_path, crashing, clean_state):
    with crashing("script", "Script._solve"):
        message = refusal(write_circuit(tmp_path, f"{SOURCE}\nsolve\n{FEEDER}"))
    assert "master.dss, line 2: the OpenDSS engine crashed" in message
    assert state(write_circuit(tmp_path, MV)) == pytest.approx(clean_state)


def test_files_that_hold_no_circuit(tmp_path):
    assert "there is no file" in refusal(tmp_path / "absent.dss")
    assert "leaves no circuit" in refusal(write_circuit(tmp_path, "! nothing"))
    assert "not a text file" in refusal(write_circuit(tmp_path, "PK\0\0\3"))


@pytest.mark.parametrize(
    "start",
    [
        f"{SOURCE}\nset defaultbasefreq=50",
        f"{SOURCE}\nset basefrequency=50",
        f"{SOURCE}\nset frequency=50",
        f"{SOURCE} frequency=50",
        f"set defaultbasefrequency=60\nclear\n{SOURCE}\nset defaultbasefrequency=50",
    ],
)
def test_a_late_frequency_is_read_as_meant(tmp_path, clean_state, start):
    meant = state(write_circuit(tmp_path, "set defaultbasefrequency=50" + MV))
    network = read_script(tmp_path, f"{start}\n{FEEDER}\nsolve")
    assert powerflow(network).state == pytest.approx(meant, rel=1e-9)
    assert meant != pytest.approx(clean_state, rel=1e-9)
    assert "read at 50 Hz" in network.notes[0]


def test_an_element_defined_twice_keeps_its_later_values(tmp_path):
    network = read_script(tmp_path, MV + "new load.one bus1=m1.3 phases=1 kw=7")
    (leg,) = network.loads[1].legs
    assert (leg.phase, leg.power.real) == ("c", pytest.approx(7e3))
    assert "load.one is defined again" in network.notes[0]
