"""Public calls from several threads give the serial numbers, and leave no trace in the process."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import bayesspec as bs
from bayesspec.inference import compiler
from bayesspec.inference.density import Density
from bayesspec.models.base import form_of
from tests.released.cases import CASES, GRID, MODELS, SITES, SURVEYS, XY, scattered
from tests.released.fitted import each
from tests.released.results import numbers
from tests.runtime.rounding import ROUNDING

pytestmark = pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")

THREADS = 3
QUIET = {"seed": 1, "progressbar": False}
MATERN = {"sill": 1.0, "range": 0.2, "nu": 1.0, "nugget": 0.1}


def process_state():
    settings = str(pytensor.config)  # first, since it may import a module that adds a filter
    return {
        "filters": list(warnings.filters),
        "display": (warnings.showwarning, warnings._showwarnmsg_impl),
        "pytensor": settings,
        "xarray": dict(xr.get_options()),
        "blas": {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()},
        "model": pm.Model.get_context(error_if_none=False),
    }


@pytest.fixture(autouse=True)
def frequent_switches():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


def on_threads(calls):
    before = process_state()
    with ThreadPoolExecutor(THREADS) as pool:
        found = list(pool.map(lambda call: call(), calls))
    assert process_state() == before
    return found


def assert_as_if_serial(call, serial=None):
    """The threads go first, and so meet whatever is not yet compiled or cached."""
    found = on_threads([call] * THREADS)
    np.testing.assert_equal(found, [(serial or call)()] * THREADS)


def fitted(name, model):
    fits = {"map": model.map(**QUIET), "sample": model.sample(10, 15, 2, **QUIET)}
    if CASES[name].classical is not None:
        fits["classical"] = model.classical(**CASES[name].classical, **QUIET)
    found = numbers("prior", bs.prior_predictive(model, 2, **QUIET).dataset)
    return found | numbers("estimates", bs.compare(fits).estimates)


def used(name, fit, path):
    draws = {} if name == "clusters" else {"draws": 2, "seed": 1}
    found = numbers("prediction", fit.predict(CASES[name].targets, **draws))
    found |= numbers("check", fit.check().table)
    fit.save(path)
    return found | numbers("loaded", bs.load(path).summary())


@pytest.mark.parametrize("name", each([*MODELS, "lattice density", "matern auto"]))
class TestEveryModel:
    def test_separate_models(self, name):
        assert_as_if_serial(lambda: fitted(name, CASES[name].build()))

    def test_a_shared_model(self, name):
        shared, own = CASES[name].build(), CASES[name].build()
        assert_as_if_serial(partial(fitted, name, shared), partial(fitted, name, own))

    def test_a_shared_fit(self, name, tmp_path):
        shared, own = (CASES[name].build().map(**QUIET) for _ in range(2))
        path = tmp_path / "fit.nc"
        assert_as_if_serial(partial(used, name, shared, path), partial(used, name, own, path))


def test_threads_compile_a_new_form_once():
    prior = pm.Gamma.dist(2.5, 10.0)
    build, known = scattered(priors={"range": prior}), set(compiler._cache)
    assert_as_if_serial(lambda: numbers("map", build().map(**QUIET).summary()))
    assert len(set(compiler._cache) - known) == 1


def test_models_that_share_compiled_functions_keep_their_own_values():
    def densities():
        return [
            Density(form_of(scattered(priors={"nugget": 1.0 + k})()).pymc) for k in range(THREADS)
        ]

    def nuggets(density):
        return {density.values(density.start)["theta"][-1] for _ in range(500)}

    assert on_threads([partial(nuggets, one) for one in densities()]) == [{1.0}, {2.0}, {3.0}]


def test_likelihood_terms_and_simulation():
    sites, z = SITES[list(XY)].to_numpy(), SITES["z"].to_numpy()
    surveys = SURVEYS[list(XY)].to_numpy(), SURVEYS["z"], SURVEYS["t"]
    haar = {"scale": 1.0, "decay": 1.0, "nugget": 0.1}

    def terms():
        return [
            bs.tile_loglik(bs.tile_ordinates(sites, z), **MATERN),
            bs.exact_loglik(sites[:100], z[:100], **MATERN),
            bs.window_loglik(bs.window_ordinates(sites, z, mesh=2, frequencies=10), **MATERN),
            bs.lattice_loglik(bs.lattice_ordinates(GRID.to_numpy()), **MATERN),
            bs.haar_loglik(bs.haar_ordinates(sites, z), **haar),
            bs.haar_time_loglik(
                bs.haar_time_ordinates(*surveys), persistence=0.5, mean_step=1.0, **haar
            ),
        ]

    graphs = [*on_threads([terms] * THREADS), terms()]
    *found, serial = (pytensor.function([], graph, mode="FAST_COMPILE")() for graph in graphs)
    np.testing.assert_equal(found, [serial] * THREADS)
    assert_as_if_serial(lambda: np.asarray(bs.simulate(sites, **MATERN, seed=1)))


@pytest.fixture(params=["thread pool", "dask"])
def executor(request):
    if request.param == "thread pool":
        with ThreadPoolExecutor(4) as pool:
            yield pool
        return
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with (
        LocalCluster(n_workers=1, processes=True, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.one_stream
def test_studies_on_workers_with_several_threads(executor):
    model = scattered()()
    studies = {
        "predictions": partial(bs.cross_validate, model, folds=4, **QUIET),
        "replicates": partial(bs.coverage_study, model, 4, **QUIET),
    }
    tolerance = ROUNDING if isinstance(executor, Client) else {"check_exact": True}
    for table, study in studies.items():
        serial, before = getattr(study(), table), process_state()
        first, *repeats = (getattr(study(executor=executor), table) for _ in range(3))
        pd.testing.assert_frame_equal(first, serial, **tolerance)
        for found in repeats:
            pd.testing.assert_frame_equal(found, first, check_exact=True)
        assert process_state() == before
