"""The dense Gaussian likelihood of a Matérn field: for small data, and as the reference."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import blas, lapack

from bayesspec.data.observations import Observations, read_arrays
from bayesspec.gp.covariance.anisotropy import lag_pair, metric
from bayesspec.gp.covariance.matern import MaternKernel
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
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.likelihood import TileLikelihood
from bayesspec.gp.tiles.pilot import DirectionPilot
from bayesspec.inference.density import Density
from bayesspec.inference.op import log_likelihood
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike, TensorLike, TensorVariable

MAX_EXACT = 3000


@in_turn
def exact_loglik(
    sites: "ArrayLike",
    values: "ArrayLike",
    *,
    sill: "TensorLike",
    range: "TensorLike",
    nu: "TensorLike",
    nugget: "TensorLike",
    anisotropy: "TensorLike | None" = None,
    covariates: "ArrayLike | None" = None,
    lonlat: bool = False,
) -> "TensorVariable":
    """The dense restricted log-likelihood of a Matérn field, up to a constant.

    Parameters
    ----------
    sites, values, covariates, lonlat
        As for `tile_ordinates`, with one variable and up to 3,000 rows.
    sill, range, nu, nugget, anisotropy
        The Matérn parameters, as for `tile_loglik`.

    Returns
    -------
    pytensor.tensor.TensorVariable
        A scalar, with a gradient in the parameters.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> sites, values = soil[["x", "y"]].to_numpy(), np.log(soil["zinc"].to_numpy())
    >>> with pm.Model():
    ...     sill = pm.LogNormal("sill")
    ...     term = bs.exact_loglik(sites, values, sill=sill, range=2, nu=1.5, nugget=0.1)
    ...     _ = pm.Potential("zinc", term)
    """
    observations = read_arrays(sites, values, covariates, lonlat, flat=anisotropy is not None)
    if anisotropy is not None and observations.points.shape[1] != 2:
        raise ValueError("anisotropy needs two coordinates.")
    likelihood = ExactLikelihood(observations, Noise.nugget(len(observations.y)), None)
    return likelihood.potential(matern_vector(sill, range, nu, nugget, anisotropy))


class ExactLikelihood(TileLikelihood):
    """Its tiles serve only for checks and for the sampler's coordinates."""

    dense = True

    def __init__(self, o: Observations, noise: Noise, pilot: DirectionPilot | None) -> None:
        require_few(len(o.y))
        super().__init__(o.points, o.columns(), noise, pilot)
        self._data = o.points, o.x, o.residuals(), *noise

    def potential(self, theta: Any, rungs: Array | None = None) -> Any:
        return log_likelihood(exact_kernel, theta, *self._data)

    def score_moments(self, density: Density, x: Array) -> None:
        return None

    def units(self) -> None:
        return None


def require_few(rows: int) -> None:
    if rows > MAX_EXACT:
        raise ValueError(
            f'likelihood="exact" is dense and takes at most {MAX_EXACT:,} points, not '
            f'{rows:,}. Use likelihood="tiles".'
        )


def exact_kernel(
    theta: Array, points: Array, x: Array, y: Array, share: Array, known: Array
) -> tuple[float, Array]:
    failed, p = (-np.inf, np.zeros(len(theta))), Parameters.unpack(theta)
    if not np.isfinite(theta).all() or min(*p.range, *p.nu) <= 0:
        return failed
    tables = np.array([correlation_table(nu, derivative=True) for nu in p.nu])
    covariance = MaternKernel(theta).blocks(points[None])
    covariance[0].flat[:: len(y) + 1] += Noise(share, known).variance(p.nugget)
    found = restricted_gaussian(covariance[0], x, y)
    if found is None:
        return failed
    value, slope = found
    gradient = [_contract(slope, points, own.pack(), tables[c]) for c, own in enumerate(p.each())]
    return value, np.append(gradient, 0.5 * (np.diag(slope) * share).sum())


def restricted_gaussian(covariance: Array, x: Array, y: Array) -> tuple[float, Array] | None:
    """The log-likelihood and twice its derivative in the `covariance`, or None if that is singular.

    Both matrices hold only their lower triangles, and the second overwrites the first.
    """
    # LAPACK sees the transpose, so its upper triangle is our lower one, and nothing is copied.
    factor, info = lapack.dpotrf(covariance.T, overwrite_a=True, clean=False)
    if info:
        return None
    solved = lapack.dpotrs(factor, np.column_stack([x, y]))[0]
    root, info = lapack.dpotrf(x.T @ solved[:, :-1])
    if info:
        return None
    spanned = blas.dtrsm(1.0, root, solved[:, :-1], side=1)
    alpha = solved[:, -1] - spanned @ (spanned.T @ y)
    value = -np.log(np.diag(factor)).sum() - np.log(np.diag(root)).sum() - 0.5 * y @ alpha
    inverse = lapack.dpotri(factor, overwrite_c=True)[0]
    slope = blas.dsyrk(1.0, np.column_stack([spanned, alpha]), -1.0, inverse, overwrite_c=True)
    return value, slope.T


@kernel
def _contract(slope: Array, points: Array, row: Array, tables: Array) -> Array:
    """Half the sum of `slope` times the derivative of one component's covariance matrix."""
    m = metric(row[A1], row[A2])
    rate = 4 * row[NU] / row[RANGE] ** 2
    table, by_nu_table = tables[0], tables[1]
    by_sill = by_log_x = by_nu = by_a1 = by_a2 = 0.0
    for i in range(len(points)):
        by_sill += 0.5 * slope[i, i]
        for j in range(i):
            dx, dy = lag_pair(points, i, j)
            f0, f1, f2 = dx * dx + dy * dy, dx * dx - dy * dy, 2 * dx * dy
            squared = m[0] * f0 + m[1] * f1 + m[2] * f2
            cell, t = locate(rate * squared)
            by_sill += slope[i, j] * (1 + value_at(table, cell, t))
            if squared > 0:
                by_nu += slope[i, j] * value_at(by_nu_table, cell, t)
                change = slope[i, j] * log_slope_at(table, cell, t)
                by_log_x += change
                change /= squared
                by_a1 += change * (m[3] * f0 + m[4] * f1 + m[5] * f2)
                by_a2 += change * (m[6] * f0 + m[7] * f1 + m[8] * f2)
    out = np.empty(WIDTH)
    out[SILL] = by_sill
    out[RANGE] = -2 * row[SILL] * by_log_x / row[RANGE]
    out[NU] = row[SILL] * (by_nu + by_log_x / row[NU])
    out[A1], out[A2] = row[SILL] * by_a1, row[SILL] * by_a2
    return out
