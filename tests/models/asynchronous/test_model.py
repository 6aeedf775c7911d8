import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayesspec as bs
from tests.models.asynchronous.reference import curved, pair, red_noise, signal

GRID = np.linspace(-1.2, 1.2, 7)
X, Y = pair(delay=12)


def dated(series, zone="UTC"):
    return series.set_axis(
        pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(series.index, "D")
    ).tz_convert(zone)


@pytest.fixture(scope="module")
def fit():
    return bs.AsyncRegression(X, Y, delay=(-100, 100)).sample(400, 150, 2, seed=1)


def test_the_posterior_recovers_the_delay_and_the_curve(fit):
    delay, g = fit.summary().loc["delay"], fit.predict(GRID, noise=False, draws=2000, seed=0)
    assert abs(delay["estimate"] - 12) < 3.5 * delay["sd"] < 0.7
    assert (abs(g["mean"] - curved(GRID)) < 3.5 * g["sd"]).all() and g["sd"].max() < 0.06
    assert_allclose(g["draws"].std("draw"), g["sd"], rtol=0.1)
    assert_allclose(fit.predict(GRID)["sd"], 0.11, atol=0.03)
    assert fit.predict(9.0, noise=False)["sd"] > 10 * g["sd"].max()
    assert fit.delay_modes["probability"][0] > 0.99 and "spread" not in fit.summary().index


def test_interpolation_error_reaches_the_bands():
    dense, sparse = (bs.AsyncRegression(x, Y, delay=12).map() for x in (X, X[::4]))
    g = sparse.predict(GRID, noise=False)
    assert g["sd"].mean() > 1.5 * dense.predict(GRID, noise=False)["sd"].mean()
    assert (abs(g["mean"] - curved(GRID)) < 3.5 * g["sd"]).all()


def test_the_three_questions(fit):
    assert fit.probabilities["linear"] < 0.01 and fit.probabilities[1:].max() < 0.5
    x, y = pair(g=lambda x: 2 * x)
    assert bs.AsyncRegression(x, y).map().probabilities["linear"] > 0.7
    changed = bs.AsyncRegression(x, y + signal(y.index) * y.index / 1000).map()
    assert changed.probabilities["changing"] > 0.95
    rising = bs.AsyncRegression(x + x.index / 250, y + y.index / 125).map()
    assert rising.probabilities["trend"] > 0.95
    assert rising.summary()["estimate"]["x_trend"] == pytest.approx(4, abs=1)


def test_drift_and_season():
    y = Y + Y.index / 1000 + 0.5 * np.cos(2 * np.pi * Y.index / 365.25)
    fit = bs.AsyncRegression(dated(X), dated(y), delay=12, drift=True, season=True).map()
    days = np.array([100.0, 365, 550, 900])
    found = fit.predict(np.zeros(4), time=dated(pd.Series(0, days)).index, noise=False)
    assert_allclose(found["mean"], days / 1000 + 0.5 * np.cos(2 * np.pi * days / 365.25), atol=0.1)
    assert fit.predict(0.0)["sd"] > 0.35 and fit.probabilities["changing"] > 0.9


def test_autocorrelated_errors():
    y = Y + 0.3 * red_noise(1000, 40, seed=0)[Y.index.astype(int)]
    allowed, ignored = (
        bs.AsyncRegression(X, y, delay=12, autocorrelated=a).map() for a in (True, False)
    )
    assert ignored.whiteness_test().statistic > 2 * allowed.whiteness_test().statistic
    assert "not white" in " ".join(ignored.check().messages)
    assert allowed.predict(0.0, noise=False)["sd"] > 1.5 * ignored.predict(0.0, noise=False)["sd"]


def test_a_spread_response_has_its_mean_lag():
    rough, rng = red_noise(10_000, 500, seed=0), np.random.default_rng(0)  # in tenths of a day
    smooth = lfilter([1 / 80], [1, 1 / 80 - 1], rough)
    at_x, at_y = rng.integers(500, 9900, (2, 400))
    x = pd.Series(rough[at_x] + 0.02 * rng.normal(size=400), at_x / 10)
    y = pd.Series(smooth[at_y - 50] + 0.05 * rng.normal(size=400), at_y / 10)
    found = bs.AsyncRegression(x, y, delay=(0, 40)).map().summary()["estimate"]
    assert_allclose(found[["delay", "spread"]], [13, 8], atol=1.5)


