"""The Whittle likelihood of a stationary Matérn field on tiles."""

from typing import Any

import numpy as np

from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.bands import band_potential
from bayesspec.gp.tiles.ordinates import TileOrdinates, reduce_to_bands
from bayesspec.gp.tiles.pilot import DirectionPilot
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.gp.tiles.tails import tail_excess
from bayesspec.inference.density import Density
from bayesspec.inference.units import Units, whittle_units
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property


class TileLikelihood:
    """The `Likelihood` of scattered sites, or of the observed cells of a grid."""

    dense = False

    def __init__(
        self, points: Array, columns: Array, noise: Noise, pilot: DirectionPilot | None
    ) -> None:
        """With a `pilot` the bands resolve direction."""
        self._points, self._columns, self._noise, self._pilot = points, columns, noise, pilot

    @cached_property
    def ordinates(self) -> TileOrdinates:
        return self._reduce(by_tile=False)

    def potential(self, theta: Any, rungs: Array | None = None) -> Any:
        return band_potential(self.ordinates.bands, theta, rungs)

    def bands(self) -> tuple[Array, Array]:
        return self.ordinates.frequency, self.ordinates.count

    def expected(self, theta: Array) -> Array:
        return self.ordinates.bands.expected(theta)

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array] | None:
        jacobian, theta = density.jacobian("theta", x), density.values(x)["theta"]
        residuals = self._columns @ self.ordinates.bands.contrast(theta)
        curvature, covariance = score_moments(self.ordinates, theta, residuals)
        return jacobian.T @ curvature @ jacobian, jacobian.T @ covariance @ jacobian

    def units(self) -> Units | None:
        pieces = self._reduce(by_tile=True).pieces
        return pieces and whittle_units("tile", pieces, self.expected)

    def spectrum(self, mode: Array, curves: Array) -> Spectrum:
        return Spectrum.from_bands(
            *self.bands(),
            self.ordinates.bands.residual_squares(mode),
            np.array([self.expected(row) for row in curves]),
            lambda weights: self.ordinates.dependence.excess(MaternKernel(mode), weights),
        )

    def _reduce(self, by_tile: bool) -> TileOrdinates:
        direction = None if self._pilot is None else self._pilot.vector
        return reduce_to_bands(
            self._points, self._columns, direction, noise=self._noise, by_tile=by_tile
        )


def score_moments(
    ordinates: TileOrdinates, theta: Array, residuals: Array | None = None
) -> tuple[Array, Array]:
    """The expected curvature of the log-likelihood in `theta`, and the covariance of its score.

    Given the `residuals`, that allows for their tails.
    """
    expected = ordinates.bands.expected(theta)
    relative = ordinates.bands.slopes(theta) / expected[:, None]
    curvature = 0.5 * (relative.T * ordinates.count) @ relative
    weights = 0.5 * relative / expected[:, None]
    covariance = curvature + ordinates.dependence.excess(MaternKernel(theta), weights)
    if residuals is not None:
        probes = ordinates.dependence.probes.values()
        covariance += tail_excess(probes, residuals, expected, weights, covariance)
    return curvature, covariance
