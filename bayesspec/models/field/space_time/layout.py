"""The `Layout` of a latent field that has a time."""

from dataclasses import dataclass, replace

from bayesspec.data.timeline import Timeline
from bayesspec.gp.parts import Noise
from bayesspec.models.field.space_time.kernel import SpaceTimeKernel
from bayesspec.models.field.space_time.likelihood import EventLikelihood
from bayesspec.models.field.space_time.ordinates import Tiling
from bayesspec.models.field.space_time.parameters import Structure
from bayesspec.models.field.space_time.speed import KRIGING_NEIGHBOURS, isotropic_speed
from bayesspec.runtime.arrays import Array

DETAIL = 3  # an event has more neighbours than a site, and those at its place matter at any lag
_LEAST_SPEED = 0.5  # of the tiles, over the even one


@dataclass(frozen=True, eq=False)
class EventLayout:
    places: Array
    timeline: Timeline
    structure: Structure
    speed: float
    vector: Array | None  # the anisotropy, if the bands resolve direction
    detail = DETAIL

    @property
    def points(self) -> Array:
        return self.timeline.events(self.places, self.speed)

    def kernel(self, theta: Array) -> SpaceTimeKernel:
        return SpaceTimeKernel(theta, self.structure, self.speed, self.timeline.span)

    def at(self, rows: Array) -> "EventLayout":
        return replace(self, places=self.places[rows], timeline=self.timeline.at(rows))

    def suited(self, theta: Array, noise: Noise) -> "EventLayout":
        speed = isotropic_speed(self.kernel(theta), self.points, noise, KRIGING_NEIGHBOURS)
        return replace(self, speed=speed, vector=None if self.vector is None else theta[:2])

    def bands(self, columns: Array, noise: Noise) -> EventLikelihood:
        """At a low speed the tiles are narrow columns, which show no range of what changes."""
        speed = max(self.speed, _LEAST_SPEED * self.timeline.even_speed(self.places))
        tiling = Tiling(self.places, self.timeline, columns, noise, speed, self.vector)
        return EventLikelihood(tiling, self.structure)
