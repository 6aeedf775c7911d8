"""The likelihood of a field on empirical Haar wavelets (Matsuda 2014, section 3)."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesspec.data.geometry import Frame
from bayesspec.data.observations import Observations, read_arrays
from bayesspec.data.tables import array_table, number_matrix
from bayesspec.inference.gaussian import solve_gram
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.units import Pieces, Units, whittle_units
from bayesspec.inference.whittle import restricted_whittle
from bayesspec.models.wavelet.covariance import LevelLaw
from bayesspec.models.wavelet.haar import HaarTransform
from bayesspec.models.wavelet.quadtree import DEPTH, Square
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.messages import require_count
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike, TensorLike, TensorVariable

_MOST_PRODUCTS = 10**8


class HaarBands(NamedTuple):
    """Ordinates pooled, without loss, in bands of one level and one eigenvalue."""

    level: Array
    gain: Array  # a band's variance is gain * the level's variance + nugget
    size: Array
    gram: Array  # (bands, p + 1, p + 1), the response last


@dataclass(frozen=True, repr=False)
class HaarOrdinates:
    """What `haar_loglik` needs of the data. Make one with `haar_ordinates`.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> sites, values = soil[["x", "y"]].to_numpy(), np.log(soil["zinc"].to_numpy())
    >>> ordinates = bs.haar_ordinates(sites, values)
    >>> ordinates.coefficients.shape[1]
    3
    """

    _bands: HaarBands
    _transform: HaarTransform
    _frame: Frame
    _square: Square

    @property
    def levels(self) -> Array:
        """The level of each block."""
        return self._transform.tree.level.copy()

    @property
    def coefficients(self) -> Array:
        """The transform (5) of the least-squares residuals: (blocks, 3), zero where unused."""
        return self._transform.coefficients()

    def inverse(self, coefficients: "ArrayLike", sites: "ArrayLike") -> Array:
        """The sum (4) of the wavelets with these coefficients, at any sites.

        Parameters
        ----------
        coefficients
            Of the shape of `coefficients`.
        sites
            Shape (n, 1 or 2).

        Returns
        -------
        numpy.ndarray
            A value for each site.

        References
        ----------
        Matsuda, Y. (2014). Wavelet analysis of irregularly spaced data and its spatio-temporal
        extension. DSSR Discussion Paper 30, Tohoku University.

        Examples
        --------
        >>> found = ordinates.inverse(ordinates.coefficients, sites)
        >>> np.allclose(found, values - values.mean())
        True
        """
        coefficients, shape = np.asarray(coefficients, dtype=float), (len(self.levels), 3)
        if coefficients.shape != shape:
            raise ValueError(f"coefficients must have shape {shape}, not {coefficients.shape}.")
        names = self._frame.names
        raw = number_matrix(array_table(sites, names, "sites"), names)
        if np.isnan(raw).any():
            raise ValueError("sites has missing values. Drop those rows.")
        return self._transform.inverse(coefficients, self._square.unit(self._frame.points(raw)))


@in_turn
def haar_ordinates(
    sites: "ArrayLike",
    values: "ArrayLike",
    *,
    covariates: "ArrayLike | None" = None,
    lonlat: bool = False,
    levels: tuple[int, int] | None = None,
) -> HaarOrdinates:
    """Reduce scattered data, once, to the input of `haar_loglik`.

    Parameters
    ----------
    sites, values
        Shapes (n, 1 or 2) and (n,).
    covariates
        Shape (n, p). Their coefficients and a constant mean are integrated out.
    lonlat
        Whether the sites are longitudes and latitudes.
    levels
        None gives the exact likelihood. (p, q) gives the published one, eq. (8), of the
        least-squares residuals: levels up to p, and level q as pure noise.

    Returns
    -------
    HaarOrdinates
        The wavelet transform, pooled by level.

    References
    ----------
    Matsuda, Y. (2014). Wavelet analysis of irregularly spaced data and its spatio-temporal
    extension. DSSR Discussion Paper 30, Tohoku University.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> sites, values = soil[["x", "y"]].to_numpy(), np.log(soil["zinc"].to_numpy())
    >>> ordinates = bs.haar_ordinates(sites, values)
    >>> int(ordinates.levels.min())
    0
    """
    o = read_arrays(sites, values, covariates, lonlat, flat=True)
    transform = transform_of(o)
    return HaarOrdinates(pool(transform, levels), transform, o.frame, Square.about(o.points))


@in_turn
def haar_loglik(
    ordinates: HaarOrdinates,
    *,
    scale: "TensorLike",
    decay: "TensorLike",
    nugget: "TensorLike",
    departures: "TensorLike | None" = None,
) -> "TensorVariable":
    """The log-likelihood, up to a constant, as a PyTensor scalar for a `pm.Potential`.

    A coefficient of level k has variance scale * (k + 1)^-decay. The vector `departures` is
    added to the log variances of levels 1, 2, ...; its last entry serves all finer levels.

    Parameters
    ----------
    ordinates
        From `haar_ordinates`.
    scale, decay, departures
        Of the coefficients' variances.
    nugget
        The noise's variance.

    Returns
    -------
    pytensor.tensor.TensorVariable
        A scalar, with a gradient in the parameters.

    References
    ----------
    Matsuda, Y. (2014). Wavelet analysis of irregularly spaced data and its spatio-temporal
    extension. DSSR Discussion Paper 30, Tohoku University.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> sites, values = soil[["x", "y"]].to_numpy(), np.log(soil["zinc"].to_numpy())
    >>> ordinates = bs.haar_ordinates(sites, values)
    >>> with pm.Model():
    ...     scale, decay = pm.LogNormal("scale"), pm.LogNormal("decay")
    ...     term = bs.haar_loglik(ordinates, scale=scale, decay=decay, nugget=0.02)
    ...     _ = pm.Potential("zinc", term)
    """
    if not isinstance(ordinates, HaarOrdinates):
        raise TypeError("ordinates must come from bayesspec.haar_ordinates.")
    theta = scalar_vector(scale=scale, decay=decay, nugget=nugget)
    if departures is not None:
        if pt.as_tensor(departures).ndim != 1:
            raise ValueError("departures must be a vector, with an entry for each level from 1.")
        theta = pt.concatenate([theta, pt.as_tensor(departures).astype("float64")])
    return log_likelihood(haar_kernel, theta, *ordinates._bands)


def scalar_vector(**named: Any) -> Any:
    entries = {name: pt.as_tensor(value).astype("float64") for name, value in named.items()}
    for name, entry in entries.items():
        if entry.ndim:
            raise ValueError(f"{name} must be a scalar.")
    return pt.stack(list(entries.values()))


def require_levels(levels: Any) -> None:
    if not isinstance(levels, tuple | list) or len(levels) != 2:
        raise ValueError(f"levels must be a pair (p, q), not {levels!r}.")
    require_count("The level p", levels[0], 1)
    require_count("The level q", levels[1], levels[0] + 1)


def transform_of(o: Observations) -> HaarTransform:
    return HaarTransform.of(Square.about(o.points).unit(o.points), o.columns())


def pool(transform: HaarTransform, levels: tuple[int, int] | None) -> HaarBands:
    level, gain, values = transform.tree.level[transform.block], transform.gain, transform.values
    if levels is not None:
        require_levels(levels)
        p, q = levels
        if not (level == q).any() or len(np.unique(level[level <= p])) < 2:
            raise ValueError(
                f"The published likelihood needs wavelets at level q={q} and at two levels up to "
                f"p={p}, but these sites have them at {np.unique(level).tolist()}. Change p and q."
            )
        kept = (level <= p) | (level == q)
        level, gain, values = level[kept], (gain * (level <= p))[kept], values[kept, -1:]
    key = np.round(np.log1p(gain) * 2.0**36).astype(np.int64) * DEPTH + level
    _, chosen, band, count = np.unique(
        key, return_index=True, return_inverse=True, return_counts=True
    )
    width = values.shape[1]
    if len(count) * width**2 > _MOST_PRODUCTS:
        raise ValueError(
            f"{width - 1} columns of covariates are too many for this many sites. Merge rare "
            "categories, or leave some out."
        )
    gram = np.zeros((len(count) + 1, width, width))
    for i, j in zip(*np.triu_indices(width), strict=True):
        gram[:-1, i, j] = gram[:-1, j, i] = np.bincount(band, values[:, i] * values[:, j])
    repeats = 0
    if levels is None:
        repeats, gram[-1] = transform.within_sites()
    bands = np.append(level[chosen], 0), np.append(gain[chosen], 0), np.append(count, 1.0 * repeats)
    return HaarBands(*bands, gram)


@kernel
def _level_variances(theta: Array) -> Array:
    variance = np.empty(DEPTH)
    for k in range(DEPTH):
        departure = theta[min(k + 2, len(theta) - 1)] if k and len(theta) > 3 else 0.0
        variance[k] = theta[0] * np.exp(departure - theta[1] * np.log(k + 1.0))
    return variance


@kernel
def haar_kernel(
    theta: Array, level: Array, gain: Array, count: Array, gram: Array
) -> tuple[float, Array]:
    """`theta` is the vector of a `LevelLaw`."""
    variance, expected = _level_variances(theta), np.empty(len(level))
    for b in range(len(level)):
        expected[b] = gain[b] * variance[level[b]] + theta[2]
    value, slope = restricted_whittle(expected, count, gram)
    gradient, by_level = np.zeros(len(theta)), np.zeros(DEPTH)
    for b in range(len(level)):
        by_level[level[b]] += slope[b] * gain[b]
        gradient[2] += slope[b]
    for k in range(DEPTH):
        by_log = by_level[k] * variance[k]
        gradient[0] += by_log / theta[0]
        gradient[1] -= by_log * np.log(k + 1.0)
        if k and len(theta) > 3:
            gradient[min(k + 2, len(theta) - 1)] += by_log
    return value, gradient


def regression(bands: HaarBands, theta: Array) -> tuple[Array, Array]:
    """The GLS slopes of the least-squares residuals, and a root of their covariance."""
    return solve_gram(np.tensordot(1 / _expected(bands.level, bands.gain, theta), bands.gram, 1))


def block_units(t: HaarTransform, bands: HaarBands) -> Units:
    """Of the exact likelihood. Contrasts between repeats at a site belong to no block."""
    level, gain = np.append(t.tree.level[t.block], 0), np.append(t.gain, 0)
    gram = np.concatenate([t.values[:, :, None] * t.values[:, None, :], bands.gram[-1:]])
    pieces = Pieces(np.arange(len(gain)), np.append(t.block, -1), np.ones(len(gain)), gram)
    return whittle_units("block", pieces, partial(_expected, level, gain))


def _expected(level: Array, gain: Array, theta: Array) -> Array:
    return gain * _level_variances(theta.copy())[level] + LevelLaw.unpack(theta).nugget
