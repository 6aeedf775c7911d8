from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.signal import lfilter

import bayesspec as bs
from tests import reference
from tests.models.lattice import reference as twin
from tests.one_matern import matern_grid
from tests.reference import assert_near, gaussian

FIXTURE = Path(__file__).parents[2] / "fixtures" / "lattice-v1.nc"


@pytest.fixture(scope="module")
def image():
    coords = {"y": 50 - 2.0 * np.arange(30), "x": 2.0 * np.arange(34)}
    return xr.DataArray(twin.field((30, 34), 1), coords, name="heat")


@pytest.fixture(scope="module")
def image_fit(image):
    return matern_grid(image).map()


@pytest.fixture(scope="module")
def sar_grid():
    rng = np.random.default_rng(1)
    values = gaussian(twin.sar_covariance(twin.cells((26, 26)), 0.2, 2.0), rng).reshape(26, 26)
    return np.where(rng.random((26, 26)) < 0.2, np.nan, values)


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(1)
    values = pd.Series(lfilter([1], [1, -0.7], rng.normal(size=900)) + 5)
    return values.mask(rng.random(900) < 0.2).set_axis(
        pd.date_range("2020", periods=900, name="day")
    )


def test_sample_fill_save_and_load(image, tmp_path):
    height = xr.DataArray(np.random.default_rng(2).normal(size=image.shape), image.coords)
    covariates = {"height": height.T}
    model = bs.LatticeField(image + 0.5 * height, covariance=bs.Matern(1.0), covariates=covariates)
    fit = model.sample(seed=1)
    assert_near(fit, {"sill": 1, "range": 8, "nugget": 0.1, "beta[height]": 0.5})
    filled = fit.predict(draws=3, seed=1)
    assert filled["draws"].dims == ("draw", "y", "x")
    assert filled["y"].equals(image["y"])
    truth = twin.field((30, 34), 1, missing=0) + 0.5 * height
    inside = (filled["lower"] < truth) & (truth < filled["upper"])
    assert 0.9 < inside.where(image.isnull()).mean() < 0.99
    assert not fit.check().table.filter(like="wavelengths", axis=0)["misfit"].any()
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bs.load(tmp_path / "fit.nc").predict(draws=3, seed=1), filled)


def test_classical_minimises_the_papers_objective(sar_grid):
    small = sar_grid[:14, :14]
    unit = np.argwhere(~np.isnan(small))

    def loss(v):
        matrix = twin.sar_covariance(unit, v[0], v[1], period=64)
        return -twin.whittle(small, twin.expected_periodogram(small, matrix))

    best = minimize(loss, [0.15, 2], bounds=[(0, 0.23), (0.5, 5)]).x
    found = bs.LatticeField(small, covariance=bs.SAR()).classical().summary()["estimate"]
    np.testing.assert_allclose(found[["c", "variance"]], best, rtol=1e-3)


def test_classical_is_the_flat_mode_of_the_adjusted_likelihood(image):
    classical = matern_grid(image).classical(seed=1, progressbar=False).summary()
    flat = matern_grid(image, likelihood="published").map(flat=True).summary()
    np.testing.assert_allclose(classical["estimate"], flat["estimate"], rtol=1e-6)


def test_classical_errors_are_those_of_the_flat_mode(sar_grid):
    model = bs.LatticeField(sar_grid, covariance=bs.SAR())
    classical, flat = model.classical().summary(), model.map(flat=True).summary()
    np.testing.assert_allclose(classical[["estimate", "sd"]], flat[["estimate", "sd"]], rtol=0.05)


def test_pooling_changes_little(image):
    pooled, adjusted = (
        matern_grid(image, likelihood=name).map().summary() for name in ("pooled", "published")
    )
    assert (np.abs(pooled["estimate"] - adjusted["estimate"]) < 0.5 * adjusted["sd"]).all()


def test_sar_and_the_bias_of_the_plain_likelihood(sar_grid):
    fit = bs.LatticeField(sar_grid, covariance=bs.SAR()).sample(300, 200, 2, seed=1)
    assert_near(fit, {"c": 0.2, "variance": 2})
    plain = bs.LatticeField(sar_grid, covariance=bs.SAR(), likelihood="plain").classical()
    assert plain.summary().loc["c", "upper"] < fit.summary().loc["c", "estimate"]
    assert fit.check().ok


