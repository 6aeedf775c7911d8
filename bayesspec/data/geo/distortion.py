"""True lengths and areas, where a projection such as Web Mercator stretches them.

The Jacobian J of a place's position on the ellipsoid, by its map coordinates, has two singular
values. They are the least and the greatest true length of a unit on the map, and their product
is the true area of a square unit (Tissot's indicatrix).
"""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from bayesspec.data.geo.crs import WGS84, Crs, reproject
from bayesspec.data.geometry import MAX_FLAT_DEGREES, Frame, bounds
from bayesspec.data.names import map_axes
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import warn
from bayesspec.runtime.records import record

_EQUATOR_KM, _ECCENTRICITY = 6378.137, 0.0818191908  # of WGS 84
# A map's own lengths and areas serve while they are this near the truth, as UTM's are.
LENGTH_TOLERANCE, _AREA_TOLERANCE = 0.05, 0.01
_MOST_STRETCH = 1.25  # of a region that is too wide for any plane
_PROBES = 200


@record("projected_frame")
class ProjectedFrame(Frame):
    """Map coordinates as true lengths in their own unit, on a plane about the data's centre."""

    crs: Crs
    plane: Frame  # of longitudes and latitudes

    def points(self, raw: Array) -> Array:
        points = super().points(raw)
        degrees = reproject(raw[:, self._columns], self.crs, WGS84)
        if np.isnan(degrees).any():
            raise ValueError(f"Some places lie off the Earth in the CRS {self.crs.name!r}.")
        points[:, self._columns] = self.plane.points(degrees) / self.crs.km_a_unit
        return points

    def coordinates(self, points: Array) -> Array:
        raw = super().coordinates(points)
        degrees = self.plane.coordinates(points[:, self._columns] * self.crs.km_a_unit)
        raw[:, self._columns] = reproject(degrees, WGS84, self.crs)
        return raw

    @property
    def _columns(self) -> list[int]:
        return [self.names.index(name) for name in map_axes(self.names)]


def learn_frame(
    names: Sequence[Any], raw: Array, lonlat: bool, flat: bool, crs: Crs | None
) -> Frame:
    """`Frame.learn`, with true lengths whatever the CRS."""
    frame = Frame.learn(names, raw, lonlat, flat)
    if crs is None or lonlat:
        return frame
    places = raw[:, [list(names).index(name) for name in map_axes(names)]]
    scales = np.linalg.svd(jacobians(_probes(places), crs), compute_uv=False)
    stretch = float(np.exp(np.abs(np.log(scales)).max()))
    if stretch <= 1 + LENGTH_TOLERANCE:
        return frame
    degrees = reproject(places, crs, WGS84)
    degrees = degrees[~np.isnan(degrees).any(axis=1)]
    reach = Frame.learn(("lon", "lat"), degrees, True).reach(degrees)
    if reach > MAX_FLAT_DEGREES and stretch > _MOST_STRETCH:
        raise ValueError(
            f"The CRS {crs.name!r} stretches lengths by up to {stretch:.2f} times, over a region "
            'too wide for one plane. Reproject the data to "EPSG:4326", for lengths on the globe.'
        )
    if reach > MAX_FLAT_DEGREES or np.cos(np.radians(reach / 2)) ** -2 > stretch:
        return frame  # a stereographic plane would be no truer
    warn(
        f"The CRS {crs.name!r} stretches lengths by up to {stretch:.2f} times here. The model uses "
        "true lengths, in its unit."
    )
    plane = Frame.learn(("lon", "lat"), degrees, True, flat=True)
    return ProjectedFrame(frame.names, False, False, frame.origin, crs, plane)


def true_areas(places: Array, crs: Crs | None, lonlat: bool) -> Array:
    """Of a square unit at each place: in km² for degrees, and else in that unit."""
    if lonlat:
        latitude = np.radians(places[:, 1])
        flattened = 1 - (_ECCENTRICITY * np.sin(latitude)) ** 2
        across = np.radians(_EQUATOR_KM) ** 2 * np.cos(latitude)
        return across * (1 - _ECCENTRICITY**2) / flattened**2

    def at(some: Array) -> Array:
        areas = np.linalg.norm(np.cross(*jacobians(some, crs).transpose(2, 0, 1)), axis=1)
        return np.where(np.abs(areas - 1) > _AREA_TOLERANCE, areas, 1)

    return np.ones(len(places)) if (at(_probes(places)) == 1).all() else at(places)


def jacobians(places: Array, crs: Crs | None) -> Array:
    """Shape (places, 3, 2), in the map's unit. Where nothing is known, the map counts as true."""
    found = np.tile(np.eye(3, 2), (len(places), 1, 1))
    if crs is None or not _is_projection(crs):
        return found
    step = 0.01 / crs.km_a_unit
    centre, *moved = (
        _on_ellipsoid(reproject(places + shift, crs, WGS84)) for shift in step * np.eye(3, 2, -1)
    )
    own = np.stack([end - centre for end in moved], axis=-1) / 0.01
    return np.where(np.isfinite(own).all(axis=(1, 2), keepdims=True), own, found)


def _is_projection(crs: Crs) -> bool:
    """Only Mercator's needs pyproj. Most other maps are drawn to be true."""
    said = f"{dict(crs.attributes).get('grid_mapping_name')} {crs.wkt}".lower()
    if not find_spec("pyproj") and ("mercator" not in said or "transverse" in said):
        return False
    try:
        return (
            bool(crs.for_pyproj().is_projected) and reproject(np.zeros((1, 2)), crs, WGS84).size > 0
        )
    except ValueError:  # an unknown projection, or one of another planet
        return False


def _on_ellipsoid(degrees: Array) -> Array:
    lon, lat = np.radians(degrees.T)
    radius = _EQUATOR_KM / np.sqrt(1 - (_ECCENTRICITY * np.sin(lat)) ** 2)
    polar = (1 - _ECCENTRICITY**2) * np.sin(lat)
    return (radius * [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), polar]).T


def _probes(places: Array) -> Array:
    """The outermost places, and some between, whatever the order of the rows."""
    ends = [places[:, j] == end[j] for end in bounds(places) for j in range(2)]
    outer = np.unique(places[np.any(ends, axis=0)], axis=0)
    return np.vstack([outer[:: len(outer) // _PROBES + 1], np.median(places, axis=0)])
