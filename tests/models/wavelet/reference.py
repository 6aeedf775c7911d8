"""Dense twins of the wavelet models, written from Matsuda (2014) without bayesspec."""

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from examples.support.haar_fields import SIGNS, blocks, cell_numbers


def field_covariance(sites, scale, decay, departures=()):
    matrix = np.zeros((len(sites), len(sites)))
    for level, _, rows, phi in blocks(sites):
        free = [0, *departures][min(level, len(departures))]
        matrix[np.ix_(rows, rows)] += scale * (level + 1) ** -decay * np.exp(free) * phi @ phi.T
    return matrix


def equation_8(sites, z, p, q, scale, decay, nugget):
    total = 0.0
    for level, _, rows, phi in blocks(sites):
        if level <= p or level == q:
            b = np.linalg.inv(phi.T @ phi)
            w = b @ phi.T @ z[rows]
            v = scale * (level + 1) ** -decay * (level <= p) * np.eye(len(b)) + nugget * b
            total += np.linalg.slogdet(v)[1] + w @ np.linalg.solve(v, w)
    return total


def cell_average(centre, width, coefficients):
    """Eq. (14) by the midpoint rule, for one harmonic, in the unit square."""
    x, y = np.meshgrid(*(c + width * ((np.arange(300) + 0.5) / 300 - 0.5) for c in centre))
    waves = [np.exp(2j * np.pi * (i * x + j * y)).mean() / np.hypot(i, j) for i, j in CYCLES]
    return coefficients @ np.append(np.real(waves), np.imag(waves))


CYCLES = [(1, 0), (-1, 1), (0, 1), (1, 1)]


def time_covariance(sites, site, time, seen, law, mean_step):
    """Of the rows (site, time). The `seen` ones centre the wavelets of their time.

    `law(level, centre)` gives a block's persistence, innovation variance and initial variance.
    """
    earlier, lag = np.minimum.outer(time, time), np.abs(np.subtract.outer(time, time))
    matrix = mean_step * earlier
    for level, centre, rows, phi in blocks(sites):
        rho, innovation, initial = law(level, centre)
        variance = [initial]
        for _ in range(time.max()):
            variance.append(rho**2 * variance[-1] + innovation)
        full = np.zeros((len(sites), phi.shape[1]))
        full[rows] = phi
        full, inside = full[site], np.isin(site, rows)
        for t in np.unique(time[inside & seen]):
            full[inside & (time == t)] -= full[inside & seen & (time == t)].mean(axis=0)
        matrix = matrix + full @ full.T * np.array(variance)[earlier] * rho**lag
    return matrix


def published_filter(sites, site, time, z, rho, scale, decay, nugget):
    """Eq. (17) for each block: yield its level, -2 log L, last wavelets by row, mu and Q."""
    common = np.bincount(site)[site] == time.max() + 1
    for level, centre, members, _ in blocks(sites):
        inside, quadrant = np.isin(site, members), (sites[site] >= centre) @ [1, 2]
        occupied = np.unique(quadrant[inside & common])
        signs = [s for s in SIGNS if len(set(s[occupied])) == 2][: max(len(occupied) - 1, 0)]
        if not signs:
            continue
        total, eye = 0.0, np.eye(len(signs))
        precision, eta = 0 * eye, np.zeros(len(signs))
        for t in range(time.max() + 1):
            rows = np.flatnonzero(inside & (time == t))
            plus = np.array(signs)[:, quadrant[rows]].T > 0
            height = np.sqrt((~plus).sum(axis=0) / plus.sum(axis=0))
            phi = np.where(plus, height, -1 / height)
            gram = phi.T @ phi
            w = np.linalg.solve(gram, phi.T @ z[rows])
            if t:
                f = np.linalg.inv(precision) + nugget * np.linalg.inv(gram)
                total += (w - eta) @ np.linalg.solve(f, w - eta) + np.linalg.slogdet(f)[1]
            q = np.linalg.inv(precision + gram / nugget)
            mu = q @ (precision @ eta + gram @ w / nugget)
            eta, precision = (
                rho * mu,
                np.linalg.inv(rho**2 * q + scale * (level + 1) ** -decay * eye),
            )
        yield level, total, rows, phi, mu, q


def condition(matrix, nugget, x, y, seen):
    """The mean and covariance of the latent field at all rows, with flat coefficients."""
    inverse = np.linalg.inv(matrix[np.ix_(seen, seen)] + nugget * np.eye(seen.sum()))
    weights, spread = matrix[:, seen] @ inverse, np.linalg.inv(x[seen].T @ inverse @ x[seen])
    left = x - weights @ x[seen]
    mean = weights @ y + left @ spread @ x[seen].T @ inverse @ y
    return mean, matrix - weights @ matrix[seen] + left @ spread @ left.T


def series_covariance(times, innovation, r, m):
    """Of b(t) = r (1 + m) b(t - 1) - m b(t - 2) + u, from its moving-average weights.

    For r = 1 the changes are stationary, and b(0) is zero.
    """
    impulse = np.arange(3000) == 0
    weights = lfilter([1], [1, -m] if r == 1 else [1, -r * (1 + m), m], impulse)
    lags = [weights[k:] @ weights[: len(weights) - k] for k in range(times)]
    sums = np.tri(times, k=-1) if r == 1 else np.eye(times)
    return innovation * sums @ toeplitz(lags) @ sums.T


def lasting_covariance(points, time, about, laws, mean_step):
    """Of the rows, without the first mean. `laws` has a row for each level, and a site's last."""
    site = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    groups = [*list(cell_numbers(points, about))[: len(laws) - 1], site]
    pairs, times = np.ix_(time, time), time.max() + 1
    matrix = series_covariance(times, mean_step, 1, laws[0, 3])[pairs]
    for cell, (innovation, lasting, r, m) in zip(groups, laws, strict=True):
        own = lasting + series_covariance(times, innovation, r, m)[pairs]
        matrix = matrix + own * (cell[:, None] == cell)
    return matrix
