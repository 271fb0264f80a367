"""One ordered map for this process, for local processes and for a Dask cluster."""

import os
import pickle
import signal
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from fourwire.errors import InputError, WorkerError
from fourwire.memory_limit import THREAD_VARIABLES

Item = TypeVar("Item")
Answer = TypeVar("Answer")

MAX_JOBS = 1024
CLUSTER_WAIT_S = 20
CHECK_S = 1.0  # between looks at a parent or a cluster that may have died


def ordered_map(
    function: Callable[[Any, Item], Answer],
    items: Iterable[Item],
    *,
    setup: Callable[[], Any] | None = None,
    jobs: int = 1,
    scheduler: Any = None,
) -> Generator[Answer, None, None]:
    """Yield `function(context, item)` for each item, in order, with one BLAS thread.

    `context` is what `setup()` gave in that worker, once, or None. Only about two items a worker
    are taken ahead of the results. `scheduler` is a Dask address or client, and overrides `jobs`.
    Errors and warnings reach the caller. For results that do not depend on `jobs`, cut the items
    without regard to it, and carry nothing from one item to the next in the context.
    """
    check_jobs(jobs)
    if scheduler is None and jobs == 1:
        return _map_here(_Worker(function, setup), items)
    return _map_elsewhere(_Task.of(function, setup), items, jobs, scheduler)


@contextmanager
def worker_pool(
    function: Callable[[Any, Item], Answer],
    *,
    setup: Callable[[], Any] | None = None,
    jobs: int = 1,
    scheduler: Any = None,
) -> Iterator[Callable[[Iterable[Item]], Iterator[Answer]]]:
    """An `ordered_map` to call many times, on workers that are started once."""
    check_jobs(jobs)
    if scheduler is None and jobs == 1:
        yield partial(_map_here, _Worker(function, setup))
        return
    with _start_pool(_Task.of(function, setup), jobs, scheduler) as pool:
        yield partial(_map_on, pool)


def collected(
    answers: Iterable[Answer], progress: Callable[[int, int], object] | None, size: int, total: int
) -> list[Answer]:
    """All of them, reporting progress. Each but the last stands for `size` of the `total`."""
    done = []
    for answer in answers:
        done.append(answer)
        if progress is not None:
            progress(min(len(done) * size, total), total)
    return done


def check_jobs(jobs: int) -> None:
    if not hasattr(jobs, "__index__") or not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"`jobs` must be a whole number from 1 to {MAX_JOBS}, not {jobs}")


class _Worker:
    def __init__(self, function: Callable[[Any, Any], Any], setup: Callable[[], Any] | None):
        self._function, self._setup = function, setup
        self._context: Any = None
        self._threads: Any = None

    def run(self, item: Any) -> Any:
        if self._threads is None:
            with ThreadpoolController().limit(limits=1):
                self._context = self._setup() if self._setup else None
            self._threads = ThreadpoolController()  # anew: the set-up loads libraries
        with self._threads.limit(limits=1):
            return self._function(self._context, item)


def _map_here(worker: _Worker, items: Iterable[Any]) -> Generator[Any, None, None]:
    for item in items:
        with _insistent_interrupt():
            outcome = worker.run(item)
        yield outcome


@contextmanager
def _insistent_interrupt() -> Iterator[None]:
    """IPOPT swallows Ctrl-C and reports a failed solve, which must never pass for a result."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    heard = []

    def interrupt(*_: object) -> None:
        heard.append(True)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if heard:
            raise KeyboardInterrupt


@dataclass(frozen=True)
class _Task:
    """A function and its set-up, pickled by value so that lambdas and notebooks' code travel."""

    token: str
    payload: bytes

    @classmethod
    def of(cls, function: Callable[..., Any], setup: Callable[[], Any] | None) -> "_Task":
        import cloudpickle

        try:
            return cls(uuid.uuid4().hex, cloudpickle.dumps((function, setup)))
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise InputError(f"the work cannot be sent to other processes: {error}") from error


@dataclass(frozen=True)
class _Pool:
    submit: Callable[[Any], Any]  # an item, for a future
    size: Callable[[], int]
    losses: tuple[type[BaseException], ...]  # how it reports a dead worker
    wait: Callable[[Any], None] = lambda future: None  # where asking for a result is not enough


def _map_elsewhere(
    task: _Task, items: Iterable[Any], jobs: int, scheduler: Any
) -> Generator[Any, None, None]:
    with _start_pool(task, jobs, scheduler) as pool:
        yield from _map_on(pool, items)


def _start_pool(task: _Task, jobs: int, scheduler: Any) -> AbstractContextManager[_Pool]:
    return _local_pool(task, jobs) if scheduler is None else _dask_pool(task, scheduler)


