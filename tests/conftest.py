import matplotlib
import pytest
from hypothesis import settings

import bayesspec as bs
from tests.reference import survey

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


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
    return bs.MaternField(table, "z", ("x", "y"), covariates=["c"]).map()


@pytest.fixture(scope="session")
def sampled_fit(table):
    return bs.MaternField(table, "z", ("x", "y"), covariates=["c"]).sample(seed=1)
