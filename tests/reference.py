"""Textbook twins, written without bayesspec."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv, logsumexp

NORMALS = np.linspace(-8, 8, 401)


def matern(lags, nu, length):
    """Matsuda (2013, eq. 4) at unit sill."""
    x = np.maximum(2 * np.sqrt(nu) * np.asarray(lags) / length, 1e-300)
    if nu == 0.5:
        return np.exp(-x)
    if nu == 1.5:
        return (1 + x) * np.exp(-x)
    with np.errstate(all="ignore"):
        return np.nan_to_num(2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x), nan=1, posinf=1)


def covariance(a, b, sill=1.0, length=0.2, nu=1.5, ratio=1.0, angle=0.0):
    if ratio != 1:
        t = np.radians(angle)
        axes = np.array([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]]) * [
            ratio**-0.5,
            ratio**0.5,
        ]
        a, b = a @ axes, b @ axes
    lags = cdist(a, b)
    return sill * np.where(lags == 0, 1, matern(lags, nu, length))


def gaussian(matrix, rng):
    return np.linalg.cholesky(matrix) @ rng.normal(size=len(matrix))


def survey(n, seed, nugget=0.1, sites=None, **parameters):
    """Sites x and y, a covariate c with coefficient 0.5, and the value z with intercept 3."""
    rng = np.random.default_rng(seed)
    sites = rng.random((n, 2)) if sites is None else sites
    c = rng.normal(size=n)
    field = gaussian(covariance(sites, sites, **parameters) + nugget * np.eye(n), rng)
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "c": c, "z": 3 + 0.5 * c + field})


def restricted_loglik(matrix, x, y):
    inverse = np.linalg.inv(matrix)
    information = x.T @ inverse @ x
    residual = y - x @ np.linalg.solve(information, x.T @ inverse @ y)
    determinants = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(information)[1]
    return -0.5 * (determinants + residual @ inverse @ residual)


def universal_kriging(matrix, cross, prior, x, y, new_x):
    """The mean and covariance at the targets, from the bordered kriging system."""
    p = x.shape[1]
    bordered = np.block([[matrix, x], [x.T, np.zeros((p, p))]])
    right = np.vstack([cross, new_x.T])
    weights = np.linalg.solve(bordered, right)
    return weights[:-p].T @ y, prior - weights.T @ right


def expectation_propagation(matrix, log_density):
    """Rasmussen and Williams (2006, algorithm 3.5 and eq. 3.65), one row at a time.

    Returns the log marginal likelihood, and the posterior mean and covariance.
    """
    n = len(matrix)
    tau, nu, logs = np.full(n, 0.3), np.zeros(n), np.zeros(n)
    sigma = np.linalg.solve(np.eye(n) + 0.3 * matrix, matrix)
    for _ in range(12):
        for i in range(n):
            v = 1 / (1 / sigma[i, i] - tau[i])
            m = v * (sigma[i] @ nu / sigma[i, i] - nu[i])
            eta = m + np.sqrt(v) * NORMALS
            weights = log_density(i, eta) - NORMALS**2 / 2
            mass = logsumexp(weights) - logsumexp(-(NORMALS**2) / 2)
            weights = np.exp(weights - logsumexp(weights))
            mean, before = weights @ eta, tau[i]
            variance = weights @ (eta - mean) ** 2
            tau[i], nu[i] = 1 / variance - 1 / v, mean / variance - m / v
            total = v + 1 / tau[i]
            logs[i] = mass + (np.log(total) + (nu[i] / tau[i] - m) ** 2 / total) / 2
            change = tau[i] - before
            sigma -= np.outer(sigma[i], sigma[i]) * change / (1 + change * sigma[i, i])
    noisy, pseudo = matrix + np.diag(1 / tau), nu / tau
    gaussian_part = np.linalg.slogdet(noisy)[1] + pseudo @ np.linalg.solve(noisy, pseudo)
    return logs.sum() - gaussian_part / 2, sigma @ nu, sigma


def coefficient_widths_over_dense(draws, sites, x, y):
    """Of the 95% intervals, over those of GLS at every draw of an exponential covariance."""
    rng, dense, names = np.random.default_rng(0), [], ("sill", "range", "nugget")
    for sill, length, nugget in zip(*(np.ravel(draws[name]) for name in names), strict=True):
        matrix = covariance(sites, sites, sill, length, 0.5) + nugget * np.eye(len(y))
        solved = np.linalg.solve(matrix, x)
        spread = np.linalg.inv(x.T @ solved)
        dense.append(rng.multivariate_normal(spread @ solved.T @ y, spread, 10))
    found, expected = (
        np.ptp(np.quantile(np.reshape(beta, (-1, x.shape[1])), [0.025, 0.975], axis=0), axis=0)
        for beta in (draws["beta"].to_numpy(), dense)
    )
    return found / expected


def finite_gradient(function, x, step=1e-6):
    steps = step * np.diag(np.maximum(np.abs(x), 0.1))
    return np.array([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps])


def haversine(a, b):
    (lon1, lat1), (lon2, lat2) = np.radians(a).T[:, :, None], np.radians(b).T[:, None, :]
    h = (
        np.sin((lat1 - lat2) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon1 - lon2) / 2) ** 2
    )
    return 2 * 6371.0088 * np.arcsin(np.sqrt(h))


def local_periodogram(sites, y, centre, bandwidth, omega, area):
    """I and b of Matsuda (2013, eqs. 6 and 7) by a plain QR, for y of shape (n, a)."""
    weights = np.exp(-((sites - centre) ** 2).sum(axis=1) / bandwidth)
    waves = [f(sites @ w) for w in omega for f in (np.cos, np.sin)]
    root = np.sqrt(weights)[:, None]
    real = np.linalg.qr(np.column_stack([np.ones(len(sites)), *waves]) * root)[0][:, 1:] / root
    xi = (real[:, ::2] + 1j * real[:, 1::2]) / np.sqrt(2)
    d, scale = xi.conj().T @ (y * root**2), area / (4 * np.pi**2 * weights.sum())
    return scale * np.real(d[:, :, None] * d[:, None].conj()), scale * weights**2 @ np.abs(xi) ** 2


def spectral_density(omega, sill, length, nu):
    """Matsuda (2013, eq. 5)."""
    alpha = 2 * np.sqrt(nu) / length
    return nu * alpha ** (2 * nu) * sill / np.pi / ((omega**2).sum(axis=1) + alpha**2) ** (1 + nu)


def assert_near(fit, truth, sds=3.5):
    """Each estimate lies within so many of its sds of the truth."""
    table = fit.summary().loc[list(truth.keys())]
    assert (np.abs(table["estimate"] - pd.Series(truth)) < sds * table["sd"]).all(), table
