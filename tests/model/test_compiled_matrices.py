"""The statement compiles to the rows that release 0.1.0 compiled, which were recorded with it."""

import json
from pathlib import Path

import pytest
from support.circuits import CIRCUITS, read_script
from support.fingerprints import OPTIONS, fingerprint

import fourwire as fw

RECORDED = json.loads((Path(__file__).parent / "first_release.json").read_text())


@pytest.mark.parametrize("case", RECORDED)
def test_the_rows_are_those_recorded(case, tmp_path):
    circuit, options = case.split(":")
    network = read_script(tmp_path, CIRCUITS[circuit])
    model = fw.build_model(network, fw.simulate(network, seed=1).readings, **OPTIONS[options])
    expected = {name: pytest.approx(x, rel=1e-8) for name, x in RECORDED[case].items()}
    assert fingerprint(model) == expected
