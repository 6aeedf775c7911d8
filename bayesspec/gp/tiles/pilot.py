"""Quick stationary fits that tell a richer model how to lay out its ordinates."""

import numpy as np
import pymc as pm

from bayesspec.data.partition import TILE_SIZE, split
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.parts import CovarianceModel
from bayesspec.gp.tiles.bands import band_potential
from bayesspec.gp.tiles.ordinates import reduce_to_bands
from bayesspec.inference.posterior import theta_at_mode
from bayesspec.runtime.arrays import Array

_TILES = 24
_ROUNDS = 3
_NEARLY_ISOTROPIC = np.log(1.4)


def mean_anisotropy(theta: Array) -> Array:
    return Parameters.unpack(theta).anisotropy.mean(axis=0)


def pilot_anisotropy(points: Array, residuals: Array, covariance: CovarianceModel) -> Array:
    """From a fit to a sample of tiles. Tiles work best where the field is about isotropic."""
    cells = split(points, max(len(points) // TILE_SIZE, 1))
    rows = np.concatenate(cells[:: max(len(cells) // _TILES, 1)])
    vector = np.zeros(2)
    for _ in range(_ROUNDS):
        ordinates = reduce_to_bands(points[rows], residuals[rows, None], vector)
        with pm.Model(model=None) as model:
            theta = pm.Deterministic("theta", covariance.vector())
            pm.Potential("likelihood", band_potential(ordinates.bands, theta))
        vector, before = mean_anisotropy(theta_at_mode(model)), vector
        if np.linalg.norm(vector - before) < _NEARLY_ISOTROPIC:
            break
    return vector
