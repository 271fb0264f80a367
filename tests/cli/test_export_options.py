"""Every command and function that takes readings takes an export, and passes on its notes."""

import inspect

import pandas as pd
import pytest
from support.exports import METERS, export, street
from support.marks import slow

import fourwire as fw
from fourwire.cli import main

NOTE = "times are aligned to steps of 15min"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fw.write_network(street(), "net")
    METERS.to_csv("meters.csv", index=False)
    row = "{m},{t.replace(second=int(m[1]))},{imp/4},{exp/4},{q/4},{v}"
    (tmp_path / "export.csv").write_text(export("Meter ID,Read Time,A+ kWh,A- kWh,kvarh,U", row))
    (tmp_path / "feeders.csv").write_text("feeder,network,readings\none,net,export.csv\n")


@pytest.mark.parametrize(
    "command",
    [
        "estimate net export.csv --solver newton",
        "batch feeders.csv --solver newton",
        "track net export.csv --history export.csv",
        "screen net export.csv",
        "pseudo net export.csv",
        "sensitivity net export.csv --solver newton --time 2026-03-14T12:15",
        slow("crosscheck net export.csv"),
        slow("diagnose net export.csv"),
    ],
    ids=lambda command: command.split()[0],
)
def test_a_command(folder, capsys, command):
    status = main([*command.split(), "--meters", "meters.csv", "--align", "15min"])
    said = capsys.readouterr()
    assert status == 0, said.err
    assert NOTE in said.out


def test_what_a_command_writes_reads_back_unchanged(folder):
    main(
        ["screen", "net", "export.csv", "--meters", "meters.csv", "--align", "15min", "--out", "a"]
    )
    first = fw.read_readings("export.csv", network=street(), meters=METERS, align="15min")
    again = fw.read_readings("a/readings.csv", network=street())
    pd.testing.assert_frame_equal(
        again.table.reset_index(drop=True), first.table.reset_index(drop=True)
    )


def test_every_function_hands_the_options_to_the_reader(folder):
    functions = [x for name in fw.__all__ if inspect.isfunction(x := getattr(fw, name))]
    takers = [x for x in functions if list(inspect.signature(x).parameters)[1:2] == ["readings"]]
    assert len(takers) > 9
    further = {"match_phases": {"reference": ["M1"]}, "estimate_to_folder": {"out": "a"}}
    for function in takers:
        with pytest.raises(fw.InputError, match="meter 'M3' is not in meters"):
            function("net", "export.csv", meters=METERS[:2], **further.get(function.__name__, {}))
