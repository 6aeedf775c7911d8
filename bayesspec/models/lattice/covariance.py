"""A stationary covariance at the lags of a lattice, wrapped on a torus that holds the grid.

Lags are in FFT order. Frequencies are those of a real FFT: the last axis holds only half.
"""

from functools import reduce

import numpy as np
from scipy import fft

from bayesspec.gp.covariance.matern import Kernel, MaternKernel
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.lazy import cached_property

Shape = tuple[int, ...]

_LEAST_PERIOD = {1: 2048, 2: 96, 3: 24}


def period_of(shape: Shape) -> Shape:
    """A multiple of the shape: at least twice, so that no lag in the grid wraps round."""
    return tuple(n * max(2, -(-_LEAST_PERIOD[len(shape)] // n)) for n in shape)


def half_shape(shape: Shape) -> Shape:
    return (*shape[:-1], shape[-1] // 2 + 1)


def lag_axes(period: Shape) -> list[Array]:
    return [(np.arange(m) + m // 2) % m - m // 2 for m in period]


def outer(factors: list[Array]) -> Array:
    return reduce(np.multiply.outer, factors)


def frequencies(shape: Shape) -> Array:
    """Shape (frequencies, axes), in radians per cell."""
    axes = [*(fft.fftfreq(n) for n in shape[:-1]), fft.rfftfreq(shape[-1])]
    return 2 * np.pi * np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape))


def multiplicity(shape: Shape) -> Array:
    """How many frequencies of the full transform each one stands for."""
    last = np.arange(shape[-1] // 2 + 1)
    return np.broadcast_to(np.where(2 * last % shape[-1] == 0, 1.0, 2.0), half_shape(shape))


def fold(lagged: Array, shape: Shape) -> Array:
    """Add the lags that the Fourier frequencies of `shape` cannot tell apart."""
    for axis, n in enumerate(shape):
        sizes = lagged.shape
        lagged = lagged.reshape(*sizes[:axis], -1, n, *sizes[axis + 1 :]).sum(axis=axis)
    return lagged


def crop(array: Array, shape: Shape) -> Array:
    return array[tuple(slice(n) for n in shape)]


def cell_points(cells: Array, shape: Shape, basis: Array | None) -> Array:
    """In lengths from the grid's centre or, without a `basis`, as they are."""
    return cells.astype(float) if basis is None else (cells - (np.array(shape) - 1) / 2) @ basis


class LatticeCovariance:
    """From the Matérn parameter vector if there is a `basis`, or else from a spectral density.

    `kernel` gives the same covariance between `points`, for the methods of scattered sites.
    """

    def __init__(self, parameters: Array, shape: Shape, basis: Array | None) -> None:
        self.shape, self.period = shape, period_of(shape)
        self.parameters, self._basis = parameters, basis
        self.nugget = 0.0 if basis is None else float(Parameters.unpack(parameters).nugget)

    @cached_property
    def kernel(self) -> Kernel:
        return LagKernel(self.lagged) if self._basis is None else MaternKernel(self.parameters)

    @cached_property
    def lagged(self) -> Array:
        """The latent field's covariance at each lag of the period."""
        if self._basis is None:
            return fft.irfftn(self.parameters.reshape(half_shape(self.period)), self.period)
        axes = np.meshgrid(*lag_axes(self.period), indexing="ij", sparse=True)
        lags = sum(axis[..., None] * row for axis, row in zip(axes, self._basis, strict=True))
        points = np.reshape(lags, (-1, len(self.shape)))
        return self.kernel.matrix(points[:1], points).reshape(self.period)

    @cached_property
    def eigenvalues(self) -> Array:
        """Of the circulant matrix. A Matérn of long range makes some of them negative."""
        return fft.rfftn(self.lagged).real.copy()

    def points(self, cells: Array) -> Array:
        return cell_points(cells, self.shape, self._basis)

    def times(self, grid: Array) -> Array:
        """The latent field's covariance matrix times a grid, without the FFTs of padding."""
        found = fft.rfft(grid, self.period[-1])
        leading = range(grid.ndim - 1)
        for axis in leading:
            found = fft.fft(found, self.period[axis], axis, overwrite_x=True)
        found *= self.eigenvalues
        for axis in leading:
            found = crop(fft.ifft(found, axis=axis, overwrite_x=True), self.shape[: axis + 1])
        return crop(fft.irfft(found, self.period[-1]), self.shape)


class LagKernel:
    """A covariance between whole-numbered points, which is zero beyond half the period."""

    def __init__(self, lagged: Array) -> None:
        self._table = np.ascontiguousarray(lagged.reshape(lagged.shape + (1,) * (3 - lagged.ndim)))

    def matrix(self, a: Array, b: Array) -> Array:
        return _look_up(self._table, _whole(a[None]), _whole(b[None]), False)[0]

    def blocks(self, points: Array) -> Array:
        whole = _whole(points)
        return _look_up(self._table, whole, whole, True)

    def variance(self, points: Array) -> Array:
        return np.full(points.shape[:-1], self._table[0, 0, 0])

    def noise(self, points: Array) -> Array:
        return np.zeros(points.shape[:-1])

    def search_space(self, points: Array) -> Array:
        return points


def _whole(points: Array) -> Array:
    found = np.zeros((*points.shape[:-1], 3), dtype=np.int64)
    found[..., : points.shape[-1]] = np.rint(points)
    return found


@kernel
def _look_up(table: Array, a: Array, b: Array, lower: bool) -> Array:
    out = np.zeros((len(a), a.shape[1], b.shape[1]))
    m0, m1, m2 = table.shape
    for s in range(len(a)):
        for i in range(a.shape[1]):
            for j in range(i + 1 if lower else b.shape[1]):
                p, q, r = a[s, i, 0] - b[s, j, 0], a[s, i, 1] - b[s, j, 1], a[s, i, 2] - b[s, j, 2]
                if 2 * abs(p) <= m0 and 2 * abs(q) <= m1 and 2 * abs(r) <= m2:
                    out[s, i, j] = table[p, q, r]
    return out
