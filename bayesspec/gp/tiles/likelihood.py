"""The Whittle likelihood of a stationary Matérn field on tiles."""

from typing import Any

import numpy as np

from bayesspec.data.observations import read_arrays
from bayesspec.gp.covariance.anisotropy import to_vector
from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import matern_vector
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.bands import band_potential
from bayesspec.gp.tiles.ordinates import TileOrdinates, reduce_to_bands
from bayesspec.gp.tiles.pilot import DirectionPilot
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.gp.tiles.tails import tail_excess
from bayesspec.inference.density import Density
from bayesspec.inference.units import Units, whittle_units
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.executors import using
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.messages import require_positive


def tile_ordinates(
    sites: Any,
    values: Any,
    *,
    covariates: Any = None,
    lonlat: bool = False,
    anisotropy: tuple[float, float] | None = None,
    executor: Any = None,
) -> TileOrdinates:
    """Reduce scattered data, once, to the input of `tile_loglik`.

    Parameters
    ----------
    sites, values
        Shapes (n, dimensions) and (n,).
    covariates
        Shape (n, p). Their coefficients and a constant mean are integrated out.
    lonlat
        Whether the sites are longitudes and latitudes. Lengths are then in km.
    anisotropy
        A rough (ratio, angle), such as (1, 0), for ordinates that resolve direction.
    executor
        A `concurrent.futures.Executor` or a Dask client, for the tiles.
    """
    observations = read_arrays(sites, values, covariates, lonlat, flat=anisotropy is not None)
    vector = None
    if anisotropy is not None:
        if observations.points.shape[1] != 2 or np.shape(anisotropy) != (2,):
            raise ValueError("anisotropy must be a (ratio, angle) pair, and needs two coordinates.")
        require_positive("The anisotropy ratio", anisotropy[0])
        vector = to_vector(*np.asarray(anisotropy, dtype=float))
    with using(executor):
        return reduce_to_bands(observations.points, observations.columns(), vector)


def tile_loglik(
    ordinates: TileOrdinates, *, sill: Any, range: Any, nu: Any, nugget: Any, anisotropy: Any = None
) -> Any:
    """The log-likelihood, up to a constant, as a PyTensor scalar for a `pm.Potential`.

    Vectors for `sill`, `range` and `nu` give nested components. `anisotropy` is
    log(ratio) * (cos 2 angle, sin 2 angle), shape (2,) or (components, 2).
    """
    if not isinstance(ordinates, TileOrdinates):
        raise TypeError("ordinates must come from bayesspec.tile_ordinates.")
    if anisotropy is not None and not ordinates.directional:
        raise ValueError(
            "These ordinates ignore direction. Make them with tile_ordinates(anisotropy=(1, 0))."
        )
    return band_potential(ordinates.bands, matern_vector(sill, range, nu, nugget, anisotropy))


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
