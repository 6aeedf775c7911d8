"""The nonstationary Matérn of Paciorek and Schervish (2006), with Stein's (2005) varying nu.

Near each point it is the Matérn with that point's parameters. Unlike the midpoint covariance of
Matsuda (2013, section 3.2) it is valid however they vary.
"""

from collections.abc import Callable

import numpy as np

from bayesspec.gp.covariance.anisotropy import metric, warp
from bayesspec.gp.covariance.parameters import A1, A2, NU, RANGE, SILL, WIDTH, Parameters
from bayesspec.gp.covariance.table import correlation_table, locate, value_at
from bayesspec.runtime.arrays import Array, bare_kernel, kernel
from bayesspec.runtime.elementary import exp, log, log_gamma

_NU_LIMITS = (0.02, 40.0)
_NU_STEP = 0.03  # between tables, in log nu
# The rows of a set of points' features: position, kernel matrix, amplitude, nu and its log Gamma.
_X, _Y, _XX, _YY, _XY, _AMPLITUDE, _SMOOTHNESS, _LOG_GAMMA = range(8)
_FEATURES = 8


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
    u, v = np.empty((_FEATURES, a.shape[1])), np.empty((_FEATURES, b.shape[1]))
    x, amplitude, place = np.empty(b.shape[1]), np.empty(b.shape[1]), np.empty(b.shape[1])
    for s in range(len(a)):
        _features(a[s], at_a[s], component * WIDTH, nodes, u)
        _features(b[s], at_b[s], component * WIDTH, nodes, v)
        for i in range(a.shape[1]):
            count, row = i + 1 if lower else b.shape[1], out[s, i]
            _mean_kernels(u, i, v, x[:count], amplitude)
            if len(nodes) == 1:
                for j in range(count):
                    cell, t = locate(x[j])
                    row[j] += amplitude[j] * (1 + value_at(tables[0], cell, t))
            else:
                _mean_smoothness(u, i, v, nodes[0], place[:count], amplitude)
                _add_between_tables(tables, x, place, amplitude, row[:count])


@kernel
def _features(points: Array, local: Array, first: int, nodes: Array, out: Array) -> None:
    edge = min(1, len(nodes) - 1)
    low, high = np.exp(nodes[edge]), np.exp(nodes[max(len(nodes) - 3, 0)])
    for i in range(len(points)):
        nu = min(max(local[i, first + NU], low), high)
        square = local[i, first + RANGE] ** 2 / (4 * nu)
        m = metric(-local[i, first + A1], -local[i, first + A2])
        out[_X, i], out[_Y, i] = points[i, 0], points[i, 1]
        out[_XX, i], out[_YY, i] = square * (m[0] + m[1]), square * (m[0] - m[1])
        out[_XY, i] = square * m[2]
        out[_AMPLITUDE, i] = np.sqrt(local[i, first + SILL] * square)
        out[_SMOOTHNESS, i], out[_LOG_GAMMA, i] = nu, log_gamma(nu)


@bare_kernel
def _mean_kernels(u: Array, i: int, v: Array, x: Array, amplitude: Array) -> None:
    """For point `i` of `u` with each of `v`: the tables' argument, and the amplitude."""
    own_x, own_y, own_amplitude = u[_X, i], u[_Y, i], u[_AMPLITUDE, i]
    own_xx, own_yy, own_xy = u[_XX, i], u[_YY, i], u[_XY, i]
    for j in range(len(x)):
        dx, dy = own_x - v[_X, j], own_y - v[_Y, j]
        xx, yy, xy = (own_xx + v[_XX, j]) / 2, (own_yy + v[_YY, j]) / 2, (own_xy + v[_XY, j]) / 2
        inverse = 1 / (xx * yy - xy * xy)
        x[j] = (yy * dx * dx + xx * dy * dy - 2 * xy * dx * dy) * inverse
        amplitude[j] = own_amplitude * v[_AMPLITUDE, j] * np.sqrt(inverse)


@bare_kernel
def _mean_smoothness(
    u: Array, i: int, v: Array, first_node: float, place: Array, amplitude: Array
) -> None:
    """For the same pairs: the `place` of their mean nu among the tables, and Stein's factor."""
    own_nu, own_log_gamma = u[_SMOOTHNESS, i], u[_LOG_GAMMA, i]
    for j in range(len(place)):
        nu = (own_nu + v[_SMOOTHNESS, j]) / 2
        place[j] = (log(nu) - first_node) / _NU_STEP
        amplitude[j] *= exp(log_gamma(nu) - (own_log_gamma + v[_LOG_GAMMA, j]) / 2)


@bare_kernel
def _add_between_tables(
    tables: Array, x: Array, place: Array, amplitude: Array, out: Array
) -> None:
    """By the cubic through the four nearest tables."""
    for j in range(len(out)):
        cell, t = locate(x[j])
        k = min(max(int(place[j]), 1), len(tables) - 3)
        p = place[j] - k
        outer = (2 - p) * value_at(tables[k - 1], cell, t)
        outer += (p + 1) * value_at(tables[k + 2], cell, t)
        inner = (p - 1) * value_at(tables[k], cell, t) - p * value_at(tables[k + 1], cell, t)
        out[j] += amplitude[j] * (1 + p * (p - 1) / 6 * outer + (p + 1) * (p - 2) / 2 * inner)
