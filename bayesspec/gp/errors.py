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


def row_weights(points: Array, values: Array, noise: Noise) -> Array:
    """Rough precisions, with median 1, before anything has been fitted.

    What neighbours differ by, beyond their known errors, stands in for the nugget. The weights
    set only the efficiency of what uses them, and never its expectation.
    """
    if not noise.known.any():
        return np.median(noise.share) / noise.share
    here = np.arange(0, len(points), len(points) // _PAIRS + 1)
    pairs = cKDTree(points, balanced_tree=False).query(points[here], 2)[1]
    halves, known = np.diff(values[pairs])[:, 0] ** 2 / 2, noise.known[pairs].mean(axis=1)
    least = 0.05 * np.quantile(noise.known[noise.known > 0], 0.25)
    nugget = max(float(np.median(halves)), least)
    for _ in range(5):
        nugget = max(np.average(halves - known, weights=(nugget / (nugget + known)) ** 2), least)
    variance = noise.variance(nugget)
    return np.median(variance) / variance
