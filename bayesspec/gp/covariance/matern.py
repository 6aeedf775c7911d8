"""The covariance between points, for kriging, simulation and the exact likelihood."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from bayesspec.gp.covariance.anisotropy import warp
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.covariance.table import locate, mixed_table, value_at
from bayesspec.runtime.arrays import Array, inlined, kernel

_MOST_RATES = 1e7  # in one table, over the least


class Kernel(Protocol):
    """A covariance with all its parameters set. Points lie along the last axis."""

    def matrix(self, a: Array, b: Array) -> Array:
        """The latent field's covariance, shape (len(a), len(b))."""

    def blocks(self, points: Array) -> Array:
        """The lower triangle of `matrix(p, p)` for each p of `points`, shape (sets, k, k)."""

    def variance(self, points: Array) -> Array:
        """The latent field's variance at each point."""

    def noise(self, points: Array) -> Array:
        """The nugget at each point, or what `matrix` leaves out of it."""

    def search_space(self, points: Array) -> Array:
        """Coordinates in which the nearest points are the most informative."""


class StationaryKernel(ABC):
    """A sum of parts, whose `parameters` have a `sill` for each, and a `nugget`."""

    parameters: Any

    @abstractmethod
    def _sum(self, a: Array, b: Array, lower: bool) -> Array:
        """For each set of points in `a` with that in `b`. With `lower`, only that triangle."""

    def matrix(self, a: Array, b: Array) -> Array:
        return self._sum(a[None], b[None], lower=False)[0]

    def blocks(self, points: Array) -> Array:
        return self._sum(points, points, lower=True)

    def matrices(self, points: Array) -> Array:
        """`blocks`, with both triangles."""
        return self._sum(points, points, lower=False)

    def variance(self, points: Array) -> Array:
        return np.full(points.shape[:-1], self.parameters.sill.sum())

    def noise(self, points: Array) -> Array:
        return np.full(points.shape[:-1], self.parameters.nugget)


class MaternKernel(StationaryKernel):
    """A sum of Matérns with a nugget."""

    def __init__(self, theta: Array) -> None:
        self.parameters: Parameters = Parameters.unpack(theta)
        self._parts = merged_tables(self.parameters)
        self._scales: dict[int, list[Array]] = {}  # of each part, by the number of dimensions

    def search_space(self, points: Array) -> Array:
        return points @ warp(self.parameters.anisotropy[0], points.shape[-1])

    def _sum(self, a: Array, b: Array, lower: bool) -> Array:
        out = np.zeros((len(a), a.shape[1], b.shape[1]))
        a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
        if (axes := a.shape[2]) not in self._scales:
            self._scales[axes] = [
                warp(own, axes) * np.sqrt(rate) for _, rate, own, _ in self._parts
            ]
        for (sill, _, _, table), scale in zip(self._parts, self._scales[axes], strict=True):
            add_part(a, b, scale, sill, table, lower, out)
        return out


def merged_tables(p: Parameters) -> list[tuple[float, float, Array, Array]]:
    """Components of one anisotropy share a table, so that many cost no more than one.

    Each part is its sill, the rate that takes a squared lag to the table's argument, its
    anisotropy and its table.
    """
    rates, parts, left = 4 * p.nu / p.range**2, [], np.ones(len(p.sill), dtype=bool)
    while left.any():
        longest = np.flatnonzero(left)[rates[left].argmin()]
        own = left & (p.anisotropy == p.anisotropy[longest]).all(axis=1)
        own &= rates <= _MOST_RATES * rates[longest]
        own[longest] = True
        sill = p.sill[own].sum()
        table = mixed_table(p.sill[own] / (sill or 1), p.nu[own], rates[own] / rates[longest])
        parts.append((sill, rates[longest], p.anisotropy[longest].copy(), table))
        left &= ~own
    return parts


@inlined
def _scaled(points: Array, scale: Array, out: Array) -> None:
    for i in range(len(points)):
        for d in range(len(scale)):
            total = 0.0
            for e in range(len(scale)):
                total += scale[d, e] * points[i, e]
            out[d, i] = total


@kernel
def add_part(
    a: Array, b: Array, scale: Array, sill: float, table: Array, lower: bool, out: Array
) -> None:
    """Between the sets of points `a` and `b`, in up to four dimensions.

    The matrix `scale` takes a lag to one whose square is the table's argument.
    """
    u, v, x = np.zeros((4, a.shape[1])), np.zeros((4, b.shape[1])), np.empty(b.shape[1])
    for s in range(len(a)):
        _scaled(a[s], scale, u)
        _scaled(b[s], scale, v)
        for i in range(a.shape[1]):
            p, q, r, z, count = u[0, i], u[1, i], u[2, i], u[3, i], i + 1 if lower else b.shape[1]
            for j in range(count):
                x[j] = (
                    (p - v[0, j]) ** 2
                    + (q - v[1, j]) ** 2
                    + (r - v[2, j]) ** 2
                    + (z - v[3, j]) ** 2
                )
            for j in range(count):
                cell, t = locate(x[j])
                out[s, i, j] += sill * (1.0 + value_at(table, cell, t))
