"""Cubic B-splines on a box in the plane."""

import numpy as np
from scipy.interpolate import NdBSpline

from bayesspec.runtime.arrays import Array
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
        # Splines of weight zero on each side make the others whole throughout the box.
        padded = np.pad(coefficients.reshape(*self.shape, -1), ((1, 1), (1, 1), (0, 0)))
        knots = tuple(np.arange(-3.0, count + 3) for count in self.shape)
        return NdBSpline(knots, padded, 3)(position)

    def basis(self, points: Array) -> Array:
        return self.evaluate(np.eye(self.size), points)
