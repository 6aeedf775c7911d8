"""GeoTIFF files, as datasets with a variable for each band."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.data.files.parts import file_and_part, first_bytes
from bayesspec.data.geo.cf import Legend, horizontal_axes, implied_crs
from bayesspec.data.geo.crs import Crs
from bayesspec.data.geo.extra import geo_module
from bayesspec.runtime.limits import MOST_ROWS, require_memory
from bayesspec.runtime.messages import listing

SUFFIXES = (".tif", ".tiff")
_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_BYTES_A_CELL = 24


def is_geotiff(given: str | os.PathLike[str]) -> bool:
    """By its name, which may go on to a band."""
    return file_and_part(given)[0].suffix.lower() in SUFFIXES


def require_raster_size(cells: int, subject: str) -> None:
    if cells > MOST_ROWS:
        raise ValueError(
            f"{subject} has {cells:,} cells, more than the limit of {MOST_ROWS:,}. Crop it, or "
            "make it coarser."
        )


def read_geotiff(given: str | os.PathLike[str], bands: bool = True) -> xr.Dataset:
    """Unpacked, with NaN for gaps. Without `bands` it is the grid alone."""
    rasterio, (path, part) = geo_module("rasterio", "A GeoTIFF"), file_and_part(given)
    if not first_bytes(path).startswith(_SIGNATURES):
        raise ValueError(f"Cannot read {path}. It is not a GeoTIFF.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            source = rasterio.open(path.resolve(), driver="GTiff")
        with source:
            grid, legend = _grid_of(source, path)
            chosen = _bands(source, path, part) if bands else {}
            needed = _BYTES_A_CELL * len(chosen) * source.width * source.height
            require_memory(needed, f"Reading {path}", "Crop it, or choose one band")
            for name, number in chosen.items():
                values = source.read(number + 1, masked=True)
                values = values.astype(np.result_type(values.dtype, np.float32)).filled(np.nan)
                if (source.scales[number], source.offsets[number]) != (1, 0):
                    values = values.astype(float) * source.scales[number] + source.offsets[number]
                unit = source.units[number] or source.tags(number + 1).get("units")
                grid[name] = legend.axes[::-1], values, {"units": unit} if unit else {}
    except rasterio.errors.RasterioError as error:
        raise ValueError(f"Cannot read {path}. It is damaged: {error.__cause__ or error}") from None
    return legend.added_to(grid)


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
    crs = Crs.parse(source.crs.to_wkt()) if source.crs else None
    x = to_map.c + to_map.a * (np.arange(source.width) + 0.5)
    y = to_map.f + to_map.e * (np.arange(source.height) + 0.5)
    return xr.Dataset(coords={"y": y, "x": x}), Legend(("x", "y"), crs)


def _bands(source: Any, path: Path, part: str | None) -> dict[str, int]:
    """Their places by name. A band without a description is named after the file."""
    names = [
        name or (path.stem if source.count == 1 else f"{path.stem}_{number}")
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
