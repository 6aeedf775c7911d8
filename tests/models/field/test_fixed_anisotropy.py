"""A known anisotropy is given as the summary names it, by its ratio and its angle."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bayesspec as bs

RNG = np.random.default_rng(3)
TABLE = pd.DataFrame(RNG.uniform(0, 10, (80, 3)), columns=["x", "y", "z"])
TARGETS = pd.DataFrame(RNG.uniform(0, 10, (20, 2)), columns=["x", "y"])
KNOWN = {"sill": 2.0, "range": 3.0, "nu": 0.5, "nugget": 0.3}


def covariance(first, second, ratio, angle):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    axes = np.array([[cos, -sin], [sin, cos]]) / [3 * ratio**0.5, 3 / ratio**0.5]
    lags = cdist(*(own[["x", "y"]].to_numpy() @ axes for own in (first, second)))
    return 2 * np.exp(-np.sqrt(2) * lags)


@pytest.mark.parametrize(("ratio", "angle"), [(2, 60), (4.5, 170), (1, 0)])
def test_it_is_textbook_ordinary_kriging(ratio, angle):
    model = bs.MaternField(TABLE, "z", ("x", "y"), priors=KNOWN | {"ratio": ratio, "angle": angle})
    system = np.ones((81, 81))
    system[:80, :80], system[80, 80] = covariance(TABLE, TABLE, ratio, angle) + 0.3 * np.eye(80), 0
    sides = np.vstack([covariance(TABLE, TARGETS, ratio, angle), np.ones(20)])
    expected = TABLE["z"].to_numpy() @ np.linalg.solve(system, sides)[:80]
    np.testing.assert_allclose(model.map().predict(TARGETS, link=True)["mean"], expected, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"time": "t"}, {"covariance": bs.Matern(1, True)}])
def test_it_has_no_rows_beside_free_parameters(options):
    table, priors = TABLE.assign(t=np.arange(80) % 5), {"ratio": 2, "angle": 60}
    fit = bs.MaternField(table, "z", ("x", "y"), priors=priors, **options).map()
    assert "sill" in fit.summary().index and not {"ratio", "angle"} & set(fit.summary().index)
    np.testing.assert_allclose(fit.idata.posterior["ratio"], 2)
    np.testing.assert_allclose(fit.idata.posterior["angle"], 60)


@pytest.mark.parametrize(
    "priors",
    [{"anisotropy": 2}, {"ratio": 2}, {"ratio": (1, 3), "angle": 0}, {"ratio": 0.5, "angle": 0}],
)
def test_what_could_be_misread_is_refused(priors):
    with pytest.raises(ValueError, match=r"ratio.*angle"):
        bs.MaternField(TABLE, "z", ("x", "y"), priors=priors)
