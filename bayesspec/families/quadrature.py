"""Integrals of a Gaussian times a function that may bend much more sharply than it does."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesspec.runtime.arrays import Array

_STEPS = np.linspace(0, 1, 40)
_REACH = 6.5  # in the Gaussian's sds
_NEAR = 2.5  # how far the nodes' centre may lie from the bulk's, in its sds
_ROUNDS = 60


class Knee(NamedTuple):
    """Where a function of the latent value peaks or steps, and over what width."""

    centre: Array
    width: Array


def nodes(bulk: Array, bulk_sd: Array, sd: Array, knee: Knee) -> tuple[Array, Array]:
    """Nodes and their widths, shape (rows, nodes): dense at the knee, and sparse far from it.

    The integrand's mass lies about `bulk`, and its tails are no wider than a Gaussian's with `sd`.
    """
    sharpness = bulk_sd**2 / (bulk_sd**2 + knee.width**2)
    centre = bulk + sharpness * np.clip(knee.centre - bulk, -_NEAR * bulk_sd, _NEAR * bulk_sd)
    scale = 2 * knee.width * np.sqrt(sharpness)
    low, high = (np.arcsinh((bulk + side * _REACH * sd - centre) / scale) for side in (-1, 1))
    rising = np.exp(low[:, None] + (high - low)[:, None] * _STEPS)
    falling, half = 1 / rising, scale[:, None] / 2
    step = (high - low)[:, None] * _STEPS[1]
    return centre[:, None] + half * (rising - falling), half * step * (rising + falling)


def gaussian_average(
    function: Callable[[Array], Array], mean: Array, variance: Array, knee: Knee
) -> Array:
    """Of a bounded function, which takes an array of shape (rows, nodes)."""
    sd = np.sqrt(np.maximum(variance, 1e-20 * (mean**2 + knee.width**2)))
    eta, widths = nodes(mean, sd, sd, knee)
    weights = widths * np.exp(-0.5 * ((eta - mean[:, None]) / sd[:, None]) ** 2)
    return (weights * function(eta)).sum(axis=1) / weights.sum(axis=1)


def tilted_mode(
    slopes: Callable[[Array], tuple[Array, Array]],
    mean: Array,
    variance: Array,
    knee: Knee,
    concave: bool = True,
) -> tuple[Array, Array]:
    """The mode of a Gaussian times a function with one peak, and the sd that its curvature implies.

    `slopes` gives the first derivative of the function's log, and minus the second. `concave` is
    whether that log is. This is Newton's method inside a bracket. Each row stops by itself,
    whatever its batch.
    """
    other = mean + variance * slopes(mean)[0]
    low, high = np.minimum(mean, other), np.maximum(mean, other)
    if not concave:  # the slope may steepen on the way to the knee
        low, high = np.minimum(low, knee.centre), np.maximum(high, knee.centre)
    pull = variance / (variance + knee.width**2)
    eta = np.clip(mean + pull * (knee.centre - mean), low, high)
    for _ in range(_ROUNDS):
        score, curvature = slopes(eta)
        excess, precision = score - (eta - mean) / variance, curvature + 1 / variance
        moving = excess**2 > 1e-4 * precision
        if not moving.any():
            break
        low, high = np.where(excess > 0, eta, low), np.where(excess > 0, high, eta)
        step = eta + excess / precision
        inside = np.abs(step - eta) < 0.75 * (high - low)
        eta = np.where(moving, np.where(inside, step, (low + high) / 2), eta)
    return eta, precision**-0.5
