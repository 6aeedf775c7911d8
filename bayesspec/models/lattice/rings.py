"""A grid's periodogram against its expectation, in rings of frequency."""

from collections.abc import Sequence

import numpy as np

from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.models.lattice.covariance import LatticeCovariance
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.filling import simulate_noisy
from bayesspec.models.lattice.periodogram import (
    Periodogram,
    pooled_gram,
    simulations,
    sum_covariance,
    transformed,
    wavenumbers,
)
from bayesspec.runtime.arrays import Array

_RING_WIDTH = 0.05  # in log frequency, before `Spectrum` pools them further


def grid_spectrum(
    grid: Grid, curves: Sequence[LatticeCovariance], typical: LatticeCovariance
) -> Spectrum:
    """Dependence is simulated under `typical`."""
    ordinates, frequency = Periodogram(grid), wavenumbers(grid)
    rings = np.floor(np.log(frequency / frequency.min()) / _RING_WIDTH + 1e-6)
    rings[0] = rings[1:].min()  # the mean is estimated, which leaves frequency zero empty
    band = np.unique(rings, return_inverse=True)[1]
    weights = np.append(0, ordinates.count[1:])
    count = np.bincount(band, weights)

    def mean(values: Array) -> Array:
        return np.bincount(band, weights * values) / count

    expected = [
        mean(transformed(c.lagged * ordinates.shares, grid.shape)) + c.nugget for c in curves
    ]

    def excess(by_band: Array) -> Array:
        fields = simulate_noisy(typical, simulations(grid), np.random.default_rng(0))
        total = sum_covariance(grid, typical, by_band[band].T * (weights > 0), fields)
        return total - np.diag(2 * count @ (by_band > 0))

    squares = pooled_gram(ordinates, band)[:, -1, -1]
    return Spectrum.from_bands(mean(frequency), count, squares, np.array(expected), excess)
