"""Quick stationary fits that tell a richer model how to lay out its ordinates."""

import numpy as np
import pymc as pm

from bayesspec.data.partition import TILE_SIZE, split
from bayesspec.gp.covariance.matern import A1, WIDTH
from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.tiles.likelihood import tile_potential
from bayesspec.gp.tiles.ordinates import reduce_to_bands
from bayesspec.inference.posterior import theta_at_mode
from bayesspec.runtime.arrays import Array

_TILES = 24
_ROUNDS = 3
_NEARLY_ISOTROPIC = np.log(1.4)


def mean_anisotropy(theta: Array) -> Array:
    return theta[:-1].reshape(-1, WIDTH)[:, A1:].mean(axis=0)


def pilot_anisotropy(points: Array, residuals: Array, priors: MaternPriors) -> Array:
    """From a fit to a sample of tiles. Tiles work best where the field is about isotropic."""
    cells = split(points, max(len(points) // TILE_SIZE, 1))
    rows = np.concatenate(cells[:: max(len(cells) // _TILES, 1)])
    vector = np.zeros(2)
    for _ in range(_ROUNDS):
        ordinates = reduce_to_bands(points[rows], residuals[rows, None], vector)
        with pm.Model(model=None) as model:
            theta = pm.Deterministic("theta", priors.vector())
            pm.Potential("likelihood", tile_potential(ordinates, theta))
        vector, before = mean_anisotropy(theta_at_mode(model)), vector
        if np.linalg.norm(vector - before) < _NEARLY_ISOTROPIC:
            break
    return vector
