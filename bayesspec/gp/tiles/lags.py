"""The variance of a wave as a linear function of the covariance.

A wave q has variance sum_ij q_i q_j C(lag_ij). On each octave of the squared lag C is close to a
short Chebyshev series, and in direction to a short Fourier series, so the sum reduces to a few
moments that serve for every covariance. Lags are in units of the region's diameter.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from bayesspec.gp.covariance.anisotropy import lag_pair
from bayesspec.runtime.arrays import Array, bare_kernel, inlined, kernel

OCTAVES = 48  # shorter lags count as zero
TERMS = 8
_BATCH = 128


@dataclass(frozen=True)
class Resolution:
    """How finely the covariance is represented, which sets the cost of the likelihood."""

    directions: int
    step: float  # of the mixture's nodes, in log v
    longest_range: float
    margin: float  # the shortest squared lag over the first node
    frequency_width: float  # of a band, in logs


FINE = Resolution(1, 0.35, 1e3, 3e4, 0.2)  # expectations good to 1e-5
DIRECTIONAL = Resolution(15, 0.4, 100.0, 300.0, 0.5)  # sectors multiply the bands
COARSE = Resolution(9, 0.5, 30.0, 100.0, 0.5)  # to 1e-2, where each of many regions has its own


@kernel
def add_lag_moments(
    points: Array, waves: Array, band: Array, moments: Array, in_use: Array
) -> None:
    """Add each wave's to its `band` of `moments`, shape (octaves, bands, terms * harmonics).

    The octaves that the tile spans are marked for those bands in `in_use`.
    """
    count, width = waves.shape[1], moments.shape[2]
    left, right, position, ends = _pairs_by_octave(points)
    features, products = np.zeros((_BATCH, width)), np.zeros((_BATCH, count))
    part, angular = np.empty((width, count)), np.empty(width // TERMS)
    angular[0] = 2.0  # each pair stands for both of its orders
    for o in range(OCTAVES):
        for start in range(ends[o], ends[o + 1], _BATCH):
            own = slice(start, min(start + _BATCH, ends[o + 1]))
            _fill(points, waves, left[own], right[own], position[own], angular, features, products)
            np.dot(features[: own.stop - start].T, products[: own.stop - start], part)
            for k in range(count):
                for f in range(width):
                    moments[o, band[k], f] += part[f, k]
                in_use[band[k], o] = 1


@bare_kernel
def _fill(
    points: Array,
    waves: Array,
    left: Array,
    right: Array,
    position: Array,
    angular: Array,
    features: Array,
    products: Array,
) -> None:
    """A row for each pair: the terms of the series at its lag, and each wave's product there."""
    for b, t in enumerate(position):
        product, first, second, feature = products[b], waves[left[b]], waves[right[b]], features[b]
        for k in range(len(product)):
            product[k] = first[k] * second[k]
        chebyshev, previous = 1.0, t
        if len(angular) == 1:
            for term in range(TERMS):
                feature[term] = 2 * chebyshev
                chebyshev, previous = 2 * t * chebyshev - previous, chebyshev
            continue
        dx, dy = lag_pair(points, left[b], right[b])
        _harmonics(dx, dy, angular)
        for term in range(TERMS):
            for h in range(len(angular)):
                feature[np.uint64(term * len(angular) + h)] = chebyshev * angular[h]
            chebyshev, previous = 2 * t * chebyshev - previous, chebyshev


@inlined
def _pairs_by_octave(points: Array) -> tuple[Array, Array, Array, Array]:
    """Each pair's two rows, and its place in its octave from -1 to 1; and the octaves' ends."""
    size = len(points)
    pairs = size * (size - 1) // 2
    squares, ends, p = np.empty(pairs), np.zeros(OCTAVES + 2, np.int64), 0
    bits = squares.view(np.int64)
    for i in range(size):
        for j in range(i):
            squared = 0.0
            for d in range(points.shape[1]):
                squared += (points[i, d] - points[j, d]) ** 2
            squares[p] = squared
            if _octave(bits[p]) >= 0:
                ends[_octave(bits[p]) + 2] += 1
            p += 1
    for o in range(OCTAVES):
        ends[o + 2] += ends[o + 1]
    left, right, position = np.empty(pairs, np.uint32), np.empty(pairs, np.uint32), np.empty(pairs)
    p = 0
    for i in range(size):
        for j in range(i):
            o = _octave(bits[p])
            if o >= 0:
                place = np.uint64(ends[o + 1])  # which moves from the octave's start to its end
                left[place], right[place] = i, j
                position[place] = (bits[p] & ((1 << 52) - 1)) * 2.0**-51 - 1
                ends[o + 1] += 1
            p += 1
    return left, right, position, ends


@inlined
def _octave(bits: int) -> int:
    """From those of a squared lag. It is negative for one that counts as zero."""
    return (bits >> 52) - 1023 + OCTAVES - 1


@kernel
def _harmonics(dx: float, dy: float, out: Array) -> None:
    squared = dx * dx + dy * dy
    cos, sin = (dx * dx - dy * dy) / squared, 2 * dx * dy / squared
    c, s = 2.0, 0.0
    for h in range(1, len(out), 2):
        c, s = c * cos - s * sin, s * cos + c * sin
        out[h], out[h + 1] = c, s


def mixture_nodes(first_octave: int = 0, resolution: Resolution = FINE) -> Array:
    """Nodes of v, from well below the shortest squared lag. They are counted from the top."""
    top = 2 * np.log(resolution.longest_range)
    bottom = np.log(2.0 ** (first_octave + 1 - OCTAVES) / resolution.margin)
    return np.exp(top - resolution.step * np.arange(int((top - bottom) / resolution.step) + 2))[
        ::-1
    ].copy()


def direction_angles(harmonics: int) -> Array:
    return np.pi * np.arange(harmonics) / harmonics


def gaussian_response(moments: Array, octaves: Array, resolution: Resolution) -> Array:
    """From the `moments`, in the marked `octaves`, to the variance under exp(-r^2 / 4v).

    The result has shape (bands, directions, nodes) for all of `mixture_nodes()`.
    """
    series, to_directions = _expansions(resolution)
    used = moments[octaves].reshape(-1, moments.shape[1], TERMS, resolution.directions)
    return to_directions @ np.tensordot(used, series[octaves], ([0, 2], [0, 1]))


@cache
def _expansions(resolution: Resolution) -> tuple[Array, Array]:
    """Each Gaussian's Chebyshev series on each octave, and the map from harmonics to directions."""
    harmonics = resolution.directions
    t = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
    squared = 2.0 ** (np.arange(OCTAVES) + 1 - OCTAVES)[:, None] * (t + 3) / 2
    # Waves sum to zero, so 1 can be subtracted, which keeps the precision at long ranges.
    values = np.expm1(-squared[:, :, None] / (4 * mixture_nodes(0, resolution)))
    series = np.linalg.solve(np.polynomial.chebyshev.chebvander(t, TERMS - 1), values)
    fourier = np.full((harmonics, harmonics), 2.0)
    for row, angle in zip(fourier, direction_angles(harmonics), strict=True):
        _harmonics(np.cos(angle), np.sin(angle), row)
    return series, np.linalg.inv(fourier / 2).T
