import csv
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from fourwire.data_io.networks import read_network
from fourwire.data_io.output import matrix_files, writing
from fourwire.data_io.output.writing import OutputFolder, write_table
from fourwire.data_io.readings import read_readings
from fourwire.errors import InputError, OutputError

NAMES = st.text("=+-@'\",;\t\n #07.aé€", min_size=1, max_size=6).map(lambda text: text + "x")
ROWS = st.fixed_dictionaries(
    {
        "time": st.integers(0, 10**15).map(lambda k: pd.Timestamp(1_767_225_600 * 10**9 + k)),
        "meter": NAMES,
        "bus": NAMES,
        "value": st.floats(allow_infinity=False),
        "sigma": st.floats(min_value=0, exclude_min=True, allow_infinity=False),
        "pseudo": st.booleans(),
    }
)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(rows=st.lists(ROWS, min_size=1, max_size=6), suffix=st.sampled_from([".csv", ".parquet"]))
def test_writing_then_reading_is_the_identity(tmp_path_factory, rows, suffix):
    readings = read_readings(pd.DataFrame(rows).assign(kind="v", phase="a", unit="V"))
    path = write_table(readings.table, tmp_path_factory.getbasetemp() / f"identity{suffix}")
    assert_frame_equal(read_readings(path).table, readings.table, check_exact=True)


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers(tmp_path):
    names = ["=cmd|' /C calc'!A0", "+1", "-2+3", "@SUM(A1)", "a;=1", "plain"]
    frame = pd.DataFrame({"bus": names, "=x": -0.1, "flagged": [True, False] * 3, "time": None})
    with write_table(frame, tmp_path / "out.csv").open(newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header == ["bus", "'=x", "flagged", "time"]
    assert [row[0] for row in rows] == [f"'{name}" for name in names[:4]] + names[4:]
    assert rows[0][1:] == ["-0.1", "true", ""]
    assert '"a;=1"' in (tmp_path / "out.csv").read_text()


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(frame):
        raise OSError(28, "No space left on device")

    path = write_table(pd.DataFrame({"x": [1]}), tmp_path / "out.csv")
    monkeypatch.setattr(writing, "csv_rows", full_disk)
    with pytest.raises(OutputError, match="No space left"):
        write_table(pd.DataFrame({"x": [2]}), path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "x\n1\n")


def test_output_never_replaces_an_input_nor_joins_a_network(four_bus, tmp_path):
    folder = shutil.copytree(four_bus, tmp_path / "grid")
    (tmp_path / "link").symlink_to(folder)
    (tmp_path / "residuals.csv").symlink_to(folder / "readings_standard.csv")
    inputs = [read_network(folder), read_readings(tmp_path / "residuals.csv"), None, print]
    for out, name in [
        (folder, "loads"),
        (tmp_path / "link", "loads"),
        (folder / "new" / "..", "loads"),
        (folder, "loads.parquet"),
        (folder, "transformers"),
        (folder, "readings_standard"),
        (tmp_path, "residuals"),
    ]:
        with pytest.raises(InputError, match="`out`"):
            OutputFolder(out, inputs=inputs, names=["voltages", name])
        with pytest.raises(InputError, match="`out`"):
            OutputFolder(out, inputs=inputs).write(name, pd.DataFrame({"x": [1]}))
    assert sorted(x.name for x in folder.iterdir()) == sorted(x.name for x in four_bus.iterdir())
    assert OutputFolder(folder, inputs=inputs).write("voltages", pd.DataFrame({"x": [1]})).exists()
    with pytest.raises(InputError, match="is a file"):
        OutputFolder(folder / "loads.csv" / "out", inputs=[])


def test_json_takes_numpy_and_has_no_nan(tmp_path):
    data = {"a": np.array([1.5, np.nan]), 2: np.int64(3), "at": pd.Timestamp("2026-01-01")}
    path = OutputFolder(tmp_path, inputs=[]).write_json("results", data)
    assert json.loads(path.read_text()) == {"a": [1.5, None], "2": 3, "at": "2026-01-01T00:00:00"}


def test_large_matrices_are_written_as_triplets(tmp_path, monkeypatch):
    monkeypatch.setattr(matrix_files, "DENSE_ORDER", 1)
    matrix_files.write_npz({"H": sp.csr_array([[0, 2.0], [0, 0]])}, tmp_path / "m.npz")
    npz = np.load(tmp_path / "m.npz")
    matrix = sp.coo_array((npz["H_data"], (npz["H_row"], npz["H_col"])), tuple(npz["H_shape"]))
    assert matrix.toarray().tolist() == [[0, 2], [0, 0]]
