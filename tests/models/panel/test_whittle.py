"""The Whittle likelihood against dense algebra, and when a panel gets it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.fft import dct
from scipy.linalg import toeplitz
from scipy.special import softmax

import bayesspec as bs
from bayesspec.inference.density import Density
from bayesspec.models.base import form_of
from bayesspec.models.panel import anchored, levels
from bayesspec.models.panel.likelihood import effects_at, solver_at
from bayesspec.models.panel.ordinates import Modes, informations, reduce_panel
from bayesspec.models.panel.whittle import space_spectrum, time_spectrum, whittle_kernel
from tests.models.panel.reference import design, in_order, observed_covariance, panel, projection
from tests.reference import finite_gradient, matern, restricted_loglik

THETA = np.array([1, 2, 0.7, 0.3, 1.5, 0.1, 0.8, 0.2, 0.1, 1.2, 0.2, 0.6])
EVERY = np.arange(12)
SMALL = in_order(panel(6, 30))


def network(data, **options):
    chosen = {"covariates": ["c"], "seasons": "part", "regions": "zone", **options}
    return bs.StationPanel(data, "z", ("x", "y"), "t", "id", **chosen)


def reduced(data, theta=THETA, **options):
    mean = form_of(network(data, **options)).mean
    solver = solver_at(mean, theta)
    return mean, solver, reduce_panel(mean, solver, EVERY)


def dense_loglik(data, theta, coupled=True):
    matrix = observed_covariance(data, theta, coupled)
    return restricted_loglik(matrix, design(data), data["z"].to_numpy())


@given(st.integers(4, 40), st.floats(-7, 3))
def test_the_spectrum_in_time_is_the_variance_of_the_cosine_transform(length, log_decay):
    waves, cosines = np.arange(1, length), dct(np.eye(length), norm="ortho", axis=0)[1:]
    bands = np.column_stack([np.pi * waves / length, (-1.0) ** waves, np.full(length - 1, length)])
    expected = np.diag(
        cosines @ toeplitz(np.exp(-np.exp(log_decay) * np.arange(length))) @ cosines.T
    )
    assert_allclose(time_spectrum(np.exp(log_decay), bands)[0], expected, rtol=1e-6)


@pytest.mark.parametrize(("nu", "decay"), [(0, 0.05), (0, 30), (0.3, 2), (2.5, 4), (10, 4)])
def test_the_spectrum_in_space_is_the_variance_of_the_anchors_modes(nu, decay):
    mean, _, reduction = reduced(SMALL)
    modes, theta, spectra = Modes.at(mean, THETA), THETA.copy(), reduction.ordinates.spectra
    theta[[1, 9]] = decay, nu
    (axes,) = modes.axes
    each = np.diag(axes.T @ matern(mean.lags, nu or 0.5, np.sqrt(2) / decay) @ axes)
    found = space_spectrum(theta, spectra.nodes, spectra.responses)[0]
    assert_allclose(found, each @ modes.pooling / modes.pooling.sum(axis=0), rtol=1e-3)


@settings(max_examples=6)
@given(st.integers(0, 100), st.booleans(), st.sampled_from([3, 128]))
def test_the_score_at_the_anchor_is_exact_and_the_gradient_is_right_elsewhere(seed, coupled, tile):
    rng, data = np.random.default_rng(seed), in_order(panel(6, 20, seed))
    data = data.assign(sd=rng.random(len(data)), t=data["t"] - data["t"].min())
    anchor, elsewhere = THETA * np.exp(0.5 * rng.normal(size=(2, 12)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(levels, "TILE", tile)
        arrays = reduced(data, anchor, coupled=coupled, error="sd")[2].ordinates.data
    exact = finite_gradient(lambda theta: dense_loglik(data, theta, coupled), anchor, 1e-5)
    assert_allclose(whittle_kernel(anchor, *arrays)[1], exact, atol=1e-3)
    slopes = finite_gradient(lambda theta: whittle_kernel(theta, *arrays)[0], elsewhere, 1e-5)
    assert_allclose(whittle_kernel(elsewhere, *arrays)[1], slopes, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("entries", [[3, 4, 5], [6]])
def test_it_is_exact_in_the_levels_parameters_and_in_the_trends(entries):
    arrays, moved = reduced(SMALL)[2].ordinates.data, THETA.copy()
    moved[entries] *= [5, 0.2, 3][: len(entries)]
    change = whittle_kernel(moved, *arrays)[0] - whittle_kernel(THETA, *arrays)[0]
    assert change == pytest.approx(
        dense_loglik(SMALL, moved) - dense_loglik(SMALL, THETA), abs=1e-4
    )


@pytest.mark.parametrize("coupled", [False, True])
def test_the_exact_information_is_the_dense_average_information(coupled):
    found = informations(*reduced(SMALL, coupled=coupled), EVERY)[1]
    inverse = projection(observed_covariance(SMALL, THETA, coupled), design(SMALL))
    solved, own = inverse @ SMALL["z"], [0, 1, 2, 7, 8, 9, 10, 11]
    moved = finite_gradient(lambda t: observed_covariance(SMALL, t, coupled) @ solved, THETA, 1e-5)
    moved = (THETA[:, None] * moved)[own]
    assert_allclose(found[np.ix_(own, own)], moved @ inverse @ moved.T / 2, atol=1e-4, rtol=1e-4)


@pytest.fixture(scope="module")
def model():
    """Beside its scattered gaps, one station opens late and another closes early."""
    data = panel(10, 160, seed=4, missing=0.2, coupled=True)
    late, closed = (data["id"] == "s0") & (data["t"] < 90), (data["id"] == "s7") & (data["t"] > 50)
    return network(data[~late & ~closed])


@pytest.fixture(scope="module")
def fit(model):
    return model.sample(300, 100, 2, seed=1)


def test_exact_importance_weights_leave_the_posterior_as_it_is(model, fit):
    form, density = form_of(model), Density(form_of(model).pymc)
    assert isinstance(form, anchored.WhittleForm) and form.mean.coupled
    draws = np.hstack([fit.idata.posterior[n].to_numpy().reshape(600, -1) for n in form.defaults])
    points, log_prior = np.log(draws), density.log_density(likelihood=False)
    exact = [
        effects_at(form.mean, theta).log_likelihood + log_prior(x)[0]
        for x, theta in zip(points, density.values(points)["theta"], strict=True)
    ]
    weights = softmax(exact - fit.idata.sample_stats["lp"].to_numpy().ravel())
    standard = (points - points.mean(axis=0)) / points.std(axis=0)
    assert np.abs(weights @ standard).max() < 0.3
    sill, space_decay, *others = np.sqrt(weights @ standard**2)
    assert_allclose([sill, *others], 1, atol=0.12)
    assert 0.75 < space_decay < 1.1  # fixed spatial modes leave its lower tail too long
    assert 1 / (weights @ weights) > 0.7 * len(weights)


def test_loglik_draws_from_elsewhere_and_pickles(model, fit):
    values = {name: fit.summary()["estimate"].get(name, 0.4) for name in form_of(model).defaults}
    point = np.log(np.hstack([np.broadcast_to(v, 1 + (n == "nugget")) for n, v in values.items()]))
    optimum = form_of(pickle.loads(pickle.dumps(model))).optimum(False, True)
    for calibrate, adjustment in ((True, optimum.adjustment), (False, None)):
        expected = optimum.density.log_density(prior=False, adjustment=adjustment)(point)[0]
        found = model.loglik(calibrate=calibrate, **values).eval(mode="FAST_COMPILE")
        assert found == pytest.approx(expected)
    again, summary = model.from_posterior(fit.idata).summary(), fit.summary()
    assert (abs(again["estimate"] - summary["estimate"]) < 0.2 * summary["sd"]).all()


def test_with_many_rows_the_effects_are_much_the_same(model, fit, monkeypatch):
    monkeypatch.setattr(anchored, "MANY_ROWS", 0)
    found, summary = model.from_posterior(fit.idata).summary(), fit.summary()
    assert (abs(found["estimate"] - summary["estimate"]) < 0.2 * summary["sd"]).all()
    assert_allclose(found["sd"], summary["sd"], rtol=0.15)


def test_an_anchor_that_does_not_settle_warns(monkeypatch):
    monkeypatch.setattr(anchored, "ROUNDS", 1)
    with pytest.warns(bs.BayesspecWarning, match="did not converge to the exact"):
        network(SMALL, likelihood="whittle").map()


def test_a_materns_smoothness_and_known_errors_are_fitted_and_saved(tmp_path):
    rng, data = np.random.default_rng(5), panel(14, 90, missing=0.1)
    data = data.assign(sd=rng.uniform(0.05, 0.5, len(data)))
    truth = np.array([1, 3, 0.7, 0.3, 1.5, 0.1, 0.8, 0.02, 0.05, 2.0, 0.05, 0.1])
    root = np.linalg.cholesky(observed_covariance(data, truth, True))
    data = data.assign(z=root @ rng.normal(size=len(data)))
    fit = network(data, covariance=bs.Matern(), error="sd").map()
    summary = fit.summary().loc[["sill", "space_decay", "nu", "nugget[dry]", "nugget[wet]"]]
    assert (abs(summary["estimate"] - truth[[0, 1, 9, 10, 11]]) < 4 * summary["sd"]).all()
    assert summary.loc["nu", "lower"] > 0.5 and fit.check().ok
    fit.save(tmp_path / "fit.nc")
    new = data[:4].assign(id="new", x=0.5)
    assert bs.load(tmp_path / "fit.nc").predict(new).identical(fit.predict(new))


@pytest.mark.parametrize(
    ("stations", "times", "missing", "whittle", "coupled"),
    [
        (8, 30, 0.1, False, True),
        (120, 20, 0.1, True, True),
        (25, 60, 0.1, True, True),
        (25, 400, 0.85, False, True),
        (400, 50, 0.1, True, False),
        (400, 50, 0, True, True),
    ],
)
def test_the_defaults_follow_the_cost(stations, times, missing, whittle, coupled):
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.random((stations, 2)), columns=["x", "y"]).reset_index(names="id")
    data = sites.merge(pd.DataFrame({"t": range(times)}), how="cross")
    data = data.assign(z=rng.normal(size=len(data)))[rng.random(len(data)) >= missing]
    model = bs.StationPanel(data, "z", ("x", "y"), "t", "id", regions=2)
    assert isinstance(form_of(model), anchored.WhittleForm) == whittle
    assert ("coupled regions" in repr(model)) == coupled


@pytest.mark.filterwarnings("ignore:The times in")
def test_irregular_times_keep_the_filter():
    data = panel(10, 120, missing=0)
    data = data.assign(t=np.random.default_rng(0).uniform(0.1, 2, 120).cumsum()[data["t"]])
    assert not isinstance(form_of(network(data)), anchored.WhittleForm)
    with pytest.raises(ValueError, match="with a regular step"):
        network(data, likelihood="whittle")


def test_regions_that_are_too_many_to_couple_keep_the_interval_of_their_trend(monkeypatch):
    rng = np.random.default_rng(0)
    points = rng.random((36, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 0.6))
    z = root @ rng.normal(size=(36, 20)) + 0.3 * rng.normal(size=(36, 20))
    station, time = np.indices(z.shape).reshape(2, -1)
    data = pd.DataFrame(points[station], columns=["x", "y"]).assign(id=station, t=time, z=z.ravel())

    def sd(coupled):
        model = bs.StationPanel(data, "z", ("x", "y"), "t", "id", coupled=coupled, drift=False)
        return model.map().summary()["sd"]["mean_trend"]

    coupled, apart = sd(True), sd(False)
    monkeypatch.setattr("bayesspec.models.panel.choices._AFFORDABLE", {"exact": 0, "whittle": 0})
    assert sd(None) == pytest.approx(coupled, rel=0.25) and apart < 0.7 * coupled
