"""A quick fit of the anisotropy, since tiles work best where the field is about isotropic."""

import numpy as np
import pymc as pm

from bayesspec.data.partition import TILE_SIZE, split
from bayesspec.gp.covariance.anisotropy import warp
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.bands import band_potential
from bayesspec.gp.tiles.ordinates import reduce_to_bands
from bayesspec.inference.density import Density
from bayesspec.inference.posterior import find_peak
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

_TILES = 24
_ROUNDS = 6
_NEARLY_ISOTROPIC = np.log(1.4)
_LONGEST_STEP = np.log(8.0)  # bands laid out for one ratio mislead beyond this factor from it
_LEAST_RATIO = 1.15
_LEAST_EVIDENCE = 12.0  # a squared distance from isotropy, in sds


def mean_anisotropy(theta: Array) -> Array:
    return Parameters.unpack(theta).anisotropy.mean(axis=0)


class DirectionPilot:
    """It fits an anisotropic `covariance` to a sample of tiles, when first asked."""

    def __init__(
        self, points: Array, residuals: Array, noise: Noise, covariance: MaternPriors
    ) -> None:
        self._points, self._residuals, self._noise = points, residuals, noise
        self._covariance = covariance

    @property
    def vector(self) -> Array:
        return self._fitted[0]

    @property
    def shows_direction(self) -> bool:
        """Whether the anisotropy is both clear and large enough to matter."""
        vector, root = self._fitted
        evidence = vector @ np.linalg.pinv(root @ root.T) @ vector
        return bool(evidence > _LEAST_EVIDENCE and np.linalg.norm(vector) > np.log(_LEAST_RATIO))

    @cached_property
    def _fitted(self) -> tuple[Array, Array]:
        """The anisotropy, and a root of its covariance."""
        extent, vector = self._covariance.extent, np.zeros(2)
        if extent.height is not None and extent.axis == "vertical":
            vector[0] = np.log(extent.length / extent.height)
        for _ in range(_ROUNDS):
            found, root = self._fit_near(vector)
            step = np.linalg.norm(found - vector)
            vector = vector + (found - vector) * _LONGEST_STEP / max(step, _LONGEST_STEP)
            if step < _NEARLY_ISOTROPIC:
                break
        return vector, root

    def _fit_near(self, vector: Array) -> tuple[Array, Array]:
        points = self._points
        cells = split(points @ warp(vector, points.shape[1]), max(len(points) // TILE_SIZE, 1))
        rows = np.concatenate(cells[:: max(len(cells) // _TILES, 1)])
        noise, values = self._noise.at(rows), self._residuals[rows, None]
        is_sample = len(rows) < len(points)  # whose scattered tiles say little of long waves
        bands = reduce_to_bands(points[rows], values, vector, noise=noise, rough=is_sample).bands
        with pm.Model(model=None) as model:
            theta = pm.Deterministic("theta", self._covariance.vector())
            pm.Potential("likelihood", band_potential(bands, theta))
        density = Density(model, brief=True)
        mode = find_peak(density).mode
        slopes = density.slopes(lambda values: mean_anisotropy(values["theta"]), mode.point)
        return mean_anisotropy(density.values(mode.point)["theta"]), slopes @ mode.root
