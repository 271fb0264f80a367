"""Oversized and damaged files give our own error."""

import random
import warnings
import zipfile

import pandas as pd
import pytest
from support.marks import slow

from fourwire.data_io import limits
from fourwire.data_io.networks import read_network
from fourwire.data_io.profiles import read_profiles
from fourwire.data_io.readings import read_plan, read_readings
from fourwire.data_io.series import Series
from fourwire.data_io.states import read_state
from fourwire.errors import FourwireWarning, InputError

PIECES = [
    *(bytes([byte]) for byte in b",;\t\n\r\"'. -0:/#\0\xff"),
    *(
        b"",
        b"inf",
        b"nan",
        b"1e308",
        b"1e-320",
        b"9" * 30,
        b"0",
        b"-1",
        b"n",
        b"g",
        b"abc",
        b"1-10",
    ),
    *("²".encode(), "٣".encode(), b"2026-13-01", b"99:99", b"+25:00", b"time", b"date", b"v_a"),
]
SAMPLES = {
    read_readings: [
        "time,kind,bus,element,phase,value,sigma,unit,x\n"
        "2026-10-25 02:00,v,2,,a,230.1,0.35,V,1\n25/10/2026 04:00,p,2,SM2,b,1.5,0.06,kW,2\n",
        "date;time;bus;V L1;P L1 (kW);v_sigma;accuracy\n14.03.2026;10:00;2;230,1;1,5;0,35;3\n",
    ],
    read_plan: ["kind,bus,phase,class,full_scale,unit,cost\nv,2,a,0.1,350,V,1\n"],
    read_state: ["time,bus,phase,v_volt,angle_deg\n0,1,a,230,0\n0,1,n,0,\n"],
    read_profiles: [
        "time,A,B (W)\n00:00,1,2\n00:15,3,4\n",
        "time,load,phase,p_kw\n2026-01-01T00:00Z,A,a,1\n2026-01-01T00:00+01:00,A,b,2\n",
    ],
}
EFFORTS = [30, slow(600)]


def mutated(data, rng):
    for _ in range(rng.choice([1, 1, 1, 3])):
        if rng.random() < 0.5:  # a whole cell
            cells = data.split(b",")
            cells[rng.randrange(len(cells))] = rng.choice([*PIECES, *cells])
            data = b",".join(cells)
        else:
            at = rng.randint(0, len(data))
            data = data[:at] + rng.choice(PIECES) + data[at + rng.choice([0, 1, 1, 5, 40, 999]) :]
    return data


def is_read(read, source, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", FourwireWarning)
        try:
            read(source, **options)
        except InputError:
            return False
    return True


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("read", SAMPLES)
def test_a_mutated_table_gives_a_result_or_our_error(four_bus, tmp_path, read, effort):
    rng, path, outcomes = random.Random(1), tmp_path / "table.csv", set()
    options = {"network": read_network(four_bus)} if read in (read_readings, read_plan) else {}
    for sample in SAMPLES[read]:
        path.write_text(sample)
        assert is_read(read, path, **options)
    for _ in range(effort):
        path.write_bytes(mutated(rng.choice(SAMPLES[read]).encode(), rng))
        outcomes.add(is_read(read, path, timezone=rng.choice([None, "Europe/Madrid"]), **options))
    assert False in outcomes


@pytest.mark.parametrize("effort", EFFORTS)
def test_a_mutated_network_gives_a_result_or_our_error(four_bus, tmp_path, effort):
    rng, outcomes = random.Random(2), set()
    tables = {
        f"{x}.csv": (four_bus / f"{x}.csv").read_bytes() for x in ("source", "lines", "loads")
    }
    for chosen in [None, *rng.choices(list(tables), k=effort)]:
        for name, data in tables.items():
            (tmp_path / name).write_bytes(mutated(data, rng) if name == chosen else data)
        outcomes.add(is_read(read_network, tmp_path))
    assert outcomes == {True, False}


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("writer", ["to_excel", "to_parquet"])
def test_a_damaged_binary_file_gives_a_result_or_our_error(four_bus, tmp_path, writer, effort):
    rng, path = random.Random(3), tmp_path / "table.xlsx"
    getattr(pd.read_csv(four_bus / "readings_standard.csv").head(3), writer)(path)
    data, refused = path.read_bytes(), 0
    for _ in range(effort // 2):
        at = rng.randrange(len(data))
        path.write_bytes(data[:at] + rng.randbytes(2) + data[at + 2 :])
        refused += not is_read(read_readings, path)
    assert refused


@pytest.mark.parametrize(
    ("limit", "value"), [("MAX_FILE_BYTES", 100), ("MAX_ROWS", 10), ("MAX_COLUMNS", 5)]
)
def test_a_table_past_a_limit_is_refused(four_bus, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=f"past the limit of {value}"):
        read_readings(four_bus / "readings_standard.csv")


def test_a_workbook_that_unpacks_too_far_is_refused_unopened(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(20 * 2**20))
    with pytest.raises(InputError, match="times its size unpacked is past the limit"):
        read_readings(tmp_path / "book.xlsx")


def test_countless_faults_are_counted_not_listed():
    rows = pd.DataFrame({"kind": ["v"] * 5000}).assign(bus=1, phase=1, value=1, sigma=0, unit="V")
    with pytest.raises(InputError) as caught:
        read_readings(rows)
    assert len(caught.value.faults) == limits.MAX_FAULTS_OF_A_KIND + 1
    assert sum(fault.count for fault in caught.value.faults) == 5000


def test_a_fault_in_every_snapshot_hides_no_other(four_bus):
    rows = pd.DataFrame({"time": range(3000), "bus": ["x"] * 2999 + ["y"]})
    rows = rows.assign(kind="v", phase="a", value=230, sigma=1, unit="V")
    with pytest.raises(InputError, match=r"(?s)row 2: unknown bus 'x'.*row 3001: unknown bus 'y'"):
        read_readings(rows, network=read_network(four_bus))


def test_what_is_no_table(tmp_path):
    for source, cause in ((tmp_path, "is a folder"), (tmp_path / "x", "not exist"), (3, "a path")):
        with pytest.raises(InputError, match=cause):
            read_readings(source)


def test_the_count_of_further_faults_is_true(tmp_path):
    rows = pd.DataFrame({"value": [f"x{k}" for k in range(30_000)]})
    rows = rows.assign(kind="v", bus=1, phase=1, sigma=1, unit="V")
    rows.to_csv(path := tmp_path / "readings.csv", index=False)
    for read in (read_readings, lambda file: Series(file, block_bytes=2**16)):
        with pytest.raises(InputError, match=r"and 29,950 more faults$"):
            read(path)


@pytest.mark.parametrize("delimiter", ",;")
def test_too_many_title_rows_are_named(tmp_path, delimiter):
    text = "a title\n" * 120 + "kind,bus,phase,value,sigma,unit\nv,1,a,230,1,V\n"
    (path := tmp_path / "readings.csv").write_text(text.replace(",", delimiter))
    with pytest.raises(InputError, match="120 rows above the header is past the limit of 99"):
        read_readings(path)


@pytest.mark.parametrize("before", [0, 200, 200_000])
def test_a_line_past_the_limit_is_refused_wherever_it_lies(tmp_path, before):
    row = "v,1,a,230,1,V,"
    lines = ["kind,bus,phase,value,sigma,unit,remark", *[row] * before, row + "x" * 5_000_000, row]
    (path := tmp_path / "readings.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match="bytes in one line is past the limit"):
        read_readings(path)
