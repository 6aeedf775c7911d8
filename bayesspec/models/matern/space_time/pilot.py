"""A quick fit of the speed at which the field is about isotropic, where tiles work best."""

from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm

from bayesspec.data.observations import Observations
from bayesspec.data.partition import TILE_SIZE, split
from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.spec import Matern
from bayesspec.gp.errors import noise_of
from bayesspec.inference.density import Density
from bayesspec.inference.mode import climb
from bayesspec.models.matern.space_time.data import Timeline
from bayesspec.models.matern.space_time.likelihood import EventLikelihood
from bayesspec.models.matern.space_time.priors import SpaceTimePriors
from bayesspec.models.matern.space_time.speed import isotropic_speed
from bayesspec.models.matern.space_time.tiling import Tiling
from bayesspec.runtime.progress import progress_bars

_TILES = 24
_ROUNDS = 4
_NEAR_ENOUGH = np.log(2.0)


def pilot_speed(o: Observations, timeline: Timeline, extent: Extent) -> float:
    """It fits one Matérn and a lasting part to a sample of the tiles, and tiles again."""
    priors = SpaceTimePriors(Matern(), "scaled", None, extent, timeline.span, o.points)
    speed, residuals, noise = timeline.even_speed(o.points), o.residuals()[:, None], noise_of(o)
    for _ in range(_ROUNDS):
        events = timeline.events(o.points, speed)
        cells = split(events, max(len(events) // TILE_SIZE, 1))
        rows = np.concatenate(cells[:: max(len(cells) // _TILES, 1)])
        if np.ptp(events[rows, -1]) == 0 or not np.ptp(o.points[rows], axis=0).any():
            rows = np.concatenate([rows, np.setdiff1d(cells[-1], rows)])
        sample = replace(timeline, times=timeline.times[rows])
        tiling = Tiling(
            o.points[rows], sample, residuals[rows], noise.at(rows), partial(float, speed)
        )
        likelihood = EventLikelihood(tiling, priors.structure)
        with pm.Model(model=None) as model, progress_bars(False):
            theta = pm.Deterministic("theta", priors.vector())
            pm.Potential("likelihood", likelihood.potential(theta))
        density = Density(model)
        with np.errstate(all="ignore"):
            mode = density.values(climb(density.log_density(), [density.start], rough=True))
        before, speed = speed, isotropic_speed(likelihood.kernel(mode["theta"]), events, noise)
        if abs(np.log(speed / before)) < _NEAR_ENOUGH:
            break
    return speed
