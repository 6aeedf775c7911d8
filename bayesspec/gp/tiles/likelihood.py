"""The Whittle likelihood of a stationary field on tiles."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
import pytensor.tensor as pt

from bayesspec.gp.covariance.matern import Kernel, MaternKernel
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.bands import band_potential
from bayesspec.gp.tiles.dependence import Dependence
from bayesspec.gp.tiles.exact_score import exact_score
from bayesspec.gp.tiles.matrix_whittle import MatrixBands
from bayesspec.gp.tiles.ordinates import TileOrdinates, reduce_to_bands
from bayesspec.gp.tiles.regions import region_kernel, region_responses, region_spectra
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.gp.tiles.tails import tail_excess
from bayesspec.inference.calibration import Exact
from bayesspec.inference.density import Density
from bayesspec.inference.gaussian import solve_gram
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.posterior import ScoreSummary
from bayesspec.inference.priors import as_data
from bayesspec.inference.units import Pieces, Units, whittle_units
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

MOST_EXACT = 1000  # rows
_LEAST_NOISE = 1e-4  # over the sill
_MOST_LEVERAGE = 0.95


class Ordinates(Protocol):
    """These are as in `Pooled`."""

    @property
    def count(self) -> Array: ...
    @property
    def gram(self) -> Array: ...
    @property
    def noise(self) -> Noise: ...
    @property
    def frequency(self) -> Array: ...
    @property
    def starts(self) -> Array: ...
    @property
    def members(self) -> tuple[Array, ...]: ...
    @property
    def dependence(self) -> Dependence: ...
    @property
    def pieces(self) -> Pieces | None: ...


Reduced = TypeVar("Reduced", bound=Ordinates)


class PooledLikelihood(ABC, Generic[Reduced]):
    """The `Likelihood` of pooled tile ordinates, whatever the covariance."""

    def __init__(self, columns: Array) -> None:
        self._columns = columns
        self._factors: tuple[Array, Array] | None = None  # these two are of an uncertain mean
        self._regression: tuple[Array, Array, Array] | None = None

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
    def spectra(self, theta: Array) -> Array:
        """Each term's share of `expected`, and last the nugget's: shape (terms, bands)."""

    @abstractmethod
    def matrix_potential(self, theta: Any, coregion: Any, bands: MatrixBands) -> Any:
        """For several variables, with a matrix in `coregion` for each of the `spectra`."""

    @abstractmethod
    def _reduce(self, by_tile: bool) -> Reduced: ...

    @cached_property
    def ordinates(self) -> Reduced:
        return self._reduce(by_tile=False)

    def with_uncertain_mean(
        self, theta: Array, usual_leverage: float, regression: tuple[Array, Array, Array] | None
    ) -> Self:
        """For residuals from a mean whose variance under `theta` the other columns' squares hold.

        If that is the share h of a band's variance v, the fit has taken the share h of its n
        ordinates. Its score at `theta` is then that of n (1 - h) ordinates, and its curvature that
        of n (1 - h) k, where k = (1 - 2 h + h l) / (1 - h) and l is the `usual_leverage`. Both hold
        for n (1 - h) / k ordinates that are divided by k, and have the further noise v (1 / k - 1).
        `regression` has the columns, values and prior precisions for the exact likelihood.
        """
        o, expected, found = self.ordinates, self.expected(theta), copy(self)
        h = np.trace(o.gram[:, :-1, :-1], axis1=1, axis2=2) / (o.count * expected)
        h = np.minimum(h, _MOST_LEVERAGE)
        k = (1 - 2 * h + h * np.maximum(h, usual_leverage)) / (1 - h)
        found._columns, found._regression = self._columns[:, -1:], regression
        found._factors = counts, squares = (1 - h) / k, k[:, None, None] ** -2
        noise = o.noise._replace(known=o.noise.known + expected * (1 / k - 1))
        changes = {"count": o.count * counts, "gram": o.gram[:, -1:, -1:] * squares, "noise": noise}
        found.ordinates = replace(o, **changes)  # type: ignore[type-var]
        return found

    def with_periodogram(self, count: Array, periodogram: Array) -> Self:
        """As if each band had `count` ordinates of one column, with these mean squares."""
        found, gram = copy(self), (count * periodogram)[:, None, None]
        found.ordinates = replace(self.ordinates, count=count, gram=gram)  # type: ignore[type-var]
        return found

    def bands(self) -> tuple[Array, Array]:
        return self.ordinates.frequency, self.ordinates.count

    def score_moments(
        self, density: Density, x: Array, dependent: bool = True
    ) -> tuple[Array, Array]:
        jacobian, theta = density.jacobian("theta", x), density.values(x)["theta"]
        expected, residuals = self.expected(theta), self._columns @ self._contrast(theta)
        curvature, covariance = score_moments(
            self.ordinates, self.kernel(theta), expected, self.slopes(theta), residuals, dependent
        )
        return jacobian.T @ curvature @ jacobian, jacobian.T @ covariance @ jacobian

    def units(self) -> Units | None:
        pieces = self._reduce(by_tile=True).pieces
        if pieces is not None and self._factors is not None:
            counts, squares = (own[pieces.band] for own in self._factors)
            pieces = pieces._replace(
                gram=pieces.gram[:, -1:, -1:] * squares / counts[:, None, None]
            )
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
        self,
        points: Array,
        columns: Array,
        noise: Noise,
        anisotropy: Array | None,
        sets: Sequence[Array] | None = None,
        regions: int = 1,
    ) -> None:
        """The arguments are those of `reduce_to_bands`."""
        super().__init__(columns)
        self._points, self._noise, self._anisotropy = points, noise, anisotropy
        self._sets, self._regions = sets, regions

    def potential(self, theta: Any, rungs: Array | None = None) -> Any:
        return band_potential(self.ordinates.bands, theta, rungs)

    def expected(self, theta: Array) -> Array:
        return self.ordinates.bands.expected(theta)

    def slopes(self, theta: Array) -> Array:
        return self.ordinates.bands.slopes(theta)

    def kernel(self, theta: Array) -> Kernel:
        return MaternKernel(theta)

    def exact_moments(self, density: Density, x: Array) -> ScoreSummary:
        """With the exact likelihood's score and information, where those are cheap and stable."""
        theta, rows = density.values(x)["theta"], len(self._points)
        sill = self.kernel(theta).variance(self._points[:1])
        if rows > MOST_EXACT or self._noise.variance(theta[-1]).min() < _LEAST_NOISE * sill:
            return self.score_moments(density, x)

        def covariance(point: Array) -> Array:
            own = density.values(point)["theta"]
            noise = np.diag(self._noise.variance(own[-1]))
            return self.kernel(own).matrix(self._points, self._points) + noise

        design = np.column_stack([np.ones(rows), self._columns[:, :-1]])
        regression = self._regression or (design, self._columns[:, -1], np.zeros(1))

        def exact(point: Array) -> Exact:
            return Exact(*exact_score(covariance, point, *regression))

        return *self.score_moments(density, x, dependent=False), exact

    def spectra(self, theta: Array) -> Array:
        """Here and in `matrix_potential`, `theta` may have a row for each group of tiles."""
        groups = np.ones((len(self.ordinates.members), 1))
        return region_spectra(groups * theta, *self._responses)

    def matrix_potential(self, theta: Any, coregion: Any, bands: MatrixBands) -> Any:
        if theta.ndim == 1:
            theta = as_data(np.ones(len(self.ordinates.members)))[:, None] * theta
        vector = pt.concatenate([theta.ravel(), coregion.ravel()])
        return log_likelihood(region_kernel, vector, *self._responses, *bands)

    @cached_property
    def _responses(self) -> tuple[Array, ...]:
        return region_responses(self.ordinates)

    def _reduce(self, by_tile: bool) -> TileOrdinates:
        return reduce_to_bands(
            self._points,
            self._columns,
            self._anisotropy,
            noise=self._noise,
            regions=self._regions,
            sets=self._sets,
            by_tile=by_tile,
        )


def score_moments(
    ordinates: Ordinates,
    kernel: Kernel,
    expected: Array,
    slopes: Array,
    residuals: Array | None = None,
    dependent: bool = True,
) -> tuple[Array, Array]:
    """The expected curvature of the log-likelihood, and the covariance of its score.

    `slopes` holds the derivatives of the bands' `expected` variances. Given the `residuals`, the
    covariance allows for their tails. Unless `dependent`, it takes the ordinates as independent.
    """
    relative = slopes / expected[:, None]
    curvature = 0.5 * (relative.T * ordinates.count) @ relative
    weights = 0.5 * relative / expected[:, None]
    covariance = curvature + (ordinates.dependence.excess(kernel, weights) if dependent else 0)
    if residuals is not None:
        probes = ordinates.dependence.probes.values()
        covariance += tail_excess(probes, residuals, expected, weights, covariance)
    return curvature, covariance
