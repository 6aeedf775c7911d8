"""A learned spectrum, a local scale and a vertical range, on grids."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayesspec as bs
from tests import reference
from tests.one_matern import matern_grid

RNG = np.random.default_rng(0)
CELLS = np.argwhere(np.ones((44, 48))).astype(float)
ROWS, COLUMNS = np.indices((44, 48))
SHORT = reference.covariance(CELLS, CELLS, length=2, nu=2.5) + 0.01 * np.eye(len(CELLS))
TRUTH = reference.gaussian(SHORT, RNG).reshape(44, 48) * (1 + 3 * (COLUMNS > 24))
TRUTH += 15 * np.sin(ROWS / 9) * np.cos(COLUMNS / 11)
GAP = (RNG.random(TRUTH.shape) < 0.2) | ((abs(ROWS - 14) < 6) & (abs(COLUMNS - 10) < 6))
IMAGE, HIDDEN = np.where(GAP, np.nan, TRUTH), np.where(GAP, TRUTH, np.nan)


@pytest.fixture(scope="module")
def fit():
    return bs.LatticeField(IMAGE, covariance="auto").map()


@pytest.mark.parametrize("likelihood", ["tiles", "pooled"])
def test_the_check_finds_long_waves_that_a_matern_misses(likelihood):
    steps = np.random.default_rng(2).normal(size=(2, 6000))
    series = lfilter([0.15], [1, -0.99], steps[0]) + lfilter([1], [1, -1.2, 0.36], steps[1])
    fit = matern_grid(series + 3 * np.sin(np.arange(6000) / 90), likelihood=likelihood).map()
    assert 'covariance="auto"' in fit.check().messages[0]


def test_it_fills_better_than_a_matern(fit):
    plain = bs.LatticeField(IMAGE, covariance=bs.Matern(2.5)).map()
    scores = bs.compare({"auto": fit, "matern": plain}, HIDDEN).scores
    assert scores["crps"]["auto"] < 0.9 * scores["crps"]["matern"]
    assert scores["coverage"]["auto"] > 0.88


def test_the_scale_its_draws_and_saving(fit, tmp_path):
    scale = fit.parameter_maps()["scale"].to_numpy()
    assert np.median(scale[:, 30:]) > 2 * np.median(scale[:, :18])
    fit.save(tmp_path / "fit.nc")
    found = bs.load(tmp_path / "fit.nc").predict(draws=150, seed=1)
    xr.testing.assert_identical(found[["mean", "sd"]], fit.predict()[["mean", "sd"]])
    inside = (found["lower"] < found["draws"]) & (found["draws"] < found["upper"])
    assert inside.mean() == pytest.approx(0.95, abs=0.01)
    assert fit.plot_scales().patches and len(fit.check().table)
    assert np.isfinite(fit.predict({"dim_0": [3.5, 90], "dim_1": [2, 2]}, draws=2)["draws"]).all()


@pytest.mark.parametrize("likelihood", ["pooled", "published"])
def test_a_learned_spectrum_takes_every_likelihood(likelihood):
    steps = np.random.default_rng(2).normal(size=(2, 600))
    series = lfilter([0.2], [1, -0.98], steps[0]) + lfilter([1], [1, -0.5], steps[1])
    found = bs.LatticeField(series, covariance=bs.Multiscale(), likelihood=likelihood).map()
    assert found.check().table["p_value"].filter(like="wave").min() > 1e-4


@pytest.mark.parametrize("likelihood", ["tiles", "published"])
def test_a_cubes_vertical_axis_has_its_own_range_wherever_it_stands(likelihood):
    cells = np.argwhere(np.ones((10, 11, 12))) * [1, 1, 1.5]
    matrix = reference.covariance(cells, cells, length=3) + 0.02 * np.eye(len(cells))
    values = reference.gaussian(matrix, np.random.default_rng(1)).reshape(10, 11, 12)
    cube = xr.DataArray(
        values, {"x": 100.0 * np.arange(10), "y": 100.0 * np.arange(11), "depth": np.arange(12) / 2}
    )
    fits = [
        bs.LatticeField(c, covariance=bs.Matern(1.5, anisotropic=True), likelihood=likelihood).map()
        for c in (cube, cube.transpose("depth", "y", "x"))
    ]
    reference.assert_near(fits[0], {"range": 300, "vertical_range": 1})
    assert_allclose(*(f.summary()["estimate"]["vertical_range"] for f in fits), rtol=0.01)
