"""Other modes of a posterior, and the share of it that each holds."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from bayesspec.inference.density import Density, LogDensity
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
    return lowest_between(log_density, mode, other)[0] < min(here, there) - _VALLEY


def other_mode_problems(
    density: Density, log_density: LogDensity, mode: Array, other: Array
) -> tuple[str, ...]:
    """A warning about a rival whose curvature is not known, so that it cannot be weighed."""
    if not is_rival(log_density, mode, other):
        return ()
    name = density.labels[int(np.abs(other - mode).argmax())]
    here, there = (density.values(x)[name].ravel() for x in (mode, other))
    entry, gain = np.abs(here - there).argmax(), log_density(other)[0] - log_density(mode)[0]
    return (
        f"The posterior has a rival mode, {np.exp(min(gain, 50)):.2g} times as high, where {name} "
        f"is {there[entry]:.3g} instead of {here[entry]:.3g}. The intervals do not weigh the two. "
        "Choose between them with priors=, and compare.",
    )


def lowest_between(
    log_density: LogDensity, start: Array, end: Array, steps: int = 8
) -> tuple[float, Array]:
    """The least height on the straight way, and where it is."""
    way = np.linspace(start, end, steps + 1)[1:-1]
    log_p = np.array([log_density(x)[0] for x in way])
    return float(log_p.min()), way[log_p.argmin()]


def along_line(
    gradient: Callable[[Array], Array], start: Array, end: Array, count: int = 9
) -> LogDensity:
    """A log density between two points, up to a constant, from `count` of its gradients."""
    step, shares = end - start, np.linspace(0, 1, count)
    slope = CubicSpline(shares, [gradient(start + share * step) @ step for share in shares])
    log_p, per_share = slope.antiderivative(), step / (step @ step)

    def log_density(x: Array) -> tuple[float, Array]:
        share = (x - start) @ per_share
        return float(log_p(share)), slope(share) * per_share

    return log_density
