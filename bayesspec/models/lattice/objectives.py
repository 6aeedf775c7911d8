"""The likelihoods of a `LatticeField`, each with what calibration and sampling need of it."""

from functools import cached_property
from typing import Any

import numpy as np

from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.tiles.objective import TileLikelihood
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.inference.density import Density
from bayesspec.inference.pieces import Pieces
from bayesspec.inference.units import Units, whittle_units
from bayesspec.models.lattice import likelihood as lattice
from bayesspec.models.lattice.covariance import LatticeCovariance
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.filling import simulate_noisy
from bayesspec.models.lattice.periodogram import (
    Bands,
    LatticeOrdinates,
    pool,
    simulations,
    sum_covariance,
    wavenumbers,
)
from bayesspec.models.lattice.priors import SpectrumPriors
from bayesspec.runtime.arrays import Array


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

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array]:
        """The expected curvature in the unconstrained `x`, and the covariance of the score."""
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

    def units(self) -> Units:
        count, gram = self.bands()[1], self._gram()
        band = np.arange(len(count))
        unit = np.where(self.bands()[0] > self.bands()[0].min(), band, -1)  # the mean's is empty
        return whittle_units("frequency", Pieces(band, unit, count, gram), self.expected)

    def _gram(self) -> Array:
        return self._ordinates._gram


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

    def _gram(self) -> Array:
        return self._bands.gram


class Tiles(TileLikelihood, Whittle):
    """The tile likelihood of scattered sites, on the observed cells."""

    def __init__(self, grid: Grid, priors: MaternPriors, anisotropic: bool) -> None:
        Whittle.__init__(self, grid, priors, True)
        points = (np.argwhere(grid.mask) - (np.array(grid.shape) - 1) / 2) @ grid.axes.basis
        columns = np.column_stack([grid.regressors[grid.mask], grid.residuals()])
        order = np.lexsort(points.T)  # so that the layout of the input changes nothing
        super().__init__(points[order], columns[order], priors if anisotropic else None)
