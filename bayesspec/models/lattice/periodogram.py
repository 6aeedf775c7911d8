"""The periodogram of a grid with gaps, and its expectation (Deb 2018, eqs. 2.1, 2.2 and 2.11)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft

from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.bands import Bands
from bayesspec.models.lattice.covariance import (
    LatticeCovariance,
    Shape,
    fold,
    frequencies,
    half_shape,
    lag_axes,
    multiplicity,
    outer,
    period_of,
)
from bayesspec.models.lattice.data import Grid
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.threads import parallel_map

_SIMULATED_CELLS = 400_000
_NODE_STEP = 0.5  # of log v
_LONGEST_RANGE = 50  # in diameters of the grid
_BAND_WIDTH = 0.08  # in logs, both of the frequency and of a pilot's expectation


def lagged_products(grid: Array) -> Array:
    """The sum over cells of grid[i] * grid[i + k], at each lag k of the period."""
    period = period_of(grid.shape)
    transform = fft.rfftn(grid, period)
    return fft.irfftn(transform.real**2 + transform.imag**2, period)


def pair_counts(mask: Array) -> Array:
    """m_k: the number of pairs of observed cells at each lag."""
    return np.rint(lagged_products(mask.astype(float)))


def flat_top(period: Shape) -> Array:
    """Lag weights of one out to a quarter of the period, which fall smoothly to zero at half."""
    shares = [np.abs(k) / len(k) for k in lag_axes(period)]
    return outer([np.cos(np.pi / 2 * np.clip(4 * share - 1, 0, 1)) ** 2 for share in shares])


class Periodogram:
    """What the lattice likelihoods need of the data."""

    def __init__(self, grid: Grid, adjusted: bool = True) -> None:
        self.grid, self._adjusted = grid, adjusted
        self.shape, self.period = grid.shape, period_of(grid.shape)
        # Each ordinate counts for the share of the cells that is observed.
        self.count = multiplicity(grid.shape).ravel() * (grid.count / grid.values.size)

    @cached_property
    def transforms(self) -> Array:
        """Of each regressor, then of the least-squares residuals. Gaps count as zeros."""
        grid = self.grid
        columns = [*grid.x(grid.mask).T, grid.residuals()]
        found = np.array([fft.rfftn(grid.spread(column)).ravel() for column in columns])
        return found * np.sqrt(self.count / grid.count)

    @cached_property
    def gram(self) -> Array:
        t = self.transforms.T
        return np.ascontiguousarray((t[:, :, None] * t[:, None, :].conj()).real)

    @cached_property
    def shares(self) -> Array:
        """m_k / n."""
        return pair_counts(self.grid.mask) / self.grid.count

    def lag_weights(self, matern: bool) -> Array:
        if self._adjusted:
            return self.shares
        return flat_top(self.period) if matern else np.ones(self.period)

    @cached_property
    def matern_lags(self) -> tuple[Array, Array, Array]:
        """One of each pair of opposite lags: its features for `metric`, weight and folded cell."""
        weights = self.lag_weights(True)
        index = np.nonzero(weights > 1e-30)
        lags = np.column_stack([k[i] for k, i in zip(lag_axes(self.period), index, strict=True)])
        side = np.sign(lags) @ 3 ** np.arange(lags.shape[1])
        weight = (weights[index] * np.where(side == 0, 1, 2))[side >= 0]
        lags = lags[side >= 0]
        lengths = lags @ self.grid.axes.basis
        features = np.zeros((len(lags), 3))
        features[:, 0] = (lengths**2).sum(axis=1)
        if len(self.shape) > 1:  # as `lag_pair` has them
            dx = lengths[:, 0] if len(self.shape) == 2 else np.hypot(*lengths[:, :2].T)
            dy = lengths[:, -1]
            features[:, 1], features[:, 2] = dx**2 - dy**2, 2 * dx * dy
        return features, weight, np.ravel_multi_index(tuple(lags.T), self.shape, mode="wrap")


def transformed(weighted: Array, shape: Shape) -> Array:
    """The sum over lags of weighted[k] cos(k . omega), at the grid's Fourier frequencies."""
    return fft.rfftn(fold(weighted, shape)).real.ravel()


def wavenumbers(grid: Grid) -> Array:
    """Radians per unit length. Frequency zero counts as half the lowest of the others."""
    found = np.linalg.norm(frequencies(grid.shape) / grid.axes.spacing, axis=1)
    found[0] = found[1:].min() / 2
    return found


