"""`scan` keeps the order of its points, and loses none to a failure or an interrupt."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import quimb_if as qif
from tests import helpers as h

# Built from the package alone, so that a worker can unpickle it without the tests.
MPS = qif.influence_functional(h.BIASED, 0.1, 5, max_bond=8)
POINT = partial(qif.evolve, leads=[MPS], initial="up")


@contextmanager
def dask_client():
    from dask.distributed import Client, LocalCluster

    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


EXECUTORS = {
    "none": nullcontext,
    "threads": lambda: ThreadPoolExecutor(2),
    "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    "dask": dask_client,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", EXECUTORS)
def test_results_keep_their_order_and_a_failure_loses_no_other(kind, capsys):
    dots = [qif.AndersonImpurity(U=1), "no impurity", qif.AndersonImpurity(U=5)]
    with EXECUTORS[kind]() as executor, pytest.warns(UserWarning, match="1 of 3 points failed"):
        results = qif.scan(POINT, dots, executor=executor, progbar=True)
    assert "3/3" in capsys.readouterr().err
    for k in (0, 2):
        assert h.gap(results[k].current(1), POINT(dots[k]).current(1)) < 1e-13
    assert isinstance(results[1].error, TypeError) and np.isnan(float(results[1]))


def test_threads_may_share_a_driven_functional():
    lead = qif.Lead(h.WARM.band, beta=1, shift=np.sin)
    point = partial(
        qif.evolve, leads=[qif.influence_functional(lead, 0.1, 40, max_bond=16)], initial="up"
    )
    dots = [qif.AndersonImpurity(U=U) for U in range(4)]
    with ThreadPoolExecutor(4) as pool:
        results = qif.scan(point, dots, executor=pool)
    assert max(h.gap(x.rho, point(dot).rho) for x, dot in zip(results, dots)) < 1e-12


@pytest.mark.slow
def test_convergence_warnings_come_back_with_their_value():
    point = partial(qif.steady_state, qif.ResonantLevel(3), max_bond=64)
    with EXECUTORS["processes"]() as pool, pytest.warns(qif.ConvergenceWarning, match="At Lead"):
        qif.scan(point, [qif.Lead(qif.Semicircle(1, 2), beta=1)], executor=pool)


def test_workers_use_one_blas_thread_and_the_setting_comes_back():
    def threads(_=None):
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    if not threads():
        pytest.skip("numpy uses no threaded BLAS here")
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        assert qif.scan(threads, range(4), executor=pool) == [{1}] * 4
        assert threads() == {2}


def test_an_interrupted_scan_hands_over_its_finished_points():
    def point(x):
        if x == 2:
            raise KeyboardInterrupt
        return 10 * x

    with pytest.raises(KeyboardInterrupt) as caught:
        qif.scan(point, [0, 1, 2, 3])
    assert list(caught.value.results[:2]) == [0, 10]


def test_a_failed_point_holds_its_value_and_its_error():
    with pytest.warns(UserWarning, match="1 of 2 points failed"):
        failed, half = qif.scan(lambda x: 1 / x, [0, 2])
    assert isinstance(failed, qif.FailedPoint) and np.isnan(float(failed)) and half == 0.5
    assert failed.value == 0 and isinstance(failed.error, ZeroDivisionError)
