"""An orthonormal basis of waves on one tile's sites, from the lowest frequency up.

Matsuda (2013, section 3.1) orthogonalises sines and cosines. These waves are the eigenvectors of
a long-range Matérn with nu = 1 instead. They nearly diagonalise every isotropic Matérn on any
pattern of sites, and stay well defined for repeated, clustered or collinear sites.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import isotropic_vector
from bayesspec.runtime.arrays import Array

_NEGLIGIBLE = 1e-12
_RING_WIDTH = 2.4  # in log power


@dataclass(frozen=True)
class TileBasis:
    waves: Array  # (sites, k), orthogonal to the constant
    power: Array  # (k,) variance under the covariance r^2 log r; 0 within repeated sites
    frequency: Array  # (k,) radians per unit length; infinite within repeated sites
    direction: Array | None  # (k,) twice the angle along which the wave varies


@cache
def _pilot() -> MaternKernel:
    """r K_1(r), which is 1 + r^2 log(r) / 2 at short lags."""
    return MaternKernel(isotropic_vector(sill=1, range=2, nu=1, nugget=0))


def tile_basis(
    points: Array, weights: Array, unit: Array, keep: int, linear: bool, directional: bool
) -> TileBasis:
    """Waves that are constant on each `unit`, and orthonormal under noise of variance 1 / weight.

    They are found among the units, each scaled by the root of its weight.
    """
    total = np.bincount(unit, weights)
    centres = np.column_stack([np.bincount(unit, weights * axis) / total for axis in points.T])
    root, centred = np.sqrt(total), centres - np.average(centres, axis=0, weights=total)
    lags, scaling = cdist(centred, centred), np.outer(root, root)
    size = lags.max() or 1.0
    centred, lags = centred / size, lags / size
    trend = _trend(centred, root, linear)
    pilot = (_pilot().matrix(centred, centred) - 1) * scaling
    half = pilot @ trend - trend @ (trend.T @ pilot @ trend - np.eye(trend.shape[1])) / 2
    # The trend is projected out and given the eigenvalue -1, which sorts it last.
    values, vectors = np.linalg.eigh(pilot - half @ trend.T - trend @ half.T)
    keep = min(keep, len(centres) - trend.shape[1])
    waves, power = vectors[:, ::-1][:, :keep].copy(), values[::-1][:keep]
    direction, spatial = None, power > _NEGLIGIBLE
    if directional:
        direction = _separate_directions(
            waves, centred, np.exp(-5 * lags) * scaling, int(spatial.sum())
        )
    else:
        _separate_densities(waves, lags * scaling, power[spatial] * size**2)
    power = _variances(waves, pilot)
    spatial = power > _NEGLIGIBLE
    # In the plane -r has spectrum 2 pi / w^3, and r^2 log r has 8 pi / w^4.
    frequency = np.full(keep, np.inf)
    frequency[spatial] = (
        2 * np.abs(_variances(waves, lags * scaling)[spatial]) / power[spatial] / size
    )
    on_rows = waves[unit] * (weights / root[unit])[:, None]
    return TileBasis(on_rows, np.where(spatial, 2 * power * size**2, 0), frequency, direction)


def _variances(waves: Array, covariance: Array) -> Array:
    return np.einsum("ij,ij->j", waves, covariance @ waves)


def _trend(centred: Array, root: Array, linear: bool) -> Array:
    constant = root[:, None] / np.linalg.norm(root)
    if not linear:
        return constant
    slopes, extent, _ = np.linalg.svd(centred * root[:, None], full_matrices=False)
    return np.hstack([constant, slopes[:, extent > 0.05 * max(extent[0], 1e-6)]])


def _separate_densities(waves: Array, lags: Array, power: Array) -> None:
    """Rotate each ring of like power, in place, into waves that have one frequency.

    A long wave among sparse sites has the power of a short wave among dense ones, so the
    eigenvectors mix them. At one density the variance under -r goes as power^(3/4), so what is
    left of it after that scaling tells them apart.
    """
    ring = np.floor(np.log(power) / _RING_WIDTH)
    kept = waves[:, : len(power)]
    scaled = kept * power**-0.375
    operator = scaled.T @ lags @ scaled
    for start, stop in pairwise([0, *np.flatnonzero(np.diff(ring)) + 1, len(power)]):
        rotation = np.linalg.eigh(operator[start:stop, start:stop])[1]
        kept[:, start:stop] = kept[:, start:stop] @ rotation


def _separate_directions(waves: Array, centred: Array, nearness: Array, spatial: int) -> Array:
    """Rotate each ring of like frequencies, in place, into waves that have a direction.

    Beyond two dimensions the direction is a full turn times the slope's vertical share.
    """
    lags = centred[:, None] - centred
    across, up = (lags[..., :-1] ** 2).sum(axis=-1) * nearness, lags[..., -1] ** 2 * nearness
    plane = centred.shape[1] == 2
    along_axes = across - up if plane else across / 2 - up
    along_diagonals = 2 * lags[..., 0] * lags[..., 1] * nearness

    def diagonalise(ring: Array, operator: Array) -> None:
        ring[:] = ring @ np.linalg.eigh(ring.T @ operator @ ring)[1]

    start = 0
    while start < spatial:
        stop = min(start + 2 + 2 * int(1.5 * np.sqrt(start)), spatial)
        middle = (start + stop) // 2
        diagonalise(waves[:, start:stop], along_axes)
        if plane:
            diagonalise(waves[:, start:middle], along_diagonals)
            diagonalise(waves[:, middle:stop], along_diagonals)
        start = stop
    if plane:
        return np.arctan2(-_variances(waves, along_diagonals), -_variances(waves, along_axes))
    horizontal, vertical = (np.maximum(-_variances(waves, part), 1e-300) for part in (across, up))
    return 2 * np.pi * np.minimum(vertical / (horizontal + vertical), 0.99)
