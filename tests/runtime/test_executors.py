import itertools
import multiprocessing
import os
import signal
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import bayesspec as bs
from tests.one_matern import matern_field
from tests.reference import survey
from tests.runtime.rounding import ROUNDING

DATA = survey(1500, seed=2)
GRID = xr.Dataset(coords={"x": np.linspace(0, 1, 60), "y": np.linspace(0, 1, 60), "c": 0.0})


def model(data=DATA):
    return matern_field(data, "z", ("x", "y"), covariates=["c"])


class Watched(Executor):
    """Notes what is sent to an executor, and calls `interrupt` at each task numbered in `when`."""

    def __init__(self, inner, when=(), interrupt=None):
        self.inner, self.when, self.interrupt = inner, when, interrupt
        self.names, self.numbers = set(), itertools.count()

    def submit(self, function, /, *arguments):
        future = self.inner.submit(function, *arguments)
        self.names.add(arguments[0].__name__)
        if next(self.numbers) in self.when:
            self.interrupt()
        return future


def outcome(executor):
    fit = model().sample(200, 100, 2, seed=1, executor=executor)
    return fit.summary(), fit.predict(GRID, draws=2, seed=1, executor=executor)


@pytest.fixture(scope="module")
def local():
    return outcome(None)


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, processes=True, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found[0], expected[0], check_exact=True)
    xr.testing.assert_identical(found[1], expected[1])


def test_threads_and_processes_give_the_local_result(local):
    with ThreadPoolExecutor(1) as pool:
        assert_same(outcome(watched := Watched(pool)), local)
    assert watched.names == {"_reduce", "_excess_around", "_krige_regions"}
    few = model(DATA[:200]).map()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(outcome(pool), local)
        xr.testing.assert_identical(few.predict(GRID, executor=pool), few.predict(GRID))


def test_dask_gives_the_local_result_though_a_worker_is_killed(client, local):
    assert_same(outcome(client), local)
    pids = set(client.run(os.getpid).values())
    assert len(pids) == 2 and os.getpid() not in pids
    watched = Watched(client.get_executor(), {6}, lambda: os.kill(min(pids), signal.SIGKILL))
    assert_same(outcome(watched), local)
    client.wait_for_workers(2)
    assert min(pids) not in client.run(os.getpid).values()


@pytest.mark.one_stream
def test_folds_and_replicates_on_dask(client):
    small = model(DATA[:400])
    for study, table in ((bs.cross_validate, "predictions"), (bs.coverage_study, "replicates")):
        arguments = {"folds": 3} if study is bs.cross_validate else {"replicates": 3}
        here, there = (study(small, **arguments, seed=1, executor=e) for e in (None, client))
        pd.testing.assert_frame_equal(getattr(here, table), getattr(there, table), **ROUNDING)


def test_a_bad_executor():
    with pytest.raises(TypeError, match="must be a concurrent"):
        model().map(executor=4)


def test_too_much_is_refused_at_once(mode_fit):
    column = np.broadcast_to(1.0, 60_000_000)
    with pytest.raises(ValueError, match="limit of 50,000,000"):
        model(pd.DataFrame(dict.fromkeys("xyzc", column), copy=False))
    wide = np.arange(1e6)
    with pytest.raises(ValueError, match="Predict in parts"):
        mode_fit.predict(xr.Dataset(coords={"x": wide, "y": wide, "c": 0.0}))
    with pytest.raises(ValueError, match="Ask for fewer"):
        mode_fit.predict(GRID, draws=10**9)
