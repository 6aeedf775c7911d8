"""The Whittle likelihood of pseudo-data, corrected to have EP's gradient at some points.

Band b has n_b ordinates, whose squares sum to Q_b, and the expectation E_b(theta). Let l hold each
log E_b and the two features r of the `FamilyTerm`. Then

    log L = -p/2 sum_b [n_b log E_b + Q_b / E_b] - |r|^2 / 2 + a'l + G(l) - walls(l).

Pseudo-data move with the parameters, so held fixed they seem to tell more than the data do, and
where their noise is very uneven their bands tell less. The power p allows for both. G is the mean
of a Gaussian process given the errors that remain in the gradient (Rasmussen and Williams 2006,
section 9.4). The walls are quadratic penalties beyond the logs that the points have seen.
"""

from collections.abc import Sequence
from itertools import product, starmap
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bayesspec.gp.tiles.bands import band_cotangent, band_signal, band_weights, weights_gradient
from bayesspec.runtime.arrays import Array, kernel

FEATURES = 2  # the features of a `FamilyTerm`
# The lists are grids, over which the marginal likelihood of the gradients is maximised. The other
# numbers are empirical: examples/studies/family_coverage.py measures the coverage that they give.
_FAINT = 0.02  # a direction along which the features change by less, for a unit step, is left out
_MOST_FEATURES = 16
_POWERS = (8.0, 4.0, 2.0, 1.0, 0.7, 0.45, 0.25, 0.12, 0.05)  # to which the likelihood is raised
_OBSERVED = (1.0, 0.75, 0.5, 0.25, 0.0)  # the share of the squares not replaced by their means
_POWER_SD = 1.0  # of its log, beforehand
_TRUSTED = 0.7  # how far a log may pass those of all the points before a wall begins
_WALL = 8.0  # its curvature in each log
_LENGTHS = (2.0, 5.0)  # of the process, over the points' spread
_BENDS = (0.02, 0.07, 0.2, 0.6)  # the sd of its curvature, where the untempered likelihood has one
_ERRORS = (0.02, 0.1, 0.4)  # of a slope
_LINEARS = (0.5, 10.0)  # the sd of a slope
_ORDINARY = 1.5  # the steepness of a point, over the median one, that adds no error
_GENTLE = 10.0  # nor does this steepness, in sds
_CLIFF_ERROR = 0.1  # of a slope, over its point's further steepness


class BandSums(NamedTuple):
    """The n_b and Q_b. Its "logs" are l: the bands', and then the family's features."""

    size: Array  # (bands,) ordinates in each
    squares: Array  # (bands,) sums

    @property
    def scales(self) -> Array:
        """One over the sds of the logs."""
        return np.sqrt(np.append(self.size / 2, np.ones(FEATURES)))

    def gradient(self, logs: Array) -> Array:
        by_band = (self.squares * np.exp(-logs[:-FEATURES]) - self.size) / 2
        return np.append(by_band, -logs[-FEATURES:])

    def tempered(self, power: float, observed: float, expected: Array) -> "BandSums":
        squares = observed * self.squares + (1 - observed) * self.size * expected
        return BandSums(power * self.size, power * squares)


class Correction(NamedTuple):
    size: Array  # with the next, the tempered `BandSums`
    squares: Array
    projection: Array  # (features, bands + OWN) from the logs
    origin: Array  # (features,)
    linear: Array  # (features,)
    centres: Array  # (points, features)
    weights_at: Array  # (points, features)
    walls: Array  # (2, bands) below and above the logs

    @classmethod
    def none(cls, pooled: BandSums) -> "Correction":
        projection, nothing = np.zeros((0, len(pooled.size) + FEATURES)), np.zeros((0, 0))
        walls = np.outer([-np.inf, np.inf], np.ones(len(pooled.size)))
        return cls(*pooled, projection, np.zeros(0), np.zeros(0), nothing, nothing, walls)


class TrueGradient(NamedTuple):
    """At one point, along each of some directions."""

    logs: Array  # (bands + OWN,)
    tangents: Array  # (bands + OWN, directions) of those logs
    gradient: Array  # (directions,) of the true log-likelihood


