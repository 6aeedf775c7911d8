"""Other modes of a posterior, which its intervals leave out."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from bayesspec.inference.density import Density, LogDensity
from bayesspec.runtime.arrays import Array

RIVAL = "The posterior has a rival mode"
# These are differences of the log density.
LOWER = 3.0  # the most by which a mode may be lower, and still matter
_VALLEY = 3.0  # the least dip between two modes that a sampler seldom crosses


def other_mode_problems(
    density: Density, log_density: LogDensity, mode: Array, others: Sequence[Array]
) -> tuple[str, ...]:
    """A warning about the highest of some `others`, all local maxima, that rivals the `mode`."""
    at_mode = log_density(mode)[0]
    for log_p, other in sorted(((log_density(x)[0], x) for x in others), key=lambda p: -p[0]):
        if not log_p > at_mode - LOWER or np.allclose(other, mode, atol=0.1):
            continue
        if lowest_between(log_density, mode, other)[0] < min(log_p, at_mode) - _VALLEY:
            name = density.labels[int(np.abs(other - mode).argmax())]
            here, there = (density.values(x)[name].ravel() for x in (mode, other))
            entry = np.abs(here - there).argmax()
            return (
                f"{RIVAL}, {np.exp(min(log_p - at_mode, 50)):.2g} times as "
                f"high, where {name} is {there[entry]:.3g} instead of {here[entry]:.3g}. The "
                "intervals do not weigh the two. Choose between them with priors=, and compare.",
            )
    return ()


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
