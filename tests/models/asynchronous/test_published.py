from functools import partial

import numpy as np
import pytensor
import pytest
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.models.base import form_of
from tests.models.asynchronous.reference import kernel_estimate, pair
from tests.models.published import assert_at_home_in_pymc, assert_saves

pytestmark = pytest.mark.filterwarnings("ignore:The published estimate of g is biased")
X, Y = pair(150)
LEVELS = np.linspace(-3, 3, 25)


def published(**options):
    return bs.AsyncRegression(X, Y, **{"likelihood": "published", **options})


@pytest.mark.parametrize(
    "options",
    [{}, {"delay": (-20, 20), "knots": 40}, {"y_error": 0.05, "priors": {"bandwidth": 0.5}}],
)
def test_the_flat_mode_equals_classical(options):
    model = published(**options)
    flat, classical = model.map(flat=True), model.classical()
    for name, value in classical.summary()["estimate"].items():
        held = flat.idata.posterior[name].median()
        assert flat.summary()["estimate"].get(name, held) == pytest.approx(value, rel=1e-4)
    found, expected = (fit.predict(LEVELS, noise=False) for fit in (flat, classical))
    assert_allclose(found["mean"], expected["mean"], atol=1e-6)
    assert_allclose(found["sd"], expected["sd"], rtol=0.04)


def test_g_at_the_knots_is_the_literal_estimate_with_the_variance_of_the_appendix():
    fit = published(priors={"bandwidth": 0.4}).map(flat=True)
    summary = fit.summary()
    g, variance, _ = kernel_estimate(X, Y, 0, 0.4, fit.idata.posterior["x"].to_numpy())
    rows = summary.drop("noise")
    assert_allclose(rows["estimate"], g, atol=1e-6)
    assert_allclose(rows["sd"], summary["estimate"]["noise"] * np.sqrt(variance), rtol=0.04)


def test_the_potential_is_the_kernel_weighted_sum_of_squares():
    model = published(priors={"bandwidth": 0.4}, knots=5)
    knots, x = form_of(model).knots, X[Y.index[0] : Y.index[-1]]
    kernel = np.exp(-(((knots.x[:, None] - x.to_numpy()) / 0.4) ** 2) / 2)
    moved, residuals = np.interp(x.index, Y.index, Y), model.classical().residuals
    standard = np.random.default_rng(0).normal(size=5)
    squares = (moved - (Y.mean() + Y.std(ddof=0) * standard)[:, None]) ** 2
    expected = -knots.precision @ np.average(squares, axis=1, weights=kernel) / 2
    expected -= (np.log(0.3) + residuals**2 / (2 * 0.3**2)).sum()
    term = model.loglik(slope=None, noise=np.float64(0.3), standard_g=standard, calibrate=False)
    assert pytensor.function([], term, mode="FAST_COMPILE")() == pytest.approx(expected)


def test_a_sampled_fit_warns_predicts_checks_and_saves(tmp_path):
    model = published(delay=(-20, 20))
    with pytest.warns(bs.BayesspecWarning, match="biased by smoothing"):
        fit = model.sample(400, 100, 2, seed=1)
    assert "calibrated" in repr(fit)
    found = fit.predict(LEVELS, noise=False, draws=2000, seed=0)
    expected = model.classical().predict(LEVELS, noise=False)
    assert (abs(found["mean"] - expected["mean"]) < 0.3 * expected["sd"]).all()
    assert_allclose(found["sd"], expected["sd"], rtol=0.2)
    assert_allclose(found["draws"].std("draw"), found["sd"], rtol=0.1)
    assert fit.plot_delay().get_ylabel() == "share of variance explained"
    assert_saves(fit, LEVELS, tmp_path)


def test_it_is_at_home_in_pymc():
    model = published()
    assert_at_home_in_pymc(model, partial(model.loglik, slope=None))
    with pytest.raises(TypeError, match="slope=None"):
        model.loglik(slope=1.0, noise=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x_error": 0.1}, "no x_error"),
        ({"autocorrelated": True}, "no autocorrelated=True"),
        ({"drift": True}, "no drift=True"),
        ({"spread": True}, "no spread=True"),
        ({"season": 100}, "no season"),
        ({"priors": {"noise": 0.1}}, "only fix the bandwidth"),
        ({"likelihood": "paper"}, "not known"),
    ],
)
def test_what_it_cannot_honour_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        published(**options)
