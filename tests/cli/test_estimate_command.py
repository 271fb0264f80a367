"""What `fourwire estimate` says of readings that it cannot use."""

from support import benchmark

from fourwire.cli import main


def test_a_stream_given_to_estimate_points_to_track(tmp_path, capsys):
    readings = benchmark.readings()
    readings.assign(time=readings["bus"]).to_csv(path := tmp_path / "stream.csv", index=False)
    command = ["estimate", "four-bus", str(path), "--solver", "newton", "--out", str(tmp_path)]
    assert main(command) == 1
    assert "fourwire track" in capsys.readouterr().out


def test_all_faults_of_the_readings_come_at_once(tmp_path, capsys):
    readings = benchmark.readings()
    faults = {"bus": "9", "element": "ghost", "phase": "x", "unit": "hp", "sigma": 0.0}
    for row, (column, value) in enumerate(faults.items()):
        readings.loc[row, column] = value
    readings.loc[5, "sigma"] = -1
    readings.to_csv(tmp_path / "bad.csv", index=False)
    arguments = ["estimate", "four-bus", str(tmp_path / "bad.csv"), "--out", str(tmp_path / "out")]
    assert main(arguments) == 2
    lines = capsys.readouterr().err.splitlines()
    for row, word in enumerate(["'9'", "ghost", "'x'", "hp", "sigma", "sigma"], 2):
        assert any(f"bad.csv, row {row}:" in line and word in line for line in lines)
    assert not list((tmp_path / "out").glob("*.csv"))
