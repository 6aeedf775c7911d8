"""The Whittle likelihood of pseudo-data, corrected to have the true gradient at some points.

The correction is a function of the logs of the bands' expectations and of the family's shape, each
in units of its own sd. It is a linear function plus a Gaussian process, which fades far away.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bayesspec.gp.tiles.bands import band_signal, band_weights, signal_gradient
from bayesspec.inference.whittle import restricted_whittle
from bayesspec.runtime.arrays import Array, kernel

_FAINT = 0.02  # a direction along which the features change by less, for a unit step, is left out
_MOST_FEATURES = 16
_LENGTHS = (0.7, 1.5, 4.0)  # of the process, over the points' spread
_BENDS = (0.05, 0.2, 0.6)  # the sd of its curvature, where the Whittle likelihood has one
_ERRORS = (0.02, 0.1, 0.4)  # of a slope


class Correction(NamedTuple):
    projection: Array  # (features, bands + 1) from the logs
    origin: Array  # (features,)
    linear: Array  # (features,)
    centres: Array  # (points, features)
    pulls: Array  # (points, features)
    shape: Array  # the centre and the precision of a Gaussian term in the log of the shape

    @classmethod
    def none(cls, bands: int, shape: Array) -> "Correction":
        nothing = np.zeros((0, 0))
        return cls(np.zeros((0, bands + 1)), np.zeros(0), np.zeros(0), nothing, nothing, shape)


class Miss(NamedTuple):
    """At one point, along each of some directions."""

    logs: Array  # (bands + 1,)
    slopes: Array  # (bands + 1, directions) of those logs
    missed: Array  # (directions,) the true slope less that of the Whittle likelihood


def fit_correction(misses: Sequence[Miss], scales: Array, shape: Array) -> Correction:
    """`scales` are one over the sds of the logs. The process's own parameters are the likeliest."""
    places = np.array([scales * (miss.logs - misses[-1].logs) for miss in misses])
    spanned = np.hstack([places.T, *(scales[:, None] * miss.slopes for miss in misses)])
    axes, sizes, _ = np.linalg.svd(spanned, full_matrices=False)
    axes = axes[:, sizes > _FAINT][:, :_MOST_FEATURES]
    projection, places = axes.T * scales, places @ axes
    owner, directions, observed, stretch = _directional_slopes(misses, projection)
    if not len(owner):
        return Correction.none(len(scales) - 1, shape)
    spread = max(np.linalg.norm(places - places.mean(axis=0), axis=1).max(), 3.0)
    linear = max(np.mean(observed**2), 1.0)
    aligned, apart = directions @ directions.T, places[owner, None] - places[owner]
    along = np.einsum("ik,ijk->ij", directions, apart)
    squares = (apart**2).sum(axis=-1)

    def fitted(length: float, bend: float, error: float) -> tuple[float, Array, float, float]:
        process = np.exp(-squares / length**2 / 2) * (aligned + along * along.T / length**2)
        covariance = linear * aligned + (bend * length) ** 2 * process
        covariance += np.diag(error**2 + (_FAINT / stretch) ** 2 + 1e-8 * np.diag(covariance))
        factor = cho_factor(covariance)
        weights = cho_solve(factor, observed)
        return observed @ weights / 2 + np.log(np.diag(factor[0])).sum(), weights, length, bend

    tried = [fitted(*given) for given in product(spread * np.array(_LENGTHS), _BENDS, _ERRORS)]
    _, weights, length, bend = min(tried, key=lambda found: found[0])
    pulls = (np.arange(len(misses))[:, None] == owner) @ (weights[:, None] * directions)
    return Correction(
        np.ascontiguousarray(projection / length),
        projection @ misses[-1].logs / length,
        linear * length * pulls.sum(axis=0),
        places / length,
        bend**2 * length**3 * pulls,
        shape,
    )


def _directional_slopes(misses: Sequence[Miss], projection: Array) -> tuple[Array, ...]:
    """Along unit directions of the features: each one's point, direction, slope and stretch."""
    found = []
    for number, miss in enumerate(misses):
        directions, stretch, back = np.linalg.svd(projection @ miss.slopes, full_matrices=False)
        kept = stretch > _FAINT
        slopes = back[kept] @ miss.missed / stretch[kept]
        found.append((np.full(kept.sum(), number), directions.T[kept], slopes, stretch[kept]))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


@kernel
def corrected_whittle(
    expected: Array, shape: float, count: Array, gram: Array, correction: tuple[Array, ...]
) -> tuple[float, Array, float]:
    """The value, and its gradients in `expected` and in the family's `shape`, with a `Correction`."""
    value, cotangent = restricted_whittle(expected, count, gram)
    if not (np.isfinite(value) and shape > 0):
        return -np.inf, cotangent, 0.0
    projection, origin, linear, centres, pulls, shape_term = correction
    logs = np.log(np.append(expected, shape))
    features, by_feature = -origin, linear.copy()
    for k in range(len(origin)):
        for b in range(len(logs)):
            features[k] += projection[k, b] * logs[b]
        value += linear[k] * features[k]
    for j in range(len(centres)):
        square = along = 0.0
        for k in range(len(origin)):
            square += (features[k] - centres[j, k]) ** 2
            along += (features[k] - centres[j, k]) * pulls[j, k]
        bump = np.exp(-square / 2)
        value += along * bump
        for k in range(len(origin)):
            by_feature[k] += bump * (pulls[j, k] - along * (features[k] - centres[j, k]))
    by_log = np.zeros(len(logs))
    for k in range(len(origin)):
        for b in range(len(logs)):
            by_log[b] += by_feature[k] * projection[k, b]
    off = logs[-1] - shape_term[0]
    by_shape = (by_log[-1] - shape_term[1] * off) / shape
    return value - shape_term[1] * off**2 / 2, cotangent + by_log[:-1] / expected, by_shape


@kernel
def corrected_band_kernel(
    vector: Array,
    response: Array,
    nodes: Array,
    directions: Array,
    count: Array,
    gram: Array,
    share: Array,
    known: Array,
    *correction: Array,
) -> tuple[float, Array]:
    """`band_kernel` with a `Correction`. The vector is `theta` and then the family's shape."""
    theta, gradient = vector[:-1], np.empty(len(vector))
    weights, slopes = band_weights(theta, nodes, directions)
    signal = band_signal(response, weights)
    expected = signal + (share * theta[-1] + known)
    value, cotangent, gradient[-1] = corrected_whittle(
        expected, vector[-1], count, gram, correction
    )
    signal_gradient(response, slopes, signal, cotangent, gradient)
    gradient[-2] = (cotangent * share).sum()
    return value, gradient
