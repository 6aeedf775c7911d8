"""The observation model of a nugget and a known error for each row."""

import numpy as np
from scipy.spatial import cKDTree

from bayesspec.data.observations import Observations
from bayesspec.gp.parts import Noise
from bayesspec.runtime.arrays import Array

_PAIRS = 5000


def noise_of(observations: Observations) -> Noise:
    noise = Noise.nugget(len(observations.y))
    return noise if observations.known is None else noise._replace(known=observations.known)


def row_weights(points: Array, columns: Array, noise: Noise) -> Array:
    """Rough precisions, with median 1, before anything has been fitted.

    What neighbours differ by, beyond their known errors, stands in for the nugget. The weights
    set only the efficiency of what uses them, and never its expectation. The last of the `columns`
    is the response, unless each has known errors of its own.
    """
    if noise.known.ndim > 1:  # the geometric mean over the variables that a row has
        logs = np.full(columns.shape, np.nan)
        for j, seen in enumerate(np.isfinite(noise.known).T):
            alone = Noise(noise.share[seen], noise.known[seen, j])
            logs[seen, j] = np.log(row_weights(points[seen], columns[seen, j : j + 1], alone))
        return np.exp(np.nanmean(logs, axis=1))
    if not noise.known.any():
        return np.median(noise.share) / noise.share
    here = np.arange(0, len(points), len(points) // _PAIRS + 1)
    pairs = cKDTree(points, balanced_tree=False).query(points[here], 2)[1]
    halves, known = np.diff(columns[pairs, -1])[:, 0] ** 2 / 2, noise.known[pairs].mean(axis=1)
    least = 0.05 * np.quantile(noise.known[noise.known > 0], 0.25)
    nugget = max(float(np.median(halves)), least)
    for _ in range(5):
        nugget = max(np.average(halves - known, weights=(nugget / (nugget + known)) ** 2), least)
    variance = noise.variance(nugget)
    return np.median(variance) / variance
