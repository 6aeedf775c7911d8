from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesspec as bs
from examples.support import haar_fields
from tests.models.wavelet import reference as dense

XY = ("x", "y")
RNG = np.random.default_rng(11)
SITES = RNG.random((400, 2))
DATA = haar_fields.surveys(SITES, 6, RNG, present=0.8)
NEW = pd.DataFrame({"x": [0.2, 0.5, 0.9], "y": [0.3, 0.5, 0.1], "t": [1, 3, 7], "c": [0, 1, -1]})
FIXTURES = Path(__file__).parents[2] / "fixtures"


def model(data=DATA, time="t", **options):
    """With the paper's dynamics, and Gaussian errors."""
    options = {"shifts": 2, "lasting": False, "local_scale": False} | options
    return bs.WaveletSpaceTime(data, "z", XY, time, **options)


def numbered(table):
    sites, site = np.unique(table[list(XY)], axis=0, return_inverse=True)
    return sites, site.ravel(), table["t"].to_numpy()


def test_sampling_recovers_the_truth_and_saves(tmp_path):
    fit = model(covariates=["c"]).sample(400, 200, 2, seed=1)
    table = fit.summary()
    assert list(table.index) == ["scale", "decay", "persistence", "nugget", "mean_step", "beta[c]"]
    assert (abs(table["estimate"] - [1, 2.5, 0.7, 0.2, 0.3, 0.5]) < 3.5 * table["sd"]).all()
    assert fit.check().ok
    fit.save(tmp_path / "fit.nc")
    again = bs.load(tmp_path / "fit.nc").predict(NEW, draws=2, seed=1)
    xr.testing.assert_identical(again, fit.predict(NEW, draws=2, seed=1))


WIDENING = (4.302652730 / 1.959963985) ** 2  # after four surveys, by Student's t with 2 degrees


@pytest.mark.parametrize("dynamics", ["autoregressive", "random_walk"])
def test_smoothing_forecasts_and_draws_match_the_dense_posterior(dynamics):
    data = haar_fields.surveys(SITES[:40], 5, np.random.default_rng(1), present=0.7)
    data = data[data["t"] != 2]
    fit = model(data, shifts=1, dynamics=dynamics).map()
    p = fit.summary()["estimate"]
    new = data[list(XY)].drop_duplicates()[::2].merge(pd.Series([0, 2, 4, 7], name="t"), "cross")
    both = pd.concat([data, new])
    seen = np.arange(len(both)) < len(data)

    def law(level, _):
        rho, innovation = p.get("persistence", 1.0), p["scale"] * (level + 1) ** -p["decay"]
        return rho, innovation, innovation * (p["initial"] if rho == 1 else 1 / (1 - rho**2))

    prior = dense.time_covariance(*numbered(both), seen, law, p["mean_step"] * WIDENING)
    ones = np.ones((len(both), 1))
    mean, covariance = dense.condition(prior, p["nugget"], ones, data["z"].to_numpy(), seen)
    mean, covariance = mean[~seen], covariance[np.ix_(~seen, ~seen)]
    found = fit.predict(new, noise=False, draws=500, seed=1)
    assert_allclose(found["mean"], mean)
    assert_allclose(found["sd"] ** 2, np.diag(covariance))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (found["draws"].to_numpy() - mean).T)
    assert abs(white.var() - 1) < 0.04


def test_classical_is_the_flat_mode_with_hessian_errors_and_forecasts_by_19():
    data = haar_fields.surveys(SITES[:70], 6, np.random.default_rng(2), present=0.97)
    fit = model(data).classical(4)
    table = fit.summary()
    flat = model(data, likelihood="published", levels=4).map(flat=True).summary()
    assert_allclose(flat["estimate"], table["estimate"], rtol=1e-5)

    def filtered(t):
        return dense.published_filter(*numbered(data), data["z"].to_numpy(), t[2], *t[[0, 1, 3]])

    def half(t):
        return 0.5 * sum(total for level, total, *_ in filtered(t) if level <= 4)

    t, steps = table["estimate"].to_numpy(), np.diag(table["sd"] / 200)
    hessian = np.zeros((4, 4))
    for i, j in zip(*np.triu_indices(4), strict=True):
        a, b = steps[i], steps[j]
        change = half(t + a + b) - half(t + a - b) - half(t - a + b) + half(t - a - b)
        hessian[i, j] = hessian[j, i] = change / (4 * a[i] * b[j])
    assert_allclose(table["sd"], np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=0.01)

    last = (data["t"] == 5).to_numpy()
    mean, variance = np.full(len(data), data["z"][last].mean()), np.full(len(data), t[3])
    for level, _, rows, phi, mu, q in filtered(t):
        ahead = t[2] ** 4 * q + (1 + t[2] ** 2) * t[0] * (level + 1) ** -t[1] * np.eye(len(q))
        mean[rows] += t[2] ** 2 * phi @ mu
        variance[rows] += np.diag(phi @ ahead @ phi.T)
    found = fit.predict(data[last].assign(t=7))
    assert_allclose([found["mean"], found["sd"] ** 2], [mean[last], variance[last]], rtol=1e-6)


