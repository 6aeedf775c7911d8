"""Rasters from which covariates are sampled, at the sites and again at any targets."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.attributes import decoded, encoding_attributes
from bayesspec.data.files.rasters import read_raster, require_raster_size
from bayesspec.data.geo.cf import horizontal_axes, implied_crs, mapping_name
from bayesspec.data.geo.classes import holds_classes
from bayesspec.data.geo.crs import Crs, near_longitude, reproject
from bayesspec.data.missing import real_values, without_codes
from bayesspec.data.tables import as_names, cell_names, without_bounds
from bayesspec.data.times import period_numbers, period_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, warn
from bayesspec.runtime.records import record


@record("layer")
class Layer:
    name: Any
    values: Array  # (up, across), with NaN for gaps. Any times come first.
    across: Array  # the cells' edges, ascending, as are the next
    up: Array
    crs: Crs | None
    classes: bool = False
    time: Any = None  # the column that chooses among the `periods`
    period: str | None = None  # such as "year"
    periods: Array | None = None

    @classmethod
    def of(cls, name: Any, given: Any, time: Any = None) -> "Layer":
        """From a raster of one band, or its file. With a `time`, it may have an axis of times."""
        bands = bands_of(given, name)
        if len(bands) > 1 and name not in bands:
            raise ValueError(
                f"The raster for {name!r} has the bands {listing(bands)}. Select one of them."
            )
        raster = bands[name] if name in bands else next(iter(bands.values()))
        axes, crs = horizontal_axes(raster), implied_crs(raster)
        others = [dim for dim in raster.dims if dim not in axes]
        is_timed = time is not None and len(others) == 1 and others[0] in raster.coords
        is_map = axes and all(raster.sizes.get(axis, 0) > 1 for axis in axes)
        if not is_map or (others and not is_timed):
            raise ValueError(
                f"The raster for {name!r} must have two axes, named like x and y or lon and lat, "
                f"but has {dict(raster.sizes)}. A third may hold times, if the model has time=. "
                "Select from any others."
            )
        if raster.dtype.kind not in "biuf":
            raise ValueError(f"The raster for {name!r} must hold numbers, not {raster.dtype}.")
        require_raster_size(raster.size, f"The raster for {name!r}")
        x, y = (raster[axis].to_numpy().astype(float) for axis in axes)
        if crs is not None and crs.geographic:
            x = np.unwrap(x, period=360)
        raster = raster.transpose(*others, *axes[::-1])
        values = raster_values(raster, name)
        classes = holds_classes(raster, values)
        values = values[..., np.argsort(y), :][..., np.argsort(x)]
        found = cls(name, values, _edges(x), _edges(y), crs, classes)
        if not others:
            return found
        times = raster.get_index(others[0]).to_series()
        period = period_of(times)
        periods = period_numbers(times, period)
        if len(np.unique(periods)) < len(periods):
            raise ValueError(f"The raster for {name!r} repeats a time in {others[0]!r}.")
        return replace(found, time=time, period=period, periods=periods)

    def at(self, places: Array, crs: Crs | None, *layer: Array) -> Array:
        """The value of the cell that holds each place, or NaN. `layer` numbers any times."""
        x, y = reproject(places, crs, self.crs).T
        if self.crs is not None and self.crs.geographic:
            x = near_longitude(x, self.across[[0, -1]].mean())
        inside = (x >= self.across[0]) & (x <= self.across[-1])
        inside &= (y >= self.up[0]) & (y <= self.up[-1])
        # A place on an edge belongs to the cell east or south of it, as in GDAL.
        column = np.searchsorted(self.across[1:-1], x, side="right")
        row = np.searchsorted(self.up[1:-1], y, side="left")
        return np.where(inside, self.values[*layer, row, column].astype(float), np.nan)

    def column(self, table: pd.DataFrame, places: Array, crs: Crs | None) -> Any:
        """The covariate, as an array of pandas, for the rows of a table at these places."""
        if self.periods is None:
            found = self.at(places, crs)
        else:
            wanted = period_numbers(table[self.time], self.period)
            layer = pd.Index(self.periods).get_indexer(wanted)
            if (lacking := (layer < 0) & ~np.isnan(wanted)).any():
                times = listing(table[self.time][lacking].astype(str).unique(), 3)
                raise ValueError(
                    f"The raster for {self.name!r} has no layer for the times {times}."
                )
            found = np.where(layer < 0, np.nan, self.at(places, crs, layer))
        return pd.Categorical(found) if self.classes else pd.Series(found).array

    def within(self, levels: tuple[str, ...] | None) -> "Layer":
        """With gaps for any classes but these."""
        if levels is None:
            return self
        known = np.isin(self.values, np.array(levels, dtype=float))
        if len(others := np.unique(self.values[~known & ~np.isnan(self.values)])):
            warn(
                f"No site has the classes {listing(others.astype(int).tolist())} of {self.name!r}, "
                "so places in them get no prediction."
            )
        return replace(self, values=np.where(known, self.values, np.nan))

    def cell_size(self, crs: Crs | None) -> float:
        """At its middle, in the units of `crs`."""
        i, j = len(self.across) // 2, len(self.up) // 2
        ends = np.array([[self.across[i], self.up[j - 1]], [self.across[i], self.up[j]]])
        return float(np.linalg.norm(np.diff(reproject(ends, self.crs, crs), axis=0)))


def raster_values(raster: xr.DataArray, name: Any) -> Array:
    """Floats, with NaN for every kind of gap."""
    values = decoded(raster.rename(name)).to_numpy()
    values = values.astype(np.result_type(values.dtype, np.float32))
    cells = partial(cell_names, raster)
    return without_codes(values.ravel(), name, cells, real_values(raster)).reshape(values.shape)


def announce_classes(name: Any) -> None:
    warn(
        f"The raster for {name!r} holds a few whole numbers, which count as classes. If they are a "
        'quantity, give it a unit, as in raster.attrs["units"] = "m".'
    )


def is_raster(given: Any) -> bool:
    """An xarray object with two dimensions or more, or a path."""
    labelled = isinstance(given, xr.DataArray | xr.Dataset)
    return len(given.dims) > 1 if labelled else isinstance(given, os.PathLike)


def without_band(raster: Any) -> Any:
    """rioxarray gives even a single band a dimension. A dataset's cell bounds go too."""
    raster = without_bounds(raster) if isinstance(raster, xr.Dataset) else raster
    single = isinstance(raster, xr.DataArray | xr.Dataset) and raster.sizes.get("band") == 1
    return raster.squeeze("band", drop=True) if single else raster


