"""`python -m benchmarks [SECTION ...] [--quick]`; docs/measurements.md has the method."""

import argparse
import os
import platform
import tempfile
import time
from importlib import import_module
from pathlib import Path

# Each section is a function of that name, in this module of the package.
SECTIONS = {
    "routes": "routes",
    "pace": "pace",
    "uncertainty": "pace",
    "jobs": "scale",
    "size": "scale",
    "feeder": "scale",
    "memory": "scale",
    "placement": "placement",
    "distance": "distance",
    "diagnosis": "diagnosis_pace",
    "year": "scale",
}
DEFAULT = [name for name in SECTIONS if name != "year"]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default: {' '.join(DEFAULT)}; also: year")
    parser.add_argument("--quick", action="store_true", help="small runs that only show it works")
    given = parser.parse_args()
    if unknown := set(given.sections) - set(SECTIONS):
        parser.error(f"unknown section {', '.join(sorted(unknown))}")
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"  # before NumPy loads

    print(platform.machine(), platform.system(), f"with {os.cpu_count()} cores")
    status = 0
    with tempfile.TemporaryDirectory() as scratch:
        for name in given.sections or DEFAULT:
            section = getattr(import_module(f"benchmarks.{SECTIONS[name]}"), name)
            print(f"\n{name}: {section.__doc__}", flush=True)
            began = time.perf_counter()
            try:
                section(Path(scratch), given.quick)
            except RuntimeError as error:  # a command failed; the other sections still count
                print(f"  FAILED: {error}")
                status = 1
            print(f"  ({time.perf_counter() - began:.0f} s)", flush=True)
    return status


if __name__ == "__main__":
    raise SystemExit(main())
