"""Laplace's approximation, corrected for skewness from a few more gradients.

Let z be the coordinates along the curvature's principal axes, in sds from the mode. At z = ±h e_j,
let d be the fall of the log density, and g its gradient in the other coordinates. Then

    axis j has a split normal (Geweke 1989), with an sd of h / sqrt(2 d - |g|^2) on that side,
    and the mean of the other coordinates moves by g / h^2, averaged over the two sides.

The first follows a ridge that curves away from the axis. The second is the leading term by which
a posterior's mean differs from its mode (Lindley 1980).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from bayesspec.inference.density import LogDensity
from bayesspec.inference.mode import Mode, curvature_at
from bayesspec.inference.other_modes import mode_weights
from bayesspec.runtime.arrays import Array

LAPLACE_DRAWS = 4096
_STEP = 2.0  # h, which is about where an interval ends
_WIDEST, _FURTHEST = 2.0, 1.0  # a side's sd, and the length of the mean's move
_RULED_OUT = 2.0  # a shortfall of the log prior
_LEAST_KEPT = 400


def laplace_points(
    log_density: LogDensity,
    modes: Sequence[Mode],
    rng: np.random.Generator,
    bent_prior: LogDensity | None = None,
) -> Array:
    """Quasi-random draws, shape (1, draws, size). Each mode gets its share of them.

    `bent_prior` is the log prior, if the coordinates were changed about a single mode.
    """
    normals = quasi_normals(len(modes[0].point), rng)
    if not normals.size:
        return normals[None]
    each = np.array([_skewed(log_density, mode, normals) for mode in modes])
    if bent_prior is not None:
        return _allowed(each[0], normals, modes[0], bent_prior)[None]
    if len(modes) == 1:
        return each
    chosen = rng.choice(len(modes), LAPLACE_DRAWS, p=mode_weights(log_density, modes))
    return each[chosen, np.arange(LAPLACE_DRAWS)][None]


def quasi_normals(size: int, rng: np.random.Generator) -> Array:
    if not size:
        return np.zeros((LAPLACE_DRAWS, 0))
    half = ndtri(qmc.Sobol(size, rng=rng).random(LAPLACE_DRAWS // 2) + 2.0**-32)
    return rng.permutation(np.vstack([half, -half]))


def _skewed(log_density: LogDensity, mode: Mode, normals: Array) -> Array:
    rotation = np.linalg.eigh(mode.curvature)[1]
    axes = rotation.T @ mode.root
    with np.errstate(all="ignore"):
        found = [log_density(mode.point + h * axis) for h in (-_STEP, _STEP) for axis in axes]
        fall = log_density(mode.point)[0] - np.reshape([value for value, _ in found], (2, -1))
        across = np.reshape([axes @ gradient for _, gradient in found], (2, *axes.shape))
    across = np.nan_to_num(across, posinf=0, neginf=0).clip(-1e50, 1e50) * (1 - np.eye(len(axes)))
    twice_fall = np.nan_to_num(2 * fall - (across**2).sum(axis=2), nan=np.inf)
    below, above = _STEP / np.sqrt(twice_fall.clip((_STEP / _WIDEST) ** 2, _STEP**2))
    shift = across.mean(axis=0).sum(axis=0) / _STEP**2
    shift /= max(np.linalg.norm(shift) / _FURTHEST, 1)
    return mode.point + (_split_normal(normals @ rotation, below, above) + shift) @ axes


def _split_normal(z: Array, below: Array, above: Array) -> Array:
    """From standard normals. Each side has mass in proportion to its sd."""
    mean = (below + above) / 2
    left, right = ndtr(z) * mean / below, ndtr(-z) * mean / above
    return np.where(left < 0.5, below * ndtri(left.clip(0, 1)), -above * ndtri(right.clip(0, 1)))


def _allowed(points: Array, normals: Array, mode: Mode, log_prior: LogDensity) -> Array:
    """The draws, with repeats of the others in place of those that the prior rules out.

    Coordinates that straighten a ridge near the mode can bend without limit far from it. If the
    data are weak, draws reach there, and have a sill of millions. Their prior is then far lower
    than its own quadratic says, or than the density that they were drawn from allows.
    """
    steps, (height, slope) = points - mode.point, log_prior(mode.point)
    quadratic = ((steps @ curvature_at(log_prior, mode.point)) * steps).sum(axis=1)
    expected = height + steps @ slope - np.minimum(quadratic, (normals**2).sum(axis=1)) / 2
    with np.errstate(all="ignore"):
        shortfall = np.nan_to_num(expected - [log_prior(u)[0] for u in points], nan=np.inf)
    most = max(_RULED_OUT, np.sort(shortfall)[_LEAST_KEPT])
    return np.resize(points[shortfall <= most], points.shape)
