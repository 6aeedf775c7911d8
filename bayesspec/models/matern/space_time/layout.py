"""The `Layout` of a latent field that has a time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from bayesspec.gp.latent.layout import Whittle
from bayesspec.gp.parts import Noise
from bayesspec.models.matern.space_time.fit import DETAIL, Dynamics
from bayesspec.models.matern.space_time.kernel import SpaceTimeKernel
from bayesspec.models.matern.space_time.likelihood import EventLikelihood, corrected_event_kernel
from bayesspec.models.matern.space_time.speed import isotropic_speed
from bayesspec.models.matern.space_time.tiling import Tiling
from bayesspec.runtime.arrays import Array

_LEAST_SPEED = 0.5  # of the tiles, over the even one


@dataclass(frozen=True, eq=False)
class EventLayout:
    places: Array
    dynamics: Dynamics
    detail = DETAIL
    corrected: ClassVar[Any] = staticmethod(corrected_event_kernel)
    # A lasting pattern with quick changes looks much like one pattern that changes slowly.
    second_start: ClassVar[Mapping[str, float]] = {"lasting_sill": 2.5, "time_range": -2.0}

    @property
    def points(self) -> Array:
        return self.dynamics.timeline.events(self.places, self.dynamics.speed)

    def kernel(self, theta: Array) -> SpaceTimeKernel:
        return self.dynamics.kernels(theta[None])[0]

    def at(self, rows: Array) -> "EventLayout":
        timeline = replace(self.dynamics.timeline, times=self.dynamics.timeline.times[rows])
        return EventLayout(self.places[rows], replace(self.dynamics, timeline=timeline))

    def suited(self, theta: Array, noise: Noise) -> "EventLayout":
        speed = isotropic_speed(self.kernel(theta), self.points, noise)
        return EventLayout(self.places, replace(self.dynamics, speed=speed))

    def whittle(self, columns: Array, noise: Noise) -> Whittle:
        """At a low speed the tiles are narrow columns, which show no range of what changes."""
        least = _LEAST_SPEED * self.dynamics.timeline.even_speed(self.places)
        speed = partial(max, self.dynamics.speed, least)
        tiling = Tiling(self.places, self.dynamics.timeline, columns, noise, speed)
        likelihood = EventLikelihood(tiling, self.dynamics.structure)
        response, _, _, *others = likelihood.data
        return Whittle(likelihood, EventLayout, (response, *others))
