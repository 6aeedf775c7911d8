"""What a new user's call gives: the covariance, totals, bounds, outliers and limits."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import bayesspec as bs
from tests import reference
from tests.one_matern import matern_field

XY = ("x", "y")
DATA = reference.survey(900, seed=3)
FIELD = (DATA["z"] - DATA["c"] * np.polyfit(DATA["c"], DATA["z"], 1)[0]).to_numpy()
FIELD = (FIELD - FIELD.mean()) / FIELD.std()
TRAIN, TEST = np.s_[:300], np.s_[300:]
WEST = shapely.box(0, 0, 0.3, 1)


def table(values):
    return DATA[list(XY)].assign(v=values)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "auto"),
        ({"priors": {"nugget": 0.1}, "likelihood": "exact"}, "auto"),
        ({"priors": {"nu": 1}, "covariance": "auto"}, "auto"),
        ({"priors": {"range": (0.1, 1)}}, "Matern()"),
        ({"varying": ["sill"]}, "Matern()"),
        ({"likelihood": "published"}, "Matern()"),
    ],
)
def test_the_default_is_auto_unless_an_option_needs_a_matern(options, expected):
    assert repr(bs.MaternField(DATA, "z", XY, **options)).endswith(f": {expected}>")
    if "varying" not in options:
        options = {k: v for k, v in options.items() if v != "exact"}
        grid = np.random.default_rng(0).normal(size=(9, 9))
        assert repr(bs.LatticeField(grid, **options)).endswith(f": {expected}>")


def test_what_needs_one_matern_gets_it_from_the_default():
    default, plain = bs.MaternField(DATA, "z", XY), matern_field(DATA, "z", XY)
    pd.testing.assert_frame_equal(default.map(flat=True).summary(), plain.map(flat=True).summary())
    point = {"sill": 1.0, "range": 0.2, "nu": 1.5, "nugget": 0.1}
    assert default.loglik(**point).eval(mode="FAST_COMPILE") == pytest.approx(
        plain.loglik(**point).eval(mode="FAST_COMPILE")
    )
    fit = default.from_posterior({name: np.full((2, 8), value) for name, value in point.items()})
    assert "Matern(), tiles" in repr(fit)


def test_where_a_matern_is_true_auto_reports_its_range_and_nu():
    found, plain = (
        make(DATA, "z", XY, covariates=["c"]).map().summary().loc[["range", "nu"]]
        for make in (bs.MaternField, partial(matern_field, likelihood="exact"))
    )
    widths = [np.log(own["upper"] / own["lower"]) for own in (found, plain)]
    assert (np.abs(np.log(found["estimate"] / plain["estimate"])) < widths[1] / 3).all()
    assert (widths[0] < 1.6 * widths[1]).all()


@pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")
@pytest.mark.parametrize("model", ["auto", "matern", "poisson", "wavelet"])
def test_under_a_log_held_out_totals_come_out_right(model):
    """Half the region has almost nothing, which makes the variance of the log huge."""
    rate = np.where(FIELD > 0, 50 * np.exp(FIELD / 4), 0.01)
    data = table(np.random.default_rng(1).poisson(rate) + 0.01 * (model != "poisson"))
    fit = {
        "auto": lambda: bs.MaternField(data[TRAIN], "v", XY, transform="log"),
        "matern": lambda: matern_field(data[TRAIN], "v", XY, transform="log"),
        "poisson": lambda: matern_field(data[TRAIN], "v", XY, family="poisson"),
        "wavelet": lambda: bs.WaveletField(data[TRAIN], "v", XY, transform="log"),
    }[model]().map()
    found = fit.predict(data[TEST], noise=False, draws=400, seed=1)
    errors = fit.predict(data[TEST])["mean"].values - data["v"][TEST]
    assert abs(errors.mean()) < 0.2 * data["v"].mean()
    assert bs.compare({"fit": fit}, data[TEST]).scores["bias"].item() == pytest.approx(
        errors.mean()
    )
    assert not fit.check().table["misfit"]["bias"]
    assert_allclose(found["mean"].values - data["v"][TEST], errors, rtol=1e-6, atol=1e-6)
    assert (found["mean"] <= found["upper"]).all()
    assert found["draws"].values.mean() == pytest.approx(found["mean"].values.mean(), rel=0.05)
    area = fit.average(WEST)
    assert area["lower"] < data["v"][data["x"] < 0.3].mean() * 1.1 and area["mean"] < area["upper"]


def test_a_panel_and_a_relation_have_the_right_total_under_a_log():
    rng = np.random.default_rng(2)
    rows = DATA.iloc[np.repeat(np.arange(12), 60)].assign(id=lambda t: t.index)
    rows = rows.assign(t=np.tile(np.arange(60), 12), v=rng.choice([0.01, 9, 10, 11], len(rows)))
    fit = bs.StationPanel(rows, "v", XY, "t", "id", transform="log").map()
    assert fit.predict(rows.assign(t=61))["mean"].mean() == pytest.approx(7.5, rel=0.25)
    x = pd.Series(np.sin(np.arange(400) / 20) + 0.1 * rng.normal(size=400), name="x")
    y = pd.Series(rng.choice([0.01, 9, 10, 11], 400), np.arange(400) + 0.5, name="y")
    fit = bs.AsyncRegression(x, y, transform=(None, "log")).classical(bandwidth=1.0)
    assert fit.predict([0.0])["mean"].item() == pytest.approx(7.5, rel=0.25)


@pytest.mark.parametrize("make", [bs.MaternField, matern_field, bs.WaveletField])
@pytest.mark.parametrize(
    ("values", "high"),
    [(np.exp(1.5 * FIELD), np.inf), (np.maximum(FIELD, 0), np.inf), (np.clip(FIELD, 0, 1), 1)],
)
def test_predictions_respect_the_bounds_that_the_data_show(make, values, high):
    data = table(values)
    fit = make(data[TRAIN], "v", XY).map()
    for noise in (True, False):
        found = fit.predict(data[TEST], noise=noise, draws=50, seed=1)
        for name in ("mean", "lower", "median", "upper", "draws"):
            assert found[name].min() >= 0 and found[name].max() <= high
    assert found["mean"].mean() == pytest.approx(values[TEST].mean(), rel=0.2)
    assert bs.compare({"fit": fit}, data[TEST]).scores["coverage"].item() > 0.9
    lowest = shapely.Point(*data.loc[data["v"][TRAIN].idxmin(), list(XY)]).buffer(0.02)
    assert fit.average([lowest], total=True)["lower"] >= 0


def test_a_few_gross_outliers_leave_the_default_map_alone():
    gross = np.arange(300) % 60 == 7
    clean = bs.MaternField(table(FIELD)[TRAIN][~gross], "v", XY).map()
    with pytest.warns(bs.BayesspecWarning, match="rows .*67.* count for almost nothing"):
        fit = bs.MaternField(table(FIELD)[TRAIN].assign(v=FIELD[TRAIN] + 15 * gross), "v", XY).map()
    errors = [np.std(own.predict(DATA[TEST])["mean"] - FIELD[TEST]) for own in (fit, clean)]
    assert errors[0] < 1.03 * errors[1]


def test_nor_do_they_spoil_one_of_several_values():
    gross, both = np.arange(300) % 60 == 7, table(FIELD).assign(c=DATA["c"])[TRAIN]
    clean = bs.MaternField(both.assign(v=both["v"].mask(gross)), ["c", "v"], XY).map()
    with pytest.warns(bs.BayesspecWarning, match="'v' .*rows .*67.* count for almost nothing"):
        fit = bs.MaternField(both.assign(v=both["v"] + 15 * gross), ["c", "v"], XY).map()
    means = [own.predict(DATA[TEST])["mean"].sel(variable="v") for own in (fit, clean)]
    assert np.std(means[0] - FIELD[TEST]) < 1.03 * np.std(means[1] - FIELD[TEST])


def test_nor_a_grid():
    image = bs.example_data("terrain")[:30, :30].astype(float)
    gross = (np.arange(900) % 200 == 67).reshape(30, 30)
    clean = bs.LatticeField(image.where(~gross)).map()
    with pytest.warns(bs.BayesspecWarning, match="in cells .* count for almost nothing"):
        fit = bs.LatticeField(image + 2 * np.ptp(image.to_numpy()) * gross).map()
    assert_allclose(fit.predict()["mean"], clean.predict()["mean"], rtol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_peaks_and_edges_are_no_outliers(seed):
    """Any warning is an error."""
    noise = np.random.default_rng(seed).normal(size=900)
    for values in (np.exp(FIELD + noise), 50 * (DATA["x"] > 0.5) + noise):
        assert "900 observations" in repr(bs.MaternField(table(values), "v", XY))


def test_on_presence_a_limit_below_one_is_about_the_probability():
    fit = matern_field(table(FIELD > 0)[TRAIN], "v", XY, family="bernoulli").map()
    found, expected = (fit.predict(DATA[:20], limit=0.5, noise=noise) for noise in (True, False))
    assert_allclose(found["exceedance"], expected["exceedance"])
    assert_allclose(fit.predict(DATA[:20], limit=0)["exceedance"], found["mean"], atol=1e-4)


def test_clumped_counts_have_a_large_dispersion_and_not_a_large_sill():
    counts = np.random.default_rng(4).negative_binomial(0.03, 0.03 / 2.63, 900)
    fit = matern_field(table(counts)[TRAIN], "v", XY, family="negative_binomial").map()
    reference.assert_near(fit, {"dispersion": 33.3})
    assert 0.5 < fit.predict(DATA[TEST])["mean"].mean() / counts[TRAIN].mean() < 2


def test_with_nine_values_in_ten_censored_the_intervals_hold():
    covered, nuggets = [], []
    for rng in np.random.default_rng(0).spawn(6):
        points = DATA[list(XY)][:450].to_numpy()
        z = reference.gaussian(0.5 * reference.covariance(points, points) + 0.5 * np.eye(450), rng)
        limit = np.quantile(z, 0.9)
        data = DATA[:450].assign(v=z.clip(limit), below=z < limit)
        fit = matern_field(data[:250], "v", XY, censored="below").map()
        found = fit.predict(data[250:])
        covered.append(((found["lower"] < z[250:]) & (z[250:] < found["upper"])).mean())
        nuggets.append(fit.summary()["estimate"]["nugget"])
    assert np.mean(covered) > 0.88 and 0.25 < np.median(nuggets) < 1


@pytest.mark.parametrize("family", ["gamma", "student"])
def test_smooth_values_are_interpolated(family):
    data = table(np.exp(np.sin(3 * DATA["x"]) * np.cos(2 * DATA["y"])))
    found = matern_field(data[:50], "v", XY, family=family).map().predict(data[TEST])
    assert np.std(found["mean"].values - data["v"][TEST]) < 0.02 and found["sd"].mean() < 0.02


def test_a_covariate_may_pile_up_at_zero_as_the_log_of_one_plus_a_distance_does():
    distances = np.geomspace(50, 10_000, 900) * (np.arange(900) % 40 > 0)
    model = bs.MaternField(DATA.assign(s=np.log1p(distances)), "z", XY, covariates=["s"])
    assert "900 observations" in repr(model)


def test_a_coefficient_under_uneven_noise_has_the_sandwich_error():
    rng = np.random.default_rng(0)
    c = rng.normal(size=900)
    z = c + np.abs(c) * rng.normal(size=900)
    fit = bs.MaternField(DATA.assign(c=c, z=z), "z", XY, covariates=["c"]).map()
    expected = np.sqrt(c**2 @ (z - c) ** 2) / (c @ c)
    assert fit.summary()["sd"]["beta[c]"] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_weak_data_leave_the_sills_limit_near_its_priors(seed):
    """No likelihood of white noise favours a large sill, so the prior's own limit bounds it."""
    data = DATA[:60].assign(v=np.random.default_rng(seed).normal(size=60))
    found = matern_field(data, "v", XY).map().summary()
    assert found.loc["sill", "upper"] < 2 * data["v"].var() * np.exp(1.96 * 1.5)
    assert found.loc["beta[intercept]", "sd"] < 1.5
