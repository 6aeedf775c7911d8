"""The Whittle likelihood of a stationary Matérn field on tiles."""

from typing import Any

import numpy as np

from bayesspec.data.observations import read_arrays
from bayesspec.gp.covariance.anisotropy import to_vector
from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import matern_vector
from bayesspec.gp.tiles.bands import band_signal, band_weights, signal_gradient
from bayesspec.gp.tiles.ordinates import TileOrdinates, reduce_to_bands
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.whittle import restricted_whittle
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.executors import using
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
    columns = np.column_stack([observations.x[:, 1:], observations.residuals()])
    with using(executor):
        return reduce_to_bands(observations.points, columns, vector)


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
    return tile_potential(ordinates, matern_vector(sill, range, nu, nugget, anisotropy))


def tile_potential(ordinates: TileOrdinates, theta: Any) -> Any:
    o = ordinates
    return log_likelihood(tile_kernel, theta, o.response, o.nodes, o.directions, o.count, o.gram)


@kernel
def tile_kernel(
    theta: Array, response: Array, nodes: Array, directions: Array, count: Array, gram: Array
) -> tuple[float, Array]:
    weights, slopes = band_weights(theta[:-1], nodes, directions)
    signal = band_signal(response, weights)
    value, cotangent = restricted_whittle(signal + theta[-1], count, gram)
    gradient = np.empty(len(theta))
    signal_gradient(response, slopes, signal, cotangent, gradient)
    gradient[-1] = cotangent.sum()
    return value, gradient


def expected_ordinates(ordinates: TileOrdinates, theta: Array) -> Array:
    weights, _ = band_weights(theta[:-1].copy(), ordinates.nodes, ordinates.directions)
    return band_signal(ordinates.response, weights) + theta[-1]


def residual_squares(ordinates: TileOrdinates, theta: Array) -> Array:
    """Each band's sum of squares, after the regression that the likelihood implies."""
    total = np.tensordot(1 / expected_ordinates(ordinates, theta), ordinates.gram, 1)
    contrast = np.append(-np.linalg.lstsq(total[:-1, :-1], total[:-1, -1])[0], 1)
    return ordinates.gram @ contrast @ contrast


def score_moments(ordinates: TileOrdinates, theta: Array) -> tuple[Array, Array]:
    """The expected curvature of the log-likelihood in `theta`, and the covariance of its score."""
    expected = expected_ordinates(ordinates, theta)
    _, slopes = band_weights(theta[:-1].copy(), ordinates.nodes, ordinates.directions)
    relative = np.column_stack([ordinates.response @ slopes.T, np.ones(len(expected))])
    relative /= expected[:, None]
    curvature = 0.5 * (relative.T * ordinates.count) @ relative
    weights = 0.5 * relative / expected[:, None]
    return curvature, curvature + ordinates.dependence.excess(MaternKernel(theta), weights)
