"""Rasters from which covariates are sampled, at the sites and again at any targets."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.data.files.geotiff import read_geotiff, require_raster_size
from bayesspec.data.geo.cf import horizontal_axes, implied_crs, mapping_name
from bayesspec.data.geo.crs import Crs, near_longitude, reproject
from bayesspec.data.missing import without_declared
from bayesspec.data.tables import as_names
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing
from bayesspec.runtime.records import record


@record("layer")
class Layer:
    name: Any
    values: Array  # (up, across), with NaN for gaps
    across: Array  # the cells' edges, ascending, as are the next
    up: Array
    crs: Crs | None

    @classmethod
    def of(cls, name: Any, given: Any) -> "Layer":
        """From a raster of one band, or its file."""
        bands = bands_of(given, name)
        if len(bands) > 1 and name not in bands:
            raise ValueError(
                f"The raster for {name!r} has the bands {listing(bands)}. Select one of them."
            )
        raster = bands[name] if name in bands else next(iter(bands.values()))
        axes = horizontal_axes(raster)
        if not axes or set(axes) != set(raster.dims) or min(raster.shape) < 2:
            raise ValueError(
                f"The raster for {name!r} must have two axes, named like x and y or lon and lat, "
                f"but has {dict(raster.sizes)}. Select from any others, and warp a rotated raster."
            )
        if raster.dtype.kind not in "biuf":
            raise ValueError(f"The raster for {name!r} must hold numbers, not {raster.dtype}.")
        require_raster_size(raster.size, f"The raster for {name!r}")
        crs, (x, y) = implied_crs(raster), (raster[axis].to_numpy().astype(float) for axis in axes)
        if crs is not None and crs.geographic:
            x = np.unwrap(x, period=360)
        values = without_declared(raster).transpose(*axes[::-1]).to_numpy()
        values = values.astype(np.result_type(values.dtype, np.float32))
        values = values * raster.attrs.get("scale_factor", 1) + raster.attrs.get("add_offset", 0)
        return cls(name, values[np.ix_(np.argsort(y), np.argsort(x))], _edges(x), _edges(y), crs)

    def at(self, places: Array, crs: Crs | None) -> Array:
        """The value of the cell that holds each place, or NaN."""
        x, y = reproject(places, crs, self.crs).T
        if self.crs is not None and self.crs.geographic:
            x = near_longitude(x, self.across[[0, -1]].mean())
        inside = (x >= self.across[0]) & (x <= self.across[-1])
        inside &= (y >= self.up[0]) & (y <= self.up[-1])
        # A place on an edge belongs to the cell east or south of it, as in GDAL.
        column = np.searchsorted(self.across[1:-1], x, side="right")
        row = np.searchsorted(self.up[1:-1], y, side="left")
        return np.where(inside, self.values[row, column].astype(float), np.nan)

    def cell_size(self, crs: Crs | None) -> float:
        """At its middle, in the units of `crs`."""
        i, j = len(self.across) // 2, len(self.up) // 2
        ends = np.array([[self.across[i], self.up[j - 1]], [self.across[i], self.up[j]]])
        return float(np.linalg.norm(np.diff(reproject(ends, self.crs, crs), axis=0)))


def is_raster(given: Any) -> bool:
    """An xarray object with two dimensions or more, or a path."""
    labelled = isinstance(given, xr.DataArray | xr.Dataset)
    return len(given.dims) > 1 if labelled else isinstance(given, os.PathLike)


def without_band(raster: Any) -> Any:
    """rioxarray gives even a single band a dimension."""
    single = isinstance(raster, xr.DataArray | xr.Dataset) and raster.sizes.get("band") == 1
    return raster.squeeze("band", drop=True) if single else raster


def bands_of(given: Any, name: Any = None) -> dict[Any, xr.DataArray]:
    """By their names, each with the CRS. `name` is for a band that has none."""
    raster = read_geotiff(given) if isinstance(given, str | os.PathLike) else given
    if isinstance(raster, xr.Dataset):
        if (mapping := mapping_name(raster)) is not None:
            raster = raster.set_coords(mapping)
        arrays = [own for own in raster.data_vars.values() if own.ndim > 1]
        return {key: band for own in arrays for key, band in bands_of(own).items()}
    if not isinstance(raster, xr.DataArray):
        raise TypeError(f"A raster must be an xarray object or a file, not {type(given).__name__}.")
    raster, described = without_band(raster), raster.attrs.get("long_name")
    if "band" not in raster.dims:
        own = None if raster.name == "band_data" else raster.name  # xarray's name for any raster
        return {own or (described if isinstance(described, str) else name): raster}
    if not isinstance(described, tuple | list) or len(described) != raster.sizes["band"]:
        described = [f"band_{number}" for number in raster["band"].to_numpy()]
    return {key: raster.isel(band=j, drop=True) for j, key in enumerate(described)}


def read_covariates(covariates: Any) -> tuple[tuple[Any, ...], tuple[Layer, ...]]:
    """All their names, and the layers of those that are rasters."""
    names: list[Any] = []
    layers: list[Layer] = []
    whole = is_raster(covariates) or isinstance(covariates, Mapping)
    for entry in [covariates] if whole else as_names(covariates):
        if not (is_raster(entry) or isinstance(entry, Mapping)):
            names.append(entry)
            continue
        rasters = bands_of(entry) if is_raster(entry) else entry
        if None in rasters:
            raise ValueError('A raster needs a name, as in covariates={"height": raster}.')
        names += rasters
        layers += [
            Layer.of(name, own)
            for name, own in rasters.items()
            if is_raster(own) or isinstance(own, str)
        ]
    return as_names(names), tuple(layers)


def _edges(centres: Array) -> Array:
    centres = np.sort(centres)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
