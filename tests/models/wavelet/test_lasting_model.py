import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayesspec as bs
from bayesspec.models.wavelet.lasting.places import Places
from examples.support import haar_fields
from tests.models.wavelet import reference as dense

XY = ("x", "y")
TRUTH = haar_fields.LASTING
RNG = np.random.default_rng(12)
SITES = RNG.random((300, 2))
DATA = haar_fields.lasting_surveys(SITES, 6, RNG, TRUTH, present=0.8)
NEW = pd.DataFrame({"x": [0.2, 0.5, 0.9], "y": [0.3, 0.5, 0.1], "t": [1, 3, 7], "c": [0, 1, -1]})


def model(data=DATA, **options):
    options = {"covariates": ["c"], "shifts": 2, "local_scale": False} | options
    return bs.WaveletSpaceTime(data, "z", XY, "t", **options)


@pytest.fixture(scope="module")
def fit():
    return model().map()


def test_the_mode_recovers_the_truth_and_passes_the_check(fit):
    table, truth = fit.summary(), TRUTH | {"beta[c]": 0.5}
    assert list(table.index) == list(truth)
    assert (abs(table["estimate"] - list(truth.values())) < 3.5 * table["sd"]).all()
    assert fit.check().ok and "lasting effects" in repr(fit)
    assert len(fit.plot_levels().collections) == 2


WIDENING = (4.302652730 / 1.959963985) ** 2  # after four surveys, by Student's t with 2 degrees


@pytest.mark.parametrize("dynamics", ["autoregressive", "random_walk"])
def test_smoothing_forecasts_and_draws_match_the_dense_posterior(dynamics):
    """At old and new sites, at a skipped time, and at more new times than one pass takes."""
    data = haar_fields.lasting_surveys(SITES[:40], 5, np.random.default_rng(1), TRUTH, 0.7)
    data = data[data["t"] != 2]
    own = model(data, shifts=1, dynamics=dynamics)
    fit, optimum = own.map(), own._form.optimum(False, True)
    p = optimum.density.values(optimum.mode.point) | dict(fit.summary()["estimate"])
    sites = data[list(XY)].drop_duplicates().to_numpy()
    laws = haar_fields.depth_laws(p, haar_fields.level_count(sites))
    if dynamics == "random_walk":
        laws[:, 1] += p["initial"] * laws[:, 0]
    beside = sites[:2] + 0.01 * np.sign(0.5 - sites[:2])
    places = pd.DataFrame(np.vstack([sites[:3], beside, [0.5, 0.4]]), columns=XY)
    new = places.merge(pd.Series([0, 2, *range(4, 18)], name="t"), "cross")
    both = pd.concat([data, new.assign(c=np.cos(new.index))])
    seen, x = np.arange(len(both)) < len(data), np.column_stack([np.ones(len(both)), both["c"]])
    points, time = both[list(XY)].to_numpy(), both["t"].to_numpy()
    prior = dense.lasting_covariance(points, time, sites, laws, p["mean_step"] * WIDENING)
    mean, covariance = dense.condition(prior, p["nugget"], x, data["z"].to_numpy(), seen)
    mean, covariance = mean[~seen], covariance[np.ix_(~seen, ~seen)]
    found = fit.predict(both[~seen], noise=False, draws=300, seed=1)
    assert_allclose(found["mean"], mean, atol=5e-3)  # the first mean's prior is vague, not flat
    assert_allclose(found["sd"] ** 2, np.diag(covariance), rtol=2e-3)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (found["draws"].to_numpy() - mean).T)
    assert abs(white.var() - 1) < 0.04


def test_prices_that_drift_are_forecast_better_than_by_the_last_one():
    """A smooth surface and each site's level last, and a smooth growth keeps 90% of itself."""
    rng, times = np.random.default_rng(2), 7
    x, y = SITES.T
    waves = np.sin(rng.normal(0, 5, (30, 2)) @ SITES.T + rng.uniform(0, 7, (30, 1)))
    growth = lfilter([1], [1, -0.9], 0.003 * rng.normal(size=(50, 30)) @ waves, axis=0)[-times:]
    z = 2 * x * y + 0.3 * rng.normal(size=len(x)) + growth.cumsum(axis=0)
    z += 0.003 * rng.normal(size=z.shape)
    t, site = np.nonzero((rng.random(z.shape) < 0.85) | (np.arange(times)[:, None] >= times - 2))
    data = pd.DataFrame({"x": x[site], "y": y[site], "t": t, "z": z[t, site]})
    fit = bs.WaveletSpaceTime(data[t < times - 1], "z", XY, "t").map()
    found = fit.predict(data[t == times - 1])
    rmse = np.sqrt(np.mean((found["mean"].to_numpy() - z[-1]) ** 2))
    assert rmse < 0.7 * np.sqrt(np.mean((z[-1] - z[-2]) ** 2))  # the true growth would give 0.44
    assert 0.7 * rmse < found["sd"].median() < 3 * rmse
    assert fit.summary()["estimate"]["momentum"] > 0.7


