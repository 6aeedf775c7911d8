"""The plain and the location-adjusted Whittle likelihood (Deb 2018, eqs. 2.13 and 2.14)."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from scipy import fft

from bayesspec.gp.covariance.anisotropy import metric
from bayesspec.gp.covariance.parameters import (
    A1,
    A2,
    NU,
    RANGE,
    SILL,
    WIDTH,
    Parameters,
    matern_vector,
)
from bayesspec.gp.covariance.table import correlation_table, locate, log_slope_at, value_at
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.whittle import restricted_whittle
from bayesspec.models.lattice.covariance import Shape, frequencies, half_shape, multiplicity
from bayesspec.models.lattice.data import read_grid
from bayesspec.models.lattice.periodogram import Periodogram, transformed
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import GridLike, Name, PerAxis, TensorLike, TensorVariable


class LatticeOrdinates:
    """What `lattice_loglik` needs of the data. Make one with `lattice_ordinates`.

    Examples
    --------
    >>> image = bs.example_data("terrain")[:30, :30].astype(float)
    >>> image[10:14, 10:14] = np.nan
    >>> bs.lattice_ordinates(image).frequencies.shape[1]
    2
    """

    def __init__(self, periodogram: Periodogram) -> None:
        self._periodogram = periodogram

    @cached_property
    def frequencies(self) -> Array:
        """Where `lattice_loglik` wants a density: (frequencies, axes), in radians per cell."""
        return frequencies(self._periodogram.period)

    def __repr__(self) -> str:
        return f"<LatticeOrdinates of {self._periodogram.grid.describe()}>"


@in_turn
def lattice_ordinates(
    grid: "GridLike",
    *,
    covariates: Mapping[str, Any] | None = None,
    trend: bool = False,
    spacing: "PerAxis | Mapping[Name, float] | None" = None,
    lonlat: bool | None = None,
    adjusted: bool = True,
) -> LatticeOrdinates:
    """Reduce a grid with gaps, once, to the input of `lattice_loglik`.

    The arguments are those of `LatticeField`. A constant mean and the coefficients are
    integrated out. `adjusted=False` gives the plain Whittle likelihood, which ignores the gaps.

    Parameters
    ----------
    grid, covariates, trend, spacing, lonlat
        As for `LatticeField`.
    adjusted
        Whether the expectation allows for the gaps and the edges.

    Returns
    -------
    LatticeOrdinates
        The periodogram, and what its expectation needs.

    References
    ----------
    Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time series,
    chapter 2. PhD thesis, University of Chicago.

    Examples
    --------
    >>> image = bs.example_data("terrain")[:30, :30].astype(float)
    >>> image[10:14, 10:14] = np.nan
    >>> ordinates = bs.lattice_ordinates(image, trend=True)
    """
    checked = read_grid(grid, covariates, trend, spacing, lonlat)
    return LatticeOrdinates(Periodogram(checked, bool(adjusted)))


@in_turn
def lattice_loglik(
    ordinates: LatticeOrdinates,
    *,
    density: "TensorLike | None" = None,
    sill: "TensorLike | None" = None,
    range: "TensorLike | None" = None,
    nu: "TensorLike | None" = None,
    nugget: "TensorLike | None" = None,
    anisotropy: "TensorLike | None" = None,
) -> "TensorVariable":
    """The log-likelihood, up to a constant, as a PyTensor scalar for a `pm.Potential`.

    Give either `density`, a vector of the spectral density at `ordinates.frequencies`, or the
    Matérn parameters as for `tile_loglik`. The result is not calibrated.

    Parameters
    ----------
    ordinates
        From `lattice_ordinates`.
    density
        Its mean over all the frequencies is the variance.
    sill, range, nu, nugget, anisotropy
        The Matérn parameters, as for `tile_loglik`.

    Returns
    -------
    pytensor.tensor.TensorVariable
        A scalar, with a gradient in the parameters.

    References
    ----------
    Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time series,
    chapter 2. PhD thesis, University of Chicago.

    Examples
    --------
    >>> image = bs.example_data("terrain")[:30, :30].astype(float)
    >>> image[10:14, 10:14] = np.nan
    >>> ordinates = bs.lattice_ordinates(image)
    >>> with pm.Model():
    ...     sill, length = pm.LogNormal("sill", 8), pm.LogNormal("range")
    ...     term = bs.lattice_loglik(ordinates, sill=sill, range=length, nu=1.5, nugget=1)
    ...     _ = pm.Potential("image", term)
    """
    if not isinstance(ordinates, LatticeOrdinates):
        raise TypeError("ordinates must come from bayesspec.lattice_ordinates.")
    given = [value is not None for value in (sill, range, nu, nugget)]
    if density is not None and not any(given) and anisotropy is None:
        vector, size = pt.as_tensor(density), len(ordinates.frequencies)
        if vector.ndim != 1 or vector.type.shape[0] not in (None, size):
            raise ValueError(
                f"density must be a vector with one entry for each of {size} frequencies."
            )
        return density_potential(ordinates._periodogram, vector)
    if density is not None or not all(given):
        raise ValueError("Give either density alone, or all of sill, range, nu and nugget.")
    if anisotropy is not None and len(ordinates._periodogram.shape) != 2:
        raise ValueError("Anisotropy needs a grid with two axes.")
    theta = matern_vector(sill, range, nu, nugget, anisotropy)
    return matern_potential(ordinates._periodogram, theta)


def density_potential(o: Periodogram, density: Any) -> Any:
    data = (np.array(o.shape), o.count, o.gram, o.lag_weights(False).ravel())
    return log_likelihood(density_whittle, density, *data, np.array(o.period))


def matern_potential(o: Periodogram, theta: Any) -> Any:
    data = (np.array(o.shape), o.count, o.gram, *o.matern_lags)
    return log_likelihood(matern_whittle, theta, *data)


def density_whittle(
    density: Array, sizes: Array, count: Array, gram: Array, weights: Array, periods: Array
) -> tuple[float, Array]:
    shape, period = tuple(sizes.tolist()), tuple(periods.tolist())
    if not (np.isfinite(density).all() and density.min() >= 0):
        return -np.inf, np.zeros(len(density))
    weights = weights.reshape(period)
    value, slope = restricted_whittle(density_expectation(density, shape, weights), count, gram)
    by_lag = np.tile(_pull_to_lags(slope, shape), periods // sizes) * weights
    return value, (fft.rfftn(by_lag).real * multiplicity(period)).ravel() / weights.size


def matern_whittle(
    theta: Array,
    sizes: Array,
    count: Array,
    gram: Array,
    features: Array,
    weight: Array,
    cell: Array,
) -> tuple[float, Array]:
    shape = tuple(sizes.tolist())
    if not np.isfinite(theta).all() or not (Parameters.unpack(theta).nu > 0).all():
        return -np.inf, np.zeros(len(theta))
    expected = matern_expectation(theta, shape, features, weight, cell)
    value, slope = restricted_whittle(expected, count, gram)
    by_cell = _pull_to_lags(slope, shape).ravel()
    gradient = []
    for own in Parameters.unpack(theta).each():
        tables = correlation_table(own.nu[0], derivative=True)
        gradient.append(_pull_component(own.pack(), tables, features, weight, cell, by_cell))
    return value, np.append(gradient, slope.sum())


def density_expectation(density: Array, shape: Shape, weights: Array) -> Array:
    lagged = fft.irfftn(density.reshape(half_shape(weights.shape)), weights.shape)
    return transformed(lagged * weights, shape)


def matern_expectation(
    theta: Array, shape: Shape, features: Array, weight: Array, cell: Array
) -> Array:
    folded, parameters = np.zeros(int(np.prod(shape))), Parameters.unpack(theta)
    for own in parameters.each():
        _add_component(own.pack(), correlation_table(own.nu[0]), features, weight, cell, folded)
    return fft.rfftn(folded.reshape(shape)).real.ravel() + parameters.nugget


def _pull_to_lags(slope: Array, shape: Shape) -> Array:
    """From a gradient in the expectations to one in the folded covariance."""
    return fft.irfftn(slope.reshape(half_shape(shape)) / multiplicity(shape), shape, norm="forward")


@kernel
def _add_component(
    row: Array, table: Array, features: Array, weight: Array, cell: Array, out: Array
) -> None:
    m, rate = metric(row[A1], row[A2]), 4 * row[NU] / row[RANGE] ** 2
    for k in range(len(weight)):
        squared = m[0] * features[k, 0] + m[1] * features[k, 1] + m[2] * features[k, 2]
        place, t = locate(rate * squared)
        out[cell[k]] += row[SILL] * weight[k] * (1.0 + value_at(table, place, t))


@kernel
def _pull_component(
    row: Array, tables: Array, features: Array, weight: Array, cell: Array, by: Array
) -> Array:
    m, rate = metric(row[A1], row[A2]), 4 * row[NU] / row[RANGE] ** 2
    table, nu_table = tables[0], tables[1]
    by_sill = by_nu = by_rate = by_a1 = by_a2 = 0.0
    for k in range(len(weight)):
        f0, f1, f2 = features[k, 0], features[k, 1], features[k, 2]
        squared = m[0] * f0 + m[1] * f1 + m[2] * f2
        place, t = locate(rate * squared)
        factor = weight[k] * by[cell[k]]
        by_sill += factor * (1.0 + value_at(table, place, t))
        if squared > 0:
            by_nu += factor * value_at(nu_table, place, t)
            slope = factor * log_slope_at(table, place, t)
            by_rate += slope
            by_a1 += slope * (m[3] * f0 + m[4] * f1 + m[5] * f2) / squared
            by_a2 += slope * (m[6] * f0 + m[7] * f1 + m[8] * f2) / squared
    out = np.empty(WIDTH)
    out[SILL] = by_sill
    out[RANGE] = -2 * row[SILL] * by_rate / row[RANGE]
    out[NU] = row[SILL] * (by_nu + by_rate / row[NU])
    out[A1], out[A2] = row[SILL] * by_a1, row[SILL] * by_a2
    return out
