"""A prediction as a file: GeoTIFF, GeoPackage, netCDF or CSV."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayesspec.data.files import rasters
from bayesspec.data.files.layout import normal_name
from bayesspec.data.files.vectors import geopackage_bytes
from bayesspec.data.files.writing import csv_bytes
from bayesspec.data.geo.extra import geo_module, has_geometry
from bayesspec.data.geo.placement import Placement, attribute_table
from bayesspec.results.predictive import SUMMARIES
from bayesspec.runtime.writing import write_atomically

RESULTS = (*SUMMARIES, "median", "exceedance")  # in the order of bands and columns
SUFFIXES = (*rasters.SUFFIXES, ".gpkg", ".nc", ".csv")


def require_format(path: Path, targets: Any, placement: Placement, dimensions: int) -> None:
    """That a prediction at these targets can be written to this kind of file."""
    if (suffix := path.suffix.lower()) in (".nc", ".csv"):
        return
    if not placement.axes or (suffix != ".gpkg" and dimensions != 2):
        raise ValueError(f"A {suffix} file needs two coordinates. Write .nc or .csv.")
    if placement.crs is None:
        raise ValueError(
            f"A {suffix} file needs a CRS, and the data have none. Give the one that they are in, "
            "such as --crs EPSG:32633, or write .nc or .csv."
        )
    if suffix == ".gpkg":
        geo_module("geopandas", "A GeoPackage")
        return
    if not isinstance(targets, xr.Dataset) or min(targets.sizes.values()) < 2:
        raise ValueError("A GeoTIFF needs a grid of 2 by 2 cells or more. For points, write .gpkg.")
    crs = placement.axes_in(targets)[1]
    rasters.require_writable_crs(crs or placement.crs)


def write_prediction(
    path: Path,
    found: xr.Dataset,
    coords: Sequence[Any],
    placement: Placement,
    others: pd.DataFrame | None = None,
) -> None:
    """`others` are further columns of the targets, if those are no grid."""
    suffix, results = path.suffix.lower(), [name for name in RESULTS if name in found]
    if suffix == ".nc":
        named = found.rename({n: str(n).replace("/", "_") for n in found.coords if "/" in str(n)})
        write_atomically(path, named.to_netcdf(engine="h5netcdf"))
        return
    if suffix in rasters.SUFFIXES:
        write_atomically(path, rasters.geotiff_bytes(found[results]))
        return
    axes, crs = placement.axes_in(found)
    own_name = dict(zip(placement.axes, axes, strict=True))
    coords = [own_name.get(name, name) for name in coords]
    table = found.to_dataframe().reset_index()[[*coords, *results]]
    table = table.dropna(subset="mean") if others is None else _beside(others, table, coords)
    if suffix == ".csv":
        write_atomically(path, csv_bytes(table))
        return
    geopandas = geo_module("geopandas", "A GeoPackage")
    if others is not None and has_geometry(others):
        points = others.geometry.array
    else:
        assert crs is not None
        points = geopandas.points_from_xy(*(table[name] for name in axes), crs=crs.for_pyproj())
    table = table.drop(columns=list(axes)).rename(columns={"geometry": "geometry_given"})
    content = geopackage_bytes(geopandas.GeoDataFrame(table, geometry=points), path.stem)
    write_atomically(path, content)


def _beside(others: pd.DataFrame, table: pd.DataFrame, coords: Sequence[Any]) -> pd.DataFrame:
    others = attribute_table(others) if has_geometry(others) else others
    repeated = set(map(normal_name, coords))
    others = others.loc[:, [normal_name(name) not in repeated for name in others]]
    return pd.concat([others.rename(columns={n: f"{n}_given" for n in table}), table], axis=1)
