"""Estimates from a grid's lagged products, which need no model (Deb 2018, sections 2.5 and 2.6)."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from scipy.special import ndtri

from bayesspec.models.lattice.covariance import fold, lag_axes, outer, period_of
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.periodogram import lagged_products, pair_counts
from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice, require_positive, warn

_Z = -float(ndtri(TAIL))
_KERNELS = {
    "parzen": lambda u: np.where(u < 0.5, 1 - 6 * u**2 + 6 * u**3, 2 * np.maximum(1 - u, 0) ** 3),
    "triangular": lambda u: np.maximum(1 - u, 0),
    "rectangular": lambda u: (u <= 1).astype(float),
}


def on_frequencies(grid: Grid, variables: dict[str, Array]) -> xr.Dataset:
    """Arrays in FFT order, labelled by ascending frequency in cycles per unit length."""
    axes = grid.axes
    dims = [f"frequency_{name}" for name in axes.names]
    steps = axes.basis.sum(axis=1)
    coords = {d: fft.fftfreq(n, h) + 0.0 for d, n, h in zip(dims, grid.shape, steps, strict=True)}
    return xr.Dataset({name: (dims, v) for name, v in variables.items()}, coords).sortby(dims)


def periodogram(grid: Grid) -> xr.Dataset:
    """Eqs. 2.1 and 2.2, of the least-squares residuals."""
    dft = fft.fftn(grid.spread(grid.residuals()))
    return on_frequencies(grid, {"dft": dft, "periodogram": np.abs(dft) ** 2 / grid.count})


def kernel_spectrum(grid: Grid, bandwidth: Any, kernel: str) -> xr.Dataset:
    """Eq. 2.17, with the intervals of Remark 2."""
    window, n = _window(grid, bandwidth, kernel), grid.count
    products = lagged_products(grid.spread(grid.residuals()))
    estimate = fft.fftn(fold(window * products, grid.shape)).real / n
    # The variance of the log is sum_k m_k K^2 (1 + cos 2 k.omega) / n^2: double at 0 and pi.
    squares = fft.fftn(fold(window**2 * pair_counts(grid.mask), grid.shape)).real / n**2
    doubled = squares[np.ix_(*(2 * np.arange(size) % size for size in grid.shape))]
    factor = np.exp(_Z * np.sqrt(np.maximum(squares.flat[0] + doubled, 0)))
    positive = np.where(estimate > 0, estimate, np.nan)
    if np.isnan(positive).any():
        warn('The estimate is negative in places, which have no interval. Use kernel="parzen".')
    bounds = {"lower": positive / factor, "upper": positive * factor}
    return on_frequencies(grid, {"estimate": estimate, **bounds})


def mean_interval(grid: Grid, bandwidth: Any, kernel: str) -> pd.Series:
    """Eq. 2.18."""
    y = grid.values[grid.mask]
    products = lagged_products(grid.spread(y - y.mean()))
    variance = np.sum(_window(grid, bandwidth, kernel) * products) / len(y) ** 2
    if not variance > 0:
        raise ValueError('The spectrum at zero is estimated as negative. Use kernel="parzen".')
    mean, sd = y.mean(), np.sqrt(variance)
    bounds = {"lower": mean - _Z * sd, "upper": mean + _Z * sd}
    return pd.Series({"estimate": mean, "sd": sd, **bounds}, name="mean")


def banded_covariance(grid: Grid, bandwidth: Any, kernel: str, positive: bool) -> LinearOperator:
    """Eq. 2.20. If `positive`, the negative part of its spectrum is removed."""
    mask, period = grid.mask, period_of(grid.shape)
    window, pairs = _window(grid, bandwidth, kernel), pair_counts(mask)
    products = lagged_products(grid.spread(grid.residuals()))
    lagged = np.where(pairs > 0, window * products / np.maximum(pairs, 1), 0)
    eigenvalues = fft.rfftn(lagged).real
    if positive:
        eigenvalues = np.maximum(eigenvalues, 0)
    cells = np.nonzero(mask)

    def times(vector: Array) -> Array:
        transform = fft.rfftn(grid.spread(np.ravel(vector)), period)
        return fft.irfftn(transform * eigenvalues, period)[cells]

    return LinearOperator((grid.count, grid.count), times, times, dtype=float)


def _window(grid: Grid, bandwidth: Any, kernel: str) -> Array:
    """A product of kernels, one an axis, which is positive definite if they are."""
    require_choice("kernel", kernel, _KERNELS)
    axes = len(grid.shape)
    if bandwidth is None:
        bandwidth = [min(2 * grid.count ** (1 / (axes + 3)), n) for n in grid.shape]
    widths = [bandwidth] * axes if np.ndim(bandwidth) == 0 else list(bandwidth)
    if len(widths) != axes:
        raise ValueError(f"bandwidth must be a number of cells, or one for each of {axes} axes.")
    for width in widths:
        require_positive("bandwidth", width)
    lags = lag_axes(period_of(grid.shape))
    return outer([_KERNELS[kernel](np.abs(k) / b) for k, b in zip(lags, widths, strict=True)])
