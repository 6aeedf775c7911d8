"""Quick stationary fits that tell a richer model how to lay out its ordinates."""

import numpy as np
import pymc as pm

from bayesspec.covariance.matern import A1, WIDTH
from bayesspec.inference.density import Density
from bayesspec.inference.matern_priors import MaternPriors
from bayesspec.inference.posterior import find_peak
from bayesspec.likelihoods.tiles import tile_potential
from bayesspec.runtime.arrays import Array
from bayesspec.transforms.partition import TILE_SIZE, split
from bayesspec.transforms.tiles import reduce_to_bands

_TILES = 24
_ROUNDS = 3
_NEARLY_ISOTROPIC = np.log(1.4)


def theta_at_mode(model: pm.Model, restarts: int = 0) -> Array:
    density = Density(model)
    return density.values(find_peak(density, restarts=restarts).mode.point)["theta"]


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