def test_the_fitted_density_and_its_bias(sar_grid):
    fit = bs.LatticeField(sar_grid, covariance=bs.SAR()).classical()
    c, variance = fit.summary()["estimate"][["c", "variance"]]
    matrix = twin.sar_covariance(np.argwhere(~np.isnan(sar_grid)), c, variance)
    adjusted = twin.expected_periodogram(sar_grid, matrix)
    density = variance / (1 - 2 * c * np.cos(twin.fourier_frequencies((26, 26))).sum(axis=1)) ** 2
    found = {k: np.fft.ifftshift(v.to_numpy()).ravel() for k, v in fit.spectral_density().items()}
    np.testing.assert_allclose(found["adjusted"], adjusted, rtol=1e-5)
    np.testing.assert_allclose(found["bias"], density - adjusted, atol=1e-3)


def test_subsampling_agrees_with_the_sandwich(series):
    model = bs.LatticeField(series, covariance=bs.ARMA(1))
    found, sandwich = model.subsample(90, blocks=30, seed=1), model.classical().summary()[:2]
    np.testing.assert_allclose(found.summary()["estimate"], sandwich["estimate"], rtol=1e-6)
    np.testing.assert_allclose(found.summary()["sd"], sandwich["sd"], rtol=0.5)
    centre, sd = sandwich["estimate"], sandwich["sd"]
    for side in (-1, 1):  # the 95% set ends near two of the sandwich's sds
        assert found.contains({"ar[1]": centre["ar[1]"] + side * sd["ar[1]"]})
        assert not found.contains({"ar[1]": centre["ar[1]"] + side * 4 * sd["ar[1]"]})
    assert found.contains(centre + 0.7 * sd) and not found.contains(centre + 4 * sd)
    with pytest.raises(ValueError, match="Choose another size"):
        model.subsample(800)


def test_a_series_is_filled_and_forecast_as_the_textbook_says(series):
    fit = bs.LatticeField(series, covariance=bs.ARMA(1)).map()
    assert_near(fit, {"ar[1]": 0.7, "variance": 1, "beta[intercept]": 5})
    phi, variance, mean = fit.summary()["estimate"]
    filled = fit.predict()
    lone = series.isna() & series.shift(1).notna() & series.shift(-1).notna()
    between = mean + phi / (1 + phi**2) * (series.shift(1) + series.shift(-1) - 2 * mean)
    np.testing.assert_allclose(filled["mean"].to_series()[lone], between[lone], atol=1e-3)
    last, steps = series.last_valid_index(), np.arange(1, 6)
    days = pd.DataFrame({"day": last + pd.to_timedelta(steps, "D")})
    ahead = fit.predict(days, draws=2)
    np.testing.assert_allclose(ahead["mean"], mean + phi**steps * (series[last] - mean), atol=1e-3)
    spread = np.sqrt(variance * (1 - phi ** (2 * steps)) / (1 - phi**2))
    np.testing.assert_allclose(ahead["sd"], spread, rtol=0.01)
    with pytest.raises(ValueError, match="between its cells"):
        fit.predict(days + pd.Timedelta(hours=12))
    assert fit.plot_map().get_xlabel() == "day"


def test_a_users_density_is_saved_as_numbers(series, tmp_path):
    def density(omega, phi, scale):
        return scale / (1 + phi**2 - 2 * phi * pt.cos(omega[:, 0]))

    own = bs.SpectralDensity(density, {"phi": pm.Uniform.dist(-1, 1), "scale": (0.2, 5)})
    fit = bs.LatticeField(series, covariance=own).classical()
    arma = bs.LatticeField(series, covariance=bs.ARMA(1)).classical()
    np.testing.assert_allclose(fit.summary(), arma.summary(), rtol=1e-3)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bs.load(tmp_path / "fit.nc").predict(), fit.predict())


def test_check_notices_the_wrong_spectrum():
    values = lfilter([1], [1, -1.2, 0.8], np.random.default_rng(1).normal(size=900))
    assert "wavelengths" in bs.LatticeField(values, covariance=bs.ARMA(1)).map().check().messages[0]


