"""The ARMA and GARCH models of Deb (2018, Tables 4.2 and 4.4), simulated without bayesspec."""

import numpy as np
from scipy import stats
from scipy.signal import lfilter
from scipy.special import gamma

BURN = 300
# The AR and MA coefficients, and the degrees of freedom of Student's innovations.
ARMA = [
    ((0.89, -0.48), (-0.23, 0.25, 0.18), 5),
    ((-0.34,), (), None),
    ((), (0.57, -0.9, -0.8), 10),
    ((-0.1, 0.2, 0.45), (-0.21, -0.37), 50),
    ((0.7,), (0.61, -0.45), None),
]
# alpha, beta, delta, AR and the innovations. The rest are fGarch's defaults: omega = 1e-6, shape
# 2 for the GED, which is then Gaussian, and 4 for Student's.
GARCH = [
    ((0.1, 0.3), (), 2, (), "normal"),
    ((0.1, 0.1), (0.75,), 2, (0.5, 0, 0, 0, 0.1), "t"),
    ((0.1,), (0.1,), 1, (), "normal"),
    ((0.1, 0.1, 0.2), (0.1, 0.4), 2, (), "normal"),
    ((0.1, 0.05), (0.8,), 1.8, (0.5,), "skew t"),
]


def arma(model, count, length, rng):
    ar, ma, freedom = model
    shape = count, BURN + length
    shocks = rng.normal(size=shape) if freedom is None else rng.standard_t(freedom, shape)
    return lfilter([1, *ma], [1, *-np.array(ar)], shocks)[:, BURN:]


def innovations(kind, shape, rng):
    """Of mean zero and variance one. The skew is that of Fernández and Steel, with xi = 0.85."""
    if kind == "normal":
        return rng.normal(size=shape)
    student = stats.t.rvs(4, size=shape, random_state=rng) / np.sqrt(2)
    if kind == "t":
        return student
    xi, absolute = 0.85, np.sqrt(2 / np.pi) * gamma(1.5)
    skewed = np.abs(student) * np.where(rng.random(shape) < xi**2 / (1 + xi**2), xi, -1 / xi)
    mean = absolute * (xi - 1 / xi)
    return (skewed - mean) / np.sqrt(xi**2 + xi**-2 - 1 - mean**2)


def garch(model, count, length, rng):
    alpha, beta, delta, ar, kind = model
    shocks = innovations(kind, (BURN + length, count), rng)
    powers, errors = np.full_like(shocks, 1e-6), np.zeros_like(shocks)
    for t in range(3, len(shocks)):
        powers[t] += sum(a * np.abs(errors[t - i]) ** delta for i, a in enumerate(alpha, 1))
        powers[t] += sum(b * powers[t - j] for j, b in enumerate(beta, 1))
        errors[t] = powers[t] ** (1 / delta) * shocks[t]
    return lfilter([1], [1, *-np.array(ar)], errors.T)[:, BURN:]


def mixed(simulate, models, count, length, rng):
    """Series from equally likely models, and the number of each one's model."""
    truth, series = rng.integers(len(models), size=count), np.empty((count, length))
    for k in np.unique(truth):
        series[truth == k] = simulate(models[k], (truth == k).sum(), length, rng)
    return series, truth
