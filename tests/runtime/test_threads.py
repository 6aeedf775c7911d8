import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

from bayesspec.runtime import progress
from bayesspec.runtime.blas import one_blas_thread
from bayesspec.runtime.threads import parallel_map, thread_count
from tests.one_matern import matern_field


def blas_threads(_=None):
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_workers_get_one_blas_thread_and_the_limit_is_lifted():
    before = blas_threads()
    assert all(set(found) <= {1} for found in parallel_map(blas_threads, range(3)))
    assert blas_threads() == before


def overlap(limit, read):
    """What two threads read as the first enters, the second enters, the first leaves, and then the
    second. Each step gives a pair."""
    blocks, found = [limit(), limit()], []
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for thread, step, arguments in (
            (first, blocks[0].__enter__, []),
            (second, blocks[1].__enter__, []),
            (first, blocks[0].__exit__, [None] * 3),
            (second, blocks[1].__exit__, [None] * 3),
        ):
            thread.submit(step, *arguments).result()
            found.append((first.submit(read).result(), second.submit(read).result()))
    return found


def test_any_thread_may_set_the_limit_and_another_lift_it():
    usual, ones = blas_threads(), [1] * len(blas_threads())
    with one_blas_thread():
        pass
    found = overlap(one_blas_thread, blas_threads)
    assert found[0][0] == found[1][0] == found[1][1] == found[2][1] == ones
    assert found[3] == (usual, usual)


def test_workers_divide_the_threads_between_them(monkeypatch):
    monkeypatch.setenv("BAYESSPEC_THREADS", "4")

    def inner(_):
        meeting = threading.Barrier(thread_count())

        def work(_):
            meeting.wait(60)
            return threading.get_ident()

        return len(set(parallel_map(work, range(8))))

    for outer, each in ((1, 4), (2, 2), (8, 1)):
        assert list(parallel_map(inner, range(outer))) == [each] * outer


def test_the_cores_are_those_that_a_quota_leaves(monkeypatch):
    monkeypatch.delenv("BAYESSPEC_THREADS", raising=False)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # joblib takes the least of this and the quota
    assert thread_count() == 1


def test_the_number_of_threads_changes_nothing(table, mode_fit, monkeypatch):
    monkeypatch.setenv("BAYESSPEC_THREADS", "1")
    fit = matern_field(table, "z", ("x", "y"), covariates=["c"]).map()
    pd.testing.assert_frame_equal(fit.summary(), mode_fit.summary(), check_exact=True)


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.parametrize("asked", [True, False])
def test_progress_bars(table, mode_fit, monkeypatch, capsys, asked, terminal):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    mode_fit.predict(table, progressbar=asked)
    assert ("Kriging" in capsys.readouterr().err) == (asked and terminal)


def test_a_log_hears_of_long_work(table, mode_fit, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0)
    mode_fit.predict(table)
    assert "Kriging" in capsys.readouterr().err


@pytest.mark.parametrize("asked", [True, False])
def test_a_terminal_hears_of_compiling(monkeypatch, capsys, asked):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.progress_bars(asked):
        assert numba.njit(lambda x: x + 1)(1) == 2
    assert ("Compiling" in capsys.readouterr().err) == asked
