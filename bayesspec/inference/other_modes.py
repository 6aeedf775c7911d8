"""Other modes of a posterior, and the share of it that each holds."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from bayesspec.inference.density import LogDensity
from bayesspec.inference.mode import Mode, polish
from bayesspec.runtime.arrays import Array

# These are differences of the log density.
LOWER = 3.0  # the most by which a mode may be lower, and still matter
_VALLEY = 3.0  # the least dip between two modes that a sampler seldom crosses


def distinct_modes(
    log_density: LogDensity, first: Mode, maxima: Sequence[Array]
) -> tuple[Mode, ...]:
    """The `first`, then those of some local `maxima` that rival it and each other."""
    modes = [first]
    for point in maxima:
        if all(is_rival(log_density, mode.point, point) for mode in modes):
            modes.append(polish(log_density, point))
    return first, *(mode for mode in modes[1:] if mode.converged)


def mode_weights(log_density: LogDensity, modes: Sequence[Mode]) -> Array:
    """By Laplace's approximation: the density at each, over the root of its curvature."""
    return softmax(
        [log_density(mode.point)[0] - np.linalg.slogdet(mode.curvature)[1] / 2 for mode in modes]
    )


def is_rival(log_density: LogDensity, mode: Array, other: Array) -> bool:
    """Whether the `other` is nearly as high, with a valley between the two."""
    here, there = log_density(mode)[0], log_density(other)[0]
    if not there > here - LOWER or np.allclose(other, mode, atol=0.1):
        return False
    way = np.linspace(mode, other, 9)[1:-1]
    return min(log_density(x)[0] for x in way) < min(here, there) - _VALLEY
