"""The likelihoods of a `LatticeField`, each with what calibration and sampling need of it."""

from typing import Any

import numpy as np

from bayesspec.gp.tiles.bands import band_potential
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.inference.density import Density
from bayesspec.inference.units import Pieces, Units, whittle_units
from bayesspec.models.lattice import likelihood as lattice
from bayesspec.models.lattice.covariance import LatticeCovariance
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.filling import simulate_noisy
from bayesspec.models.lattice.periodogram import (
    Periodogram,
    Pool,
    pool,
    simulations,
    sum_covariance,
    wavenumbers,
)
from bayesspec.models.lattice.priors import SpectrumPriors
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property


class GridWhittle:
    """The plain or the adjusted `Likelihood` of a Matérn, with a term for each frequency."""

    def __init__(self, grid: Grid, adjusted: bool) -> None:
        self._grid, self._periodogram = grid, Periodogram(grid, adjusted)

    def covariance(self, theta: Array) -> LatticeCovariance:
        return LatticeCovariance(theta, self._grid.shape, self._grid.axes.basis)

    def potential(self, theta: Any, rungs: Array | None = None) -> Any:
        return lattice.matern_potential(self._periodogram, theta)

    def bands(self) -> tuple[Array, Array]:
        return wavenumbers(self._grid), self._periodogram.count

    def expected(self, theta: Array) -> Array:
        return lattice.matern_expectation(theta, self._grid.shape, *self._periodogram.matern_lags)

    def by_frequency(self, terms: Array) -> Array:
        """Values for each term, along the last axis, as values for each Fourier frequency."""
        return terms

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array]:
        theta = density.values(x)["theta"]
        expected, count = self.expected(theta), self.bands()[1]
        relative = density.slopes(lambda values: self.expected(values["theta"]), x).T / expected
        covariance = self.covariance(theta)
        fields = simulate_noisy(covariance, simulations(self._grid), np.random.default_rng(0))
        weights = self.by_frequency(0.5 * relative / expected)
        curvature = 0.5 * (relative * count) @ relative.T
        return curvature, sum_covariance(self._grid, covariance, weights, fields)

    def spectrum(self, mode: Array, curves: Array) -> Spectrum | None:
        """None where the fit can make it from the periodogram."""
        return None

    def units(self) -> Units | None:
        count, gram = self.bands()[1], self._gram()
        band = np.arange(len(count))
        unit = np.where(self.bands()[0] > self.bands()[0].min(), band, -1)  # the mean's is empty
        return whittle_units("frequency", Pieces(band, unit, count, gram), self.expected)

    def _gram(self) -> Array:
        return self._periodogram.gram


class DensityWhittle(GridWhittle):
    """The same for a spectral density."""

    def __init__(self, grid: Grid, adjusted: bool, spectrum: SpectrumPriors) -> None:
        super().__init__(grid, adjusted)
        self._spectrum = spectrum

    def covariance(self, theta: Array) -> LatticeCovariance:
        return LatticeCovariance(self._spectrum.evaluate(theta), self._grid.shape, None)

    def potential(self, theta: Any, rungs: Array | None = None) -> Any:
        return lattice.density_potential(self._periodogram, self._spectrum.density(theta))

    def expected(self, theta: Array) -> Array:
        weights = self._periodogram.lag_weights(False)
        return lattice.density_expectation(
            self._spectrum.evaluate(theta), self._grid.shape, weights
        )


class PooledWhittle(GridWhittle):
    """The adjusted likelihood of an isotropic Matérn, with a term for each band."""

    @cached_property
    def _pool(self) -> Pool:
        return pool(self._periodogram)

    def potential(self, theta: Any, rungs: Array | None = None) -> Any:
        return band_potential(self._pool.bands, theta, rungs)

    def bands(self) -> tuple[Array, Array]:
        return self._pool.frequency, self._pool.bands.size

    def expected(self, theta: Array) -> Array:
        return self._pool.bands.expected(theta)

    def by_frequency(self, terms: Array) -> Array:
        return terms[..., self._pool.band]

    def _gram(self) -> Array:
        return self._pool.bands.gram
