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
from bayesspec.inference.posterior import find_optimum
from bayesspec.runtime.arrays import Array

_TILES = 24
_ROUNDS = 6
_NEARLY_ISOTROPIC = np.log(1.4)
_LONGEST_STEP = np.log(8.0)  # bands laid out for one ratio mislead beyond this factor from it
_LEAST_RATIO = 1.15
_LEAST_EVIDENCE = 12.0  # a squared distance from isotropy, in sds


def mean_anisotropy(theta: Array) -> Array:
    return Parameters.unpack(theta).anisotropy.mean(axis=0)


def shows_direction(vector: Array, root: Array) -> bool:
    """Whether an anisotropy is clear, and large enough to matter. `root` is of its covariance."""
    evidence = vector @ np.linalg.pinv(root @ root.T) @ vector
    return bool(evidence > _LEAST_EVIDENCE and np.linalg.norm(vector) > np.log(_LEAST_RATIO))


def step_towards(vector: Array, found: Array) -> tuple[Array, bool]:
    """The anisotropy to tile for next, and whether tiles for `vector` were near enough."""
    step = np.linalg.norm(found - vector)
    moved = vector + (found - vector) * _LONGEST_STEP / max(step, _LONGEST_STEP)
    return moved, bool(step < _NEARLY_ISOTROPIC)


def sampled_rows(points: Array) -> Array:
    """Those of a few evenly spread tiles."""
    cells = split(points, max(len(points) // TILE_SIZE, 1))
    return np.concatenate(cells[:: max(len(cells) // _TILES, 1)])


def direction_pilot(
    points: Array, column: Array, noise: Noise, covariance: MaternPriors
) -> tuple[Array, bool]:
    """The anisotropy of a `covariance` on a sample of the tiles, and whether the data show it."""
    extent, vector = covariance.extent, np.zeros(2)
    if extent.height is not None and extent.axis == "vertical":
        vector[0] = np.log(extent.length / extent.height)
    for _ in range(_ROUNDS):
        rows = sampled_rows(points @ warp(vector, points.shape[1]))
        is_sample = len(rows) < len(points)  # whose scattered tiles say little of long waves
        tiles = reduce_to_bands(
            points[rows], column[rows], vector, noise=noise.at(rows), rough=is_sample
        )
        with pm.Model(model=None) as model:
            theta = covariance.variables()["theta"]
            pm.Potential("likelihood", band_potential(tiles.bands, theta))
        density = Density(model)
        mode = find_optimum(density).mode
        vector, arrived = step_towards(vector, mean_anisotropy(density.values(mode.point)["theta"]))
        if arrived:
            break
    slopes = density.slopes(lambda values: mean_anisotropy(values["theta"]), mode.point)
    return vector, shows_direction(vector, slopes @ mode.root)
