"""Totals over cells, against dense kriging."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesspec as bs
from tests.reference import covariance, gaussian, survey, universal_kriging

XY = ("x", "y")
GRID = xr.Dataset(coords={"y": np.arange(0.02, 1, 0.04), "x": np.arange(0.02, 1, 0.04)})
CELLS = GRID.assign(area=1 + GRID["x"] + 0 * GRID["y"]).to_dataframe().reset_index()
YEARS = [2003, 2005, 2009]
HELD = {"sill": 0.4, "range": 0.2, "time_range": 2.0, "lasting_sill": 0.5, "lasting_range": 0.3}


def in_time(a, b):
    changing = [np.c_[own[list(XY)], own["year"] * 0.2 / 2.0] for own in (a, b)]
    lasting = [own[list(XY)].to_numpy() for own in (a, b)]
    return covariance(*changing, 0.4, 0.2) + covariance(*lasting, 0.5, 0.3)


@pytest.fixture(scope="module")
def trawls():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((240, 2)), columns=XY).assign(year=np.repeat(YEARS, 80))
    return table.assign(z=gaussian(in_time(table, table) + 0.1 * np.eye(240), rng))


def fit_of(table, **options):
    held = {"covariance": bs.Matern(1.5), "priors": HELD | {"nugget": 0.1}}
    return bs.MaternField(table, "z", XY, time="year", **held, **options).map()


def dense_field(trawls):
    """At the cells in each year, and the weights that give the yearly totals."""
    cells = pd.concat([CELLS.assign(year=year) for year in YEARS])
    matrix, ones = in_time(trawls, trawls) + 0.1 * np.eye(240), np.ones((len(cells), 1))
    parts = in_time(trawls, cells), in_time(cells, cells), ones[:240], trawls["z"].to_numpy(), ones
    return *universal_kriging(matrix, *parts), np.kron(np.eye(3), CELLS["area"])


def test_yearly_totals_and_their_sum_are_those_of_dense_kriging(trawls):
    fit, (mean, spread, weights) = fit_of(trawls), dense_field(trawls)
    found = fit.total(CELLS, by="year", weights="area", draws=1000, limit=0, seed=1)
    between = weights @ spread @ weights.T
    assert found["year"].values.tolist() == YEARS
    assert_allclose(found["mean"], weights @ mean, atol=0.01 * between[0, 0] ** 0.5)
    assert_allclose(found["sd"] ** 2, np.diag(between), rtol=0.03)
    assert_allclose(np.cov(found["draws"].T), between, atol=0.2 * between.max())
    assert_allclose(found["exceedance"], (found["draws"] > 0).mean("draw"), atol=0.06)
    every = fit.total(CELLS.merge(pd.DataFrame({"year": YEARS}), "cross"), weights="area")
    assert every["sd"].dims == ()
    assert_allclose(every["sd"] ** 2, between.sum(), rtol=0.03)


def test_under_a_log_they_are_those_of_a_dense_lognormal_field(trawls):
    fit = fit_of(trawls.assign(z=np.exp(trawls["z"])), transform="log")
    mean, spread, weights = dense_field(trawls)
    each = weights * np.exp(mean + (np.diag(spread) + 0.1) / 2)
    found = fit.total(GRID.assign(area=1 + GRID["x"]), by="year", weights="area")
    assert_allclose(found["mean"], each.sum(axis=1), rtol=0.04)  # the upper tail is limited
    assert_allclose(found["sd"] ** 2, np.diag(each @ np.expm1(spread) @ each.T), rtol=0.3)
    ax = fit.plot_total(found)
    assert_allclose(ax.lines[0].get_xydata(), np.c_[YEARS, found["mean"]])


@pytest.fixture(scope="module")
def counts():
    table = survey(200, seed=2).assign(area=2.0)
    table["z"] = np.random.default_rng(2).poisson(2 * np.exp(table["z"] - 3))
    options = {"family": "poisson", "exposure": "area", "covariance": bs.Matern(1.5)}
    return bs.MaternField(table, "z", XY, covariates=["c"], **options).map()


def test_the_mean_is_the_sum_of_predictions_and_exposure_counts_once(counts):
    cells = CELLS.assign(c=0.5, side=np.where(CELLS["x"] < 0.5, "$west$", "east"))
    expected = counts.predict(cells)["mean"].groupby(
        xr.DataArray(cells["side"].values, dims="site")
    )
    for weights in ("area", None):
        found = counts.total(cells[::-1], by="side", weights=weights)
        assert_allclose(found["mean"], expected.sum(), rtol=1e-6)
    counts.plot_total(found).figure.canvas.draw()
    emptied = counts.total(cells.assign(w=cells["side"] == "east"), by="side", weights="w")
    assert emptied["upper"].values.tolist()[0] == 0 < emptied["lower"][1]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"c": np.where(CELLS.index == 7, np.nan, 0)}, "missing in row 7"),
        ({"c": np.where(CELLS.index == 7, -9999, 0.5)}, "missing in row 7"),
        ({"c": 0, "area": -1.0}, "'area' is negative"),
        ({}, "'c' is missing"),
    ],
)
def test_an_unknown_total_is_refused(counts, changes, words):
    with pytest.raises(ValueError, match=words):
        counts.total(CELLS.assign(**changes), weights="area")


def test_cells_of_a_raster_that_lie_off_the_map_are_left_out(counts):
    raster = GRID.assign(c=(0 * GRID["x"] * GRID["y"]).where(GRID["x"] < 0.48))
    with pytest.warns(bs.BayesspecWarning, match="of 300 cells"):
        found = counts.total(raster)
    xr.testing.assert_allclose(found, counts.total(CELLS.query("x < 0.48")[list(XY)].assign(c=0)))


def test_other_models(table):
    image = xr.DataArray(np.random.default_rng(3).normal(size=(25, 25)).cumsum(1), GRID.coords)
    fits = [
        bs.LatticeField(image, covariates={"h": image["x"] ** 2}, covariance=bs.Matern(0.5)).map(),
        bs.WaveletField(table, "z", XY).map(),
        bs.MaternField(table[:150], ["z", "c"], XY, covariance=bs.Matern(1.5)).map(),
    ]
    for fit in fits:
        found, each = fit.total(CELLS), fit.predict(CELLS.assign(h=CELLS["x"] ** 2), noise=False)
        assert_allclose(found["mean"], each["mean"].sum("site"), atol=0.05 * found["sd"].max())
        assert (found["sd"] < each["sd"].sum("site")).all() and (found["sd"] > 0).all()
