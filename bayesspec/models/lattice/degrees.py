"""Which axes of a grid are longitude and latitude, and the true size of its cells."""

import numpy as np
import xarray as xr

from bayesspec.data.geo.cf import declared_heading, declared_kind
from bayesspec.data.geo.crs import Crs
from bayesspec.data.geo.distortion import LENGTH_TOLERANCE, jacobians
from bayesspec.data.names import heading, named_kind
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, warn

_MOST_DISTORTION = 1.25


class UnevenCellsError(ValueError):
    """The cells differ too much in their true size for a lattice."""


def longitude_and_latitude(array: xr.DataArray, lonlat: bool | None) -> tuple[str, ...]:
    """Their names in that order, or none."""
    if lonlat is not None and not lonlat:
        return ()
    coords = {str(dim): array[dim] for dim in array.dims if dim in array.coords}
    kinds = {name: declared_kind(coord) or named_kind(name) for name, coord in coords.items()}
    if not lonlat:
        return _pair(kinds)
    numeric = {name: c for name, c in coords.items() if c.dtype.kind in "iuf"}
    for name, coord in numeric.items():
        if kinds[name] not in ("lon", "lat"):
            kinds[name] = declared_heading(coord) or heading(name)
    if pair := _pair(kinds):
        return pair
    if len(numeric) != 2:
        raise ValueError(
            "lonlat=True needs a DataArray with two coordinates in degrees. Name them lon and lat."
        )
    first, second = numeric
    if kinds[first] == "lat" or kinds[second] == "lon" or np.abs(numeric[second]).max() > 90:
        return second, first
    if not (kinds[first] or kinds[second]) and np.abs(numeric[first]).max() <= 90:
        raise ValueError(
            f"Nothing says which of {listing([first, second])} is the longitude. Name them lon "
            "and lat."
        )
    return first, second


def _pair(kinds: dict[str, str | None]) -> tuple[str, ...]:
    names = {kind: name for name, kind in reversed(kinds.items())}
    return (names["lon"], names["lat"]) if {"lon", "lat"} <= set(names) else ()


def narrowing(latitudes: Array, name: str) -> float:
    """The length of a degree of longitude over one of latitude, in the middle of the grid."""
    if np.abs(latitudes).max() > 90:
        raise ValueError(
            f"Latitudes in {name!r} must lie between -90 and 90. Pass lonlat=False if they are "
            "not degrees."
        )
    _require_even(np.cos(np.radians(latitudes)))
    return float(np.cos(np.radians(latitudes.mean())))


def true_sides(across: Array, up: Array, crs: Crs) -> Array:
    """Of a unit square in the middle of a projected grid, or ones if the map is true enough."""
    x, y = np.meshgrid(*(np.linspace(own[0], own[-1], 5) for own in (across, up)))
    sides = np.linalg.norm(jacobians(np.column_stack([x.ravel(), y.ravel()]), crs), axis=1)
    for own in sides.T:
        _require_even(own)
    middle = sides[len(sides) // 2]
    if np.abs(np.log(middle)).max() <= np.log1p(LENGTH_TOLERANCE):
        return np.ones(2)
    warn(f"The CRS {crs.name!r} stretches lengths here. The model uses true ones, in its unit.")
    return middle


def _require_even(widths: Array) -> None:
    if widths.max() > _MOST_DISTORTION * widths.min():
        raise UnevenCellsError(
            f"The narrowest cells are {widths.min() / widths.max():.0%} as wide as the widest, but "
            "a lattice has one width. Give the raster to MaternField, project it to a truer map, "
            "or fit bands of latitude."
        )