def test_a_persistence_surface_is_recovered():
    def truth(centre):
        return np.tanh(0.6 + 0.6 * np.cos(2 * np.pi * centre[0]))

    data = haar_fields.surveys(SITES, 12, np.random.default_rng(3), persistence=truth, decay=1)
    fit = model(data, varying=["persistence"], harmonics=1).map()
    grid = xr.Dataset(coords={"x": np.linspace(0, 1, 9), "y": np.linspace(0, 1, 5)})
    maps = fit.parameter_maps(grid)
    assert list(maps) == ["persistence", "persistence_lower", "persistence_upper"]
    assert abs(maps["persistence"] - truth([maps["x"]])).mean() < 0.08
    assert (maps["persistence_lower"] < maps["persistence"]).all()
    assert (maps["persistence"] < maps["persistence_upper"]).all()
    assert fit.plot_parameter_map(grid, "persistence").collections
    assert fit.plot_map(grid.assign_coords(t=[12])).collections
    assert fit.plot_levels().lines
    assert len(fit.plot_map(grid.assign_coords(t=[11, 12]))) == 2


@pytest.mark.parametrize("lasting", [False, True])
def test_sites_that_never_repeat(lasting):
    rng = np.random.default_rng(4)
    data = haar_fields.surveys(rng.random((1500, 2)), 5, rng, present=0, persistence=0.9)
    past, future = data[data["t"] < 4], data[data["t"] == 4]
    found = model(past, lasting=lasting).map().predict(future)
    assert np.var(future["z"] - found["mean"].to_numpy()) < 0.8 * np.var(future["z"])
    with pytest.raises(ValueError, match="present at every time"):
        model(past, lasting=lasting).classical()


def test_dates_order_gaps_units_and_batches_change_nothing():
    def recode(table):
        dates = pd.to_datetime((2000 + table["t"]).astype(str))
        return table.assign(t=dates, x=table.x * 1e3 + 4e6, y=table.y * 1e3, c=table.c * 50)

    changed = recode(DATA).assign(z=1e4 * DATA.z + 1e7).sample(frac=1, random_state=1)
    with pytest.warns(bs.BayesspecWarning, match="Dropped 1"):
        other = model(pd.concat([changed, changed[:1].assign(t=pd.NaT)]), covariates=["c"]).map()
    fit = model(covariates=["c"]).map()
    found, expected = other.predict(recode(NEW)), fit.predict(NEW)
    assert_allclose((found["mean"] - 1e7) / 1e4, expected["mean"], rtol=1e-4)
    assert_allclose(found["sd"] / 1e4, expected["sd"], rtol=1e-4)
    assert_allclose(fit.predict(NEW[1:2])["mean"], expected["mean"][1:2])
    assert other.predict(recode(NEW)[:0]).sizes["site"] == 0
    with pytest.raises(ValueError, match="No parameter varies"):
        fit.parameter_maps(NEW)


def test_the_check_finds_a_wild_year():
    wild = DATA.assign(
        z=DATA.z + 2 * (DATA.t == 5) * np.random.default_rng(5).normal(size=len(DATA))
    )
    assert model(wild).map().check().table["misfit"]["variance by survey"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: model(time="year"), "missing"),
        (lambda: model(time="x"), "is the time"),
        (lambda: model(DATA.assign(t=1)), "single time"),
        (lambda: model(DATA.assign(t=np.arange(len(DATA)))), "share a time"),
        pytest.param(
            lambda: model(DATA.assign(z=DATA.t), lasting=True),
            "constant within each time",
            marks=pytest.mark.filterwarnings("ignore:.*copies of others"),  # close sites, which tie
        ),
        (lambda: model(varying=["nugget"]), "Choose from"),
        (lambda: model(varying=["persistence"], dynamics="random_walk"), "Choose from"),
        (lambda: model(harmonics=2), "varying"),
        (lambda: model(varying=["scale"], harmonics=50), "at most"),
        (lambda: model(priors={"persistence": 1}), "random_walk"),
        (lambda: model(priors={"scale_surface": (-1, 1)}), "Unknown prior"),
        (lambda: model().classical(0), "level p"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_saved_fit_predicts_as_recorded():
    fit = bs.load(FIXTURES / "wavelet-time-v1.nc")
    found, maps = fit.predict(NEW), fit.parameter_maps(NEW)
    recorded = [
        [5.9653013, 3.8173486, 4.1417166],
        [1.3854846, 1.4746189, 3.5325541],
        [0.737026, 0.5547344, 0.7189186],
    ]
    assert_allclose([found["mean"], found["sd"], maps["persistence"]], recorded, rtol=1e-5)
