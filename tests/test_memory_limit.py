import os
import re
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
COMMAND = ["-m", "fourwire", "estimate", "four-bus", "four-bus:synthetic"]


def run(kib, arguments, folder):
    """As `ulimit -v` would, with the libraries' own numbers of threads."""
    import resource

    return subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env={name: x for name, x in os.environ.items() if not name.endswith("_THREADS")},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (kib * 1024,) * 2),
        capture_output=True,
        text=True,
        timeout=120,
    )


def test_the_readmes_estimate_needs_less_than_900_mb_of_addresses(tmp_path):
    done = run(900_000, COMMAND, tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "fourwire-out" / "voltages.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("kib", [1_100_000, 2_000_000])
def test_python_gives_an_estimate_or_an_error_and_never_waits(kib, tmp_path):
    program = "import fourwire as fw; fw.estimate('four-bus', 'four-bus:synthetic')"
    done = run(kib, ["-c", program], tmp_path)
    assert done.returncode == 0 or re.search("Memory|map segment|OpenBLAS", done.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("kib", [200_000, 450_000])
def test_too_low_a_limit_is_named(kib, tmp_path):
    done = run(kib, COMMAND, tmp_path)
    assert done.returncode == 1 and "ulimit" in done.stderr and "Traceback" not in done.stderr
