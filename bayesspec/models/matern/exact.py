"""The dense Gaussian likelihood of a Matérn field: for small data, and as the reference."""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from bayesspec.data.observations import Observations, read_arrays
from bayesspec.gp.covariance.anisotropy import metric
from bayesspec.gp.covariance.matern import A1, A2, NU, RANGE, SILL, WIDTH, add_component, scaling
from bayesspec.gp.covariance.parameters import matern_vector
from bayesspec.gp.covariance.table import correlation_table, locate, log_slope_at, value_at
from bayesspec.inference.op import log_likelihood
from bayesspec.runtime.arrays import Array, kernel

MAX_EXACT = 3000


def exact_loglik(
    sites: Any,
    values: Any,
    *,
    sill: Any,
    range: Any,
    nu: Any,
    nugget: Any,
    anisotropy: Any = None,
    covariates: Any = None,
    lonlat: bool = False,
) -> Any:
    """The restricted log-likelihood, up to a constant, as a PyTensor scalar.

    The arguments are those of `tile_ordinates` and `tile_loglik`.
    """
    observations = read_arrays(sites, values, covariates, lonlat, flat=anisotropy is not None)
    if anisotropy is not None and observations.points.shape[1] != 2:
        raise ValueError("anisotropy needs two coordinates.")
    return exact_potential(observations, matern_vector(sill, range, nu, nugget, anisotropy))


def exact_potential(observations: Observations, theta: Any) -> Any:
    require_small(len(observations.y))
    o = observations
    return log_likelihood(exact_kernel, theta, o.points, o.x, o.residuals())


def require_small(size: int) -> None:
    if size > MAX_EXACT:
        raise ValueError(
            f'likelihood="exact" is dense and takes at most {MAX_EXACT:,} points, not {size:,}. '
            'Use likelihood="tiles".'
        )


def exact_kernel(theta: Array, points: Array, x: Array, y: Array) -> tuple[float, Array]:
    failed = -np.inf, np.zeros(len(theta))
    components = theta[:-1].reshape(-1, WIDTH)
    if not np.isfinite(theta).all() or (components[:, [RANGE, NU]] <= 0).any():
        return failed
    size, dimensions = points.shape
    tables = [correlation_table(row[NU], derivative=True) for row in components]
    covariance = np.zeros((1, size, size))
    for row, table in zip(components, tables, strict=True):
        scale = scaling(row, dimensions)
        add_component(points[None], points[None], scale, row[SILL], table[0], True, covariance)
    covariance[0].flat[:: size + 1] += theta[-1]

    # LAPACK sees the transpose, so its upper triangle is our lower one, and nothing is copied.
    factor, info = lapack.dpotrf(covariance[0].T, overwrite_a=True, clean=False)
    if info:
        return failed
    solved = lapack.dpotrs(factor, np.column_stack([x, y]))[0]
    root, info = lapack.dpotrf(x.T @ solved[:, :-1])
    if info:
        return failed
    spanned = blas.dtrsm(1.0, root, solved[:, :-1], side=1)
    alpha = solved[:, -1] - spanned @ (spanned.T @ y)
    value = -np.log(np.diag(factor)).sum() - np.log(np.diag(root)).sum() - 0.5 * y @ alpha
    inverse = lapack.dpotri(factor, overwrite_c=True)[0]
    # Twice the derivative in the covariance matrix.
    slope = blas.dsyrk(1.0, np.column_stack([spanned, alpha]), -1.0, inverse, overwrite_c=True).T

    padded = np.zeros((size, 3))
    padded[:, :dimensions] = points
    gradient = [_contract(slope, padded, *pair) for pair in zip(components, tables, strict=True)]
    return value, np.append(gradient, 0.5 * np.trace(slope))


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
            dx, dy = points[i, 0] - points[j, 0], points[i, 1] - points[j, 1]
            f0 = dx * dx + dy * dy + (points[i, 2] - points[j, 2]) ** 2
            f1, f2 = dx * dx - dy * dy, 2 * dx * dy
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