def test_anisotropy_is_measured_from_x_whatever_the_layout():
    values = twin.field((30, 30), 3, ratio=2.5, angle=30.0)
    grid = xr.DataArray(values, {"x": np.arange(30), "y": np.arange(30)}).T[::-1]
    fit = bs.LatticeField(grid, covariance=bs.Matern(anisotropic=True)).map()
    assert_near(fit, {"ratio": 2.5, "angle": 30})


def test_a_matern_series():
    assert_near(matern_grid(twin.field((600,), 2)).map(), {"sill": 1, "range": 4, "nugget": 0.1})


def test_fixed_parameters_leave_only_the_mean(sar_grid):
    model = bs.LatticeField(sar_grid, covariance=bs.SAR(), priors={"c": 0.2, "variance": 2})
    for fit in (model.classical(), model.map()):
        assert list(fit.summary().index) == ["beta[intercept]"]


def test_a_cube():
    fit = matern_grid(twin.field((8, 9, 10), 1, length=3.0)).map()
    assert_near(fit, {"sill": 1, "range": 3, "nugget": 0.1})
    filled = fit.predict()
    assert filled["mean"].shape == (8, 9, 10)
    assert fit.plot_map(filled.isel(dim_0=0)).get_ylabel() != "dim_0"


def test_layout_changes_nothing(image, image_fit):
    other = matern_grid(image.T[::-1, ::-1]).map()
    pd.testing.assert_frame_equal(other.summary(), image_fit.summary(), rtol=1e-4)
    filled = other.predict()
    assert filled["mean"].dims == ("x", "y")
    back = filled.transpose().reindex_like(image)
    xr.testing.assert_allclose(back, image_fit.predict(), atol=1e-3)


def test_units_change_no_conclusion(image):
    moved = (1e4 * image + 1e6).assign_coords(x=image.x * 1e3 + 5e6, y=image.y * 1e3)
    first, second = (matern_grid(g, likelihood="pooled").map().summary() for g in (image, moved))
    np.testing.assert_allclose(second["sd"], first["sd"] * [1e8, 1e3, 1, 1e8, 1e4], rtol=0.02)


def test_targets_in_any_batch_and_beyond_the_grid(image, image_fit):
    whole, part = image_fit.predict(), image[3:9, 20:]
    xr.testing.assert_allclose(image_fit.predict(part), whole.sel(x=part.x, y=part.y), atol=1e-9)
    away = image_fit.predict(pd.DataFrame({"x": [66, 69.5, 75, 1e4], "y": 20}), draws=2)
    assert away["mean"][0] == pytest.approx(float(whole["mean"].sel(x=66, y=20)))
    assert (np.diff(away["sd"]) > 0).all()
    latent = image_fit.predict(noise=False)["sd"] ** 2
    nugget = image_fit.summary().loc["nugget", "estimate"]
    np.testing.assert_allclose(whole["sd"] ** 2 - latent, nugget)


def test_plots(image_fit):
    assert image_fit.plot_map(variable="sd").get_xlabel() == "x"
    assert image_fit.plot_spectrum().get_xscale() == "log"


def test_a_fit_saved_in_format_one_predicts_as_recorded():
    found = bs.load(FIXTURE).predict().isel(y=[2, 7], x=5)
    np.testing.assert_allclose(found["mean"], [1.7594, 1.7968], atol=1e-3)
    np.testing.assert_allclose(found["sd"], [0.4131, 0.4084], atol=1e-3)


def test_the_intercept_after_map_follows_the_laplace_draws():
    sites, ratios = np.indices((10, 10)).reshape(2, -1).T.astype(float), []
    for seed in range(4):
        z = (
            reference.survey(100, seed, sites=sites, length=4.0, nu=0.5)
            .eval("z - c / 2")
            .to_numpy()
        )
        fit = bs.LatticeField(z.reshape(10, 10), covariance=bs.Matern(0.5)).map(seed=seed)
        draws = fit.idata.posterior
        ratios.append(reference.coefficient_widths_over_dense(draws, sites, np.ones((100, 1)), z))
    assert np.mean(ratios) == pytest.approx(1, abs=0.07)
