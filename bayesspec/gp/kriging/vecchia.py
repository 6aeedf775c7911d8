"""A sparse factor of a covariance: each point given a few points before it (Vecchia 1988)."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.conditional import local_weights
from bayesspec.gp.kriging.neighbours import earlier_neighbours
from bayesspec.inference.gaussian import REDUNDANT
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.threads import chunks, parallel_map

_CHUNK = 1024


class Conditionals(NamedTuple):
    """For a run of points: their neighbours, the weights on those, and the variance left."""

    neighbours: Array
    weights: Array
    variance: Array


class Vecchia:
    """For points in scrambled order."""

    def __init__(self, points: Array, covariance: Kernel, neighbours: int) -> None:
        self._points, self._covariance = points, covariance
        self._runs = chunks(len(points), _CHUNK)
        self._index = earlier_neighbours(covariance.search_space(points), neighbours)

    def whitener(self, noise: Array) -> sparse.csr_array:
        """The matrix that takes noisy values to their standardised innovations."""
        runs = parallel_map(lambda run: self._noisy(noise, run), self._runs, "Factoring")
        index, weights, variance = map(np.concatenate, zip(*runs, strict=True))
        size = len(index)
        index = np.column_stack([np.arange(size), index])
        entries = np.column_stack([np.ones(size), -weights]) / np.sqrt(variance)[:, None]
        used = index >= 0
        starts = np.append(0, np.cumsum(used.sum(axis=1)))
        return sparse.csr_array((entries[used], index[used], starts), (size, size))

    def colour(self, normals: Array) -> None:
        """Turn standard normal columns, in place, into latent fields."""
        none = np.zeros(len(normals))
        runs = parallel_map(lambda run: self._latent(none, run), self._runs, "Simulating")
        for run, conditionals in zip(self._runs, runs, strict=True):
            _in_sequence(normals, run.start, *conditionals)

    def _latent(self, noise: Array, run: slice) -> Conditionals:
        points, index = self._points, self._index[run].astype(np.int64)
        solved = local_weights(self._covariance, points, noise, index, points[run])
        return Conditionals(index, *solved)

    def _noisy(self, noise: Array, run: slice) -> Conditionals:
        latent = self._latent(noise, run)
        own = noise[run] + REDUNDANT * self._covariance.variance(self._points[run])
        return latent._replace(variance=latent.variance + own)


@kernel
def _in_sequence(field: Array, start: int, index: Array, weights: Array, variance: Array) -> None:
    """Turn standard normal rows, from `start` on, into draws given the rows before them."""
    for i in range(len(index)):
        sd = np.sqrt(variance[i])
        for c in range(field.shape[1]):
            field[start + i, c] *= sd
        for k in range(index.shape[1]):
            if index[i, k] >= 0:
                for c in range(field.shape[1]):
                    field[start + i, c] += weights[i, k] * field[index[i, k], c]
