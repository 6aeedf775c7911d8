"""Eq. (4.6) of Deb (2018) as a function of the clusters' log spectra, on a grid of frequencies."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import polygamma

from bayesspec.inference.priors import as_data
from bayesspec.models.clusters.procedure import Clustering
from bayesspec.models.clusters.smoothing import Smoother
from bayesspec.runtime.arrays import Array

# The least ratio of the criterion's precision to that of a mean. Calibration only ever widens, and
# neighbouring frequencies are nearly collinear. From so sharp a start an sd ends within 3%.
_SHARPNESS = 16.0
_THEORY_SERIES = (
    4  # what the Gaussian covariance of a log spectrum is worth, beside a cluster's own
)


class ClusterCriterion(NamedTuple):
    """The sum of (4.6) over the clusters, by the trapezoid rule."""

    nodes: Array  # which Fourier frequencies make the grid
    sizes: Array  # (clusters,)
    means: Array  # (clusters, nodes) of the log smoothed periodograms
    covariances: Array  # (clusters, nodes, nodes) of those means
    weights: Array  # (clusters, nodes) of the squared distances from the means
    least: float  # the sum at the means

    @classmethod
    def of(cls, partition: Clustering, bands: int) -> "ClusterCriterion":
        """The grid holds the edges of so many equal `bands`, or else every frequency."""
        smoother, sizes = partition.smoother, np.bincount(partition.labels)
        every = np.arange(len(smoother.frequency))
        nodes = np.unique(np.linspace(0, every[-1], bands + 1).round().astype(np.int64))
        widths = np.array([np.interp(every, nodes, hat) for hat in np.eye(len(nodes))])
        widths = widths @ smoother.weights
        theory = _THEORY_SERIES * _gaussian_covariance(smoother, nodes[:, None], nodes)
        means, covariances, least = [], [], 0.0
        for k, size in enumerate(sizes):
            logs = partition.logs[partition.labels == k][:, nodes]
            means.append(logs.mean(axis=0))
            apart = logs - means[-1]
            covariances.append((apart.T @ apart + theory) / (size - 1 + _THEORY_SERIES) / size)
            least += size * (apart**2 @ widths).sum()
        weights = sizes[:, None] ** 2 * widths
        return cls(nodes, sizes, np.array(means), np.array(covariances), weights, least)

    @property
    def scale(self) -> float:
        """The log-likelihood is minus half the sum, times this."""
        variances = np.diagonal(self.covariances, axis1=1, axis2=2)
        return float(_SHARPNESS / (self.weights * variances).min())

    def total(self, log_spectra: Any) -> Any:
        squares = (log_spectra - as_data(self.means)) ** 2
        return as_data(self.least) + pt.sum(as_data(self.weights) * squares)


def standard_errors(partition: Clustering) -> Array:
    """Of each cluster's mean at every frequency, as `ClusterCriterion` has them on its grid."""
    every, found = np.arange(partition.logs.shape[1]), []
    theory = _THEORY_SERIES * _gaussian_covariance(partition.smoother, every, every)
    for k, size in enumerate(np.bincount(partition.labels)):
        squares = size * partition.logs[partition.labels == k].var(axis=0)
        found.append((squares + theory) / (size - 1 + _THEORY_SERIES) / size)
    return np.sqrt(found)


def _gaussian_covariance(smoother: Smoother, first: Array, second: Array) -> Array:
    """Of a log smoothed periodogram at two Fourier frequencies, from the ordinates that their
    windows share, directly or by reflection."""
    length, width = smoother.length, 2 * smoother.half_width(smoother.length) + 1
    distances = np.abs([first - second, first + second, length - first - second])
    return polygamma(1, width) * np.maximum(1 - distances / width, 0).sum(axis=0)
