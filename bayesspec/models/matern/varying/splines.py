"""Cubic B-splines on a box in the plane."""

import numpy as np

from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.records import record


@record("spline_grid")
class SplineGrid:
    """Products of uniform cubic B-splines on a box. Outside it a surface keeps its edge values.

    A `complete` basis sums to one everywhere. That of Matsuda (2013, eq. 16) lacks the splines
    centred outside the box, and sums to 5/6 on each edge.
    """

    low: Array
    high: Array
    shape: tuple[int, int]
    complete: bool

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def spacing(self) -> Array:
        return (self.high - self.low) / (np.array(self.shape) - 1 - 2 * self.complete)

    def centres(self) -> Array:
        steps = np.indices(self.shape).reshape(2, -1).T - self.complete
        return self.low + steps * self.spacing

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        """Surfaces with `coefficients` (size, k) at `points` (n, 2): shape (n, k)."""
        inside = np.clip(points, self.low, self.high)
        position = (inside - self.low) / self.spacing + self.complete
        return _evaluate(np.ascontiguousarray(coefficients).reshape(*self.shape, -1), position)

    def basis(self, points: Array) -> Array:
        return self.evaluate(np.eye(self.size), points)


@kernel
def _spline(distance: float) -> float:
    return (max(2 - abs(distance), 0.0) ** 3 - 4 * max(1 - abs(distance), 0.0) ** 3) / 6


@kernel
def _evaluate(coefficients: Array, position: Array) -> Array:
    out = np.zeros((len(position), coefficients.shape[2]))
    for n in range(len(position)):
        u, v = position[n, 0], position[n, 1]
        for i in range(max(int(u) - 1, 0), min(int(u) + 3, coefficients.shape[0])):
            for j in range(max(int(v) - 1, 0), min(int(v) + 3, coefficients.shape[1])):
                weight = _spline(u - i) * _spline(v - j)
                for k in range(out.shape[1]):
                    out[n, k] += weight * coefficients[i, j, k]
    return out