def pooled_gram(ordinates: Periodogram, band: Array) -> Array:
    t = ordinates.transforms
    gram = np.empty((band.max() + 1, len(t), len(t)))
    for i, j in zip(*np.triu_indices(len(t)), strict=True):
        gram[:, i, j] = gram[:, j, i] = np.bincount(band, (t[i] * t[j].conj()).real)
    return gram


class Pool(NamedTuple):
    """Ordinates of like expectation, pooled."""

    bands: Bands
    band: Array  # (frequencies,) the band of each
    frequency: Array  # (bands,)


def pool(ordinates: Periodogram) -> Pool:
    """The exact expectation of each band under each Gaussian of an isotropic Matérn's mixture."""
    grid, shares, weights = ordinates.grid, ordinates.shares, ordinates.count
    spacing = grid.axes.spacing
    squares = [(k * h) ** 2 for k, h in zip(lag_axes(shares.shape), spacing, strict=True)]
    extent = float(np.linalg.norm(spacing * grid.shape))
    bottom = spacing.min() ** 2 / 400
    steps = np.log((_LONGEST_RANGE * extent) ** 2 / bottom) / _NODE_STEP
    nodes = bottom * np.exp(_NODE_STEP * np.arange(int(steps) + 1))

    def under_gaussian(v: float) -> Array:
        folded = shares
        for axis, (n, square) in enumerate(zip(grid.shape, squares, strict=True)):
            factor = np.where(square < 160 * v, np.exp(-np.minimum(square / (4 * v), 40)), 0)
            sizes = folded.shape
            parts = folded.reshape(
                int(np.prod(sizes[:axis])), -1, n, int(np.prod(sizes[axis + 1 :]))
            )
            folded = np.einsum("arnb,rn->anb", parts, factor.reshape(-1, n))
            folded = folded.reshape(*sizes[:axis], n, *sizes[axis + 1 :])
        return fft.rfftn(folded).real.ravel()

    # Leakage from long waves sets apart ordinates of one frequency.
    leakage = under_gaussian((extent / 30) ** 2) + under_gaussian(spacing.max() ** 2 * 4)
    frequency = wavenumbers(grid)
    keys = [np.log(frequency), np.log(np.maximum(leakage, 1e-12)) / 6]
    ring, level = (np.floor((key - key.min()) / _BAND_WIDTH).astype(np.int64) for key in keys)
    key = ring * (level.max() + 1) + level
    band = (np.cumsum(np.bincount(key) > 0) - 1)[key]
    count = np.bincount(band, weights)

    def mean(values: Array) -> Array:
        return np.bincount(band, weights * values) / count

    columns = parallel_map(lambda v: mean(under_gaussian(v)), nodes.tolist(), "Pooling")
    response = np.column_stack(list(columns))
    isotropic, gram = np.array([[1.0, 0.0, 0.0]]), pooled_gram(ordinates, band)
    bands = Bands(response, nodes, isotropic, count, gram, *Noise.nugget(len(count)))
    return Pool(bands, band, mean(frequency))


def simulations(grid: Grid) -> int:
    """How many fields `sum_covariance` needs: the larger each is, the fewer."""
    return int(np.clip(_SIMULATED_CELLS // grid.values.size, 3, 100))


def sum_covariance(
    grid: Grid, covariance: LatticeCovariance, weights: Array, fields: Iterable[Array]
) -> Array:
    """The covariance of sums of the counted ordinates, weighted by each row of `weights`.

    Sum i is a quadratic form x' A_i x, and Cov = 2 tr(A_i K A_j K) = 2 E (A_i x)' K (A_j x).
    That is averaged over simulated `fields`, and varies far less than the sums' own products.
    """
    mask, shape = grid.mask, grid.shape
    filters = weights.reshape(-1, *half_shape(shape))

    def one(field: Array) -> Array:
        transform = fft.rfftn(field * mask)
        forms = np.array([fft.irfftn(transform * row, shape) * mask for row in filters])
        flat = forms.reshape(len(forms), -1)
        return np.array(
            [flat @ (covariance.times(f) + covariance.nugget * f).ravel() for f in forms]
        )

    half = np.mean(list(parallel_map(one, list(fields), "Calibrating")), axis=0)
    return half + half.T
