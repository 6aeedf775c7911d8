import gc

import matplotlib
import numpy as np
import pytensor
import pytest
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the limit reaches it)
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.one_matern import matern_field
from tests.reference import survey

matplotlib.use("Agg")
# For speed: building graphs makes many objects that last, and the workers fill the cores already.
gc.set_threshold(200_000)
pytensor.config.traceback__limit = 0
threadpool_limits(1)
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--stream",
        type=int,
        default=0,
        help="shift every seed, of the data and of the package, to find tests that pass by luck",
    )


def pytest_configure(config):
    stream, default_rng = config.getoption("--stream"), np.random.default_rng

    def shifted_rng(seed=None):
        return default_rng([seed, stream] if isinstance(seed, int) else seed)

    if stream:
        np.random.default_rng = shifted_rng


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share what they compile, so they run in one process."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.location[0]))


def pytest_runtest_setup(item):
    if item.config.getoption("--stream") and item.get_closest_marker("one_stream"):
        pytest.skip("another process would not share the shifted seeds")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def table():
    """Shared between tests: copy it before a change."""
    return survey(700, seed=1)


@pytest.fixture(scope="session")
def mode_fit(table):
    return matern_field(table, "z", ("x", "y"), covariates=["c"]).map()


@pytest.fixture(scope="session")
def sampled_fit(table):
    return matern_field(table, "z", ("x", "y"), covariates=["c"]).sample(seed=1)
