"""Several variables at shared sites, as one long vector with a label on each value."""

import dataclasses

import numpy as np
from scipy.spatial import cKDTree

from bayesspec.data.geometry import diameter
from bayesspec.data.observations import MIN_ROWS, Observations
from bayesspec.runtime.arrays import Array

_SAME_SITE = 1e-9  # of the region's diameter


def one_variable(observations: Observations, j: int) -> Observations:
    alone = dataclasses.replace(observations, value=observations.value[j], y=observations.y[:, j])
    return alone.subset(np.flatnonzero(np.isfinite(alone.y)))


def patterns(y: Array) -> list[Array]:
    """The rows of each pattern of observed variables that occurs often enough to analyse."""
    _, pattern, counts = np.unique(np.isnan(y), axis=0, return_inverse=True, return_counts=True)
    return [np.flatnonzero(pattern == k) for k in np.flatnonzero(counts >= MIN_ROWS // 2)]


def block_design(x: Array, variable: Array, count: int) -> Array:
    """Each variable has coefficients of its own."""
    return (np.eye(count)[variable][:, :, None] * x[:, None, :]).reshape(len(x), count * x.shape[1])


def target_samples(observations: Observations, points: Array, j: int) -> Array:
    """The sample that a new value of variable j belongs to, at each point.

    It completes a row at that site from which j is missing. Otherwise it starts a new sample.
    """
    samples = len(observations.y) + np.arange(len(points))
    lacking = np.flatnonzero(np.isnan(observations.y[:, j]))
    if len(lacking):
        distance, nearest = cKDTree(observations.points[lacking]).query(points)
        same = distance <= _SAME_SITE * diameter(observations.points)
        samples[same] = lacking[nearest[same]]
    return samples
