"""Several variables by a linear model of coregionalisation.

A point is its coordinates, then the number of its variable, then the number of its sample, both
times `unit`. Values of one sample share a correlated nugget. A negative sample stands for the
latent field, whose nugget `matrix` leaves out, as it does for one variable.
"""

from collections.abc import Sequence

import numpy as np

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.covariance.summands import Summand, summands
from bayesspec.runtime.arrays import Array

LATENT = -1


def label_points(points: Array, variable: Array, sample: Array, unit: float) -> Array:
    """`unit` keeps the labels no larger than the coordinates, whose precision they would swamp."""
    return np.column_stack([points, variable * unit, sample * unit])


def variable_of(points: Array, unit: float) -> Array:
    return np.rint(points[..., -2] / unit).astype(np.int64)


class CoregionalKernel:
    """Each of `parts` times its matrix in `coregion`. The last matrix is the nugget's."""

    def __init__(self, parts: Sequence[Kernel], coregion: Array, unit: float) -> None:
        self._parts, self._coregion, self._unit = parts, coregion, unit

    def matrix(self, a: Array, b: Array) -> Array:
        return self._mix(a, b, [part.matrix(a[:, :-2], b[:, :-2]) for part in self._parts])

    def blocks(self, points: Array) -> Array:
        return self._mix(points, points, [part.blocks(points[..., :-2]) for part in self._parts])

    def variance(self, points: Array) -> Array:
        alone = points[..., None, :]
        variances = [part.variance(points[..., :-2])[..., None, None] for part in self._parts]
        return self._mix(alone, alone, variances)[..., 0, 0]

    def noise(self, points: Array) -> Array:
        variances = np.diag(self._coregion[-1])[variable_of(points, self._unit)]
        return (points[..., -1] < 0) * variances * self._parts[0].noise(points[..., :-2])

    def search_space(self, points: Array) -> Array:
        return self._parts[0].search_space(points[..., :-2])

    def summands(self, points: Array) -> list[Summand]:
        """Each term is as many fields as there are variables, mixed by a root of its matrix."""
        space, sample = points[:, :-2], points[:, -1:]
        variable = variable_of(points, self._unit)
        *loadings, of_nugget = (_root(matrix)[variable] for matrix in self._coregion)
        sd = (sample >= 0) * np.sqrt(self._parts[0].noise(space))[:, None]
        return [
            own._replace(loadings=mixing)
            for part, mixing in zip(self._parts, loadings, strict=True)
            for own in summands(part, space)
        ] + [Summand(None, sample, sd * of_nugget)]

    def _mix(self, a: Array, b: Array, covariances: list[Array]) -> Array:
        i, j = variable_of(a, self._unit), variable_of(b, self._unit)
        shared = (a[..., :, None, -1] == b[..., None, :, -1]) & (a[..., :, None, -1] >= 0)
        nugget = shared * self._parts[0].noise(a[..., :-2])[..., None]
        pairs = i[..., :, None] * self._coregion.shape[1] + j[..., None, :]
        terms = zip(self._coregion, [*covariances, nugget], strict=True)
        return np.asarray(sum(matrix.ravel()[pairs] * term for matrix, term in terms))


def _root(covariance: Array) -> Array:
    """It may be singular. The root is the correlation's, so that the units do not matter."""
    sd = np.sqrt(np.diag(covariance))[:, None]
    values, vectors = np.linalg.eigh(covariance / np.maximum(sd * sd.T, 1e-300))
    return sd * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
