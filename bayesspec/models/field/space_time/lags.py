"""The variance of a wave as a linear function of the covariance on a grid of lags.

A wave q has variance sum_ij q_i q_j C(r_ij, u_ij). C is interpolated from the six nearest nodes in
distance and in time lag, by polynomials in the root of the lag. They hold a Matérn's first two
powers of the lag exactly, and follow its tail better than polynomials in the lag itself. With
directions, C is also a short Fourier series in the angle of the lag in the plane.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from bayesspec.gp.tiles.basis import Directions
from bayesspec.gp.tiles.pooling import Waves
from bayesspec.runtime.arrays import Array, inlined, kernel

_ORDER = 6
_RATIO = 2**0.5  # from one node to the next
_MOST_NODES = 48
_SAMPLE, _NEIGHBOURS = 2000, 8
_SHORT, _MARGIN = 0.02, 4  # the first node is so many times below this quantile of neighbours' lags


@dataclass(frozen=True)
class LagGrid:
    """The `Lags` of events. Each axis has a node at zero, and then geometrically spaced ones."""

    distances: Array
    time_lags: Array
    angles: int  # evenly spaced over a half turn
    frequency_width = 0.7

    @property
    def directions(self) -> Directions:
        return "space" if self.angles == 1 else "plane and last"

    @classmethod
    def covering(cls, events: Array, angles: int) -> "LagGrid":
        """The events are about isotropic, with time last."""
        sample = events[:: len(events) // _SAMPLE + 1]
        ranks = range(2, min(_NEIGHBOURS + 2, len(events) + 1))
        lags = (
            events[cKDTree(events, balanced_tree=False).query(sample, ranks)[1]] - sample[:, None]
        )
        axes = np.s_[:-1], np.s_[-1:]
        distances, time_lags = (_nodes(events[:, axis], lags[..., axis]) for axis in axes)
        return cls(distances, time_lags, angles)

    def sums(self, tiles: list[Waves], bands: int) -> Array:
        """Each row runs over the time lags, the distances and, innermost, the angles."""
        total = np.zeros((len(self.time_lags) * len(self.distances) * self.angles, bands))
        for points, waves, band in tiles:
            present, own = np.unique(band, return_inverse=True)
            values = np.ascontiguousarray(waves.T)
            total[:, present] += _moments(
                points, values, own, self.distances, self.time_lags, self.angles
            ).reshape(-1, len(present))
        return total.T


def _nodes(positions: Array, near_lags: Array) -> Array:
    """From positions along some of the axes, and the lags to neighbours along them."""
    longest = float(np.linalg.norm(np.ptp(positions, axis=0)))
    near = np.linalg.norm(near_lags, axis=-1).ravel()
    if (near > 1e-9 * longest).mean() < _SHORT:  # neighbours share their site, or their time
        distinct = np.unique(positions, axis=0)
        near = cKDTree(distinct).query(distinct[:: len(distinct) // _SAMPLE + 1], [2])[0]
    near, least = near[near > 0], longest * _RATIO ** (3 - _MOST_NODES)
    shortest = max(np.quantile(near, _SHORT) / _MARGIN, near.min(), least)
    count = max(int(np.log(longest / shortest) / np.log(_RATIO)) + 4, _ORDER)
    return np.append(0, shortest * _RATIO ** np.arange(count))


@kernel
def _denominators() -> Array:
    """The inverses of those of Lagrange's polynomials, for the roots of nodes from 1 up."""
    out = np.ones(_ORDER)
    for k in range(_ORDER):
        for m in range(_ORDER):
            if m != k:
                out[k] /= _RATIO ** (k / 2) - _RATIO ** (m / 2)
    return out


@inlined
def _stencil(roots: Array, denominators: Array, squared: float, out: Array) -> tuple[int, int]:
    """Fill `out` with weights. Return the first node that they belong to, and their number.

    `roots` are those of the nodes.
    """
    scaled = squared / roots[1] ** 4
    if scaled < 1e-12:
        out[0] = 1.0
        return 0, 1
    if scaled < 1 - 1e-9:  # a parabola through zero, the first node and the third
        x = np.sqrt(scaled)
        out[0], out[1], out[2], out[3] = (x - 1) * (x - 2) / 2, x * (2 - x), 0.0, x * (x - 1) / 2
        return 0, 4
    below = int(np.float64(scaled).view(np.int64) >> 52) - 1023  # an octave of it is a cell
    first = 1 + min(max(below - 2, 0), len(roots) - 1 - _ORDER)
    root, unit = np.sqrt(np.sqrt(squared)), 1 / roots[first]
    product = 1.0
    for k in range(_ORDER):
        out[k] = product * denominators[k]
        product *= (root - roots[first + k]) * unit
    product = 1.0
    for k in range(_ORDER - 1, -1, -1):
        out[k] *= product
        product *= (root - roots[first + k]) * unit
    return first, _ORDER


@inlined
def _angle_weights(dx: float, dy: float, out: Array) -> None:
    """Those of trigonometric interpolation at the angle of a lag, from evenly spaced angles."""
    turn = 2 * np.arctan2(dy, dx) if len(out) > 1 else 0.0
    for a in range(len(out)):
        out[a] = 1 / len(out)
        for harmonic in range(1, len(out) // 2 + 1):
            out[a] += 2 / len(out) * np.cos(harmonic * (turn - 2 * np.pi * a / len(out)))


@kernel
def _moments(
    points: Array, waves: Array, band: Array, distances: Array, time_lags: Array, angles: int
) -> Array:
    """Shape (nodes, angles * bands), from `waves` of shape (waves, points)."""
    size, time, bands = len(points), points.shape[1] - 1, band.max() + 1
    out, denominators = np.zeros((len(time_lags) * len(distances), angles * bands)), _denominators()
    products, pair = np.empty((bands, size)), np.empty(angles * bands)
    in_space, in_time = np.sqrt(distances), np.sqrt(time_lags)
    across, along, around = np.empty(_ORDER), np.empty(_ORDER), np.empty(angles)
    for i in range(1, size):
        products[:] = 0.0
        for k in range(len(waves)):
            twice, b = 2 * waves[k, i], band[k]  # each pair stands for both of its orders
            for j in range(i):
                products[b, j] += twice * waves[k, j]
        for j in range(i):
            squared = 0.0
            for d in range(time):
                squared += (points[i, d] - points[j, d]) ** 2
            r, rs = _stencil(in_space, denominators, squared, across)
            u, us = _stencil(in_time, denominators, (points[i, time] - points[j, time]) ** 2, along)
            _angle_weights(points[i, 0] - points[j, 0], points[i, 1] - points[j, 1], around)
            for a in range(angles):
                for b in range(bands):
                    pair[np.uint64(a * bands + b)] = around[a] * products[b, j]
            for m in range(us):
                for n in range(rs):
                    node, weight = np.uint64((u + m) * len(distances) + r + n), along[m] * across[n]
                    for b in range(len(pair)):
                        out[node, b] += weight * pair[b]
    return out
