"""Pairs of series, and the formulas of Brillinger (2003) taken literally, without bayesspec."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def signal(time):
    """A fixed sum of waves, with periods from 15 to 300."""
    rng = np.random.default_rng(0)
    angles = np.outer(time, 2 * np.pi / np.geomspace(15, 300, 40)) + rng.uniform(0, 7, 40)
    return np.cos(angles).sum(axis=1) / np.sqrt(20)


def red_noise(steps, timescale, seed):
    keep, rng = np.exp(-1 / timescale), np.random.default_rng(seed)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=2 * steps))[steps:]


def curved(x):
    return x + 0.3 * x**2


def pair(count=250, seed=0, g=curved, delay=0.0):
    rng = np.random.default_rng(seed)
    at_x, at_y = np.sort(rng.uniform(0, 1000, (2, count)))
    y = g(signal(at_y - delay)) + 0.1 * rng.normal(size=count)
    return pd.Series(signal(at_x) + 0.02 * rng.normal(size=count), at_x), pd.Series(y, at_y)


def kernel_estimate(x, y, delay, bandwidth, at):
    """Eq. (3.4), the variance (A.4) at unit noise, and the local variance (3.2)."""
    x = x[(x.index + delay >= y.index[0]) & (x.index + delay <= y.index[-1])]
    splines = np.array([np.interp(x.index + delay, y.index, one) for one in np.eye(len(y))])
    moved, found = y.to_numpy() @ splines, []
    for point in at:
        w = np.exp(-(((point - x.to_numpy()) / bandwidth) ** 2) / 2)
        g = w @ moved / w.sum()
        found.append((g, ((splines @ w) ** 2).sum() / w.sum() ** 2, w @ (moved - g) ** 2 / w.sum()))
    return np.array(found).T
