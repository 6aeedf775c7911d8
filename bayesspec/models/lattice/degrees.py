"""Which axes of a grid are longitude and latitude, by their CF attributes and their names."""

import numpy as np
import xarray as xr

from bayesspec.data.geo.cf import declared_heading, declared_kind
from bayesspec.data.geometry import heading, named_kind
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, warn

_MOST_DISTORTION = 1.25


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
        warn(
            f"Nothing says which of {listing([first, second])} is the longitude, and it was taken "
            f"to be {first!r}. Name them lon and lat."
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
    widths = np.cos(np.radians(latitudes))
    if widths.max() > _MOST_DISTORTION * widths.min():
        warn(
            f"The narrowest cells are {widths.min() / widths.max():.0%} as wide as the widest, but "
            "a lattice has one width. Project the grid, fit bands of latitude, or use MaternField."
        )
    return float(np.cos(np.radians(latitudes.mean())))
