"""Known errors on a grid, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.models.lattice import problem
from tests import reference
from tests.one_matern import matern_field

RNG, SHAPE = np.random.default_rng(0), (26, 26)
CELLS = np.argwhere(np.ones(SHAPE)).astype(float)
SDS, C = np.exp(RNG.normal(-1, 0.8, SHAPE)), RNG.normal(size=SHAPE)
TRUE = reference.covariance(CELLS, CELLS, 1, 5) + np.diag(0.05 + SDS.ravel() ** 2)
VALUES = np.where(
    RNG.random(SHAPE) < 0.15, np.nan, C + reference.gaussian(TRUE, RNG).reshape(SHAPE)
)
SEEN, X = np.isfinite(VALUES).ravel(), np.c_[np.ones(C.size), C.ravel()]


def grid(**options):
    return bs.LatticeField(
        VALUES, covariates={"c": C}, covariance=bs.Matern(1.5), **{"error": SDS} | options
    )


@pytest.fixture(scope="module")
def fit():
    return grid().map()


def dense(fit):
    e = fit.summary()["estimate"]
    latent = reference.covariance(CELLS, CELLS, e["sill"], e["range"])
    noisy = (latent + np.diag(e["nugget"] + SDS.ravel() ** 2))[SEEN][:, SEEN]
    return reference.universal_kriging(
        noisy, latent[SEEN], latent, X[SEEN], VALUES.ravel()[SEEN], X
    )


def test_filling_and_draws(fit):
    mean, covariance = dense(fit)
    found, sd = fit.predict(noise=False, draws=300, seed=1), np.sqrt(np.diag(covariance))
    assert np.abs((found["mean"].to_numpy().ravel() - mean) / sd).max() < 0.05
    assert_allclose(found["sd"].to_numpy().ravel(), sd, rtol=0.03)
    assert np.mean(found["draws"].var("draw").to_numpy().ravel() / sd**2) == pytest.approx(
        1, abs=0.05
    )


def test_the_parameters_are_those_of_the_same_cells_as_a_table(fit):
    table = pd.DataFrame(CELLS, columns=["x", "y"]).assign(
        z=VALUES.ravel(), c=C.ravel(), sd=SDS.ravel()
    )
    options = {"covariates": ["c"], "covariance": bs.Matern(1.5), "likelihood": "exact"}
    exact = matern_field(table[SEEN], "z", ("x", "y"), error="sd", **options).map()
    reference.assert_near(fit, exact.summary()["estimate"], sds=1)
    reference.assert_near(fit, {"sill": 1, "range": 5, "nugget": 0.05})


def test_a_target_with_an_error_gets_it(fit):
    new = pd.DataFrame({"dim_0": [3, 4.5], "dim_1": [7, 2], "c": 0.0})
    assert_allclose(fit.predict(new.assign(error=2))["sd"] ** 2, fit.predict(new)["sd"] ** 2 + 4)


def test_the_coefficients_of_a_large_grid(fit, monkeypatch):
    monkeypatch.setattr(problem, "_MOST_FOR_GLS", 0)
    found, expected = (
        own.summary().loc[["beta[intercept]", "beta[c]"]] for own in (grid().map(), fit)
    )
    assert (np.abs(found["estimate"] - expected["estimate"]) < expected["sd"]).all()
    assert (found["sd"] / expected["sd"]).between(0.97, 1.5).all()


def test_bad_errors():
    with pytest.raises(ValueError, match="cannot be negative"):
        grid(error=-SDS)
    with pytest.raises(TypeError, match="a grid or a number"):
        grid(error="sd")
    with pytest.warns(bs.BayesspecWarning, match="observed cells without their error"):
        grid(error=np.where(C > 2, np.nan, SDS))
