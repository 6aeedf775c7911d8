"""Draws of the cells' effects from their prior."""

import numpy as np

from bayesspec.models.wavelet.lasting.cells import at_depth
from bayesspec.models.wavelet.lasting.laws import Laws
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks

_MOST_NUMBERS = 2**22


def prior_signal(
    codes: Array, steps: Array, laws: Laws, draws: int, rng: np.random.Generator
) -> Array:
    """Shape (draws, rows), for rows at these sites and steps. The mean is zero at step 0."""
    distinct, time = np.unique(steps, return_inverse=True)
    without_offset = laws._replace(lasting=np.append(0.0, laws.lasting[1:]))
    found = np.zeros((draws, len(codes)))
    for depth, covariance in enumerate(without_offset.covariances(distinct)):
        cells, cell = np.unique(at_depth(codes, depth, laws.levels), return_inverse=True)
        root = _root(covariance)
        for signal in found:
            normals = rng.standard_normal((len(cells), len(distinct)))
            for rows in chunks(len(codes), _MOST_NUMBERS // len(distinct) + 1):
                signal[rows] += np.einsum("ij,ij->i", normals[cell[rows]], root[time[rows]])
    return found


def _root(covariance: Array) -> Array:
    """Of a matrix that may be singular, or have variances of very different sizes."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / sd[:, None] / sd)
    return sd[:, None] * vectors * np.sqrt(np.maximum(values, 0))
