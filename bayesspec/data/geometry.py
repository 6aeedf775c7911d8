"""Coordinates as Euclidean points, in a frame that is frozen at fit time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.names import heading, named_kind
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing
from bayesspec.runtime.records import record

EARTH_RADIUS_KM = 6371.0088
MAX_FLAT_DEGREES = 30.0  # the stereographic scale is 7% too large this far from the centre
ROW_BITS = 28  # which fit beside the 35 of a position's key


@record("frame")
class Frame:
    """Plane coordinates are only centred.

    Longitudes and latitudes become points on the globe in km, with axes east, north and up at
    the data's centre. Distances are then chords, for which every Matérn is valid. A `flat` frame
    projects them stereographically instead, for models that need directions. A depth is
    only centred, and comes last.
    """

    names: tuple[Any, ...]  # longitude first if `lonlat`
    lonlat: bool
    flat: bool
    origin: Array

    @staticmethod
    def arrange(
        names: Sequence[Any], lonlat: bool | None, depth: bool = False
    ) -> tuple[tuple[Any, ...], bool]:
        """The names with longitude first, and whether they are longitude and latitude."""
        if not 1 <= len(names) <= 3 or len(set(names)) < len(names):
            raise ValueError(f"coords must name 1 to 3 different columns, not {listing(names)}.")
        kinds = [named_kind(name) for name in names]
        if (
            depth
            and len(names) == 3
            and (lonlat or (lonlat is None and {"lon", "lat"} <= set(kinds)))
        ):
            headings = kinds if kinds.count(None) == 1 else [heading(name) for name in names]
            third = headings.index(None) if headings.count(None) == 1 else 2
            pair = Frame.arrange([name for j, name in enumerate(names) if j != third], True)[0]
            return (*pair, names[third]), True
        if lonlat is None:
            lonlat = kinds in (["lon", "lat"], ["lat", "lon"])
            if len(names) == 3 and {"lon", "lat"} <= set(kinds):
                raise ValueError(
                    "coords has longitude, latitude and a third column. Make the third a "
                    "covariate, give it its own range with MaternField's covariance="
                    "Matern(anisotropic=True), or pass lonlat=False to treat all three as lengths."
                )
        if lonlat and len(names) != 2:
            raise ValueError("lonlat=True needs two coords: longitude and latitude.")
        swapped = lonlat and (heading(names[0]) == "lat" or heading(names[1]) == "lon")
        return tuple(reversed(names) if swapped else names), bool(lonlat)

    @classmethod
    def learn(cls, names: Sequence[Any], raw: Array, lonlat: bool, flat: bool = False) -> "Frame":
        if not lonlat:
            return cls(tuple(names), False, False, np.mean(bounds(raw), axis=0))
        unit = _unit_vectors(raw, names)
        x, y, z = np.sort(unit, axis=0).mean(axis=0)
        origin = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        middle = (raw.min(axis=0) + raw.max(axis=0))[2:] / 2
        frame = cls(tuple(names), True, flat and len(names) == 2, np.append(origin, middle))
        if frame.flat and (reach := frame.reach(raw)) > MAX_FLAT_DEGREES:
            raise ValueError(
                f"This model needs one map plane, but sites lie {reach:.0f} degrees from their "
                f"centre and the limit is {MAX_FLAT_DEGREES:.0f}. Fit a smaller region, use an "
                "isotropic stationary model, or project the coordinates yourself."
            )
        return frame

    def reach(self, raw: Array) -> float:
        """The degrees from the centre to the furthest of these longitudes and latitudes."""
        nearness = _unit_vectors(raw, self.names) @ self._axes()[2]
        return float(np.degrees(np.arccos(np.clip(nearness.min(), -1, 1))))

    def ranges(self, points: Array) -> dict[Any, tuple[float, float]]:
        """What each coordinate of a target may be compared with."""
        if self.lonlat:
            return dict(zip(self.names, [(-180.0, 360.0), (-90.0, 90.0)], strict=False))
        corners = self.coordinates(np.array(bounds(points)))
        return {name: tuple(own) for name, own in zip(self.names, corners.T, strict=True)}

    def polar(self) -> "Frame":
        """On the globe, with the Earth's axis last, so that it can have a range of its own."""
        return Frame(self.names, True, False, np.array([self.origin[0], 90.0]))

    def points(self, raw: Array) -> Array:
        """Shape (rows, dimensions), from coordinates in the order of `names`."""
        if not self.lonlat:
            return np.ascontiguousarray(raw - self.origin)
        local = _unit_vectors(raw, self.names) @ self._axes().T
        if self.flat:
            return 2 * EARTH_RADIUS_KM * local[:, :2] / np.maximum(1 + local[:, 2:], 1e-12)
        return np.hstack([EARTH_RADIUS_KM * (local - [0, 0, 1]), raw[:, 2:] - self.origin[2:]])

    def coordinates(self, points: Array) -> Array:
        """The inverse of `points`."""
        if not self.lonlat:
            return points + self.origin
        local = points[:, :3] / EARTH_RADIUS_KM
        up = 1 - (local**2).sum(axis=1) / 4 if self.flat else 1 + local[:, 2]
        x, y, z = (np.column_stack([local[:, :2], up]) @ self._axes()).T
        degrees = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T
        return np.hstack([degrees, points[:, 3:] + self.origin[2:]])

    def table(self, points: Array) -> pd.DataFrame:
        """The `coordinates` by name. Any further columns of the points are ignored."""
        width = len(self.names) + (self.lonlat and not self.flat)
        return pd.DataFrame(
            self.coordinates(points[:, :width]), columns=pd.Index(self.names, tupleize_cols=False)
        )

    def _axes(self) -> Array:
        lon, lat = np.radians(self.origin[:2])
        east = np.array([-np.sin(lon), np.cos(lon), 0])
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return np.array([east, np.cross(up, east), up])


