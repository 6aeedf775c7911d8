"""The tile likelihood of a stationary Matérn, with what calibration and checks need of it."""

from functools import cached_property
from typing import Any

import numpy as np

from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.tiles import likelihood as tiles
from bayesspec.gp.tiles.ordinates import TileOrdinates, reduce_to_bands
from bayesspec.gp.tiles.pilot import pilot_anisotropy
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.inference.density import Density
from bayesspec.inference.units import Units, whittle_units
from bayesspec.runtime.arrays import Array


class TileLikelihood:
    """For scattered sites, or for the observed cells of a grid."""

    def __init__(self, points: Array, columns: Array, anisotropic: MaternPriors | None) -> None:
        """`columns` are the covariates and the least-squares residuals, which stand in for the
        response with less rounding. `anisotropic` are the priors of a pilot for the direction."""
        self._points, self._columns, self._anisotropic = points, columns, anisotropic

    @cached_property
    def _direction(self) -> Array | None:
        if self._anisotropic is None:
            return None
        return pilot_anisotropy(self._points, self._columns[:, -1], self._anisotropic)

    @cached_property
    def ordinates(self) -> TileOrdinates:
        return reduce_to_bands(self._points, self._columns, self._direction)

    def potential(self, theta: Any) -> Any:
        return tiles.tile_potential(self.ordinates, theta)

    def bands(self) -> tuple[Array, Array]:
        return self.ordinates.frequency, self.ordinates.count

    def expected(self, theta: Array) -> Array:
        return tiles.expected_ordinates(self.ordinates, theta)

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array]:
        jacobian = density.jacobian("theta", x)
        curvature, covariance = tiles.score_moments(self.ordinates, density.values(x)["theta"])
        return jacobian.T @ curvature @ jacobian, jacobian.T @ covariance @ jacobian

    def spectrum(self, mode: Array, curves: Array) -> Spectrum:
        return Spectrum.from_bands(
            *self.bands(),
            tiles.residual_squares(self.ordinates, mode),
            np.array([self.expected(row) for row in curves]),
            lambda weights: self.ordinates.dependence.excess(MaternKernel(mode), weights),
        )

    def units(self) -> Units:
        pieces = reduce_to_bands(self._points, self._columns, self._direction, by_tile=True).pieces
        assert pieces is not None
        return whittle_units("tile", pieces, self.expected)
