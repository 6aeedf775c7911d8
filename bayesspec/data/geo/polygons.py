"""Polygons as users give them, checked and in a fit's coordinates."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesspec.data.files.vectors import read_vector
from bayesspec.data.geo.crs import Crs, differ, near_longitude, reproject, require_datum
from bayesspec.data.geo.extra import geo_module, has_geometry
from bayesspec.data.geo.placement import attribute_table, geometry_crs
from bayesspec.data.geometry import in_one_piece
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, warn

_POLYGON = 3  # shapely's number for the type
_STEPS = 100  # along a polygon's diagonal: a straight side bends when it is reprojected


class Polygons(NamedTuple):
    shapes: Array  # of shapely's objects
    table: pd.DataFrame  # their labels, and any other columns
    crs: Crs | None

    def reprojected(self, crs: Crs | None) -> "Polygons":
        """Without a CRS they are taken to be in this one."""
        if (own := self.crs or crs) is not None and own.geographic:
            self._require_short_sides()
        if not differ(self.crs, crs):
            return self._replace(crs=crs or self.crs)
        assert self.crs is not None and crs is not None
        shapely, wraps = _shapely(), crs.geographic and not self.crs.geographic
        bounds = shapely.bounds(self.shapes)
        require_datum(bounds[:, :2], self.crs, crs, "the polygons")
        steps = np.linalg.norm(bounds[:, 2:] - bounds[:, :2], axis=1) / _STEPS
        shapes = shapely.segmentize(self.shapes, steps)
        places, owner = shapely.get_coordinates(shapes, return_index=True)
        places = reproject(places, self.crs, crs)
        broken = np.isnan(places).any(axis=1)
        if wraps:
            first = np.searchsorted(owner, owner)
            places[:, 0] = near_longitude(places[:, 0], places[first, 0])
            broken |= np.abs(places[:, 0] - places[first, 0]) > 170
        if broken.any():
            labels = self.table.index[np.unique(owner[broken])].tolist()
            raise ValueError(
                f"The polygons {listing(labels, 5)} cannot be drawn in the CRS {crs.name!r}. Check "
                "their own CRS, and cut any that goes round a pole."
            )
        shapes = shapely.make_valid(shapely.set_coordinates(shapes, places))
        return Polygons(np.array([polygonal(shape) for shape in shapes]), self.table, crs)

    def _require_short_sides(self) -> None:
        """A side of a whole turn, or along a pole, plainly goes round the world."""
        shapely = _shapely()
        parts, owner = shapely.get_parts(self.shapes, return_index=True)
        corners, part = shapely.get_coordinates(shapely.get_exterior_ring(parts), return_index=True)
        lengths = np.abs(np.diff(corners[:, 0])) * (np.diff(part) == 0)
        if (
            long := (lengths > 180) & (lengths < 360 - 1e-6) & (np.abs(corners[1:, 1]) < 89.9)
        ).any():
            labels = self.table.index[np.unique(owner[part[1:][long]])].tolist()
            raise ValueError(
                f"The polygons {listing(labels, 5)} have a side of over 180 degrees, which may "
                "cross the date line or go round the world. For the first, write longitudes past "
                "180, such as 181 for -179. For the second, add corners, as segmentize(90) does."
            )

    def part_bounds(self, geographic: bool) -> Array:
        """Shape (parts, 4), in the convention for longitudes that keeps them together."""
        shapely = _shapely()
        bounds = shapely.bounds(shapely.get_parts(self.shapes))
        if geographic:
            middles = bounds[:, [0, 2]].mean(axis=1)
            bounds[:, [0, 2]] += np.round(in_one_piece(middles) - middles)[:, None]
        return bounds

    def hold(self, places: Array, geographic: bool) -> Array:
        """Whether each place lies in one of them."""
        shapely = _shapely()
        whole = shapely.union_all(self.shapes)
        shapely.prepare(whole)
        turns = (-360, 0, 360) if geographic else (0,)
        x, y = places.T
        return np.any([shapely.intersects_xy(whole, x + turn, y) for turn in turns], axis=0)


def read_polygons(given: Any, name: str) -> Polygons:
    """From a file, a GeoDataFrame, a GeoSeries, a shape, or a list or a dict of shapes."""
    shapely = _shapely()
    if isinstance(given, str | os.PathLike):
        given = read_vector(given)
    if has_geometry(given):
        shapes, table, crs = list(given.geometry), attribute_table(given), geometry_crs(given)
    else:
        labelled = isinstance(given, Mapping | pd.Series)
        shapes = [given[key] for key in given.keys()] if labelled else given  # noqa: SIM118
        shapes = list(shapes) if isinstance(shapes, list | tuple | np.ndarray) else [shapes]
        table, crs = pd.DataFrame(index=given.keys() if labelled else range(len(shapes))), None
    if not shapes:
        raise ValueError(f"{name} has no polygons.")
    for k, (label, shape) in enumerate(zip(table.index, shapes, strict=True)):
        if shape is not None and not isinstance(shape, shapely.Geometry):
            raise TypeError(
                f"{name} must be a GeoDataFrame, its file, or shapely polygons, not "
                f"{type(shape).__name__}."
            )
        if shape is not None and not shape.is_valid and shape.geom_type.endswith("Polygon"):
            warn(f"The polygon {label!r} of {name} was repaired: {shapely.is_valid_reason(shape)}.")
            parts = shapely.make_valid(shapely.get_parts(shape))  # which may overlap
            shapes[k] = shape = polygonal(shapely.union_all(parts))
        if shape is None or not shape.area > 0:
            kind = "missing" if shape is None else "empty" if shape.is_empty else shape.geom_type
            raise ValueError(f"{name} must hold polygons, but {label!r} is {kind}. Leave it out.")
    return Polygons(np.array([polygonal(shape) for shape in shapes]), table, crs)


def polygonal(shape: Any) -> Any:
    """Without the lines and the points that cutting or mending a polygon can leave."""
    if shape.geom_type in ("Polygon", "MultiPolygon"):
        return shape
    shapely = _shapely()
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.union_all(parts[shapely.get_type_id(parts) == _POLYGON])


def require_near(bounds: Array, sites: Array, geographic: bool, subject: str, known: bool) -> None:
    """That some of the boxes `bounds` lie within the sites' diagonal of theirs.

    `known` is whether both have a CRS.
    """
    sites = np.column_stack([in_one_piece(sites[:, 0]), sites[:, 1]]) if geographic else sites
    low, high = sites.min(axis=0), sites.max(axis=0)
    middles, halves = (bounds[:, :2] + bounds[:, 2:]) / 2, (bounds[:, 2:] - bounds[:, :2]) / 2
    if geographic:
        middles[:, 0] = near_longitude(middles[:, 0], (low[0] + high[0]) / 2)
    gaps = np.maximum(np.abs(middles - (low + high) / 2) - halves - (high - low) / 2, 0)
    if not (np.linalg.norm(gaps, axis=1) <= np.linalg.norm(high - low)).any():
        mend = "Check both CRSs" if known else "Give both their CRS, or check the units"
        raise ValueError(
            f"{subject} miss the data, which lie from ({low[0]:g}, {low[1]:g}) to ({high[0]:g}, "
            f"{high[1]:g}). {mend}, and the axis order."
        )


def _shapely() -> Any:
    return geo_module("shapely", "A polygon")
