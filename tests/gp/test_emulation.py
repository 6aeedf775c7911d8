"""The emulator of a latent field's evidence: the fit of its weights, its search and its design."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import bayesspec as bs
from bayesspec.gp.latent import design, weights
from bayesspec.gp.latent.weights import Runs, Weights, fit_weights
from bayesspec.inference.density import Density
from bayesspec.models.base import form_of
from tests.one_matern import matern_field
from tests.reference import covariance, finite_gradient, gaussian

XY = ("x", "y")
SHARES = np.linspace(0.02, 0.98, 12)
USUAL = Weights(np.full(12, 20.0), np.ones(12), 0.1 * np.eye(3), np.zeros(3))


def log_variances(x):
    """Of bands that share two variances. None of them sees the third parameter."""
    return np.log(SHARES * np.exp(x[0]) + (1 - SHARES) * np.exp(x[1]))


def emulated(own, x):
    logs = log_variances(x)
    whittle = own.counts @ (logs + own.periodogram / np.exp(logs))
    return -(whittle + np.sum((own.root @ x - own.target) ** 2)) / 2


def runs_of(truth, x, error=0.02):
    tangents = [
        [finite_gradient(lambda u, b=b: log_variances(u)[b], own) for b in range(12)] for own in x
    ]
    return Runs(
        x,
        np.array([log_variances(own) for own in x]),
        np.array([truth(own) for own in x]),
        np.tile(np.eye(3) / error, (len(x), 1, 1)),
        np.array(tangents).mT / error,
        np.array([finite_gradient(truth, own) for own in x]) / error,
        (np.eye(len(x)) - 1 / len(x)) / error,
    )


def known_evidence(seed):
    rng = np.random.default_rng(seed)
    root = np.array([[0, 0, 0], [0, 0, 0], [0.5, 0, 2]])
    own = Weights(20 * rng.lognormal(0, 0.5, 12), rng.lognormal(0, 0.2, 12), root, np.r_[0, 0, 1])
    return lambda x: emulated(own, x), rng


def test_the_slopes_of_the_errors_are_their_derivatives():
    truth, rng = known_evidence(0)
    runs, z = runs_of(truth, rng.normal(size=(4, 3))), rng.normal(size=1 + 24 + 9 + 3)
    _, errors, slopes = weights._linearised(USUAL, runs, 1.5, z)
    mixture = rng.normal(size=len(errors))
    expected = finite_gradient(lambda u: mixture @ weights._linearised(USUAL, runs, 1.5, u)[1], z)
    assert_allclose(mixture @ slopes, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_few_runs_give_the_evidence_elsewhere_even_where_no_band_sees_it(seed):
    truth, rng = known_evidence(seed)
    found = fit_weights(USUAL, runs_of(truth, 0.4 * rng.normal(size=(8, 3))), 1.5)
    assert np.std([emulated(found, x) - truth(x) for x in 0.4 * rng.normal(size=(50, 3))]) < 0.05


@pytest.mark.parametrize("seed", range(5))
def test_one_point_on_a_cliff_leaves_the_mode_where_it_is(seed):
    truth, rng = known_evidence(seed)
    runs = runs_of(truth, 0.4 * rng.normal(size=(12, 3)), 0.2)
    runs.gradients[0] *= 200
    found = fit_weights(USUAL, runs, 1.5)
    mode = minimize(lambda x: -emulated(found, x), np.zeros(3)).x
    assert truth(mode) > -minimize(lambda x: -truth(x), np.zeros(3)).fun - 0.25


@pytest.fixture(scope="module")
def catches():
    """Amounts with zeros, from a lasting pattern and a weaker one that is new each year."""
    rng = np.random.default_rng(3)
    sites, year = rng.random((400, 2)), np.arange(400) % 5
    yearly = covariance(sites, sites, length=0.2) * (year[:, None] == year)
    mean = np.exp(1 + gaussian(2 * covariance(sites, sites, length=0.3) + 0.5 * yearly, rng))
    amounts = rng.gamma(rng.poisson(mean**0.5), mean**0.5)
    return pd.DataFrame(sites, columns=XY).assign(year=year, z=amounts)


@pytest.mark.parametrize("law", ["scaled", "independent"])
def test_a_tweedie_field_in_time_is_sampled_where_ep_has_its_evidence(catches, law):
    model = matern_field(catches, "z", XY, family="tweedie", time="year", space_time=law)
    fit, form = model.sample(seed=1), form_of(model)
    assert not fit.warnings and fit.summary()["r_hat"].max() <= 1.01
    full, density = form.observation.emulation.full, Density(form.pymc)
    optimum, errors = form.optimum(False, True), []
    for z in np.random.default_rng(0).normal(size=(20, len(full.mode))):
        x = optimum.density.reparameterisation(optimum.mode.point + optimum.mode.root @ z)[0]
        values = density.values(x)
        state = full.run_ep(np.append(values["theta"], values["shape"]), full.evidence.data.prior)
        errors.append(state.log_evidence - density.log_density(prior=False)(x)[0])
    assert np.subtract(*np.quantile(errors, [0.84, 0.16])) / 2 < 1


def test_map_runs_no_sampler_and_has_the_mode_of_the_whole_design(catches, monkeypatch):
    model = matern_field(catches, "z", XY, family="tweedie")
    with monkeypatch.context() as patched:
        patched.delattr(design, "run_nuts")
        found = model.map().summary()
    optimum = form_of(model).optimum(False, True)
    mode = optimum.density.values(optimum.mode.point)
    for name in ("sill", "range", "nu", "power"):
        assert abs(found["estimate"][name] - mode[name]) < 0.3 * found["sd"][name]


def test_an_emulator_that_never_foretells_the_evidence_gives_a_warning(catches, monkeypatch):
    for name, value in {
        "_SMALL_ERROR": -np.inf,
        "_GROSS_ERROR": -np.inf,
        "_MOST_BATCHES": 1,
    }.items():
        monkeypatch.setattr(design, name, value)
    with pytest.warns(bs.BayesspecWarning, match="could not be approximated well"):
        matern_field(catches[:100], "z", XY, family="tweedie").sample(seed=1)
