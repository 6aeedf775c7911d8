"""The variance of a wave as a linear function of the covariance.

A wave q has variance sum_ij q_i q_j C(lag_ij). On each octave of the squared lag C is close to a
short Chebyshev series, and in direction to a short Fourier series, so the sum reduces to a few
moments that serve for every covariance. Lags are in units of the region's diameter.
"""

from dataclasses import dataclass

import numpy as np

from bayesspec.gp.covariance.anisotropy import lag_pair
from bayesspec.runtime.arrays import Array, kernel

OCTAVES = 48  # shorter lags count as zero
TERMS = 8
_BATCH = 256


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
def lag_moments(points: Array, waves: Array, harmonics: int) -> tuple[int, Array]:
    """The first octave in use, and the moments, shape (octaves, terms * harmonics, waves)."""
    size, count = waves.shape
    pairs = size * (size - 1) // 2
    octave, position = np.empty(pairs, np.int64), np.empty(pairs)
    left, right = np.empty(pairs, np.int64), np.empty(pairs, np.int64)
    ends = np.zeros(OCTAVES + 1, np.int64)
    used = 0
    for i in range(size):
        for j in range(i):
            squared = 0.0
            for d in range(points.shape[1]):
                squared += (points[i, d] - points[j, d]) ** 2
            bits = np.float64(squared).view(np.int64)
            o = int(bits >> 52) - 1023 + OCTAVES - 1
            if o >= 0:
                octave[used], left[used], right[used] = o, i, j
                position[used] = (bits & ((1 << 52) - 1)) * 2.0**-51 - 1
                ends[o + 1] += 1
                used += 1
    first, last = OCTAVES, 0
    for o in range(OCTAVES):
        if ends[o + 1]:
            first, last = min(first, o), o + 1
        ends[o + 1] += ends[o]
    first = min(first, last)
    order, filled = np.empty(used, np.int64), ends.copy()
    for p in range(used):
        order[filled[octave[p]]] = p
        filled[octave[p]] += 1

    out = np.zeros((last - first, TERMS * harmonics, count))
    features, products = np.empty((_BATCH, TERMS * harmonics)), np.empty((_BATCH, count))
    angular = np.full(harmonics, 2.0)  # each pair stands for both of its orders
    for o in range(first, last):
        for start in range(ends[o], ends[o + 1], _BATCH):
            batch = min(_BATCH, ends[o + 1] - start)
            for b in range(batch):
                p = order[start + b]
                i, j = left[p], right[p]
                for k in range(count):
                    products[b, k] = waves[i, k] * waves[j, k]
                if harmonics > 1:
                    dx, dy = lag_pair(points, i, j)
                    _harmonics(dx, dy, angular)
                chebyshev, previous = 1.0, position[p]
                for term in range(TERMS):
                    for h in range(harmonics):
                        features[b, term * harmonics + h] = chebyshev * angular[h]
                    chebyshev, previous = 2 * position[p] * chebyshev - previous, chebyshev
            part = np.dot(features[:batch].T, products[:batch])
            for f in range(TERMS * harmonics):
                for k in range(count):
                    out[o - first, f, k] += part[f, k]
    return first, out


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


def gaussian_response(moments: Array, resolution: Resolution = FINE) -> Array:
    """From moments (bands, OCTAVES, TERMS, harmonics) to the variance under exp(-r^2 / 4v).

    The result has shape (bands, directions, nodes) for all of `mixture_nodes()`.
    """
    harmonics = moments.shape[-1]
    t = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
    squared = 2.0 ** (np.arange(OCTAVES) + 1 - OCTAVES)[:, None] * (t + 3) / 2
    # Waves sum to zero, so 1 can be subtracted, which keeps the precision at long ranges.
    values = np.expm1(-squared[:, :, None] / (4 * mixture_nodes(0, resolution)))
    series = np.linalg.solve(np.polynomial.chebyshev.chebvander(t, TERMS - 1), values)
    fourier = np.full((harmonics, harmonics), 2.0)
    for row, angle in zip(fourier, direction_angles(harmonics), strict=True):
        _harmonics(np.cos(angle), np.sin(angle), row)
    by_harmonic = np.tensordot(moments, series, ([1, 2], [0, 1]))
    return np.linalg.inv(fourier / 2).T @ by_harmonic
