"""Several values with known errors, a time, "auto" and varying coefficients."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import bayesspec as bs
from bayesspec.models.base import form_of
from bayesspec.models.field.several.patterns import Patterns
from bayesspec.results.fit import held_out
from tests import reference
from tests.models.matern import space_time_reference as in_time
from tests.one_matern import matern_field

N, XY = 150, ("x", "y")
SILL, NUGGET = np.array([[1, 1.4], [1.4, 4]]), np.array([[0.1, 0.1], [0.1, 0.4]])


def survey(latent, points, rng):
    """u is missing from the first 30 rows. `truth` is what was measured there."""
    sds = rng.uniform(0.05, 0.8, (N, 2))
    matrix = np.kron(latent, SILL) + np.kron(np.eye(N), NUGGET)
    u, v = reference.gaussian(matrix, rng).reshape(N, 2).T
    table = pd.DataFrame(points, columns=["x", "y", "t"][: points.shape[1]])
    table = table.assign(u=np.where(table.index < 30, np.nan, u), v=v + 5, c=rng.normal(size=N))
    return table.assign(u_sd=sds[:, 0] + 0 * table.u, v_sd=sds[:, 1])


RNG = np.random.default_rng(0)
SITES, EVENTS = RNG.random((N, 2)), in_time.make_events("stations", N, RNG)
TABLE = survey(reference.covariance(SITES, SITES), SITES, RNG)
TIMED = survey(in_time.covariance(EVENTS, EVENTS, in_time.TRUTH), EVENTS, RNG)


def between(estimates, name, correlation):
    sds = np.sqrt([estimates[f"{name}[u]"], estimates[f"{name}[v]"]])
    return np.outer(sds, sds) * np.where(np.eye(2), 1, estimates[f"{correlation}[u, v]"])


def assert_cokriges(fit, table, latent, known=0.0, sd_too=True, x=None):
    """The missing u, from the dense covariance `latent` of both variables at each row."""
    nugget = between(fit.summary()["estimate"], "nugget", "nugget_correlation")
    full, y = latent + np.kron(np.eye(N), nugget), table[["u", "v"]].to_numpy().ravel()
    seen, x = np.isfinite(y), np.kron(np.ones((N, 1)) if x is None else x, np.eye(2))
    noisy = (full + np.diag(np.nan_to_num(known + 0 * y)))[seen][:, seen]
    mean, covariance = reference.universal_kriging(
        noisy, full[seen][:, ~seen], full[~seen][:, ~seen], x[seen], y[seen], x[~seen]
    )
    found = fit.predict(table[:30]).sel(variable="u")
    assert_allclose(found["mean"], mean, atol=2e-4)
    assert_allclose(found["sd"], np.sqrt(np.diag(covariance)), rtol=2e-4 if sd_too else 0.6)


def assert_gradient(model):
    optimum = form_of(model).optimum(False, True)
    away = optimum.mode.point + 0.5 * optimum.mode.root @ np.cos(np.arange(len(optimum.mode.point)))
    expected = reference.finite_gradient(lambda u: optimum.log_density(u)[0], away, 1e-5)
    assert_allclose(optimum.log_density(away)[1], expected, rtol=1e-3, atol=2e-3)


def assert_whole(fit, table, path):
    """It checks, scores and saves."""
    assert len(fit.check().table) and np.isfinite(held_out(fit, table[:40])["u"].scores()["crps"])
    fit.save(path / "fit.nc")
    again = bs.load(path / "fit.nc").predict(table[:5], draws=2, seed=1)
    xr.testing.assert_identical(again, fit.predict(table[:5], draws=2, seed=1))


def test_known_errors(tmp_path):
    model = bs.MaternField(TABLE, ["u", "v"], XY, covariance=bs.Matern(1.5), error=["u_sd", "v_sd"])
    fit = model.map()
    e = fit.summary()["estimate"]
    latent = np.kron(
        reference.covariance(SITES, SITES, 1, e["range"]), between(e, "sill", "correlation")
    )
    assert_cokriges(fit, TABLE, latent, TABLE[["u_sd", "v_sd"]].to_numpy().ravel() ** 2)
    bare, new = fit.predict(TABLE[40:45].drop(columns=["u_sd", "v_sd"])), fit.predict(TABLE[40:45])
    assert_allclose(new["sd"] ** 2 - bare["sd"] ** 2, TABLE[40:45][["u_sd", "v_sd"]].T ** 2)
    assert_gradient(model)
    assert_whole(fit, TABLE, tmp_path)


def test_the_ways_to_name_errors():
    def known(error, table=TABLE):
        return matern_field(table, ["u", "v"], XY, error=error)._problem.observations.known

    assert_allclose(known({"v": "v_sd"}), known([None, "v_sd"]))
    assert_allclose(known("v_sd"), known(["v_sd", "v_sd"]))
    with pytest.warns(bs.BayesspecWarning, match="Dropped 1 values of 'v' whose 'v_sd' is missing"):
        gappy = known(["u_sd", "v_sd"], TABLE.assign(v_sd=TABLE.v_sd.mask(TABLE.index == 50)))
    assert np.isnan(gappy).sum(axis=0).tolist() == [30, 1]
    with pytest.raises(TypeError, match="a name or None for each"):
        known(["v_sd"])


def test_a_time(tmp_path):
    model = bs.MaternField(TIMED, ["u", "v"], XY, time="t", covariance=bs.Matern(1.0))
    fit = model.map()
    e = fit.summary()["estimate"]
    shapes = dict(e[["range", "time_range", "lasting_range"]], nu=1.0)
    changing, lasting = (
        in_time.covariance(EVENTS, EVENTS, shapes | {"sill": k, "lasting_sill": 1 - k})
        for k in (1, 0)
    )
    matrices = between(e, "sill", "correlation"), between(e, "lasting_sill", "lasting_correlation")
    assert_cokriges(fit, TIMED, np.kron(changing, matrices[0]) + np.kron(lasting, matrices[1]))
    assert_gradient(model)
    assert_whole(fit, TIMED, tmp_path)

    form = form_of(model)
    optimum, o, found = form.optimum(False, False), form.problem.observations, form.likelihood
    events = np.column_stack([o.points, o.timeline.times])[form.observation._patterns.rows]
    dense = in_time.covariance(events, events, shapes | {"sill": 1, "lasting_sill": 0})
    total, ordinates = np.zeros(len(found.matrices.size)), found.bands.ordinates
    for probe in ordinates.dependence.probes.values():
        own = dense[np.ix_(probe.rows, probe.rows)]
        np.add.at(total, probe.bands, np.diag(probe.waves.T @ own @ probe.waves))
    values = optimum.density.values(optimum.mode.point)
    assert_allclose(found.bands.spectra(values["theta"])[0], total / ordinates.count, rtol=0.01)
    expected = found.expected(values)
    squares = (np.linalg.inv(expected) * ordinates.gram).sum()
    twin = -(ordinates.count @ np.linalg.slogdet(expected)[1] + squares) / 2
    assert optimum.density.log_density(prior=False)(optimum.mode.point)[0] == pytest.approx(twin)


def test_auto(tmp_path):
    model = bs.MaternField(TABLE, ["u", "v"], XY, covariance="auto")
    fit = model.map()
    rungs = fit._ensemble.theta[0, :-1].reshape(-1, 5)
    ladder = (
        sum(reference.covariance(SITES, SITES, *rung[:3]) for rung in rungs) / rungs[:, 0].sum()
    )
    latent = np.kron(ladder, between(fit.summary()["estimate"], "sill", "correlation"))
    assert_cokriges(fit, TABLE, latent, sd_too=False)
    assert fit.parameter_maps(TABLE[:4])["scale"].dims == ("variable", "site")
    assert_gradient(model)
    assert_whole(fit, TABLE, tmp_path)


def test_varying_coefficients():
    table = TABLE.assign(u=TABLE.u + 3 * TABLE.x * TABLE.c)
    fit = bs.MaternField(
        table, ["u", "v"], XY, covariance=bs.Matern(1.5), varying_coefs=["c"]
    ).map()
    e, c = fit.summary()["estimate"], stats.zscore(table.c.to_numpy())
    latent = np.kron(
        reference.covariance(SITES, SITES, 1, e["range"]), between(e, "sill", "correlation")
    )
    z = c[:, None] * fit._mean.blocks[0].basis(fit._observations.frame.points(SITES))
    sds = fit._mean.units * e[["variation[beta[u, c]]", "variation[beta[v, c]]"]].to_numpy()
    assert_cokriges(fit, table, latent + np.kron(z @ z.T, np.diag(sds**2)), x=np.c_[np.ones(N), c])
    assert fit.nonstationarity().varying == ("beta[u, c]",)


@given(st.integers(0, 1000), st.integers(2, 7), st.floats(0.1, 0.9))
def test_patterns_use_each_value_once(seed, variables, share):
    observed = np.random.default_rng(seed).random((60, variables)) < share
    observed = observed[observed.any(axis=1)]
    patterns, used = Patterns.of(observed), np.zeros(observed.shape, int)
    for rows in patterns.sets:
        assert (patterns.observed[rows] == patterns.observed[rows[0]]).all()
        np.add.at(used, patterns.rows[rows], patterns.observed[rows])
    # At most one value of a variable is left with none to be contrasted with.
    assert (used <= observed).all() and ((observed - used).sum(axis=0) <= 1).all()


@pytest.fixture(scope="module")
def scattered_gaps():
    """No two rows have the same variables."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((63, 2)), columns=list(XY))
    matrix = np.exp(-cdist(table, table) / 0.05) + 0.1 * np.eye(63)
    for j, name in enumerate("abcdef"):
        table[name] = np.where((np.arange(1, 64) >> j) & 1, reference.gaussian(matrix, rng), np.nan)
    return table