def _map_on(pool: _Pool, items: Iterable[Any]) -> Iterator[Any]:
    pending: deque[Any] = deque()
    try:
        for item in items:
            pending.append(pool.submit(item))
            while len(pending) > 2 * pool.size():
                yield _received(pool, pending.popleft())
        while pending:
            yield _received(pool, pending.popleft())
    except pool.losses as error:
        raise WorkerError(
            f"a worker was killed or lost, perhaps for lack of memory ({type(error).__name__})"
        ) from error


def _received(pool: _Pool, future: Any) -> Any:
    pool.wait(future)
    outcome, cautions = future.result()
    for category, text in cautions:
        warnings.warn(text, category, stacklevel=3)
    return outcome


# In a worker process. The lock keeps a Dask worker's threads apart: IPOPT is not thread-safe.
_lock = threading.RLock()
_local_task: list[_Task] = []
_workers: dict[str, _Worker] = {}


def _run(task: _Task | None, item: Any) -> tuple[Any, list[tuple[type[Warning], str]]]:
    task = task or _local_task[0]
    with _lock, warnings.catch_warnings(record=True) as caught:
        if task.token not in _workers:
            _workers.clear()
            _workers[task.token] = _Worker(*pickle.loads(task.payload))
        outcome = _workers[task.token].run(item)
    return outcome, list(dict.fromkeys((w.category, str(w.message)) for w in caught))


def _start_local_worker(task: _Task, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's business
    _local_task.append(task)
    threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()


def _exit_after(parent: int) -> None:
    """A killed parent cannot end its workers."""
    import psutil

    while psutil.pid_exists(parent) and (os.name == "nt" or os.getppid() == parent):
        time.sleep(CHECK_S)
    os._exit(1)


@contextmanager
def _local_pool(task: _Task, jobs: int) -> Iterator[_Pool]:
    """Fresh interpreters that do not import the user's script, so it needs no main guard."""
    import loky

    executor = loky.ProcessPoolExecutor(
        jobs,
        initializer=_start_local_worker,
        initargs=(task, os.getpid()),
        env=dict.fromkeys(THREAD_VARIABLES, "1"),
    )

    def submit(item: Any) -> Any:
        with _interrupt_held():  # a worker inherits this, and is deaf to Ctrl-C from its birth
            return executor.submit(_run, None, item)

    try:
        yield _Pool(submit, lambda: jobs, (BrokenExecutor,))
    except BaseException:
        executor.shutdown(kill_workers=True)
        raise
    executor.shutdown()


@contextmanager
def _interrupt_held() -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _dask_pool(task: _Task, scheduler: Any) -> Iterator[_Pool]:
    try:
        import distributed
        from distributed.client import ClosedClientError, FutureCancelledError
        from distributed.comm import CommClosedError
    except ImportError:
        raise InputError("`scheduler` needs Dask: pip install 'dask[distributed]'") from None

    client = scheduler
    try:
        try:
            if not isinstance(scheduler, distributed.Client):
                client = distributed.Client(scheduler, timeout=CLUSTER_WAIT_S, set_as_default=False)
            client.wait_for_workers(1, timeout=CLUSTER_WAIT_S)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"no Dask cluster with a worker at '{scheduler}': {error}") from None
        # A task, not scattered data: the scheduler can make it again for a restarted worker.
        sent = client.submit(_Task, task.token, task.payload, pure=False)
        yield _Pool(
            # Pickled by us, or Dask would look for tasks inside an item's tuples and lists.
            lambda item: client.submit(_run_pickled, sent, _pickled(item), pure=False),
            lambda: max(_cluster_size(client), 1),
            (distributed.KilledWorker, FutureCancelledError, CommClosedError, ClosedClientError),
            lambda future: _wait_for_task(client, future),
        )
    finally:
        if client is not scheduler:
            client.close()


def _cluster_size(client: Any) -> int:
    """Asked anew for each item, since workers may join."""
    try:
        return len(client.nthreads())
    except (OSError, AttributeError, RuntimeError) as error:  # a closed client has no scheduler
        raise WorkerError("the Dask scheduler was lost") from error


def _wait_for_task(client: Any, future: Any) -> None:
    """Dask keeps a task for ever when its last worker has gone. A new one may still come."""
    deadline = time.monotonic() + CLUSTER_WAIT_S
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=CHECK_S)
            return
        if _cluster_size(client):
            deadline = time.monotonic() + CLUSTER_WAIT_S
        elif time.monotonic() > deadline:
            raise WorkerError(
                f"the Dask cluster lost its last worker, and none came in {CLUSTER_WAIT_S} s"
            )


def _pickled(item: Any) -> bytes:
    import cloudpickle

    return bytes(cloudpickle.dumps(item))


def _run_pickled(task: _Task, item: bytes) -> Any:
    return _run(task, pickle.loads(item))
