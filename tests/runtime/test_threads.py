import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import bayesspec as bs
from bayesspec.runtime import progress
from bayesspec.runtime.threads import parallel_map


def blas_threads(_=None):
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_workers_get_one_blas_thread_and_the_limit_is_lifted():
    before = blas_threads()
    assert all(set(found) <= {1} for found in parallel_map(blas_threads, range(3)))
    assert blas_threads() == before


def test_the_number_of_threads_changes_nothing(table, mode_fit, monkeypatch):
    monkeypatch.setenv("BAYESSPEC_THREADS", "1")
    fit = bs.MaternField(table, "z", ("x", "y"), covariates=["c"]).map()
    pd.testing.assert_frame_equal(fit.summary(), mode_fit.summary(), check_exact=True)


@pytest.mark.parametrize("shown", [True, False])
def test_progress_bars(table, mode_fit, monkeypatch, capsys, shown):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    mode_fit.predict(table, progressbar=shown)
    assert ("Kriging" in capsys.readouterr().err) == shown
