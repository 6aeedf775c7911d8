"""Any raster that rasterio opens, as a dataset with a variable for each band; and GeoTIFF out."""

import os
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.data.attributes import decoded
from bayesspec.data.files.parts import file_and_part, require_local
from bayesspec.data.files.vectors import is_vector_file
from bayesspec.data.geo.cf import Legend, horizontal_axes, implied_crs
from bayesspec.data.geo.classes import PALETTE
from bayesspec.data.geo.crs import Crs
from bayesspec.data.geo.extra import geo_module
from bayesspec.data.missing import REAL
from bayesspec.runtime.limits import MOST_ROWS, require_memory
from bayesspec.runtime.messages import listing

SUFFIXES = (".tif", ".tiff")
_TAGS = ("units", "valid_range", "valid_min", "valid_max", "flag_values", "LAYER_TYPE")
_BYTES_A_CELL = 24


def is_raster_file(given: str | os.PathLike[str]) -> bool:
    """Rather than a vector file, or plain text such as a column's name."""
    path = file_and_part(given)[0]
    exists = bool(path.suffix) and path.exists()
    return path.suffix.lower() in SUFFIXES or (exists and not is_vector_file(given))


def require_raster_size(cells: int, subject: str) -> None:
    if cells > MOST_ROWS:
        raise ValueError(
            f"{subject} has {cells:,} cells, more than the limit of {MOST_ROWS:,}. Crop it, or "
            "make it coarser."
        )


def read_raster(
    given: str | os.PathLike[str],
    bands: bool = True,
    real: Collection[float] = (),
    variable: Any = None,
) -> xr.Dataset:
    """Unpacked, with NaN for gaps. Without `bands` it is the grid alone.

    Of a file with several variables it is the one named after a colon, or else `variable`.
    """
    rasterio, (path, part) = geo_module("rasterio", "A raster file"), file_and_part(given)
    require_local(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path.resolve()) as whole:  # a netCDF file holds a raster a variable
                within = [] if whole.count else whole.subdatasets
            variables = {own.rpartition(":")[2].lstrip("/"): own for own in within}
            if variables and (part := part or variable) not in variables:
                raise ValueError(
                    f"{path} has the variables {listing(variables)}. Name one after a colon."
                )
            source = rasterio.open(variables.get(part, path.resolve()))
        with source:
            grid, legend = _grid_of(source, path)
            stem, part = (part, None) if part in variables else (path.stem, part)
            chosen = _bands(source, path, str(stem), part) if bands else {}
            needed = _BYTES_A_CELL * len(chosen) * source.width * source.height
            require_memory(needed, f"Reading {path}", "Crop it, or choose one band")
            for name, number in chosen.items():
                grid[name] = _band(source, number, name)
                grid[name].attrs |= {REAL: list(real)} if real else {}
    except rasterio.errors.RasterioError as error:
        cause = error.__cause__ or error
        raise ValueError(f"Cannot read {path}. It is damaged, or not a raster: {cause}") from None
    return legend.added_to(grid)


def _band(source: Any, number: int, name: str) -> xr.Variable:
    stored, tags = source.read(number + 1, masked=True), source.tags(number + 1)
    attributes = {key: tags[key] for key in _TAGS if key in tags}
    attributes |= {"scale_factor": source.scales[number], "add_offset": source.offsets[number]}
    if source.units[number]:
        attributes["units"] = source.units[number]
    if source.colorinterp[number].name == "palette":
        attributes[PALETTE] = 1
    values = stored.astype(np.result_type(stored.dtype, np.float32)).filled(np.nan)
    band = xr.DataArray(values, dims=("y", "x"), name=name, attrs=attributes)
    band.encoding = {"source": source.name, "rasterio_dtype": stored.dtype}
    return decoded(band).variable


def require_writable_crs(crs: Crs) -> None:
    trial = xr.Dataset({"band": (("y", "x"), np.zeros((2, 2)))}, {"y": [2, 1], "x": [1, 2]})
    geotiff_bytes(Legend(("x", "y"), crs).added_to(trial))


def geotiff_bytes(bands: xr.Dataset) -> bytes:
    """A band for each variable, in their order, on the grid as it lies."""
    rasterio, crs = geo_module("rasterio", "A GeoTIFF"), implied_crs(bands)
    axes = horizontal_axes(bands)
    x, y = (bands[name].to_numpy() for name in axes)
    dx, dy = ((own[-1] - own[0]) / (len(own) - 1) for own in (x, y))
    profile = {
        "driver": "GTiff",
        "width": len(x),
        "height": len(y),
        "count": len(bands),
        "dtype": "float64",
        "nodata": np.nan,
        "crs": None if crs is None else crs.for_pyproj().to_wkt(),
        "transform": rasterio.Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2),
    }
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
        with memory.open(
            **profile, compress="deflate", interleave="band", bigtiff="if_safer"
        ) as out:
            for number, (name, band) in enumerate(bands.items(), 1):
                out.write(band.transpose(*axes[::-1]).to_numpy().astype(float), number)
                out.set_band_description(number, str(name))
                out.set_band_unit(number, band.attrs.get("units", ""))
        with memory.open() as written:
            if crs is not None and not written.crs:
                raise ValueError(f"A GeoTIFF cannot hold the CRS {crs.name!r}. Write netCDF.")
        return bytes(memory.read())


def _grid_of(source: Any, path: Path) -> tuple[xr.Dataset, Legend]:
    require_raster_size(source.width * source.height, str(path))
    to_map = source.transform
    if to_map.b or to_map.d:
        raise ValueError(f"Cannot read {path}. It is rotated. Warp it to face north.")
    crs = Crs.of_file(source.crs)
    x = to_map.c + to_map.a * (np.arange(source.width) + 0.5)
    y = to_map.f + to_map.e * (np.arange(source.height) + 0.5)
    return xr.Dataset(coords={"y": y, "x": x}), Legend(("x", "y"), crs)


def _bands(source: Any, path: Path, stem: str, part: str | None) -> dict[str, int]:
    """Their places by name. A band without a description is named after the file."""
    names = [
        name or (stem if source.count == 1 else f"{stem}_{number}")
        for number, name in enumerate(source.descriptions, 1)
    ]
    names = [
        f"{name}_{number}" if names.count(name) > 1 or name in ("x", "y") else name
        for number, name in enumerate(names, 1)
    ]
    found = {name: j for j, name in enumerate(names) if part in (None, name, str(j + 1))}
    if not found:
        raise ValueError(f"{path} has no band {part!r}. It has {listing(names)}.")
    return found