def test_rival_delays_are_reported():
    rng = np.random.default_rng(0)
    x, y = (pd.Series(np.sin(s.index / 8) + 0.1 * rng.normal(size=len(s)), s.index) for s in (X, Y))
    with pytest.warns(bs.BayesspecWarning, match="several modes"):
        fit = bs.AsyncRegression(x[::2], y[::2], delay=(-10, 60)).map()
    turns = fit.delay_modes["delay"] / (8 * np.pi)
    assert len(turns) > 1
    assert_allclose(turns, turns.round(), atol=0.05)
    likely = fit.delay_modes.query("probability > 0.05")["delay"]
    assert likely.between(*fit.summary().loc["delay", ["lower", "upper"]]).all()


def test_dates_zones_order_and_units_change_nothing():
    plain = bs.AsyncRegression(X, Y, delay=12, y_error=0.05).map()
    x, y = dated(1e3 * X + 1e6, "Asia/Tokyo"), dated(1e-3 * Y, "America/Lima")
    x = pd.concat([x, x[:2] * np.nan]).sample(frac=1, random_state=0)
    with pytest.warns(bs.BayesspecWarning, match="Dropped 2 of 252 readings of x"):
        model = bs.AsyncRegression(x, y, delay=pd.Timedelta(hours=288), y_error=0 * y[::-1] + 5e-5)
    found = model.map().predict(1e3 * GRID + 1e6)
    for name in ("mean", "sd"):
        assert_allclose(1e3 * found[name], plain.predict(GRID)[name], atol=2e-3)


def test_a_series_may_be_named_like_a_result():
    found = bs.AsyncRegression(X.rename("upper"), Y).classical().predict(GRID)
    assert_allclose(found["upper_given"], GRID)


def test_logs_repeats_and_measurement_errors():
    rng = np.random.default_rng(0)
    error = np.where(np.arange(len(Y)) % 5, 0.0, 1.0)
    y = pd.concat([Y + error * rng.normal(size=len(Y)), Y[:20] + 0.1 * rng.normal(size=20)])
    settings = {
        "delay": 12,
        "transform": "log",
        "y_error": np.append(error, np.zeros(20)) * np.exp(y),
    }
    fit = bs.AsyncRegression(np.exp(X), np.exp(y), **settings).map()
    assert_allclose(np.log(fit.predict(np.exp(GRID), noise=False)["mean"]), curved(GRID), atol=0.12)
    assert fit.summary()["upper"]["noise"] < 0.15


def test_the_public_likelihood_prefers_the_true_delay():
    model = bs.AsyncRegression(X, Y, delay=(-100, 100))
    mode = model.map().summary()["estimate"].drop("x_trend").to_dict()
    values = [model.loglik(**mode | {"delay": d}).eval(mode="FAST_COMPILE") for d in (11, 12, 13)]
    assert np.argmax(values) == 1


def test_storage_and_plots(fit, tmp_path):
    for one in (fit, bs.AsyncRegression(dated(X), dated(Y), delay=(0, 30)).classical()):
        one.save(tmp_path / "fit.nc")
        loaded = bs.load(tmp_path / "fit.nc")
        xr.testing.assert_identical(*(f.predict(GRID, draws=2, seed=0) for f in (one, loaded)))
        assert repr(loaded) == repr(one) and repr(loaded.check()) == repr(one.check())
        for name in ("counts", "timing", "series", "relation", "residuals", "periodogram", "delay"):
            assert getattr(loaded, f"plot_{name}")().lines


@pytest.mark.parametrize(
    ("x", "y", "options", "words"),
    [
        (X, Y.set_axis(Y.index + 2000), {}, "do not overlap"),
        (X, Y, {"delay": (1500, 1600)}, "do not overlap"),
        (X, dated(Y), {}, "dates and the other by numbers"),
        (dated(X), dated(Y).tz_localize(None), {}, "time zone"),
        (X, Y, {"delay": pd.Timedelta(days=1)}, "must be a number too"),
        (X, Y, {"delay": (5, 1)}, "low < high"),
        (X, Y, {"transform": "log"}, "positive"),
        (X[:5], Y, {}, "Too few points"),
        (X, 0 * Y, {}, "y is constant"),
        (X, Y, {"x_error": -1}, "negative"),
        (X, Y, {"y_error": [1, 2]}, "an entry for each"),
        (X, Y, {"season": True}, "needs dates"),
        (X, Y, {"priors": {"drift": 1}}, "Unknown prior"),
    ],
)
def test_bad_input(x, y, options, words):
    with pytest.raises(ValueError, match=words):
        bs.AsyncRegression(x, y, **options)
