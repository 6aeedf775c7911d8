"""Where `krige` predicts: on a grid, or at the sites of a file."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.files.rasters import read_raster
from bayesspec.data.files.reading import read_as_typed, read_table
from bayesspec.data.files.vectors import is_vector_file, read_vector
from bayesspec.data.geo.cf import declared_crs
from bayesspec.data.geo.crs import Crs, reproject
from bayesspec.data.geo.placement import Placement, geometry_crs, point_places
from bayesspec.data.geo.polygons import require_near
from bayesspec.data.geometry import Frame, in_one_piece
from bayesspec.data.tables import number_matrix
from bayesspec.data.targets import locate
from bayesspec.results.target_grid import (
    bounds_of,
    box_places,
    grid_over,
    masked,
    outline_of,
    read_region,
)
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.limits import require_rows
from bayesspec.runtime.messages import silenced

_CELLS = {1: 500, 2: 150, 3: 40}  # along the longest side, by the number of coordinates


class SiteLayout(NamedTuple):
    """Those of the data."""

    table: pd.DataFrame
    frame: Frame
    placement: Placement

    @property
    def places(self) -> Array:
        return number_matrix(self.table, self.placement.axes)

    def require_near(self, boxes: Array, crs: Crs | None, subject: str) -> None:
        known = crs is not None and self.placement.crs is not None
        require_near(boxes, self.places, self.placement.lonlat, subject, known)


def target_cells(a: Namespace, sites: SiteLayout, rasters: list[str]) -> xr.Dataset:
    """By default the grid is that of the first raster, or else it covers the mask or the sites."""
    placement, crs = sites.placement, sites.placement.crs
    if (a.like or a.mask or a.resolution) and len(sites.frame.names) != 2:
        raise ValueError("--like, --mask and --resolution need two coordinates.")
    region = None if a.mask is None else read_region(a.mask, "--mask")
    if region is not None:
        covered = outline_of(region, crs)
        sites.require_near(bounds_of(covered, placement.lonlat), region.crs, "--mask would")
    like = a.like or (rasters[0] if rasters and not (a.grid or a.resolution) else None)
    if like:
        grid = read_raster(like, bands=False)
        cells = box_places(*(grid[name].to_numpy()[[0, -1]] for name in "xy"))
        bounds = bounds_of(reproject(cells, declared_crs(grid), crs), placement.lonlat)
        sites.require_near(bounds, declared_crs(grid), f"The cells of {like}")
        grid = placement.legend(("x", "y"), crs).added_to(grid)
    elif region is not None:
        sides = np.ptp(bounds_of(covered, placement.lonlat).reshape(2, 2), axis=0)
        resolution = a.resolution or float(f"{sides.max() / (a.grid or _CELLS[2]):.2g}")
        grid = grid_over(covered, resolution, crs, placement.axes)
    elif a.resolution:
        grid = grid_over(sites.places, a.resolution, crs, placement.axes)
    else:
        grid = _spanning_grid(sites, a.grid or _CELLS[len(sites.frame.names)])
        if a.out.suffix.lower().startswith(".tif") and placement.axes:
            grid = grid.sortby(placement.axes[1], ascending=False)  # north up
    return grid if region is None else masked(grid, region)


def sites_to_predict(
    a: Namespace, sites: SiteLayout, columns: list[str], reading: dict[str, Any]
) -> pd.DataFrame:
    """A table has the data's coordinates. The points of a GIS file may be in any CRS."""
    reading, names = reading | {"header": None, "sheet": None}, sites.frame.names
    if not is_vector_file(a.at):
        targets = read_table(a.at, columns=[*names, *columns], **reading)
        raw = number_matrix(targets, names)  # mistakes are errors now, not after the fit
        own = sites.frame.points(number_matrix(sites.table, names))
        locate(sites.frame, own, raw[~np.isnan(raw).any(axis=1)])
        return targets
    placement = sites.placement
    if not placement.axes:
        raise ValueError("Points from a GIS file need data with two coordinates.")
    others = [n for n in names if n not in (*placement.axes, placement.given.vertical)]
    points = read_table(a.at, columns=[*others, *columns], **reading)
    places = reproject(point_places(points, "--at"), geometry_crs(points), placement.crs)
    sites.require_near(np.tile(places, 2), geometry_crs(points), f"The points of {a.at}")
    return points


def other_columns(a: Namespace) -> pd.DataFrame:
    """Of the file of sites, such as their names, as they were typed. Also any geometry."""
    if is_vector_file(a.at):
        return read_vector(a.at, a.encoding)
    with silenced():  # it has been read once
        return read_as_typed(a.at, a.encoding, a.separator)


def _spanning_grid(sites: SiteLayout, cells: int) -> xr.Dataset:
    """From the first site to the last along each axis, in cells that are about square on a map."""
    placement = sites.placement
    names = [*placement.axes, *(name for name in sites.frame.names if name not in placement.axes)]
    raw = number_matrix(sites.table, names)
    if placement.lonlat:
        raw[:, 0] = in_one_piece(raw[:, 0])
    sides = np.ptp(raw, axis=0)
    if placement.lonlat:
        sides[0] *= np.cos(np.radians(raw[:, 1].mean()))
    counts = np.round((cells - 1) * sides / sides[:2].max()).astype(int) + 1
    counts[2:] = [min(len(np.unique(depths)), cells) for depths in raw.T[2:]]
    require_rows(int(np.prod(counts.astype(float))), "cells")
    axes = [
        (n, np.linspace(c.min(), c.max(), k)) for n, c, k in zip(names, raw.T, counts, strict=True)
    ]
    legend = placement.legend(placement.axes, placement.crs)
    return legend.added_to(xr.Dataset(coords=dict(axes[::-1])))
