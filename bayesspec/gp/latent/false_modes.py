"""Finding an emulator's other modes, and fencing them off.

The optimiser starts from draws of a widened prior. A mode that it finds counts if it is nearly as
probable as the true one, and if the straight way between them crosses a valley.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bayesspec.gp.latent.emulator import Emulator, GradientPoint, vectors_of
from bayesspec.gp.latent.fence import Fence
from bayesspec.inference.density import Density, LogDensity
from bayesspec.inference.mode import curvature_at, matrix_power, optimise, optimise_all
from bayesspec.inference.other_modes import LOWER, lowest_between, other_mode_problems
from bayesspec.runtime.arrays import Array

_STARTS, _MOST_PLANES = 48, 12
_STEPS = 16  # on the way to a mode, in search of a valley
_WIDER = 1.5  # the starts' spread, over the prior's
# These are differences of the log density.
_NEGLIGIBLE = 8.0  # how much lower than the true mode another must be, to be left alone
_VALLEY = 5.0  # the least depth below the mode at which the posterior is cut
_TOO_MANY = (
    "The interpolated likelihood has more false modes than can be fenced off, and a chain may end "
    'on one. Compare sample() with map(), and fix "time_range" or "lasting_sill" with priors=.'
)
_CUT = (
    "The posterior may reach further in {} than the fit explored, so the intervals may be too "
    "narrow. Fix that with priors=, or give it a tighter prior."
)


def fence_off(
    emulator: Emulator, mode: Array, points: Sequence[GradientPoint]
) -> tuple[Emulator, list[Array]]:
    """The emulator with a plane before each mode that could draw a chain, and those modes.

    A plane can leave a lesser mode against itself, so the search goes on after each one.
    """
    known, others = np.array([point.vector for point in points]), list[Array]()
    ends = _starts(emulator.priors.density())
    with np.errstate(all="ignore"):
        while len(others) < _MOST_PLANES:
            density = emulator.density()
            ends = optimise_all(density.log_density(), ends, rough=True)
            if (found := _first_apart(density, mode, ends, known)) is None:
                break
            other, plane = found
            others.append(other)
            emulator = replace(emulator, fence=plane.joined(emulator.fence))
    return emulator, others


def fence_problems(
    prior: Density, mode: Array, others: Sequence[Array], line_to: Callable[[Array], LogDensity]
) -> tuple[str, ...]:
    """A warning if one of the fenced `others` is truly plausible, or if others may be left.

    `line_to` gives the true log posterior between the mode and another.
    """
    for other in others:
        try:
            line = line_to(other)
        except ValueError:  # propagation overflows only at absurd parameters
            continue
        if line(other)[0] > line(mode)[0] - LOWER:
            name = prior.labels[int(np.abs(other - mode).argmax())]
            return other_mode_problems(prior, line, mode, other) or (_CUT.format(name),)
    return (_TOO_MANY,) if len(others) == _MOST_PLANES else ()


def _starts(prior: Density) -> list[Array]:
    log_density = prior.log_density()
    centre = optimise(log_density, [prior.start])
    root = matrix_power(curvature_at(log_density, centre), -0.5)
    normals = np.random.default_rng(0).standard_normal((_STARTS, len(centre)))
    return [centre, *(centre + _WIDER * normals @ root)]


def _first_apart(
    density: Density, mode: Array, others: Sequence[Array], known: Array
) -> tuple[Array, Fence] | None:
    """The first of the `others` that matters and lies beyond a valley, with its plane."""
    log_density = density.log_density()
    top = log_density(mode)[0]
    for other in others:
        log_p = log_density(other)[0]
        if not log_p > top - _NEGLIGIBLE:
            continue
        depth, lowest = lowest_between(log_density, mode, other, _STEPS)
        if depth < min(top - _VALLEY, log_p):
            beyond, valley = vectors_of(density.values(np.array([other, lowest])))
            if (plane := Fence.before(beyond, valley, known)) is not None:
                return other, plane
    return None