def fit_correction(pooled: BandSums, truths: Sequence[TrueGradient]) -> Correction:
    """The tempering and the process's parameters are the likeliest ones."""
    scales, logs = pooled.scales, np.array([truth.logs for truth in truths])
    places = scales * (logs - logs[-1])
    spanned = np.hstack([places.T, *(scales[:, None] * truth.tangents for truth in truths)])
    axes, sizes, _ = np.linalg.svd(spanned, full_matrices=False)
    axes = axes[:, sizes > _FAINT][:, :_MOST_FEATURES]
    projection, places = axes.T * scales, places @ axes
    temperings = np.array(list(product(_POWERS, _OBSERVED)))
    typical = np.exp(logs[:, :-FEATURES].mean(axis=0))
    bases = [pooled.tempered(power, observed, typical) for power, observed in temperings]
    owner, directions, missed, stretch = _gradient_errors(truths, bases, projection)
    if not len(owner):
        return Correction.none(pooled)
    spread = max(np.linalg.norm(places - places.mean(axis=0), axis=1).max(), 3.0)
    aligned, apart = directions @ directions.T, places[owner, None] - places[owner]
    along = np.einsum("ik,ijk->ij", directions, apart)
    squares, crossed = (apart**2).sum(axis=-1), along * along.T
    unlikely = (np.log(temperings[:, 0]) / _POWER_SD) ** 2 / 2
    doubts = (_FAINT / stretch) ** 2 + _cliff_errors(pooled, truths, projection) ** 2

    def fitted(*process: float) -> tuple[float, int, Array, tuple[float, ...]]:
        """The cost of the best base, which one that is, and the weights of its missed slopes."""
        length, bend, error, linear = process
        bumps = np.exp(-squares / length**2 / 2) * (aligned + crossed / length**2)
        covariance = linear**2 * aligned + (bend * length) ** 2 * bumps
        errors = error**2 + doubts + 1e-8 * np.diag(covariance)
        factor = cho_factor(covariance + np.diag(errors))
        weights = cho_solve(factor, missed)
        costs = (missed * weights).sum(axis=0) / 2 + np.log(np.diag(factor[0])).sum() + unlikely
        return costs.min(), int(costs.argmin()), weights[:, costs.argmin()], process

    tried = starmap(fitted, product(spread * np.array(_LENGTHS), _BENDS, _ERRORS, _LINEARS))
    _, best, weights, (length, bend, _, linear) = min(tried, key=lambda found: found[0])
    weights_at = (np.arange(len(truths))[:, None] == owner) @ (weights[:, None] * directions)
    return Correction(
        *bases[best],
        np.ascontiguousarray(projection / length),
        projection @ logs[-1] / length,
        linear**2 * length * weights_at.sum(axis=0),
        places / length,
        bend**2 * length**3 * weights_at,
        np.array([logs.min(axis=0) - _TRUSTED, logs.max(axis=0) + _TRUSTED])[:, :-FEATURES].copy(),
    )


def _cliff_errors(pooled: BandSums, truths: Sequence[TrueGradient], projection: Array) -> Array:
    """Of each slope. The true likelihood has cliffs that the bands do not show.

    A smooth process that followed one closely would swing, and raise false modes elsewhere.
    """
    owner, _, missed, _ = _gradient_errors(truths, [pooled], projection)
    steepness = np.sqrt(np.bincount(owner, missed[:, 0] ** 2))
    ordinary = max(_ORDINARY * np.median(steepness), _GENTLE)
    return _CLIFF_ERROR * np.maximum(steepness - ordinary, 0)[owner]


def _gradient_errors(
    truths: Sequence[TrueGradient], bases: Sequence[BandSums], projection: Array
) -> tuple[Array, ...]:
    """Along unit directions of the features: each one's point, direction, slopes and stretch.

    The slopes have a column for each base.
    """
    found = []
    for number, (logs, tangents, gradient) in enumerate(truths):
        missed = gradient - np.array([base.gradient(logs) for base in bases]) @ tangents
        directions, stretch, back = np.linalg.svd(projection @ tangents, full_matrices=False)
        kept = stretch > _FAINT
        along = back[kept] @ missed.T / stretch[kept, None]
        found.append((np.full(kept.sum(), number), directions.T[kept], along, stretch[kept]))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


@kernel
def corrected_whittle(
    expected: Array, family: Array, correction: tuple[Array, ...]
) -> tuple[float, Array, Array]:
    """With a `Correction`: the value, and its gradients in `expected` and the `family` features."""
    size, squares, projection, origin, linear, centres, weights_at, walls = correction
    logs, by_log = (
        np.append(np.log(expected), family),
        np.append(np.zeros(len(expected)), -family),
    )
    if not np.isfinite(logs.sum()):
        return -np.inf, np.zeros(len(expected)), np.zeros(FEATURES)
    value = -(family**2).sum() / 2
    for b in range(len(expected)):
        beyond = logs[b] - min(max(logs[b], walls[0, b]), walls[1, b])
        value -= (size[b] * logs[b] + squares[b] / expected[b] + _WALL * beyond**2) / 2
        by_log[b] = (squares[b] / expected[b] - size[b]) / 2 - _WALL * beyond
    features, by_feature = -origin, linear.copy()
    for k in range(len(origin)):
        for b in range(len(logs)):
            features[k] += projection[k, b] * logs[b]
        value += linear[k] * features[k]
    for j in range(len(centres)):
        square = along = 0.0
        for k in range(len(origin)):
            square += (features[k] - centres[j, k]) ** 2
            along += (features[k] - centres[j, k]) * weights_at[j, k]
        bump = np.exp(-square / 2)
        value += along * bump
        for k in range(len(origin)):
            by_feature[k] += bump * (weights_at[j, k] - along * (features[k] - centres[j, k]))
    for k in range(len(origin)):
        for b in range(len(logs)):
            by_log[b] += by_feature[k] * projection[k, b]
    return value, by_log[:-FEATURES] / expected, by_log[-FEATURES:]


@kernel
def corrected_band_kernel(
    vector: Array,
    response: Array,
    nodes: Array,
    directions: Array,
    share: Array,
    known: Array,
    *correction: Array,
) -> tuple[float, Array]:
    """`band_kernel` with a `Correction`. The vector is a `FamilyTerm`'s `inputs`."""
    theta, gradient = vector[:-FEATURES], np.empty(len(vector) - FEATURES)
    weights, mixtures = band_weights(theta, nodes, directions)
    signal = band_signal(response, weights)
    expected = signal + (share * theta[-1] + known)
    value, cotangent, by_features = corrected_whittle(expected, vector[-FEATURES:], correction)
    by_weights = band_cotangent(response, signal, cotangent)
    weights_gradient(theta, directions, mixtures, by_weights, gradient)
    gradient[-1] = (cotangent * share).sum()
    return value, np.append(gradient, by_features)
