"""A model's data from a GIS as a plain table, and what is kept of where they lie."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import cKDTree

from bayesspec.data.formula.reading import read_formula
from bayesspec.data.formula.terms import Formula
from bayesspec.data.geo.cf import Labelled, declared_crs, horizontal_axes, value_attributes
from bayesspec.data.geo.crs import Crs, agree_at, require_datum, require_in_use, require_within
from bayesspec.data.geo.extra import has_geometry
from bayesspec.data.geo.layers import Layer, bands_of, read_covariates, without_band
from bayesspec.data.geo.placement import (
    Georeference,
    Placement,
    are_points,
    attribute_table,
    geometry_crs,
    point_heights,
    point_places,
    with_column,
    with_columns,
)
from bayesspec.data.geometry import EARTH_RADIUS_KM, Frame
from bayesspec.data.missing import REAL, real_values, table_without_codes
from bayesspec.data.names import map_axes, named_kind
from bayesspec.data.tables import as_names, as_table, cell_column, number_matrix, require_columns
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.limits import require_rows
from bayesspec.runtime.messages import listing, silenced, warn

_NAMES = {
    True: [("lon", "lat"), ("longitude", "latitude"), ("point_lon", "point_lat")],
    False: [("x", "y"), ("easting", "northing"), ("point_x", "point_y")],
}
_VERTICAL = ("z", "point_z")
_STACKED = 0.25  # the share of points whose nearest neighbour is further down than across


def read_places(
    data: Any,
    value: Any,
    coords: Any,
    covariates: Any,
    lonlat: bool | None,
    crs: Any,
    transform: str | None,
    time: Any = None,
    mean: str = "linear",
) -> tuple[dict[str, Any], Georeference]:
    """A constructor's arguments as they would be for a plain table, and what came with the data.

    The covariates become a `Formula`, and a formula as the `value` gives way to its left side.
    """
    formula, layers = covariates, tuple[Layer, ...]()
    if not isinstance(formula, Formula):  # as it is when a study builds the model again
        names, layers = read_covariates(covariates, time)
        value, transform, formula = read_formula(data, value, names, transform, mean)
    given, attributes = None if crs is None else Crs.parse(crs), _attributes(data, value)
    values, own = as_names(value if isinstance(value, list | tuple) else [value]), None
    data, vertical = without_band(data), None
    are_columns = not (has_geometry(data) or isinstance(data, xr.DataArray | xr.Dataset))
    if has_geometry(data):
        points, used = data, (*values, *formula, time)
        data, names, own = _from_points(points, coords, used, given, lonlat)
        if coords is None and _are_stacked(points, given or own, lonlat):
            names = (*names, next(name for name in _VERTICAL if name not in (*used, *data)))
            warn(f"The points lie above one another, so their Z is the coordinate {names[2]!r}.")
        if points.has_z.any() and len(absent := [n for n in names if n not in data]) == 1:
            vertical = absent[0]
            data = with_column(data, vertical, point_heights(points))
        coords = names
    elif isinstance(data, xr.DataArray | xr.Dataset) and len(data.dims) > 1:
        data, coords, own = _from_raster(data, coords, values)
    elif coords is None:
        raise ValueError("Give coords, the names of the coordinates. This table has no geometry.")
    table, coords = as_table(data), as_names(coords)
    found = given or own
    lonlat = degrees_in(found, lonlat)
    if found is not None or layers:
        require_columns(table, [*coords, *(own.time for own in layers if own.time is not None)])
        if len(coords) < 2:
            raise ValueError("A CRS or a raster needs two coords.")
        names, in_degrees = Frame.arrange(coords, lonlat, depth=True)
        axes = names[:2] if in_degrees else map_axes(names)
        with silenced():  # reading the observations will report them
            places = number_matrix(table_without_codes(table, axes), axes)
        require_agreement(given, own, places)
        if found is not None:
            require_plausible(places, found, axes, given is not None and own is None, are_columns)
        placed = Placement(axes, in_degrees, value, Georeference(found))
        for layer in layers:
            table = _with_layer(table, layer, places, placed.crs)
    formula.require_columns(table)
    plain = {"data": table, "value": value, "coords": coords, "covariates": formula}
    return plain | {"lonlat": lonlat, "transform": transform}, Georeference(
        found, attributes, layers, vertical
    )


def require_agreement(given: Crs | None, own: Crs | None, places: Array) -> None:
    if given is not None and own is not None and not agree_at(places, given, own):
        raise ValueError(
            f"The data are in the CRS {own.name!r}, but {given.name!r} was given. A given CRS says "
            "what the coordinates are in, and changes none. Leave it out, or reproject the data."
        )


def degrees_in(crs: Crs | None, lonlat: bool | None) -> bool | None:
    """A CRS decides whether the coordinates are degrees, whatever their names."""
    if crs is not None and lonlat and not crs.geographic:
        raise ValueError("lonlat=True, but the CRS is not in degrees. Leave lonlat out.")
    return crs.geographic if crs is not None and lonlat is None else lonlat


def require_plausible(
    places: Array, crs: Crs, axes: tuple[Any, ...], typed: bool, are_columns: bool = False
) -> None:
    """A CRS that was `typed`, and did not come with the data, is doubted more."""
    require_within(places, crs, axes)
    if not typed or crs.geographic:
        return
    if [named_kind(name) for name in axes] == ["lon", "lat"] and not (np.abs(places) > 360).any():
        raise ValueError(
            f"The CRS {crs.name!r} is projected, but {listing(axes)} look like degrees. Give the "
            'CRS that they are in, such as "EPSG:4326". The targets may be in another.'
        )
    require_in_use(places, crs, axes, are_columns)


def _attributes(data: Any, value: Any) -> tuple[tuple[str, str], ...]:
    if not isinstance(value, Hashable) or isinstance(value, tuple):
        return ()
    holder = data[value] if isinstance(data, Mapping) and value in data else data
    attributes = getattr(holder, "attrs", {})
    return value_attributes(attributes, value) if isinstance(attributes, Mapping) else ()


def _from_points(
    points: Any, coords: Any, used: Sequence[Any], given: Crs | None, lonlat: bool | None
) -> tuple[pd.DataFrame, tuple[Any, ...], Crs | None]:
    """Columns that `coords` names are used as they are, and have the CRS if they are the points."""
    table, names = attribute_table(points), as_names(coords)
    axes = map_axes(names)
    if names and (not axes or set(axes) & set(table.columns)):
        require_columns(table, axes or names)
        same = len(axes) == 2 and are_points(points)
        same = same and np.allclose(
            number_matrix(table, axes), point_places(points, "data"), 1e-9, 0, equal_nan=True
        )
        return table, names, geometry_crs(points) if same else None
    places, own = point_places(points, "data"), geometry_crs(points)
    if given is not None and own is not None and own.geographic and (np.abs(places) > 720).any():
        own = None  # GeoJSON is read as degrees, whatever it holds
    crs = given or own
    if crs is None and lonlat is None:
        raise ValueError(
            "The points have no CRS, so they could be degrees or lengths. Give the CRS, or "
            "lonlat=False for plain lengths."
        )
    if not names:
        choices = _NAMES[bool(lonlat) if crs is None else crs.geographic]
        names = axes = next(pair for pair in choices if not any(name in used for name in pair))
    return with_columns(table, axes, places), names, own


def _are_stacked(points: Any, crs: Crs | None, lonlat: bool | None) -> bool:
    """Whether Z tells the points apart, as down a borehole, and is not just the ground's height."""
    places, z = point_places(points, "data"), point_heights(points)
    known = np.isfinite(places.sum(axis=1) + z)
    metres = 1000 * np.radians(EARTH_RADIUS_KM) if (crs.geographic if crs else lonlat) else 1
    distinct = np.unique(np.column_stack([metres * places, z])[known], axis=0)
    if len(distinct) < 2:
        return False
    some = distinct[:: len(distinct) // 1000 + 1]
    across, nearest = cKDTree(distinct[:, :2]).query(some[:, :2], 2)
    down = np.abs(distinct[nearest, 2] - some[:, 2:])
    return bool(np.mean(down.max(axis=1) > across[:, 1]) > _STACKED)


def _from_raster(
    raster: Labelled, coords: Any, values: Sequence[Any]
) -> tuple[pd.DataFrame, tuple[Any, ...], Crs | None]:
    """A row for each cell that has a value."""
    axes, crs = horizontal_axes(raster), declared_crs(raster)
    if coords is None and not axes:
        raise ValueError(f"Give coords: which of {listing(raster.coords)} are the coordinates.")
    names = as_names(axes if coords is None else coords)
    bands = bands_of(raster, values[0])
    if isinstance(raster, xr.DataArray) and len(bands) == len(values) == 1:
        bands = dict(zip(values, bands.values(), strict=True))
    elif isinstance(raster, xr.Dataset):
        bands = {**{k: v for k, v in raster.data_vars.items() if v.ndim == 1}, **bands}
    require_columns(pd.DataFrame(columns=list(bands)), values)
    sizes = bands[values[0]].sizes
    require_rows(bands[values[0]].size, "cells")
    arrays = {**raster.coords, **bands}
    table = pd.DataFrame(
        {
            k: cell_column(v, sizes)
            for k, v in arrays.items()
            if v.ndim and set(v.dims) <= set(sizes)
        }
    )
    table.attrs[REAL] = real_values(raster, *arrays.values())
    table = table[table[list(values)].notna().any(axis=1)]
    return table, names, crs if set(axes) <= set(names) else None


def _with_layer(table: pd.DataFrame, layer: Layer, places: Array, crs: Crs | None) -> pd.DataFrame:
    require_datum(places, crs, layer.crs, f"the raster for {layer.name!r}")
    sampled = layer.column(table, places, crs)
    if sampled.isna().all():
        mend = "Check both CRSs." if crs and layer.crs else "Give both their CRS."
        raise ValueError(f"The raster for {layer.name!r} has no value at any site. {mend}")
    if layer.name in table.columns and not np.array_equal(table[layer.name], sampled):
        warn(f"The raster for {layer.name!r} takes the place of the data's column of that name.")
    return with_column(table, layer.name, sampled)
