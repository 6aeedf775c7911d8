import threading

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesspec as bs
from bayesspec.inference import compiler
from bayesspec.inference.density import Density, whitened
from bayesspec.inference.imported import reparameterised
from bayesspec.inference.mode import Mode, polish
from bayesspec.inference.nuts import run_nuts
from bayesspec.inference.posterior import find_optimum, interpolation_weights
from bayesspec.inference.priors import as_data
from bayesspec.models.base import form_of
from tests import reference
from tests.one_matern import matern_field


def conjugate_model(count, squares):
    """A variance whose posterior is inverse gamma."""
    with pm.Model() as model:
        variance = pm.InverseGamma("variance", 3, 2)
        pm.Potential(
            "p", -0.5 * (as_data(count) * pm.math.log(variance) + as_data(squares) / variance)
        )
    return model


def test_mode_and_draws_match_a_conjugate_posterior():
    density = Density(conjugate_model(20, 50))
    assert density.values(find_optimum(density, flat=True).mode.point)["variance"] == pytest.approx(
        2.5
    )
    optimum = find_optimum(density)
    assert density.values(optimum.mode.point)["variance"] == pytest.approx(27 / 13)
    settings = {"draws": 2000, "tune": 300, "chains": 2, "target_accept": 0.8}
    points, _ = run_nuts(
        optimum.log_density, optimum.mode, **settings, rng=np.random.default_rng(0)
    )
    levels = [0.05, 0.5, 0.95]
    found = np.quantile(density.values(points)["variance"], levels)
    assert_allclose(found, stats.invgamma(13, scale=27).ppf(levels), rtol=0.05)


def test_a_refit_on_new_data_does_not_compile(mode_fit, monkeypatch):
    monkeypatch.setattr(compiler, "Compiled", None)
    other = reference.survey(200, seed=5, sill=30)
    fit = matern_field(other, "z", ("x", "y")).map()
    assert fit.summary()["estimate"]["sill"] > 5 * mode_fit.summary()["estimate"]["sill"]


def test_the_calibrated_and_sheared_gradient_matches_finite_differences(table):
    optimum = matern_field(table, "z", ("x", "y"))._form.optimum(flat=False, calibrate=True)
    x = optimum.mode.point + np.array([0.3, -0.2, 0.25, 0.1])
    expected = reference.finite_gradient(lambda u: optimum.log_density(u)[0], x, 1e-5)
    assert_allclose(optimum.log_density(x)[1], expected, rtol=1e-5)


def test_the_shear_keeps_volume(table):
    optimum = matern_field(table, "z", ("x", "y"))._form.optimum(flat=False, calibrate=False)
    x = optimum.mode.point + 0.7
    values = optimum.density.values(x)
    rows = [optimum.density.jacobian(name, x)[0] / values[name] for name in optimum.density.labels]
    assert np.linalg.det(rows) == pytest.approx(1, abs=1e-6)


def test_draws_are_straightened_unless_the_shear_cannot_reach_them():
    def reparameterisation(u):
        x = np.array([u[0], u[1] + np.exp(u[0])])
        return x, lambda g: np.array([g[0] + g[1] * np.exp(u[0]), g[1]])

    u = np.random.default_rng(0).normal(size=(2, 5, 2))
    x = np.stack([u[..., 0], u[..., 1] + np.exp(u[..., 0])], axis=-1)
    assert_allclose(reparameterised(x, reparameterisation), u)
    x[0, 0, 0] = 1000
    assert reparameterised(x, reparameterisation) is None


@pytest.mark.parametrize(("size", "count"), [(0, 3), (1, 1), (3, 16), (40, 4)])
def test_interpolation_keeps_a_constant_and_the_known_values(size, count):
    points = np.random.default_rng(size).normal(size=(50, size))
    weights = interpolation_weights(points, points[:count])
    assert_allclose(weights.sum(axis=1), 1)
    assert_allclose(weights[:count] @ points[:count], points[:count], atol=1e-12)


def test_interpolation_follows_a_trend_past_the_known_points():
    points = np.random.default_rng(0).normal(size=(16, 3))
    weights = interpolation_weights(4 * points, points)
    assert_allclose(weights @ points, 4 * points, atol=0.15)


def test_a_slope_without_a_top_is_not_a_mode():
    assert not polish(lambda x: (float(x.sum()), np.ones(1)), np.zeros(1)).converged


def test_a_ladder_of_another_length_does_not_compile(monkeypatch):
    def rungs(sites):
        table = reference.survey(len(sites), seed=1, sites=sites)
        model = bs.MaternField(table, "z", ("x", "y"), covariance=bs.Multiscale())
        return len(Density(form_of(model).pymc).start)

    sites = np.random.default_rng(0).random((100, 2))
    few = rungs(sites)
    monkeypatch.setattr(compiler, "Compiled", None)
    assert rungs(np.vstack([sites[:50], sites[:50] + 1e-4 * sites[50:]])) > few


def run_standard_normal(each_call):
    def log_density(x):
        if threading.current_thread() is not threading.main_thread():
            each_call()
        return -x @ x / 2, -x

    mode, rng = Mode(np.zeros(2), np.eye(2), True), np.random.default_rng(0)
    run_nuts(log_density, mode, draws=300, tune=100, chains=2, target_accept=0.8, rng=rng)


def test_the_samplers_threads_keep_their_python_state():
    local, states = threading.local(), set()
    run_standard_normal(lambda: states.add(vars(local).setdefault("marker", object())))
    assert 1 <= len(states) <= 2  # and not one for each of some 2,500 gradients


def test_an_error_in_the_density_is_raised_as_it_is():
    with pytest.raises(ZeroDivisionError):
        run_standard_normal(lambda: 1 / 0)


@pytest.mark.parametrize("terms", [(True, True), (True, False), (False, True)])
def test_whitening_a_model_is_whitening_any_function(table, terms):
    optimum = matern_field(table, "z", ("x", "y"))._form.optimum(flat=False, calibrate=True)
    log_density = optimum.density.log_density(*terms, optimum.adjustment)
    rng = np.random.default_rng(0)
    root, z = 0.1 * rng.normal(size=(4, 4)), rng.normal(size=4)
    value, gradient = whitened(log_density, optimum.mode.point, root)(z)
    plain = whitened(lambda u: log_density(u), optimum.mode.point, root)
    assert value == pytest.approx(plain(z)[0], rel=1e-10)
    assert_allclose(gradient, reference.finite_gradient(lambda v: plain(v)[0], z, 1e-5), rtol=1e-5)


def test_the_gradient_of_concatenations_matches_finite_differences():
    with pm.Model() as model:
        a, b, c = pm.Normal("a", shape=3), pm.Normal("b", shape=(3, 2)), pm.Normal("c")
        wide = pt.concatenate([a[:, None], b, as_data(np.ones((3, 2))) * c], axis=-1)
        long = pt.concatenate([c[None], wide.ravel(), a])
        pm.Potential("p", pt.sin(long * as_data(np.arange(19))).sum())
    log_density, x = Density(model).log_density(), np.random.default_rng(0).normal(size=10)
    expected = reference.finite_gradient(lambda u: log_density(u)[0], x, 1e-6)
    assert_allclose(log_density(x)[1], expected, rtol=1e-6)
