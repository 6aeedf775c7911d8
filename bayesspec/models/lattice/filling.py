"""Exact kriging and simulation on a grid, by products with the covariance through the FFT."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from bayesspec.gp.kriging.simulation import latent_fields
from bayesspec.gp.kriging.sites import scrambled_sites
from bayesspec.gp.kriging.vecchia import Vecchia
from bayesspec.inference.gaussian import REDUNDANT
from bayesspec.models.lattice.covariance import LatticeCovariance, crop, multiplicity
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.periodogram import pair_counts, transformed
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import warn
from bayesspec.runtime.threads import chunks

_NEIGHBOURS = 15
_TOLERANCE = 1e-4  # of the whitened residual, relative to the whitened data
_MOST_ITERATIONS = 1000
_CLIPPED = 0.005  # the variance that clipping may add, relative to that between neighbours
_BATCH_CELLS = 4_000_000


def simulate_grids(
    covariance: LatticeCovariance, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Latent fields by circulant embedding or, where the range is too long for it, in sequence."""
    shape, period, eigenvalues = covariance.shape, covariance.period, covariance.eigenvalues
    lagged = covariance.lagged
    clipped = (np.maximum(-eigenvalues, 0) * multiplicity(period)).sum() / lagged.size
    nearest = max(lagged[tuple(step)] for step in np.eye(len(shape), dtype=int))
    if clipped <= _CLIPPED * (lagged.flat[0] - nearest + covariance.nugget):
        root = np.sqrt(np.maximum(eigenvalues, 0))
        for _ in range(count):
            yield crop(fft.irfftn(fft.rfftn(rng.standard_normal(period)) * root, period), shape)
        return
    points = covariance.points(np.argwhere(np.ones(shape)))
    for batch in chunks(count, max(_BATCH_CELLS // len(points), 1)):
        fields = latent_fields(points, covariance.kernel, batch.stop - batch.start, rng)
        yield from fields.T.reshape(-1, *shape)


def simulate_noisy(
    covariance: LatticeCovariance, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    for field in simulate_grids(covariance, count, rng):
        yield field + np.sqrt(covariance.nugget) * rng.standard_normal(field.shape)


def filtered_grams(grid: Grid, covariances: Sequence[LatticeCovariance]) -> Array:
    """As `Solver.grams`, for grids too large for its search for neighbours.

    The regressors, divided by the spectrum, serve as instruments. The estimate is unbiased
    whatever the instruments are, and its covariance is exact.
    """
    mask, typical = grid.mask, covariances[0]
    x, y = grid.x(mask), grid.values[mask]
    z = x.T.copy()  # the intercept stays as it is: a filter would weight the edges of the gaps
    if len(z) > 1:
        shares = pair_counts(mask) / grid.count
        spectrum = transformed(typical.lagged * shares, grid.shape) + typical.nugget
        for row in z[1:]:
            transform = fft.rfftn(grid.spread(row))
            row[:] = fft.irfftn(transform / spectrum.reshape(transform.shape), grid.shape)[mask]
    known = grid.known()[mask]
    z = z if not known.any() else z / (known + typical.lagged.flat[0] + typical.nugget)
    weights = np.linalg.solve(z @ x, z)
    design = np.column_stack([np.eye(len(z)), weights @ y])
    grams = []
    for covariance in covariances:
        products = np.array([covariance.times(grid.spread(w))[mask] for w in weights])
        variance = (products + (covariance.nugget + known) * weights) @ weights.T
        grams.append(design.T @ np.linalg.solve(variance, design))
    return np.array(grams)


class Filler:
    """Simple kriging by conjugate gradients, preconditioned with a Vecchia (1988) factor.

    The factor is that of one `typical` covariance, and serves for all that are near it.
    """

    def __init__(self, mask: Array, known: Array, typical: LatticeCovariance) -> None:
        """`known` is the grid of the known errors' variances."""
        points, place = scrambled_sites(typical.points(np.argwhere(mask)))
        self._cells = np.flatnonzero(mask)[np.argsort(place)]
        kernel = typical.kernel
        known = known.ravel()[self._cells]
        self._known = known + REDUNDANT * float(kernel.variance(points[:1])[0])
        self._factor = Vecchia(points, kernel, _NEIGHBOURS).whitener(kernel.noise(points) + known)

    def krige(self, covariance: LatticeCovariance, values: Array) -> Array:
        """The mean of a centred latent field, given the grid `values` at the observed cells."""
        cells, factor = self._cells, self._factor
        residual = values.ravel()[cells]
        spread, found = np.zeros(values.size), np.zeros(values.size)
        direction = np.zeros(len(cells))
        goal, previous = _TOLERANCE**2 * np.sum((factor @ residual) ** 2), np.inf
        for _ in range(_MOST_ITERATIONS):
            white = factor @ residual
            size = white @ white
            if size <= goal:
                break
            direction = factor.T @ white + size / previous * direction
            spread[cells] = direction
            latent = covariance.times(spread.reshape(values.shape)).ravel()
            product = latent[cells] + (covariance.nugget + self._known) * direction
            step = size / (direction @ product)
            found += step * latent
            residual, previous = residual - step * product, size
        else:
            warn(
                "The kriging equations did not converge, so the filled values are approximate. "
                "Allow a larger nugget or a smaller nu."
            )
        return found.reshape(values.shape)
