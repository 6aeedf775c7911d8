"""A grid to predict on."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesspec.data.files.rasters import is_raster_file, require_raster_size
from bayesspec.data.geo.cf import MASK, MASK_ATTRIBUTES, Legend, horizontal_axes, implied_crs
from bayesspec.data.geo.crs import Crs, reproject, require_datum
from bayesspec.data.geo.extra import has_geometry
from bayesspec.data.geo.layers import Layer
from bayesspec.data.geo.placement import are_points, geometry_crs, point_places
from bayesspec.data.geo.polygons import Polygons, read_polygons, require_near
from bayesspec.data.geometry import in_one_piece
from bayesspec.results.fit import Fit
from bayesspec.results.map_fit import MapFit, geography_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.limits import require_rows
from bayesspec.runtime.messages import is_number, require_positive
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import CRS, Geometries, PolygonsLike

_STEPS = np.linspace(0, 1, 33)  # points along each side of a box that is reprojected
Region = Polygons | Layer


@in_turn
def target_grid(
    resolution: float,
    over: "Fit | Geometries | xr.DataArray | xr.Dataset | Sequence[float] | None" = None,
    *,
    mask: "PolygonsLike | xr.DataArray | None" = None,
    crs: "CRS | None" = None,
) -> xr.Dataset:
    """Square cells for `predict`, north up, with their edges at multiples of `resolution`.

    Parameters
    ----------
    resolution
        A cell's side, in the unit of the CRS: degrees if that is geographic.
    over
        What to cover: a fit's sites, a GeoDataFrame, a raster, or (west, south, east, north). A
        fit gives the names of the axes too. With a mask, the grid covers that instead of the sites.
    mask
        Polygons or a raster, or their file. A cell gets no prediction unless its centre lies in a
        polygon, or where the raster has a value. In a raster of 0 and 1, that must be 1.
    crs
        The grid's. By default it is that of `over`, or else of `mask`.

    Returns
    -------
    xarray.Dataset
        It has coordinates alone. Add any covariates with `assign`.

    Examples
    --------
    >>> dict(bs.target_grid(0.5, (0, 0, 10, 5)).sizes)
    {'y': 10, 'x': 20}
    """
    require_positive("resolution", resolution)
    if over is None and mask is None:
        raise ValueError("Give over, such as a fit or (west, south, east, north), or a mask.")
    region = None if mask is None else read_region(mask, "mask")
    places, own = _places_of(region if over is None else over)
    given, names = None if crs is None else Crs.parse(crs), ()
    target = given or own or (None if region is None else region.crs)
    places = reproject(places, own, target)
    if isinstance(over, MapFit):
        if region is not None:
            sites, places = places, outline_of(region, target)
            geographic, known = bool(target and target.geographic), bool(own and region.crs)
            require_near(bounds_of(places, geographic), sites, geographic, "The mask would", known)
        names = geography_of(over).placement.axes if given is None else ()
    grid = grid_over(places, float(resolution), target, names)
    return grid if region is None else masked(grid, region)


def read_region(given: Any, name: str) -> Region:
    is_file = isinstance(given, str | os.PathLike)
    if not (isinstance(given, xr.DataArray | xr.Dataset) or (is_file and is_raster_file(given))):
        return read_polygons(given, name)
    if isinstance(given, xr.DataArray) and given.isin([0, 1]).all():
        given = given.astype(bool)  # whatever fill value it has inherited
    layer = Layer.of(name, given)
    if layer.classes and name != "over" and (layer.values == 0).any():
        raise ValueError(
            f"The raster for {name} has several classes, of which 0 may or may not be outside. "
            "Give a mask of true and false, such as raster > 0."
        )
    seen = layer.values[~np.isnan(layer.values)]
    if np.isin(seen, (0, seen.max(initial=0))).all():
        return replace(layer, values=np.where(layer.values == 0, np.nan, layer.values))
    return layer


def outline_of(region: Region, crs: Crs | None) -> Array:
    """Places in `crs` whose bounding box is the region's."""
    if isinstance(region, Polygons):
        moved = region.reprojected(crs)
        return moved.part_bounds(moved.crs is not None and moved.crs.geographic).reshape(-1, 2)
    return reproject(box_places(region.across[[0, -1]], region.up[[0, -1]]), region.crs, crs)


