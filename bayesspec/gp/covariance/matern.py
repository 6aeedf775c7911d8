"""The covariance between points, for kriging, simulation and the exact likelihood."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from bayesspec.gp.covariance.anisotropy import warp
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.covariance.table import correlation_table, locate, value_at
from bayesspec.runtime.arrays import Array, kernel


class Kernel(Protocol):
    """A covariance with all its parameters set. Points lie along the last axis."""

    def matrix(self, a: Array, b: Array) -> Array:
        """The latent field's covariance, shape (len(a), len(b))."""

    def blocks(self, points: Array) -> Array:
        """The lower triangle of `matrix(p, p)` for each p of `points`, shape (sets, k, k)."""

    def variance(self, points: Array) -> Array:
        """The latent field's variance at each point."""

    def noise(self, points: Array) -> Array:
        """The nugget at each point."""

    def search_space(self, points: Array) -> Array:
        """Coordinates in which the nearest points are the most informative."""


class MaternKernel:
    """A stationary sum of Matérns with a nugget."""

    def __init__(self, theta: Array) -> None:
        self.parameters = Parameters.unpack(theta)
        self._tables = [correlation_table(nu) for nu in self.parameters.nu]

    def matrix(self, a: Array, b: Array) -> Array:
        return self._sum(a[None], b[None], lower=False)[0]

    def blocks(self, points: Array) -> Array:
        return self._sum(points, points, lower=True)

    def variance(self, points: Array) -> Array:
        return np.full(points.shape[:-1], self.parameters.sill.sum())

    def noise(self, points: Array) -> Array:
        return np.full(points.shape[:-1], self.parameters.nugget)

    def search_space(self, points: Array) -> Array:
        return points @ warp(self.parameters.anisotropy[0], points.shape[-1])

    def _sum(self, a: Array, b: Array, lower: bool) -> Array:
        return covariance_sum(self.parameters, self._tables, a, b, lower)


def covariance_sum(
    p: Parameters, tables: Sequence[Array], a: Array, b: Array, lower: bool
) -> Array:
    """Between the sets of points `a` and `b`, given each component's correlation table."""
    out = np.zeros((len(a), a.shape[1], b.shape[1]))
    a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
    for c, table in enumerate(tables):
        # It takes a lag to one whose squared length is the table's argument.
        scale = warp(p.anisotropy[c], a.shape[-1]) * (2 * np.sqrt(p.nu[c]) / p.range[c])
        _add_component(a, b, scale, p.sill[c], table, lower, out)
    return out


@kernel
def _scaled(points: Array, scale: Array, out: Array) -> None:
    for i in range(len(points)):
        for d in range(len(scale)):
            total = 0.0
            for e in range(len(scale)):
                total += scale[d, e] * points[i, e]
            out[d, i] = total


@kernel
def _add_component(
    a: Array, b: Array, scale: Array, sill: float, table: Array, lower: bool, out: Array
) -> None:
    """Add one Matérn between the sets of points `a` and `b`, in up to three dimensions."""
    u, v = np.zeros((3, a.shape[1])), np.zeros((3, b.shape[1]))
    for s in range(len(a)):
        _scaled(a[s], scale, u)
        _scaled(b[s], scale, v)
        for i in range(a.shape[1]):
            p, q, r = u[0, i], u[1, i], u[2, i]
            for j in range(i + 1 if lower else b.shape[1]):
                cell, t = locate((p - v[0, j]) ** 2 + (q - v[1, j]) ** 2 + (r - v[2, j]) ** 2)
                out[s, i, j] += sill * (1.0 + value_at(table, cell, t))
