import contextlib
import itertools
import os
import pickle
import signal
import socket
import time
import warnings

import pytest
from threadpoolctl import threadpool_info

from fourwire import workers
from fourwire.errors import ConvergenceError, Fault, FourwireWarning, InputError, WorkerError
from fourwire.workers import ordered_map


@pytest.mark.parametrize("jobs", [1, 2])
def test_results_keep_their_order_and_set_up_runs_once_a_worker(jobs):
    def work(context, item):
        import numpy  # noqa: F401

        if item == 3:
            warnings.warn("three", FourwireWarning, stacklevel=1)
        if item == 20:
            raise InputError(Fault("twenty", "file", 7))
        return item**2, context, {pool["num_threads"] for pool in threadpool_info()}

    taken = []
    items = (taken.append(k) or k for k in itertools.count())
    results = ordered_map(work, items, setup=lambda: (os.getpid(), os.urandom(8)), jobs=jobs)
    with pytest.warns(FourwireWarning, match="three"):
        squares, contexts, threads = zip(*itertools.islice(results, 20), strict=True)
    assert squares == tuple(k**2 for k in range(20))
    assert len(set(contexts)) == len({pid for pid, _ in contexts}) <= jobs
    assert (contexts[0][0] == os.getpid()) == (jobs == 1)
    assert set().union(*threads) == {1}
    assert len(taken) <= 20 + 2 * jobs
    with pytest.raises(InputError) as caught:
        next(results)
    assert caught.value.faults == (Fault("twenty", "file", 7),)


def test_a_dead_worker_is_a_typed_error():
    with pytest.raises(WorkerError, match="killed"):
        list(ordered_map(lambda _, item: os._exit(9), range(3), jobs=2))


@pytest.mark.slow
def test_a_dead_dask_worker_is_a_typed_error():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"allowed_failures": 0},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        items = [(len, "not a task"), [1]]
        assert list(ordered_map(lambda _, item: item, items, scheduler=client)) == items
        with pytest.raises(WorkerError, match="killed"):
            list(ordered_map(lambda _, item: os._exit(9), range(2), scheduler=client))


@pytest.mark.slow
def test_a_lost_cluster_is_a_typed_error(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CLUSTER_WAIT_S", 3)
    with distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        results = ordered_map(lambda _, item: item, range(99), scheduler=cluster.scheduler_address)
        assert next(results) == 0
    with pytest.raises(WorkerError, match="lost"):
        list(results)


@pytest.mark.slow
def test_a_cluster_that_loses_its_last_worker_is_a_typed_error(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CLUSTER_WAIT_S", 1)
    with (
        distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
    ):
        results = ordered_map(lambda _, item: item, range(99), scheduler=client)
        assert next(results) == 0
        cluster.scale(0)
        while client.nthreads():
            time.sleep(0.05)
        with pytest.raises(WorkerError, match="last worker"):
            list(results)


def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CLUSTER_WAIT_S", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask cluster"):
            list(ordered_map(print, [1], scheduler=address))


def test_an_interrupt_that_a_solver_swallows_still_stops_the_map():
    def work(_, item):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return "failed"

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            next(ordered_map(work, [1]))
    finally:
        signal.signal(signal.SIGINT, before)


def test_errors_survive_pickling():
    error = pickle.loads(pickle.dumps(ConvergenceError("stopped", result=5)))
    assert (str(error), error.result) == ("stopped", 5)


@pytest.mark.parametrize("jobs", [0, -1, 1.5, 10**6])
def test_a_senseless_number_of_jobs_is_refused_at_once(jobs):
    with pytest.raises(InputError, match="jobs"):
        ordered_map(print, [], jobs=jobs)