def grid_over(
    places: Array, resolution: float, crs: Crs | None, names: tuple[Any, ...] = ()
) -> xr.Dataset:
    """At least two cells along each axis, so that their size can be told."""
    geographic = crs is not None and crs.geographic
    low, high = bounds_of(places, geographic).reshape(2, 2) / resolution
    first = np.floor(low + 1e-9)
    counts = np.maximum(np.ceil(high - 1e-9) - first, 2)
    if (np.ptp([low, high], axis=0) < 1).all() and geographic and resolution > 1:
        raise ValueError(
            f"A resolution of {resolution:g} degrees is wider than the whole region. For one in "
            "metres, give the grid a projected CRS."
        )
    require_raster_size(int(min(counts.prod(), 1e18)), f"A grid at a resolution of {resolution:g}")
    require_rows(int(counts.prod()), "cells")
    x, y = (resolution * (a + 0.5 + np.arange(n)) for a, n in zip(first, counts, strict=True))
    across, up = names or (("lon", "lat") if geographic else ("x", "y"))
    coords = {up: y[np.abs(y) <= 90][::-1] if geographic else y[::-1], across: x}
    return Legend((across, up), crs).added_to(xr.Dataset(coords=coords))


def masked(grid: xr.Dataset, region: Region) -> xr.Dataset:
    (across, up), crs = horizontal_axes(grid), implied_crs(grid)
    x, y = np.meshgrid(grid[across], grid[up])
    places = np.column_stack([x.ravel(), y.ravel()])
    if isinstance(region, Layer):
        require_datum(places, crs, region.crs, "the mask")
        inside = ~np.isnan(region.at(places, crs))
    else:
        inside = region.reprojected(crs).hold(places, crs is not None and crs.geographic)
    if not inside.any():
        raise ValueError(
            "The mask holds the centre of no cell. Check its CRS, or make the cells smaller."
        )
    return grid.assign_coords({MASK: ((up, across), inside.reshape(x.shape), MASK_ATTRIBUTES)})


def _places_of(over: Any) -> tuple[Array, Crs | None]:
    if isinstance(over, MapFit):
        geography = geography_of(over)
        geography.require_plane("A grid")
        return geography.sites, geography.placement.crs
    if has_geometry(over) and are_points(over):
        return point_places(over, "over"), geometry_crs(over)
    if not isinstance(over, Region) and _are_numbers(over):
        box = np.array(over, dtype=float)
        if box.shape != (4,) or not np.isfinite(box).all() or (box[2:] <= box[:2]).any():
            raise ValueError(
                f"over must be (west, south, east, north), each below its opposite, not {over!r}. "
                "Across the date line, go on past 180."
            )
        return box_places(box[[0, 2]], box[[1, 3]]), None
    region = over if isinstance(over, Region) else read_region(over, "over")
    return outline_of(region, region.crs), region.crs


def _are_numbers(given: Any) -> bool:
    return isinstance(given, tuple | list | np.ndarray) and all(map(is_number, given))


def box_places(across: Array, up: Array) -> Array:
    """Places all over a box, since its corners may not be its extremes in another CRS."""
    x, y = (low + _STEPS * (high - low) for low, high in (across, up))
    return np.array([(a, b) for a in x for b in y])


def bounds_of(places: Array, geographic: bool) -> Array:
    """West, south, east and north, as one row."""
    places = places[~np.isnan(places).any(axis=1)]
    if not len(places):
        raise ValueError("Nothing of the region can be shown in that CRS. Check both CRSs.")
    if geographic:
        places[:, 0] = in_one_piece(places[:, 0])
    return np.append(places.min(axis=0), places.max(axis=0))[None]
