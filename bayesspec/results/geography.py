"""What maps and averages need to know of any fit of places."""

from typing import Any, NamedTuple

from bayesspec.data.geo.placement import Placement
from bayesspec.data.geometry import Frame, distinct_sites
from bayesspec.runtime.arrays import Array


class Geography(NamedTuple):
    placement: Placement
    names: tuple[Any, ...]  # of the coordinates of a place
    sites: Array  # the distinct ones, along the placement's axes
    link: str  # or the transform: "identity", "log", "sqrt" or "logit"
    cells: Array | None = None  # of a grid: a corner of one, and their sides

    @classmethod
    def of(cls, frame: Frame, points: Array, placement: Placement, link: str) -> "Geography":
        sites = frame.coordinates(points)[:, [frame.names.index(n) for n in placement.axes]]
        distinct = sites[distinct_sites(sites)[0]] if placement.axes else sites
        return cls(placement, frame.names, distinct, link)

    def require_plane(self, subject: str) -> None:
        if not self.placement.axes:
            raise ValueError(
                f"{subject} needs a fit with two coordinates. Name a grid's axes like x and y."
            )
