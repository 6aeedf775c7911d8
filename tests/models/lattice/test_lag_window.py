import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from tests.models.lattice import reference as twin
from tests.one_matern import matern_grid

shapes = st.sampled_from([(31,), (6, 7), (3, 4, 5)])


def in_fft_order(array):
    return np.fft.ifftshift(array.to_numpy()).ravel()


@given(shapes, st.integers(0, 99), st.floats(1, 6))
def test_against_the_papers_sums(shape, seed, bandwidth):
    grid = twin.field(shape, seed)
    model, seen = matern_grid(grid), np.argwhere(~np.isnan(grid))
    y = grid[~np.isnan(grid)] - np.nanmean(grid)
    lags, products = seen[:, None] - seen, np.outer(y, y)
    window = np.maximum(1 - np.abs(lags) / bandwidth, 0).prod(axis=-1)

    found, dft = model.periodogram(), twin.waves(grid) @ y
    np.testing.assert_allclose(in_fft_order(found["dft"]), dft * np.sqrt(len(y)), atol=1e-9)
    np.testing.assert_allclose(in_fft_order(found["periodogram"]), np.abs(dft) ** 2, atol=1e-9)

    smooth = twin.expected_periodogram(grid, products * window)
    found = model.kernel_spectrum(bandwidth, kernel="triangular")
    np.testing.assert_allclose(in_fft_order(found["estimate"]), smooth)
    interval = model.mean_interval(bandwidth, kernel="triangular")
    assert interval["sd"] == pytest.approx(np.sqrt(smooth[0] / len(y)))

    group = np.unique(lags.reshape(-1, len(shape)), axis=0, return_inverse=True)[1].ravel()
    means = np.bincount(group, products.ravel()) / np.bincount(group)
    published = model.banded_covariance(bandwidth, kernel="triangular", positive=False)
    dense = means[group].reshape(window.shape) * window
    np.testing.assert_allclose(published @ np.eye(len(y)), dense, atol=1e-9)
    mended = model.banded_covariance(bandwidth, kernel="rectangular") @ np.eye(len(y))
    assert np.linalg.eigvalsh(mended).min() > -1e-9


def test_intervals_cover_an_autoregression_with_gaps():
    rng, spectra, means = np.random.default_rng(1), [], []
    for _ in range(150):
        series = lfilter([1], [1, -0.4], rng.normal(size=1500))
        model = matern_grid(np.where(rng.random(1500) < 0.3, np.nan, series))
        found, mean = model.kernel_spectrum(30), model.mean_interval(30)
        density = 1 / (1.16 - 0.8 * np.cos(2 * np.pi * found["frequency_dim_0"]))
        truth = 0.7 * density + 0.3 / 0.84
        spectra.append(((found["lower"] < truth) & (truth < found["upper"])).mean())
        means.append(mean["lower"] < 0 < mean["upper"])
    assert 0.92 < np.mean(spectra) < 0.98
    assert np.mean(means) > 0.9


def test_bad_windows():
    model = matern_grid(twin.field((6, 7), 1))
    for arguments, words in (
        ({"bandwidth": 0}, "positive"),
        ({"bandwidth": (1, 2, 3)}, "each of 2 axes"),
        ({"kernel": "hann"}, "parzen"),
    ):
        with pytest.raises(ValueError, match=words):
            model.kernel_spectrum(**arguments)
