"""The evenly spaced axes of a grid: from labels to cell numbers, and on to lengths."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.geometry import EARTH_RADIUS_KM, Frame
from bayesspec.data.tables import numbers
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, require_positive, warn
from bayesspec.runtime.records import record

_UNEVEN = 0.02  # of a step: rounded coordinates pass
_DAY = np.timedelta64(1, "D")
_MONTH_DAYS = 365.25 / 12
_MOST_DISTORTION = 1.25
_VERTICAL = r"(z|t)(\b|_)|depth|height|elev|alt|lev|layer|time|date"


@record("grid_axes")
class Axes:
    names: tuple[str, ...]
    labels: xr.Dataset  # the input's coordinates
    kinds: tuple[str, ...]  # "number", "longitude", "days" or "months"
    start: Array  # of each axis in its own unit; dates count from 1970
    step: Array  # likewise, and negative where the axis descends
    basis: Array  # (axes, axes): a lag in cells, times this, is a lag in lengths
    lonlat: bool

    @property
    def spacing(self) -> Array:
        return np.abs(self.basis).sum(axis=1)

    def trend(self, cells: Array) -> dict[str, Array]:
        """The coordinates of cell numbers, shape (rows, axes). Dates count from the earliest."""
        found = {}
        for i, (name, kind) in enumerate(zip(self.names, self.kinds, strict=True)):
            found[name] = cells[:, i] * self.step[i]
            if kind in ("days", "months"):
                found[name] -= min(self.step[i] * (self.labels.sizes[name] - 1), 0)
                found[name] *= _MONTH_DAYS if kind == "months" else 1
            else:
                found[name] += self.start[i]
        return found

    def cells(self, table: pd.DataFrame) -> Array:
        """The cell numbers of labelled rows: whole numbers, where they lie on the lattice."""
        columns = []
        for name, kind, start, step in zip(
            self.names, self.kinds, self.start, self.step, strict=True
        ):
            column = table[name]
            if kind in ("days", "months"):
                if column.dtype.kind not in "mM":
                    raise ValueError(f"{name!r} must hold dates, as it does in the grid.")
                offset = _dates_as_numbers(column.to_numpy(), kind) - start
            else:
                offset = numbers(column) - start
            if kind == "longitude":
                middle = step * (self.labels.sizes[name] - 1) / 2
                offset = (offset - middle + 180) % 360 - 180 + middle
            columns.append(offset / step)
        cells = np.column_stack(columns)
        return np.where(np.abs(cells - np.round(cells)) <= _UNEVEN, np.round(cells), cells)


def read_axes(array: xr.DataArray, spacing: Any, lonlat: bool | None) -> Axes:
    names = tuple(str(dim) for dim in array.dims)
    given = _given_spacing(spacing, names)
    pair = _longitude_and_latitude(names, lonlat) if len(given) < len(names) else ()
    if not set(pair) <= set(array.coords):
        if lonlat:
            raise ValueError("lonlat=True needs a DataArray with coordinates in degrees.")
        pair = ()
    kinds, positions = [], []
    for dim, name in zip(array.dims, names, strict=True):
        kind, position = _positions(array[dim].to_numpy(), name, name in pair[:1])
        kinds.append(kind)
        positions.append(position)
    start = np.array([position[0] for position in positions])
    step = np.array([(p[-1] - p[0]) / (len(p) - 1) for p in positions])
    lengths = np.abs(step) * [_MONTH_DAYS if kind == "months" else 1 for kind in kinds]
    if pair:
        east, north = (names.index(name) for name in pair)
        lengths[[east, north]] *= np.radians(EARTH_RADIUS_KM)
        lengths[east] *= _narrowing(positions[north], pair[1])
    for i, length in given.items():
        lengths[i] = length
    # Lengths have their columns in an order that swapping the axes does not change.
    order = [*pair, *sorted(set(names) - set(pair))]
    if len(names) == 3 and not pair:
        order.sort(key=lambda name: name == _vertical(names))
    basis = np.diag(lengths * np.sign(step))[:, [names.index(name) for name in order]]
    labels = xr.Dataset(coords=_plain_coords(array))
    return Axes(names, labels, tuple(kinds), start, step, basis.copy(), bool(pair))


def _vertical(names: tuple[str, ...]) -> str:
    """The one besides x and y, or else one named like a depth or a time, or else the last."""
    others = [name for name in names if name.lower() not in ("x", "y")]
    named = [name for name in sorted(names) if re.match(_VERTICAL, name.lower())]
    return others[0] if len(others) == 1 else named[0] if named else names[-1]


def _plain_coords(array: xr.DataArray) -> dict[str, Any]:
    """Those that a saved fit can hold, with cell numbers for an axis that has none."""
    coords = {name: array[name] for name in (*array.dims, *array.coords)}
    return {
        str(name): (
            tuple(map(str, coord.dims)),
            coord.to_numpy().copy(),
            {
                k: v
                for k, v in coord.attrs.items()
                if isinstance(v, str) and coord.dtype.kind == "f"
            },
        )
        for name, coord in coords.items()
        if coord.dtype.kind in "iufmM"
    }


def _longitude_and_latitude(names: tuple[str, ...], lonlat: bool | None) -> tuple[str, ...]:
    if lonlat is not None and not lonlat:
        return ()
    for i, first in enumerate(names):
        for second in names[i + 1 :]:
            pair, named = Frame.arrange((first, second), None)
            if named:
                return pair
    return Frame.arrange(names, True)[0] if lonlat else ()


def _narrowing(latitudes: Array, name: str) -> float:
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


def _dates_as_numbers(labels: Array, kind: str) -> Array:
    if kind == "months":
        return np.where(np.isnat(labels), np.nan, labels.astype("M8[M]").astype(float))
    return (labels - np.datetime64(0, "s") if labels.dtype.kind == "M" else labels) / _DAY


def _positions(labels: Array, name: str, longitude: bool) -> tuple[str, Array]:
    if labels.dtype.kind in "mM":
        options = {"days": _dates_as_numbers(labels, "days")}
        if labels.dtype.kind == "M" and 0 < np.ptp(np.diff(options["days"])) <= 3:
            options = {"months": _dates_as_numbers(labels, "months"), **options}
    elif labels.dtype.kind not in "iuf":
        raise ValueError(f"Axis {name!r} must hold numbers or dates, not {labels.dtype}.")
    elif longitude:
        options = {"longitude": np.unwrap(labels.astype(float), period=360)}
    else:
        options = {"number": labels.astype(float)}
    for kind, position in options.items():
        even = np.linspace(position[0], position[-1], len(position))
        step = abs(even[1] - even[0])
        if step > 0 and np.abs(position - even).max() <= _UNEVEN * step:
            return kind, position
    raise ValueError(
        f"Axis {name!r} is not evenly spaced. Sort it and reindex it, with NaN for the missing "
        "steps, or use MaternField, which takes any sites."
    )


def _given_spacing(spacing: Any, names: tuple[str, ...]) -> dict[int, float]:
    if spacing is None:
        return {}
    if not isinstance(spacing, Mapping):
        steps = [spacing] * len(names) if np.ndim(spacing) == 0 else list(spacing)
        if len(steps) != len(names):
            raise ValueError(f"spacing needs one length for each of {listing(names)}.")
        spacing = dict(zip(names, steps, strict=True))
    for name, length in spacing.items():
        if name not in names:
            raise ValueError(f"spacing names {name!r}, but the axes are {listing(names)}.")
        require_positive(f"The spacing of {name!r}", length)
    return {names.index(name): float(length) for name, length in spacing.items()}
