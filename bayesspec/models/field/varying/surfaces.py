"""Parameters that vary over the plane, as cubic B-spline surfaces."""

from typing import Any

import numpy as np

from bayesspec.gp.covariance.parameters import is_anisotropy
from bayesspec.models.field.varying.splines import SplineGrid
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record


@record("surfaces")
class Surfaces:
    """Which entries of a Matérn parameter vector vary.

    With a complete basis the splines give the log of a factor on each parameter, or a term added
    to the anisotropy vector. With the published basis they give the factor itself, and their
    coefficients are stored as logs, which keeps it positive.
    """

    grid: SplineGrid
    names: tuple[str, ...]  # of the parameter behind each surface; anisotropy has two
    entries: tuple[int, ...]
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
