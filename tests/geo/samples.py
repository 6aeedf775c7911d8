"""Places in the Netherlands, in its grid of metres, with a value that tells where they are."""

import geopandas as gpd
import numpy as np
import rasterio
import rioxarray  # noqa: F401  (it adds the accessor)
import xarray as xr

from tests.reference import survey

RD = "EPSG:28992"
WEST, SOUTH, SIDE = 178_000.0, 330_000.0, 4000.0


def wells(n=200, seed=0):
    table = survey(n, seed, nugget=0.02, length=0.3)
    table["x"], table["y"] = WEST + SIDE * table["x"], SOUTH + SIDE * table["y"]
    return table.assign(z=table["z"] + 2 - 0.5 * table.pop("c"))


def points(table, crs=RD):
    geometry = gpd.points_from_xy(table["x"], table["y"], crs=crs)
    return gpd.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=geometry)


def raster(function, cell=100.0, name="height"):
    """North up, with its CRS as rioxarray writes it."""
    x, y = (low + np.arange(cell / 2, SIDE, cell) for low in (WEST, SOUTH))
    values = function((x - WEST) / SIDE, (y[::-1, None] - SOUTH) / SIDE)
    found = xr.DataArray(values, {"y": y[::-1], "x": x}, ("y", "x"), name)
    return found.rio.write_crs(RD)


def ripples(x, y):
    return np.sin(17 * x) + np.cos(23 * y)


def opened(path, x, y, band=1):
    """What GDAL makes of a file: its CRS's code, and its value at a place."""
    with rasterio.open(path) as file:
        return file.crs and file.crs.to_epsg(), next(file.sample([(x, y)], band))[0]
