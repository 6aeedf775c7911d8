"""Parameters that vary over the plane, as cubic B-spline surfaces."""

from typing import Any

import numpy as np

from bayesspec.gp.covariance.parameters import is_anisotropy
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


@record("surfaces")
class Surfaces:
    """Which entries of a Matérn parameter vector vary, and which columns of the design.

    With a complete basis the splines give the log of a factor on each parameter, or a term added
    to the anisotropy vector. With the published basis they give the factor itself, and their
    coefficients are stored as logs, which keeps it positive.
    """

    grid: SplineGrid
    names: tuple[str, ...]  # of the parameter behind each surface; anisotropy has two
    entries: tuple[int, ...]
    columns: tuple[int, ...]
    root: Array  # (splines, k): from independent standard normals to spline coefficients

    def apply(self, theta: Any, splines: Any, smooth: Any, width: int, xp: Any = np) -> Any:
        """Local parameters, shape (places, width), with `xp` NumPy or PyTensor.

        `splines` has shape (splines, surfaces), and `smooth` multiplies it by the basis.
        """
        change = smooth(splines) if self.grid.complete else xp.log(smooth(xp.exp(splines)))
        spread = np.eye(width)[list(self.entries)]
        added = is_anisotropy(width)
        local = theta * xp.exp(change @ (spread * ~added))
        return local + change @ (spread * added) if (spread * added).any() else local

    def local(self, theta: Array, splines: Array, points: Array) -> Array:
        """The parameter vector at each of `points`, for `splines` of shape (surfaces, splines)."""
        return self.apply(theta, splines.T, lambda c: self.grid.evaluate(c, points), len(theta))

    def design(self, x: Array, points: Array) -> Array:
        """`x`, then each varying column times the basis (Matsuda 2013, eq. 9)."""
        if not self.columns:
            return x
        basis = self.grid.evaluate(self.root, points)
        return np.hstack([x, *(x[:, [j]] * basis for j in self.columns)])