def test_a_calm_spell_does_not_hide_the_wild_years_before_it():
    rng, widths = np.random.default_rng(0), []
    sites = pd.DataFrame(rng.random((60, 2)), columns=["x", "y"])
    table = pd.concat([sites.assign(t=t) for t in range(20)], ignore_index=True)
    local, shocks = table["x"] + 0.1 * rng.normal(size=len(table)), rng.normal(size=20)
    for early in (0.2, 4.0):
        mean = np.cumsum(np.where(np.arange(20) < 10, early, 0.2) * shocks)
        data = table.assign(z=local + mean[table["t"]])
        model = bs.WaveletSpaceTime(data, "z", ("x", "y"), "t", priors={"mean_step": 0.04})
        widths.append(float(model.map().predict(sites.assign(t=20))["sd"].mean()))
    assert widths[0] < 0.4
    assert widths[1] == pytest.approx(np.std(np.diff(mean)), rel=0.3)


def test_order_units_batches_and_pickling_change_nothing(fit):
    def recode(table):
        return table.assign(t=5 * table.t + 1990, x=table.x * 1e3 + 4e6, y=table.y * 1e3)

    other = model(recode(DATA).assign(z=1e4 * DATA.z + 1e7).sample(frac=1, random_state=1)).map()
    found, expected = other.predict(recode(NEW)), fit.predict(NEW)
    assert_allclose((found["mean"] - 1e7) / 1e4, expected["mean"], rtol=1e-4)
    assert_allclose(found["sd"] / 1e4, expected["sd"], rtol=1e-4)
    assert_allclose(fit.predict(NEW[1:2])["sd"], expected["sd"][1:2])
    assert fit.predict(NEW[:0], draws=2)["draws"].shape == (2, 0)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(fit)).predict(NEW), expected)


def test_a_site_whose_recorded_position_moves_a_little_stays_one_site(fit):
    inside = DATA.x.between(0.1, 0.9)
    moved = model(DATA.assign(x=DATA.x + 1e-5 * DATA.t * inside)).map()
    assert_allclose(moved.summary()["estimate"], fit.summary()["estimate"], rtol=0.05, atol=0.02)
    new = DATA[inside][:20].assign(t=6)
    found, expected = moved.predict(new.assign(y=new.y + 1e-4)), fit.predict(new)
    assert_allclose(found["mean"], expected["mean"], atol=0.05)


def test_near_sites_of_one_survey_stay_apart():
    unit = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0, 0], [0.01, 0], [1, 0.01], [0, 0.8]])
    places = Places.of(unit, np.repeat([0, 1], 4))
    assert_allclose(places.unit[4:], [[0, 0], [0.01, 0], [1, 0], [0, 0.8]])
    assert_allclose(places.snap(np.array([[1, 0.02], [0.5, 0.5]])), [[1, 0], [0.5, 0.5]])


def test_the_sd_grows_away_from_the_data_and_ahead_of_them(fit):
    site = DATA[:1].assign(t=5)
    away = [site.assign(x=site.x + distance) for distance in (0, 2, 20, 1e9)]
    ahead = [site.assign(t=t) for t in (5, 6, 9, 10**9)]
    for targets in (away, ahead):
        sd = fit.predict(pd.concat(targets), draws=1)["sd"].to_numpy()
        assert np.isfinite(sd).all() and (np.diff(sd) > 0).all()


def test_the_check_finds_a_wild_year():
    noise = 2 * (DATA.t == 5) * np.random.default_rng(5).normal(size=len(DATA))
    assert model(DATA.assign(z=DATA.z + noise)).map().check().table["misfit"]["variance by survey"]


def free_names(built):
    return {variable.name for variable in built.pymc.free_RVs}


def test_which_parameters_a_model_has():
    assert not {"site_variance", "site_step"} & free_names(model(DATA.drop_duplicates(list(XY))))
    assert not {"persistence", "persistence_slope"} & free_names(model(priors={"persistence": 0.8}))
    long = DATA.assign(t=np.arange(len(DATA)) % 60)
    with pytest.warns(bs.BayesspecWarning, match="no lasting effects"):
        too_long = model(long)
    for built in (too_long, model(lasting=False), model(varying=["scale"])):
        assert "momentum" not in free_names(built)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lasting": "yes"}, "True, False or None"),
        ({"lasting": True, "varying": ["scale"]}, "does not work with varying"),
        ({"lasting": True, "likelihood": "published"}, "published"),
        ({"lasting": True, "data": DATA.assign(t=np.arange(len(DATA)) % 60)}, "48 times"),
        ({"lasting": False, "priors": {"momentum": 0}}, "Unknown prior"),
        ({"priors": {"momentum": 1}}, "between -1 and 1"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        model(**options)


def test_too_many_times_for_lasting_effects_warn():
    with pytest.warns(bs.BayesspecWarning, match="With more than 48 times"):
        model(data=DATA.assign(t=np.arange(len(DATA)) % 60))
