"""The dense Gaussian likelihood of a Matérn field: for small data, and as the reference.

    log L = -1/2 [log |V| + log |X'V^-1 X + P| + y'V^-1 y - y'V^-1 X (X'V^-1 X + P)^-1 X'V^-1 y]

V is the covariance of y, and the coefficients of X are integrated out under a Gaussian prior of
precision P. Where that is flat this is the restricted likelihood (Harville 1974).
"""

import numpy as np
from scipy.linalg import blas, lapack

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
)
from bayesspec.gp.covariance.table import correlation_table, locate, log_slope_at, value_at
from bayesspec.gp.parts import Noise
from bayesspec.runtime.arrays import Array, kernel

MAX_EXACT = 3000


def require_few(rows: int) -> None:
    if rows > MAX_EXACT:
        raise ValueError(
            f'likelihood="exact" is dense and takes at most {MAX_EXACT:,} points, not '
            f'{rows:,}. Use likelihood="tiles".'
        )


def exact_kernel(
    theta: Array, points: Array, x: Array, y: Array, share: Array, known: Array, prior: Array
) -> tuple[float, Array]:
    """`prior` is the diagonal of P."""
    failed, p = (-np.inf, np.zeros(len(theta))), Parameters.unpack(theta)
    if not np.isfinite(theta).all() or min(*p.range, *p.nu) <= 0:
        return failed
    tables = np.array([correlation_table(nu, derivative=True) for nu in p.nu])
    covariance = MaternKernel(theta).blocks(points[None])
    covariance[0].flat[:: len(y) + 1] += Noise(share, known).variance(p.nugget)
    found = restricted_gaussian(covariance[0], x, y, prior)
    if found is None:
        return failed
    value, slope = found
    gradient = [_contract(slope, points, own.pack(), tables[c]) for c, own in enumerate(p.each())]
    return value, np.append(gradient, 0.5 * (np.diag(slope) * share).sum())


def restricted_gaussian(
    covariance: Array, x: Array, y: Array, prior: Array
) -> tuple[float, Array] | None:
    """The log-likelihood and twice its derivative in the `covariance`, or None if that is singular.

    Both matrices hold only their lower triangles, and the second overwrites the first.
    """
    # LAPACK sees the transpose, so its upper triangle is our lower one, and nothing is copied.
    factor, info = lapack.dpotrf(covariance.T, overwrite_a=True, clean=False)
    if info:
        return None
    solved = lapack.dpotrs(factor, np.column_stack([x, y]))[0]
    root, info = lapack.dpotrf(x.T @ solved[:, :-1] + np.diag(prior))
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
