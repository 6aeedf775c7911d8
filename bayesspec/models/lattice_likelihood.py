"""The likelihoods of a `LatticeField`, each with what calibration and sampling need of it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from bayesspec.covariance.lattice import LatticeCovariance
from bayesspec.covariance.matern import MaternKernel
from bayesspec.data.grids import Grid
from bayesspec.inference.matern_priors import MaternPriors
from bayesspec.inference.pilot import pilot_anisotropy
from bayesspec.inference.spectrum_priors import SpectrumPriors
from bayesspec.likelihoods import lattice, tiles
from bayesspec.prediction.filling import simulate_noisy
from bayesspec.results.spectrum import Spectrum
from bayesspec.runtime.arrays import Array
from bayesspec.transforms.periodogram import (
    Bands,
    LatticeOrdinates,
    pool,
    simulations,
    sum_covariance,
    wavenumbers,
)
from bayesspec.transforms.tiles import TileOrdinates, reduce_to_bands

_STEP = 1e-5


class Whittle:
    """The plain or the adjusted likelihood, with a term for each Fourier frequency."""

    def __init__(self, grid: Grid, priors: MaternPriors | SpectrumPriors, adjusted: bool) -> None:
        self._grid, self._priors = grid, priors
        self._matern = isinstance(priors, MaternPriors)
        self._ordinates = LatticeOrdinates(grid, adjusted)

    def parameters(self, theta: Array) -> Array:
        """What `LatticeCovariance` takes."""
        return self._priors.evaluate(theta) if isinstance(self._priors, SpectrumPriors) else theta

    def covariance(self, theta: Array) -> LatticeCovariance:
        basis = self._grid.axes.basis if self._matern else None
        return LatticeCovariance(self.parameters(theta), self._grid.shape, basis)

    def potential(self, theta: Any) -> Any:
        if isinstance(self._priors, SpectrumPriors):
            return lattice.density_potential(self._ordinates, self._priors.density(theta))
        return lattice.matern_potential(self._ordinates, theta)

    def bands(self) -> tuple[Array, Array]:
        """The frequency and the number of ordinates of each term."""
        return wavenumbers(self._grid), self._ordinates._count

    def expected(self, theta: Array) -> Array:
        """The expectation of each term's ordinates."""
        return lattice.expectation(self._ordinates, self.parameters(theta), self._matern)

    def by_frequency(self, terms: Array) -> Array:
        """Values for each term, along the last axis, as values for each Fourier frequency."""
        return terms

    def score_moments(self, theta_at: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        """The expected curvature in the unconstrained `x`, and the covariance of the score."""
        expected, count = self.expected(theta_at(x)), self.bands()[1]
        slopes = [
            self.expected(theta_at(x + step)) - self.expected(theta_at(x - step))
            for step in _STEP * np.eye(len(x))
        ]
        relative = np.array(slopes) / (2 * _STEP * expected)
        covariance = self.covariance(theta_at(x))
        fields = simulate_noisy(covariance, simulations(self._grid), np.random.default_rng(0))
        weights = self.by_frequency(0.5 * relative / expected)
        curvature = 0.5 * (relative * count) @ relative.T
        return curvature, sum_covariance(self._grid, covariance, weights, fields)

    def spectrum(self, mode: Array, curves: Array) -> Spectrum | None:
        """None where the fit can make it from the periodogram."""
        return None


class Pooled(Whittle):
    """The adjusted likelihood of an isotropic Matérn, with a term for each band."""

    @cached_property
    def _bands(self) -> Bands:
        return pool(self._ordinates)

    def potential(self, theta: Any) -> Any:
        return lattice.pooled_potential(self._bands, theta)

    def bands(self) -> tuple[Array, Array]:
        return self._bands.frequency, self._bands.count

    def expected(self, theta: Array) -> Array:
        return lattice.pooled_expectation(self._bands, theta)

    def by_frequency(self, terms: Array) -> Array:
        return terms[..., self._bands.band]


class Tiles(Whittle):
    """The tile likelihood of scattered sites, on the observed cells."""

    def __init__(self, grid: Grid, priors: MaternPriors, anisotropic: bool) -> None:
        super().__init__(grid, priors, True)
        self._pilot = priors if anisotropic else None

    @cached_property
    def _tiles(self) -> TileOrdinates:
        grid = self._grid
        points = (np.argwhere(grid.mask) - (np.array(grid.shape) - 1) / 2) @ grid.axes.basis
        columns = np.column_stack([grid.regressors[grid.mask], grid.residuals()])
        order = np.lexsort(points.T)  # so that the layout of the input changes nothing
        points, columns = points[order], columns[order]
        vector = pilot_anisotropy(points, columns[:, -1], self._pilot) if self._pilot else None
        return reduce_to_bands(points, columns, vector)

    def potential(self, theta: Any) -> Any:
        return tiles.tile_potential(self._tiles, theta)

    def bands(self) -> tuple[Array, Array]:
        return self._tiles.frequency, self._tiles.count

    def expected(self, theta: Array) -> Array:
        return tiles.expected_ordinates(self._tiles, theta)

    def score_moments(self, theta_at: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        steps = _STEP * np.eye(len(x))
        jacobian = (theta_at(x + steps) - theta_at(x - steps)) / (2 * _STEP)
        curvature, covariance = tiles.score_moments(self._tiles, theta_at(x))
        return jacobian @ curvature @ jacobian.T, jacobian @ covariance @ jacobian.T

    def spectrum(self, mode: Array, curves: Array) -> Spectrum:
        return Spectrum.from_bands(
            *self.bands(),
            tiles.residual_squares(self._tiles, mode),
            np.array([self.expected(row) for row in curves]),
            lambda weights: self._tiles.dependence.excess(MaternKernel(mode), weights),
        )
