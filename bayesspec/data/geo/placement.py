"""How a fit's coordinates lie on the Earth, and how other places are brought into them."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesspec.data.geo.cf import (
    Labelled,
    Legend,
    declared_crs,
    declared_heading,
    horizontal_axes,
    implied_crs,
)
from bayesspec.data.geo.crs import WGS84, Crs, reproject, warn_of_datum
from bayesspec.data.geo.extra import geo_module
from bayesspec.data.geo.layers import Layer
from bayesspec.data.geometry import Frame, heading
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
        if all(name in grid.coords or name in getattr(grid, "data_vars", ()) for name in self.axes):
            assumed = self.given.crs is None and declared is not None and declared.geographic
            if declared is None or assumed or set(own) != set(self.axes):
                return self.axes, self.crs
            return own, declared
        crs = implied_crs(grid)
        if crs is not None or all(declared_heading(grid[name]) for name in own):
            return own, crs or self.crs
        return self.axes, self.crs

    def with_places(self, table: pd.DataFrame, places: Array, crs: Crs | None) -> pd.DataFrame:
        """With the fit's own coordinates of `places`, which are in `crs`."""
        warn_of_datum(places, crs, self.crs, "the targets")
        return with_columns(table, self.axes, reproject(places, crs, self.crs))

    def table_of(self, points: Any) -> pd.DataFrame:
        """A GeoDataFrame as a plain table. Without both CRSs, its own columns come first."""
        table = attribute_table(points)
        known = self.given.crs is not None and points.crs is not None
        has_columns = set(self.axes) <= set(table.columns)
        if has_columns and not (known and self.axes and are_points(points)):
            return table
        return self.with_places(table, point_places(points, "new"), geometry_crs(points))


NOWHERE = Placement((), False, None, NO_GEOREFERENCE)


def map_axes(names: Sequence[Any]) -> tuple[Any, ...]:
    """Of plane coordinates: those named like x and y, or else the first two."""
    if len(names) < 2:
        return ()
    named = {heading(name): name for name in reversed(names)}
    others = [name for name in names if name not in (named.get("lon"), named.get("lat"))]
    return tuple(named[kind] if kind in named else others.pop(0) for kind in ("lon", "lat"))


def with_columns(table: pd.DataFrame, names: Sequence[Any], columns: Array) -> pd.DataFrame:
    table = table.copy(deep=False)
    for name, column in zip(names, columns.T, strict=True):
        table[name] = column
    return table


def geometry_crs(shapes: Any) -> Crs | None:
    return None if shapes.crs is None else Crs.parse(shapes.crs)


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
