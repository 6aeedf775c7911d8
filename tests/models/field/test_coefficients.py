"""Varying coefficients with "auto", a time, the exact likelihood and a family."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesspec as bs
from bayesspec.inference.density import Density
from bayesspec.models.base import form_of
from tests import reference
from tests.models.matern import space_time_reference as in_time
from tests.one_matern import matern_field

XY = ("x", "y")


def with_a_slope(table):
    return table.assign(z=table.z + 2 * np.sin(3 * table.x) * table.c)


TABLE = with_a_slope(reference.survey(160, 0))
SITES = TABLE[list(XY)].to_numpy()


def columns(fit, table, fitted):
    """X, and the covariance that the varying part adds, if the first rows were `fitted`."""
    c = (table.c - table.c[:fitted].mean()) / table.c[:fitted].std(ddof=0)
    z = c.to_numpy()[:, None] * fit._mean.blocks[0].basis(
        fit._observations.frame.points(table[list(XY)].to_numpy())
    )
    sd = fit._mean.units[0] * fit.summary()["estimate"]["variation[beta[c]]"]
    return np.c_[np.ones(len(c)), c], sd**2 * z @ z.T


def assert_kriges(fit, table, latent, sd_tolerance=2e-4):
    """The last ten rows were left out."""
    x, added = columns(fit, table, -10)
    full, old, new = latent + added, np.s_[:-10], np.s_[-10:]
    noisy = full[old, old] + fit.summary()["estimate"]["nugget"] * np.eye(len(x) - 10)
    mean, covariance = reference.universal_kriging(
        noisy, full[old, new], full[new, new], x[old], table.z[old], x[new]
    )
    found = fit.predict(table[new], noise=False)
    assert_allclose(found["mean"], mean, atol=2e-4)
    assert_allclose(found["sd"], np.sqrt(np.diag(covariance)), rtol=sd_tolerance)
    assert fit.nonstationarity().varying == ("beta[c]",)


def test_auto():
    fit = bs.MaternField(TABLE[:-10], "z", XY, varying_coefs=["c"], covariance="auto").map()
    rungs = fit._ensemble.theta[0, :-1].reshape(-1, 5)
    assert_kriges(fit, TABLE, sum(reference.covariance(SITES, SITES, *r[:3]) for r in rungs), 0.6)
    maps = fit.parameter_maps(TABLE)
    assert "scale" in maps and np.corrcoef(maps["beta[c]"], np.sin(3 * TABLE.x))[0, 1] > 0.9


def test_a_time():
    table = with_a_slope(in_time.survey("moving", 160, 1))
    fit = matern_field(table[:-10], "z", XY, time="t", varying_coefs=["c"]).map()
    events = table[["x", "y", "t"]].to_numpy()
    assert_kriges(fit, table, in_time.covariance(events, events, fit.summary()["estimate"]))
    assert list(fit.parameter_maps(table[list(XY)])) == [
        "beta[c]",
        "beta[c]_lower",
        "beta[c]_upper",
    ]


def test_the_exact_likelihood_integrates_them_out():
    model = matern_field(TABLE[:-10], "z", XY, varying_coefs=["c"], likelihood="exact")
    fit, density = model.map(), Density(form_of(model).likelihood.field.model())
    e = fit.summary()["estimate"]
    assert_kriges(fit, TABLE, reference.covariance(SITES, SITES, *e[["sill", "range", "nu"]]))
    x, added = columns(fit, TABLE[:-10], None)
    pilot_scale = model._form.likelihood._expansion.centre[-1] ** 0.5
    assert pilot_scale == pytest.approx(e["variation[beta[c]]"], rel=0.3)
    added *= (pilot_scale / e["variation[beta[c]]"]) ** 2

    def dense(point):
        sill, length, nu, _, _, nugget = density.values(point)["theta"]
        matrix = reference.covariance(SITES[:-10], SITES[:-10], sill, length, nu) + nugget * np.eye(
            150
        )
        return reference.restricted_loglik(matrix + added, x, TABLE.z[:-10].to_numpy())

    found, (a, b) = density.log_density(prior=False), density.start + 0.3 * np.eye(2, 4)
    assert found(a)[0] - found(b)[0] == pytest.approx(dense(a) - dense(b), abs=1e-4)
    assert_allclose(found(a)[1], reference.finite_gradient(dense, a, 1e-5), atol=2e-3)


def test_a_family():
    counts = np.random.default_rng(0).poisson(np.exp((TABLE.z - 2) / 2))
    options = {"family": "poisson", "covariance": bs.Matern(1.5), "varying_coefs": ["c"]}
    fit = matern_field(TABLE.assign(z=counts), "z", XY, **options, priors={"nugget": 0}).map()
    e, (x, added) = fit.summary()["estimate"], columns(fit, TABLE, None)
    matrix = reference.covariance(SITES, SITES, e["sill"], e["range"]) + added + x * [1e3, 25] @ x.T
    _, mean, covariance = reference.expectation_propagation(
        matrix, lambda i, eta: counts[i] * eta - np.exp(eta)
    )
    found, sd = np.log(fit.predict(TABLE, noise=False)), np.sqrt(np.diag(covariance))
    assert np.abs((found["median"] - mean) / sd).max() < 0.1
    assert_allclose((found["upper"] - found["median"]) / stats.norm.ppf(0.975), sd, rtol=0.03)
    assert fit.nonstationarity().varying == ("beta[c]",)
