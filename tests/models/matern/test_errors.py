"""error=: a known sd for each row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesspec as bs
from tests import reference
from tests.one_matern import matern_field

XY, KNOWN = ("x", "y"), {"sill": 1.0, "range": 0.2, "nu": 1.5, "nugget": 0.1}


def measured(n, sites=None):
    data, rng = reference.survey(n, seed=1, sites=sites), np.random.default_rng(2)
    sd = np.exp(rng.uniform(-3, 2, n))
    return data.assign(sd=sd, z=data["z"] + sd * rng.normal(size=n))


def field(data, **options):
    return matern_field(data, "z", XY, covariates=["c"], error="sd", **options)


@pytest.mark.parametrize(("n", "tolerance"), [(300, 1e-5), (1500, 0.04)])
def test_kriging_matches_the_dense_system_even_with_repeats(n, tolerance):
    sites = np.random.default_rng(0).random((n, 2))
    sites[:50] = sites[50:100]
    data, new = measured(n, sites), reference.survey(40, seed=3)
    targets = new[["x", "y"]].to_numpy()
    mean, covariance = reference.universal_kriging(
        reference.covariance(sites, sites) + np.diag(0.1 + data["sd"] ** 2),
        reference.covariance(sites, targets),
        reference.covariance(targets, targets),
        np.column_stack([np.ones(n), data["c"]]),
        data["z"].to_numpy(),
        np.column_stack([np.ones(40), new["c"]]),
    )
    fit = field(data, priors=KNOWN).map()
    assert np.std(fit.predict(new)["mean"] - mean) < tolerance
    assert_allclose(fit.predict(new)["sd"] ** 2, np.diag(covariance) + 0.1, atol=tolerance)
    found = fit.predict(new.assign(sd=2.0), draws=500, seed=1)
    assert_allclose(found["sd"] ** 2, np.diag(covariance) + 4.1, atol=tolerance)
    assert float((found["draws"].std("draw") / found["sd"]).mean()) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    "options", [{}, {"likelihood": "exact"}, {"varying": ["sill"]}, {"covariance": "auto"}]
)
def test_the_nugget_is_told_from_the_errors(options):
    fit = field(measured(500 if "likelihood" in options else 1500), **options).map()
    reference.assert_near(fit, {"nugget": 0.1, "beta[c]": 0.5})
    assert fit.summary()["sd"]["nugget"] < 0.06


def test_with_a_transform_the_error_is_on_the_datas_scale(tmp_path):
    logs = measured(300).assign(sd=lambda d: d["sd"] / 100)
    data = logs.assign(z=np.exp(logs["z"]), sd=logs["sd"] * np.exp(logs["z"]))
    fit = field(data, transform="log").map()
    assert_allclose(fit.summary(), field(logs).map().summary(), rtol=0.01, atol=1e-3)
    fit.save(tmp_path / "fit.nc")
    assert bs.load(tmp_path / "fit.nc").predict(data[:3]).equals(fit.predict(data[:3]))


def test_simulated_replicates_have_the_errors():
    data = measured(200)
    draws = bs.prior_predictive(field(data, priors=KNOWN), 300, seed=1).dataset["draws"]
    assert np.median(draws.var("draw") / (1.1 + data["sd"] ** 2)) == pytest.approx(1, abs=0.1)


def test_bad_errors():
    data = measured(100)
    with pytest.raises(ValueError, match="cannot be negative"):
        field(data.assign(sd=-1))
    with pytest.raises(ValueError, match="'sd' is missing"):
        field(data.drop(columns="sd"))
    with pytest.raises(TypeError, match="name of a column"):
        matern_field(data, "z", XY, error=data["sd"])
    with pytest.raises(ValueError, match="does not go with error="):
        field(data).classical()
    with pytest.warns(bs.BayesspecWarning, match="1 "):
        assert "99 observations" in repr(field(data.assign(sd=pd.Series(1.0, range(99)))))
