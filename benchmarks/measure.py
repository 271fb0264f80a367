"""Timing: a function in this process, or the `fourwire` command in a process of its own."""

import contextlib
import io
import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from fourwire.cli import main

# A child's peak memory starts at its parent's, so a small process stands between.
LAUNCHER = """
import json, resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
megabytes = used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
print(json.dumps([used.ru_utime + used.ru_stime, time.perf_counter() - began, megabytes]))
sys.exit(status)
"""

FEW_SHARE = 10  # the short run has a tenth of the snapshots


class Usage(NamedTuple):
    cpu_s: float
    wall_s: float
    peak_mb: float


def cpu_seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The least CPU time of some runs, with that of any child process."""
    import resource

    def used() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    least = float("inf")
    for _ in range(repeats):
        began = used()
        work()
        least = min(least, used() - began)
    return least


def one_more_ms(work: Callable[[int], object], few: int, many: int, repeats: int) -> float:
    """The cost of one more snapshot. `work(count)` does everything for so many."""
    work(few)  # imports, and the file cache
    short, long = (cpu_seconds(lambda n=count: work(n), repeats) for count in (few, many))
    return 1e3 * (long - short) / (many - few)


def command(*arguments: object) -> None:
    """In this process. Every snapshot must be estimated."""
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        status = main([str(argument) for argument in arguments])
    if status:
        raise RuntimeError(f"fourwire ended with status {status}:\n{said.getvalue()}")


def command_usage(*arguments: object) -> Usage:
    """In a new process, from its start to its end."""
    line = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "fourwire", *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"fourwire ended with status {done.returncode}:\n{done.stderr}")
    return Usage(*json.loads(done.stdout))


def verdict(ratio: float, *, at_most: float | None = None, at_least: float | None = None) -> str:
    if at_most is not None:
        return f"at most {at_most:g}: {'met' if ratio <= at_most else 'MISSED'}"
    if at_least is not None:
        return f"at least {at_least:g}: {'met' if ratio >= at_least else 'MISSED'}"
    return ""
