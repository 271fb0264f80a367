"""Working under a limit on the address space, such as `ulimit -v` or a batch system sets.

Libraries reserve far more addresses than they use. Where OpenBLAS cannot have its buffer, it tries
again for ever, so the room is checked first.
"""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
MIB = 2**20
BLAS_BYTES = 300 * MIB
BUFFER_BYTES = 136 * MIB
IPOPT_BYTES = BUFFER_BYTES + 32 * MIB
_M_ARENA_MAX = -8  # glibc's malloc.h


def address_limit() -> int | None:
    """In bytes. Only Linux enforces one."""
    if sys.platform != "linux":
        return None
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((x for x in limits if x != resource.RLIM_INFINITY), default=None)


def reserve_less() -> None:
    """Call it before NumPy loads. It holds for the whole process, so only the command does."""
    for name in THREAD_VARIABLES:  # each thread of each BLAS has a buffer of up to 128 MiB
        os.environ.setdefault(name, "1")
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own reserves 1 GiB
    os.environ.setdefault("MALLOC_ARENA_MAX", "1")  # for workers; else 64 MiB for each thread
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)


@cache
def prepare_blas() -> None:
    """Have NumPy's and SciPy's BLAS take their buffers while there is room."""
    if address_limit() is not None:
        _require_room(BLAS_BYTES, "loading NumPy and SciPy")
        import numpy as np
        from scipy.linalg.blas import dgemm

        square = np.ones((300, 300))  # small ones are multiplied without a buffer
        dgemm(1.0, square @ square, square)


@cache
def prepare_ipopt() -> None:
    """The same for the BLAS beside the bundled IPOPT."""
    if address_limit() is not None:
        import casadi

        _require_room(IPOPT_BYTES, "loading IPOPT")
        with _one_blas_thread():
            casadi.has_nlpsol("ipopt")
        _require_room(BUFFER_BYTES, "starting IPOPT")
        x = casadi.SX.sym("x", 2)
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        casadi.nlpsol("first", "ipopt", {"x": x, "f": (x[0] * x[1] - 1) ** 2}, quiet)(x0=[1, 2])


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """For a BLAS that loads meanwhile: further threads would each want a buffer, unchecked."""
    name = "OPENBLAS_NUM_THREADS"
    before, os.environ[name] = os.environ.get(name), "1"
    try:
        yield
    finally:
        del os.environ[name]
        if before is not None:
            os.environ[name] = before


def _require_room(size: int, purpose: str) -> None:
    """Raise `MemoryError` unless `size` more bytes can be reserved."""
    import mmap

    try:
        mmap.mmap(-1, size, access=mmap.ACCESS_COPY).close()
    except OSError:
        raise MemoryError(f"{purpose} needs {size // MIB} MiB more; {limit_advice()}") from None


def limit_advice() -> str:
    limit = (address_limit() or 0) // MIB
    return f"this process is limited to {limit:,} MiB: raise the limit (ulimit -v, or -d)"
