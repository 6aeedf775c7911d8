"""Finding an emulator's further peaks, and fencing them off."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bayesspec.gp.latent.emulator import Emulator, Point, vectors_of
from bayesspec.gp.latent.fence import Fence
from bayesspec.inference.density import Density, LogDensity
from bayesspec.inference.mode import climb, climb_all, curvature_at, matrix_power
from bayesspec.inference.rivals import LOWER, lowest_between, rival_modes
from bayesspec.runtime.arrays import Array

_STARTS, _MOST_PLANES = 48, 12
_STEPS = 16  # on the way to a peak, in search of a valley
_WIDER = 1.5  # the starts' spread, over the prior's
# These are differences of the log density.
_NEGLIGIBLE = 8.0  # how much lower than the mode a peak must be, to be left alone
_VALLEY = 5.0  # the least depth below the mode at which the posterior is cut
_TOO_MANY = (
    "The interpolated likelihood has more false peaks than can be fenced off, and a chain may end "
    "on one. Compare sample() with map(), and fix a parameter or give tighter priors."
)
_CUT = (
    "The posterior may reach further in {} than the fit explored, so the intervals may be too "
    "narrow. Fix a parameter, or give tighter priors."
)


def fence_off(
    emulator: Emulator, mode: Array, points: Sequence[Point]
) -> tuple[Emulator, list[Array]]:
    """The emulator with a plane before each peak that could draw a chain, and those peaks.

    A plane can leave a lesser peak against itself, so the climbs go on after each one.
    """
    known, peaks = np.array([point.vector for point in points]), list[Array]()
    ends = _starts(emulator.priors.density())
    with np.errstate(all="ignore"):
        while len(peaks) < _MOST_PLANES:
            density = emulator.density()
            ends = climb_all(density.log_density(), ends, rough=True)
            if (found := _first_apart(density, mode, ends, known)) is None:
                break
            peak, plane = found
            peaks.append(peak)
            emulator = replace(emulator, fence=plane.joined(emulator.fence))
    return emulator, peaks


def fence_problems(
    prior: Density, mode: Array, peaks: Sequence[Array], line_to: Callable[[Array], LogDensity]
) -> tuple[str, ...]:
    """A warning if one of the fenced `peaks` is truly plausible, or if others may be left.

    `line_to` gives the true log posterior between the mode and a peak.
    """
    for peak in peaks:
        try:
            line = line_to(peak)
        except ValueError:  # propagation overflows only at absurd parameters
            continue
        if line(peak)[0] > line(mode)[0] - LOWER:
            name = prior.labels[int(np.abs(peak - mode).argmax())]
            return rival_modes(prior, line, mode, [peak]) or (_CUT.format(name),)
    return (_TOO_MANY,) if len(peaks) == _MOST_PLANES else ()


def _starts(prior: Density) -> list[Array]:
    log_density = prior.log_density()
    centre = climb(log_density, [prior.start])
    root = matrix_power(curvature_at(log_density, centre), -0.5)
    normals = np.random.default_rng(0).standard_normal((_STARTS, len(centre)))
    return [centre, *(centre + _WIDER * normals @ root)]


def _first_apart(
    density: Density, mode: Array, peaks: Sequence[Array], known: Array
) -> tuple[Array, Fence] | None:
    """The first of the `peaks` that matters and lies beyond a valley, with its plane."""
    log_density = density.log_density()
    top = log_density(mode)[0]
    for peak in peaks:
        height = log_density(peak)[0]
        if not height > top - _NEGLIGIBLE:
            continue
        depth, lowest = lowest_between(log_density, mode, peak, _STEPS)
        if depth < min(top - _VALLEY, height):
            beyond, valley = vectors_of(density.values(np.array([peak, lowest])))
            if (plane := Fence.before(beyond, valley, known)) is not None:
                return peak, plane
    return None
