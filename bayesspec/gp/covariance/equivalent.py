"""The Matérn that summarises a ladder of scales."""

from functools import cache

import numpy as np

from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import Parameters, isotropic_vector
from bayesspec.runtime.arrays import Array

RUNG_NU = 3.5
_LEVELS = np.array([0.1, 0.5])  # of the sill


def equivalent_matern(theta: Array) -> Array:
    """The Matérn whose variogram reaches a tenth and half of the same sill at the same lags."""
    p = Parameters.unpack(theta)
    steps = (p.range / p.range[..., :1]).reshape(-1, p.range.shape[-1])[0]
    lags = np.geomspace(0.02, 3 * steps[-1], 240)
    sill = p.sill.sum(axis=-1, keepdims=True)
    crossings = _crossings(lags, p.sill / sill @ _variogram(RUNG_NU, lags / steps[:, None]))
    log_nus, reference = _matern_crossings()
    log_nu = np.interp(np.diff(crossings), np.diff(reference)[::-1, 0], log_nus[::-1])
    length = p.range[..., :1] * np.exp(
        crossings[..., 1:] - np.interp(log_nu, log_nus, reference[:, 1])
    )
    return Parameters(sill, length, np.exp(log_nu), p.anisotropy[..., :1, :], p.nugget).pack()


def _variogram(nu: float, lags: Array) -> Array:
    unit = MaternKernel(isotropic_vector(sill=1, range=1, nu=nu, nugget=0))
    return 1 - unit.matrix(np.zeros((1, 1)), lags.reshape(-1, 1)).reshape(lags.shape)


def _crossings(lags: Array, variograms: Array) -> Array:
    """The log lags at which each variogram reaches each level."""
    logs, found = np.log(np.maximum(variograms, 1e-12)), []
    for level in np.log(_LEVELS):
        after = np.clip((logs < level).sum(axis=-1, keepdims=True), 1, len(lags) - 1)
        low, high = (np.take_along_axis(logs, place, -1) for place in (after - 1, after))
        found.append(
            np.log(lags[after - 1]) + np.log(lags[1] / lags[0]) * (level - low) / (high - low)
        )
    return np.concatenate(found, axis=-1)


@cache
def _matern_crossings() -> tuple[Array, Array]:
    nus, lags = np.geomspace(0.08, 1.1 * RUNG_NU, 60), np.geomspace(1e-7, 5, 700)
    return np.log(nus), _crossings(lags, np.array([_variogram(nu, lags) for nu in nus]))