def test_scattered_gaps_are_not_zeros_and_the_order_of_the_columns_changes_nothing(scattered_gaps):
    fits = [matern_field(scattered_gaps, list(names), XY).map() for names in ("abcdef", "dfbeac")]
    first, second = (
        fit.predict({"x": [1.6, 0.5], "y": [1.6, 0.5]}).sortby("variable") for fit in fits
    )
    assert_allclose(first["sd"][:, 0], scattered_gaps[list("abcdef")].std(), rtol=0.25)
    assert_allclose(first.to_array("summary"), second.to_array("summary"), atol=1e-3)


def test_the_prior_of_the_correlations_is_lkj(scattered_gaps):
    with pm.Model() as graph:
        matern_field(scattered_gaps.fillna(0), list("cadb"), XY)._problem.priors.variables()
    matrices = pm.draw(graph["coregion"], 1500, 1, mode="FAST_COMPILE")[:, 0]
    sds = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        r = matrices[:, i, j] / (sds[:, i] * sds[:, j])
        assert stats.kstest(r, stats.beta(2, 2, -1, 2).cdf).pvalue > 1e-3  # Joe (2006)


def test_a_number_fixes_every_correlation(scattered_gaps):
    def priors(value):
        return matern_field(
            scattered_gaps.fillna(0), list("cab"), XY, priors={"correlation": value}
        )._problem.priors

    with pm.Model() as graph:
        priors(0.8).variables()
    matrix = pm.draw(graph["coregion"], random_seed=1, mode="FAST_COMPILE")[0]
    assert_allclose(matrix / np.sqrt(np.outer(*[np.diag(matrix)] * 2)), 0.8 + 0.2 * np.eye(3))
    with pytest.raises(ValueError, match=r"between -0\.5 and 1"):
        priors(-0.7)


def test_draws_follow_each_variables_units():
    def draws(unit):
        table = TABLE.assign(u=TABLE.u / unit, v=TABLE.v * unit)
        fit = bs.MaternField(table, ["u", "v"], XY, covariance=bs.Matern(1.5)).map()
        return fit.predict(TABLE[:5], draws=3, seed=1)["draws"] * np.c_[[unit, 1 / unit]]

    assert_allclose(draws(1e6), draws(1), atol=0.01)
