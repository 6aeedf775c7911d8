"""A quick fit of the speed and the anisotropy that make the field isotropic, as tiles need."""

import numpy as np

from bayesspec.data.partition import TILE_SIZE, split
from bayesspec.data.timeline import Timeline
from bayesspec.gp.covariance.anisotropy import warp
from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.spec import Matern
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.pilot import sampled_rows, shows_direction, step_towards
from bayesspec.inference.mode import curvature_at, matrix_power
from bayesspec.models.field.likelihood import StationaryLikelihood
from bayesspec.models.field.space_time.likelihood import EventLikelihood
from bayesspec.models.field.space_time.ordinates import Tiling
from bayesspec.models.field.space_time.priors import SpaceTimePriors
from bayesspec.models.field.space_time.speed import isotropic_speed
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.progress import progress_bars

_ROUNDS = 4
_NEAR_ENOUGH = np.log(2.0)


def event_pilot(
    points: Array,
    timeline: Timeline,
    column: Array,
    noise: Noise,
    extent: Extent,
    directed: bool,
    law: str,
) -> tuple[Array | None, float, bool]:
    """The anisotropy, the speed, and whether the data show that anisotropy.

    It fits one Matérn and a lasting part to a sample of the tiles, and tiles again.
    """
    spec, dimensions = Matern(anisotropic=directed), points.shape[1]
    priors = SpaceTimePriors(spec, law, None, extent, timeline, dimensions, {})
    speed, vector, arrived = timeline.even_speed(points), np.zeros(2), True
    for _ in range(_ROUNDS):
        warped = timeline.events(points @ warp(vector, dimensions), speed)
        rows = sampled_rows(warped)
        if np.ptp(warped[rows, -1]) == 0 or not np.ptp(points[rows], axis=0).any():
            last = split(warped, max(len(warped) // TILE_SIZE, 1))[-1]
            rows = np.concatenate([rows, np.setdiff1d(last, rows)])
        data = points[rows], timeline.at(rows), column[rows], noise.at(rows)
        bands = EventLikelihood(
            Tiling(*data, speed, vector if directed else None), priors.structure
        )
        with progress_bars(False):
            density, mode = StationaryLikelihood(priors, bands).rough_mode()
        theta = density.values(mode)["theta"]
        if directed:
            vector, arrived = step_towards(vector, theta[:2])
        events = timeline.events(points, speed)
        before, speed = speed, isotropic_speed(bands.kernel(theta), events, noise)
        if arrived and abs(np.log(speed / before)) < _NEAR_ENOUGH:
            break
    if not directed:
        return None, speed, False
    root = matrix_power(curvature_at(density.log_density(), mode), -0.5)
    return vector, speed, shows_direction(vector, density.jacobian("theta", mode)[:2] @ root)
