"""Events at one speed, and their ordinates, which serve every covariance."""

from collections.abc import Callable

from bayesspec.gp.parts import Noise
from bayesspec.models.matern.space_time.data import Timeline
from bayesspec.models.matern.space_time.ordinates import EventOrdinates, reduce_events
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property


class Tiling:
    def __init__(
        self,
        points: Array,
        timeline: Timeline,
        columns: Array,
        noise: Noise,
        find_speed: Callable[[], float],
    ) -> None:
        """`find_speed` may be slow, and is called when the speed is first needed."""
        self.points, self.timeline, self.columns, self.noise = points, timeline, columns, noise
        self._find_speed = find_speed

    @cached_property
    def speed(self) -> float:
        return self._find_speed()

    @cached_property
    def ordinates(self) -> EventOrdinates:
        return self.reduce(by_tile=False)

    def reduce(self, by_tile: bool) -> EventOrdinates:
        events = self.timeline.events(self.points, self.speed)
        return reduce_events(events, self.speed, self.columns, self.noise, by_tile)
