"""The Whittle likelihood of a stationary field on tiles."""

from abc import ABC, abstractmethod
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from bayesspec.gp.covariance.matern import Kernel, MaternKernel
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.bands import band_potential
from bayesspec.gp.tiles.dependence import Dependence
from bayesspec.gp.tiles.ordinates import TileOrdinates, reduce_to_bands
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.gp.tiles.tails import tail_excess
from bayesspec.inference.density import Density
from bayesspec.inference.gaussian import solve_gram
from bayesspec.inference.units import Pieces, Units, whittle_units
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property


class Ordinates(Protocol):
    """These are as in `Pooled`."""

    @property
    def count(self) -> Array: ...
    @property
    def gram(self) -> Array: ...
    @property
    def frequency(self) -> Array: ...
    @property
    def dependence(self) -> Dependence: ...
    @property
    def pieces(self) -> Pieces | None: ...


class Direction(Protocol):
    @property
    def vector(self) -> Array | None:
        """An anisotropy near the field's, or None if the bands need not resolve direction."""


Reduced = TypeVar("Reduced", bound=Ordinates)


class PooledLikelihood(ABC, Generic[Reduced]):
    """The `Likelihood` of pooled tile ordinates, whatever the covariance."""

    dense = False

    def __init__(self, columns: Array) -> None:
        self._columns = columns

    @abstractmethod
    def potential(self, theta: Any, rungs: Array | None = None) -> Any: ...

    @abstractmethod
    def expected(self, theta: Array) -> Array: ...

    @abstractmethod
    def slopes(self, theta: Array) -> Array:
        """The derivatives of `expected`, shape (bands, parameters)."""

    @abstractmethod
    def kernel(self, theta: Array) -> Kernel:
        """For the points that were tiled."""

    @abstractmethod
    def _reduce(self, by_tile: bool) -> Reduced: ...

    @cached_property
    def ordinates(self) -> Reduced:
        return self._reduce(by_tile=False)

    def bands(self) -> tuple[Array, Array]:
        return self.ordinates.frequency, self.ordinates.count

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array] | None:
        jacobian, theta = density.jacobian("theta", x), density.values(x)["theta"]
        expected, residuals = self.expected(theta), self._columns @ self._contrast(theta)
        curvature, covariance = score_moments(
            self.ordinates, self.kernel(theta), expected, self.slopes(theta), residuals
        )
        return jacobian.T @ curvature @ jacobian, jacobian.T @ covariance @ jacobian

    def units(self) -> Units | None:
        pieces = self._reduce(by_tile=True).pieces
        return pieces and whittle_units("tile", pieces, self.expected)

    def spectrum(self, mode: Array, curves: Array) -> Spectrum:
        contrast = self._contrast(mode)
        return Spectrum.from_bands(
            *self.bands(),
            self.ordinates.gram @ contrast @ contrast,
            np.array([self.expected(row) for row in curves]),
            lambda weights: self.ordinates.dependence.roughly().excess(self.kernel(mode), weights),
        )

    def _contrast(self, theta: Array) -> Array:
        """It takes the columns to the residuals of the regression that the likelihood implies."""
        slopes, _ = solve_gram(np.tensordot(1 / self.expected(theta), self.ordinates.gram, 1))
        return np.append(-slopes, 1)


class TileLikelihood(PooledLikelihood[TileOrdinates]):
    """For a Matérn field at scattered sites, or at the observed cells of a grid."""

    def __init__(
        self, points: Array, columns: Array, noise: Noise, pilot: Direction | None
    ) -> None:
        """With a `pilot` the bands resolve direction."""
        super().__init__(columns)
        self._points, self._noise, self._pilot = points, noise, pilot

    def potential(self, theta: Any, rungs: Array | None = None) -> Any:
        return band_potential(self.ordinates.bands, theta, rungs)

    def expected(self, theta: Array) -> Array:
        return self.ordinates.bands.expected(theta)

    def slopes(self, theta: Array) -> Array:
        return self.ordinates.bands.slopes(theta)

    def kernel(self, theta: Array) -> Kernel:
        return MaternKernel(theta)

    def _reduce(self, by_tile: bool) -> TileOrdinates:
        direction = None if self._pilot is None else self._pilot.vector
        return reduce_to_bands(
            self._points, self._columns, direction, noise=self._noise, by_tile=by_tile
        )


def score_moments(
    ordinates: Ordinates,
    kernel: Kernel,
    expected: Array,
    slopes: Array,
    residuals: Array | None = None,
) -> tuple[Array, Array]:
    """The expected curvature of the log-likelihood, and the covariance of its score.

    `slopes` holds the derivatives of the bands' `expected` variances. Given the `residuals`, the
    covariance allows for their tails.
    """
    relative = slopes / expected[:, None]
    curvature = 0.5 * (relative.T * ordinates.count) @ relative
    weights = 0.5 * relative / expected[:, None]
    covariance = curvature + ordinates.dependence.excess(kernel, weights)
    if residuals is not None:
        probes = ordinates.dependence.probes.values()
        covariance += tail_excess(probes, residuals, expected, weights, covariance)
    return curvature, covariance
