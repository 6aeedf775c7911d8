"""Series, and the formulas of Deb (2018, chapter 4) taken literally, without bayesspec."""

import numpy as np
from scipy.signal import lfilter


def autoregressions(coefficients, length, rng, freedom=None):
    """A series for each AR(1) coefficient."""
    shape = len(coefficients), length + 100
    shocks = rng.normal(size=shape) if freedom is None else rng.standard_t(freedom, shape)
    return np.array(
        [lfilter([1], [1, -c], e)[100:] for c, e in zip(coefficients, shocks, strict=True)]
    )


def density(coefficient, frequency):
    return 1 / np.abs(1 - coefficient * np.exp(-2j * np.pi * np.asarray(frequency))) ** 2


def periodogram(values):
    """At every Fourier frequency of the circle, from the values that are present."""
    where = np.flatnonzero(np.isfinite(values))
    angles = 2 * np.pi * np.arange(len(values)) / len(values)
    power = np.abs(np.exp(1j * np.outer(angles, where)) @ (values - np.nanmean(values))[where]) ** 2
    power[0] = power[1]
    return power / len(where)


def smoothed(values, half):
    return np.mean([np.roll(periodogram(values), j) for j in range(-half, half + 1)], axis=0)


def gcv(series, half):
    total, count = 0, series.shape[1] // 2 + 1
    for values in series:
        ratio = (periodogram(values) / smoothed(values, half))[:count]
        total += np.mean(np.r_[0.5, np.ones(count - 2), 0.5] * (ratio - np.log(ratio) - 1))
    return total / len(series) / (1 - 1 / (2 * half + 1)) ** 2


def statistic(logs):
    return len(logs) * 2 * np.pi * ((logs - logs.mean(axis=0)) ** 2).mean(axis=1).sum()


def algorithm_1(logs, count):
    clusters, rest = [[0]], list(range(1, len(logs)))
    while len(clusters) < count:
        far = max(rest, key=lambda r: min(statistic(logs[[c[0], r]]) for c in clusters))
        clusters.append([far])
        rest.remove(far)
    for r in rest:
        min(clusters, key=lambda c: statistic(logs[[*c, r]])).append(r)
    return [next(k for k, c in enumerate(clusters) if i in c) for i in range(len(logs))]


def same_partition(first, second):
    first, second = np.asarray(first), np.asarray(second)
    return np.array_equal(first[:, None] == first, second[:, None] == second)
