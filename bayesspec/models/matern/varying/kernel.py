"""The nonstationary Matérn of Paciorek and Schervish (2006), with Stein's (2005) varying nu.

Near each point it is the Matérn with that point's parameters. Unlike the midpoint covariance of
Matsuda (2013, section 3.2) it is valid however they vary.
"""

import math
from collections.abc import Callable

import numpy as np

from bayesspec.gp.covariance.anisotropy import metric, warp
from bayesspec.gp.covariance.parameters import A1, A2, NU, RANGE, SILL, WIDTH, Parameters
from bayesspec.gp.covariance.table import correlation_table, locate, value_at
from bayesspec.runtime.arrays import Array, kernel

_NU_LIMITS = (0.02, 40.0)
_NU_STEP = 0.03  # between tables, in log nu


class NonstationaryKernel:
    """`local` takes points (n, 2) to parameter vectors (n, width). `cover` spans their values."""

    def __init__(self, local: Callable[[Array], Array], cover: Array) -> None:
        self._local = local
        found = Parameters.unpack(local(cover))
        self._anisotropy = found.anisotropy[:, 0].mean(axis=0)
        self._nodes, self._tables = [], []
        for logs in np.log(np.clip(found.nu, *_NU_LIMITS)).T:
            nodes = logs[:1]
            if np.ptp(logs) > 0:
                nodes = np.arange(logs.min() - 4 * _NU_STEP, logs.max() + 5 * _NU_STEP, _NU_STEP)
            self._nodes.append(nodes)
            self._tables.append(np.array([correlation_table(nu) for nu in np.exp(nodes)]))

    def matrix(self, a: Array, b: Array) -> Array:
        return self._sum(a[None], b[None], lower=False)[0]

    def blocks(self, points: Array) -> Array:
        return self._sum(points, points, lower=True)

    def variance(self, points: Array) -> Array:
        return Parameters.unpack(self._at(points)).sill.sum(axis=-1)

    def noise(self, points: Array) -> Array:
        return Parameters.unpack(self._at(points)).nugget

    def search_space(self, points: Array) -> Array:
        return points @ warp(self._anisotropy)

    def _at(self, points: Array) -> Array:
        local = self._local(points.reshape(-1, 2))
        return local.reshape(*points.shape[:-1], local.shape[-1])

    def _sum(self, a: Array, b: Array, lower: bool) -> Array:
        out = np.zeros((len(a), a.shape[1], b.shape[1]))
        a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
        at_a = self._at(a)
        at_b = at_a if lower else self._at(b)
        for c, (nodes, tables) in enumerate(zip(self._nodes, self._tables, strict=True)):
            _add(a, b, at_a, at_b, c, nodes, tables, lower, out)
        return out


@kernel
def _features(points: Array, local: Array, first: int, nodes: Array, out: Array) -> None:
    """Each point's position, kernel matrix, amplitude and nu."""
    edge = min(1, len(nodes) - 1)
    low, high = np.exp(nodes[edge]), np.exp(nodes[max(len(nodes) - 3, 0)])
    for i in range(len(points)):
        nu = min(max(local[i, first + NU], low), high)
        square = local[i, first + RANGE] ** 2 / (4 * nu)
        m = metric(-local[i, first + A1], -local[i, first + A2])
        out[i, 0], out[i, 1] = points[i, 0], points[i, 1]
        out[i, 2], out[i, 3] = square * (m[0] + m[1]), square * (m[0] - m[1])
        out[i, 4] = square * m[2]
        gamma = math.gamma(nu) if edge else 1.0
        out[i, 5], out[i, 6] = np.sqrt(local[i, first + SILL] * square / gamma), nu


@kernel
def _add(
    a: Array,
    b: Array,
    at_a: Array,
    at_b: Array,
    component: int,
    nodes: Array,
    tables: Array,
    lower: bool,
    out: Array,
) -> None:
    u, v, first = np.empty((a.shape[1], 7)), np.empty((b.shape[1], 7)), component * WIDTH
    for s in range(len(a)):
        _features(a[s], at_a[s], first, nodes, u)
        if lower:
            v = u
        else:
            _features(b[s], at_b[s], first, nodes, v)
        for i in range(len(u)):
            for j in range(i + 1 if lower else len(v)):
                dx, dy = u[i, 0] - v[j, 0], u[i, 1] - v[j, 1]
                xx, yy = (u[i, 2] + v[j, 2]) / 2, (u[i, 3] + v[j, 3]) / 2
                xy = (u[i, 4] + v[j, 4]) / 2
                inverse = 1 / (xx * yy - xy * xy)
                cell, t = locate((yy * dx * dx + xx * dy * dy - 2 * xy * dx * dy) * inverse)
                amplitude = u[i, 5] * v[j, 5] * np.sqrt(inverse)
                if len(nodes) == 1:
                    out[s, i, j] += amplitude * (1 + value_at(tables[0], cell, t))
                    continue
                nu = (u[i, 6] + v[j, 6]) / 2
                place = (np.log(nu) - nodes[0]) / _NU_STEP
                k = min(max(int(place), 1), len(nodes) - 3)
                p = place - k
                cubic = p * (p - 1) / 6 * (
                    (2 - p) * value_at(tables[k - 1], cell, t)
                    + (p + 1) * value_at(tables[k + 2], cell, t)
                ) + (p + 1) * (p - 2) / 2 * (
                    (p - 1) * value_at(tables[k], cell, t) - p * value_at(tables[k + 1], cell, t)
                )
                out[s, i, j] += amplitude * np.exp(math.lgamma(nu)) * (1 + cubic)
