"""How a fit's coordinates lie on the Earth, and how other places are brought into them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesspec.data.design import Design
from bayesspec.data.geo.cf import (
    Labelled,
    Legend,
    declared_crs,
    declared_heading,
    horizontal_axes,
    implied_crs,
    in_own_unit,
)
from bayesspec.data.geo.crs import WGS84, Crs, reproject, require_datum
from bayesspec.data.geo.extra import geo_module
from bayesspec.data.geo.layers import Layer
from bayesspec.data.geometry import Frame
from bayesspec.data.names import map_axes
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing
from bayesspec.runtime.records import record

_POINT, _MULTIPOINT, _MISSING = 0, 4, -1  # shapely's numbers for types


@record("georeference", eq=True)
class Georeference:
    """What came with the data."""

    crs: Crs | None = None
    attributes: tuple[tuple[str, str], ...] = ()  # of the value, such as its units
    layers: tuple[Layer, ...] = ()
    vertical: Any = None  # the name of the coordinate that the points' Z gave

    def within(self, design: Design) -> "Georeference":
        """With gaps for the classes that no site has, whose effects are unknown."""
        levels = design.known_classes
        return replace(self, layers=tuple(own.within(levels.get(own.name)) for own in self.layers))


NO_GEOREFERENCE = Georeference()


class Placement(NamedTuple):
    axes: tuple[Any, ...]  # the coordinates that run across and up a map, if there are two
    lonlat: bool
    value: Any
    given: Georeference

    @classmethod
    def of(cls, frame: Frame, value: Any, given: Georeference) -> "Placement":
        axes = frame.names[:2] if frame.lonlat else map_axes(frame.names)
        return cls(axes, frame.lonlat, value, given)

    @property
    def crs(self) -> Crs | None:
        """Longitudes and latitudes are in WGS 84, unless the data said otherwise."""
        return self.given.crs or (WGS84 if self.lonlat else None)

    def legend(self, axes: tuple[Hashable, ...], crs: Crs | None) -> Legend:
        value = None if isinstance(self.value, tuple | None) else str(self.value)
        return Legend(axes, crs, value, self.given.attributes)

    def axes_in(self, grid: Labelled) -> tuple[tuple[Hashable, ...], Crs | None]:
        """Those of a grid's coordinates that give its places, and their CRS."""
        own, declared = horizontal_axes(grid), declared_crs(grid)
        if not (self.axes and own):
            return self.axes, self.crs
        crs = implied_crs(grid)
        if self.crs is None and crs is not WGS84:  # a lost one would not be used
            crs = declared
        unsaid = self.crs and in_own_unit(self.crs, grid)
        if all(name in grid.coords or name in getattr(grid, "data_vars", ()) for name in self.axes):
            assumed = self.given.crs is None and crs is not None and crs.geographic
            if assumed or (crs is WGS84 and declared is None) or set(own) != set(self.axes):
                return self.axes, self.crs
            said = all(declared_heading(grid[name]) for name in own)
            return own if declared or said else self.axes, crs or unsaid
        if crs is not None or all(declared_heading(grid[name]) for name in own):
            return own, crs or unsaid
        return self.axes, self.crs

    def with_places(self, table: pd.DataFrame, places: Array, crs: Crs | None) -> pd.DataFrame:
        """With the fit's own coordinates of `places`, which are in `crs`."""
        require_datum(places, crs, self.crs, "the targets")
        return with_columns(table, self.axes, reproject(places, crs, self.crs))

    def table_of(self, points: Any) -> pd.DataFrame:
        """A GeoDataFrame as a plain table. Without both CRSs, its own columns come first."""
        table, vertical = attribute_table(points), self.given.vertical
        if vertical is not None and vertical not in table and points.has_z.any():
            table = with_column(table, vertical, point_heights(points))
        known = self.given.crs is not None and geometry_crs(points) is not None
        has_columns = set(self.axes) <= set(table.columns)
        if has_columns and not (known and self.axes and are_points(points)):
            return table
        return self.with_places(table, point_places(points, "new"), geometry_crs(points))


NOWHERE = Placement((), False, None, NO_GEOREFERENCE)


def with_column(table: pd.DataFrame, name: Any, column: Any) -> pd.DataFrame:
    table = table.copy(deep=False)
    table[name] = column
    return table


def with_columns(table: pd.DataFrame, names: Sequence[Any], columns: Array) -> pd.DataFrame:
    for name, column in zip(names, columns.T, strict=True):
        table = with_column(table, name, column)
    return table


def geometry_crs(shapes: Any) -> Crs | None:
    return Crs.of_file(shapes.crs)


def attribute_table(shapes: Any) -> pd.DataFrame:
    """A GeoDataFrame or a GeoSeries without its geometry."""
    if isinstance(shapes, pd.Series):
        return pd.DataFrame(index=shapes.index)
    table = pd.DataFrame(shapes.drop(columns=shapes.active_geometry_name))
    table.attrs = shapes.attrs
    return table


def are_points(shapes: Any) -> bool:
    shapely, found = geo_module("shapely", "A GeoDataFrame"), shapes.geometry.to_numpy()
    kinds = np.isin(shapely.get_type_id(found), (_POINT, _MULTIPOINT, _MISSING))
    return bool(kinds.all() and (shapely.get_num_coordinates(found) <= 1).all())


def point_places(points: Any, name: str) -> Array:
    """Shape (rows, 2), with NaN where a point is missing or empty."""
    if not are_points(points):
        kinds = sorted(set(points.geom_type.dropna()) - {"Point"})
        raise ValueError(
            f"The geometry of {name} must be single points, but has {listing(kinds)}. Take their "
            "representative_point(), or for the means of polygons use a fit's average()."
        )
    shapely, places = geo_module("shapely", "A GeoDataFrame"), np.full((len(points), 2), np.nan)
    found, rows = shapely.get_coordinates(points.geometry.to_numpy(), return_index=True)
    places[rows] = found
    return places


def point_heights(points: Any) -> Array:
    """Their Z, or NaN."""
    shapely, heights = geo_module("shapely", "A GeoDataFrame"), np.full(len(points), np.nan)
    found, rows = shapely.get_coordinates(
        points.geometry.to_numpy(), include_z=True, return_index=True
    )
    heights[rows] = found[:, 2]
    return heights