def bounds(points: Array) -> tuple[Array, Array]:
    """The bounding box's corners. NumPy is several times slower along the first of two axes."""
    return np.array([axis.min() for axis in points.T]), np.array([axis.max() for axis in points.T])


def diameter(points: Array) -> float:
    """The diagonal of the bounding box."""
    low, high = bounds(points)
    return float(np.linalg.norm(high - low))


def in_one_piece(longitude: Array) -> Array:
    """In the convention that does not cut the region, as the date line may."""
    turned = [longitude, longitude % 360, (longitude + 180) % 360 - 180]
    return min(turned, key=lambda v: np.nanmax(v) - np.nanmin(v) + 1e-6 * (v is not longitude))


def position_keys(points: Array) -> Array:
    """Integer coordinates, so that ties and order do not depend on rounding or on units."""
    scaled = np.subtract(points, bounds(points)[0], dtype=float)  # then in place, to save memory
    scaled /= diameter(points) or 1.0
    scaled *= 2.0**34
    scaled += 1 / np.pi
    return np.floor(scaled, out=scaled).astype(np.int64, order="C")


def add_row_numbers(keys: Array) -> Array:
    """Make `position_keys` end in their row's number, in place, so that no two are equal."""
    keys <<= ROW_BITS
    keys |= np.arange(len(keys))[:, None]
    return keys


def distinct_sites(points: Array) -> tuple[Array, Array]:
    """One row for each distinct position, in sorted order, and each row's place among them."""
    keys = position_keys(points)
    order = np.sort(add_row_numbers(keys[:, :1].copy())[:, 0]) % 2**ROW_BITS
    first = np.append(True, np.diff(keys[order, 0]) != 0)
    tied = np.flatnonzero(~first | np.append(~first[1:], False))  # these need their other keys
    order[tied] = order[tied][np.lexsort(keys[order[tied]].T[::-1])]
    first[tied[1:]] = (np.diff(keys[order[tied]], axis=0) != 0).any(axis=1)
    place = np.empty(len(points), dtype=np.int64)
    place[order] = np.cumsum(first) - 1
    return order[first], place


def _unit_vectors(raw: Array, names: Sequence[Any]) -> Array:
    for j, (kind, limit) in enumerate([("longitude", 720), ("latitude", 90)]):
        outside = np.abs(raw[:, j]) > limit
        if outside.any():
            raise ValueError(
                f"Column {names[j]!r} is read as {kind}, but holds {raw[outside, j][0]:g}, outside "
                f"-{limit} to {limit}. Check that longitude and latitude are not swapped, or pass "
                "lonlat=False for projected coordinates."
            )
    lon, lat = np.radians(raw[:, 0] % 360), np.radians(raw[:, 1])
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
