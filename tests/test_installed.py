"""Installed into a new environment, away from the checkout. These download the dependencies.

FOURWIRE_PYTHONS lists the interpreters to try, like PATH; by default, the one that runs the tests.
"""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PYTHONS = os.environ.get("FOURWIRE_PYTHONS", sys.executable).split(os.pathsep)
RUN_PAGE = (
    "import pathlib as p, runpy, sys; runpy.run_path(sys.argv[1])['run_page'](p.Path(sys.argv[2]))"
)


def run(folder, *command):
    folder.mkdir(exist_ok=True)
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run([str(word) for word in command], cwd=folder, env=clean, check=True)


def install(folder, python, package):
    """The scripts' folder of a new environment that has the package, with no extras."""
    scripts = folder / "env" / ("Scripts" if os.name == "nt" else "bin")
    run(folder, python, "-m", "venv", "env")
    run(folder, scripts / "pip", "install", "-q", "--no-compile", package)
    return scripts


@pytest.mark.parametrize("python", PYTHONS)
def test_the_tutorials_run_from_the_wheel(python, tmp_path):
    run(tmp_path, sys.executable, "-m", "build", "--outdir", "dist", ROOT)
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    scripts = install(tmp_path, python, wheel)

    tutorials = sorted(ROOT.glob("docs/tutorials/*.md"))
    assert tutorials
    runner = ROOT / "tests" / "support" / "manual.py"
    for page in tutorials:
        run(tmp_path / page.stem, scripts / "python", "-c", RUN_PAGE, runner, page)


def test_a_package_from_git_runs_the_readme_estimate_and_the_study(tmp_path):
    fourwire = install(tmp_path, sys.executable, f"git+{ROOT.as_uri()}") / "fourwire"

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    run(tmp_path, fourwire, *shlex.split(re.search(r"bin/fourwire (estimate .*)", readme)[1]))
    run(tmp_path, fourwire, "study", "four-bus", "--snapshots", "20", "--out", "study")
    assert (tmp_path / "out" / "voltages.csv").read_text().count("\n") == 17
    assert json.loads((tmp_path / "study" / "results.json").read_text())
    assert "<html" in (tmp_path / "study" / "report.html").read_text(encoding="utf-8")
