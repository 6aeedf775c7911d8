"""Finding an emulator's further peaks, and fencing them off."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesspec.gp.latent.emulator import Emulator, Point, vectors_of
from bayesspec.gp.latent.fence import Fence
from bayesspec.inference.density import Density
from bayesspec.inference.mode import climb, climb_all, curvature_at, matrix_power
from bayesspec.runtime.arrays import Array

_STARTS, _MOST_PLANES = 48, 12
_WIDER = 1.5  # the starts' spread, over the prior's
# These are differences of the log density.
_NEGLIGIBLE = 8.0  # how much lower than the mode a peak must be, to be left alone
_VALLEY = 5.0  # the least depth below the mode at which the posterior is cut
_ON_THE_WAY = np.linspace(0, 1, 17)[1:-1, None]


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
        way = mode + _ON_THE_WAY * (peak - mode)
        heights = np.array([log_density(x)[0] for x in way])
        if heights.min() < min(top - _VALLEY, height):
            beyond, valley = vectors_of(density.values(np.array([peak, way[heights.argmin()]])))
            if (plane := Fence.before(beyond, valley, known)) is not None:
                return peak, plane
    return None