def bands_of(given: Any, name: Any = None) -> dict[Any, xr.DataArray]:
    """By their names, each with the CRS. `name` is for a band that has none."""
    raster = read_raster(given, variable=name) if isinstance(given, str | os.PathLike) else given
    if isinstance(raster, xr.Dataset):
        if (mapping := mapping_name(raster)) is not None:
            raster = raster.set_coords(mapping)
        shared = encoding_attributes(raster.attrs)  # where to_dataset("band") leaves them
        arrays = [own for own in without_bounds(raster).data_vars.values() if own.ndim > 1]
        arrays = [own if own.attrs else own.assign_attrs(shared) for own in arrays]
        return {key: band for own in arrays for key, band in bands_of(own).items()}
    if not isinstance(raster, xr.DataArray):
        raise TypeError(f"A raster must be an xarray object or a file, not {type(given).__name__}.")
    raster, described = without_band(raster), raster.attrs.get("long_name")
    if "band" not in raster.dims:
        own = None if raster.name == "band_data" else raster.name  # xarray's name for any raster
        return {own or (described if isinstance(described, str) else name): raster}
    if not isinstance(described, tuple | list) or len(described) != raster.sizes["band"]:
        described = [f"band_{number}" for number in raster["band"].to_numpy()]
    return {key: raster.isel(band=j) for j, key in enumerate(described)}


def read_covariates(covariates: Any, time: Any) -> tuple[tuple[Any, ...], tuple[Layer, ...]]:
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
            Layer.of(name, own, time)
            for name, own in rasters.items()
            if is_raster(own) or isinstance(own, str)
        ]
    for layer in layers:
        if layer.classes:
            announce_classes(layer.name)
    return as_names(names), tuple(layers)


def _edges(centres: Array) -> Array:
    centres = np.sort(centres)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
