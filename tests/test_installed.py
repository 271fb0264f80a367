"""Installed into a new environment, away from the checkout. These download the dependencies."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_package_runs_the_readme_estimate_and_the_study(origin, tmp_path):
    def run(*command):
        subprocess.run([str(word) for word in command], cwd=tmp_path, check=True)

    scripts = tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin")
    run(sys.executable, "-m", "venv", "env")
    package = f"git+{ROOT.as_uri()}"
    if origin == "wheel":
        run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
        (package,) = (tmp_path / "dist").glob("*.whl")
    run(scripts / "pip", "install", "-q", package)

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    estimate = re.search(r"bin/fourwire (estimate .*)", readme)[1]
    run(scripts / "fourwire", *shlex.split(estimate))
    run(scripts / "fourwire", "study", "four-bus", "--snapshots", "20", "--out", "study")
    assert (tmp_path / "out" / "voltages.csv").read_text().count("\n") == 17
    assert json.loads((tmp_path / "study" / "results.json").read_text())
    assert "<html" in (tmp_path / "study" / "report.html").read_text(encoding="utf-8")
