"""The evenly spaced axes of a grid: from labels to cell numbers, and on to lengths."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.calendar import Calendar, step_words
from bayesspec.data.geo.cf import horizontal_axes
from bayesspec.data.geo.crs import Crs
from bayesspec.data.geometry import EARTH_RADIUS_KM
from bayesspec.data.numbered_dates import SPELLINGS, spelling_of
from bayesspec.data.steps import MONTH_DAYS
from bayesspec.data.tables import numbers
from bayesspec.data.times import TimeAxis, are_times, is_time_name
from bayesspec.models.lattice.degrees import longitude_and_latitude, narrowing, true_sides
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, require_positive
from bayesspec.runtime.records import record

_UNEVEN = 0.02  # of a step: rounded coordinates pass
_MOST_ROUNDING = 0.45  # of a step, beyond which a label could belong to either of two cells
_DATED = ("days", "months")
_VERTICAL = r"(z|t)(\b|_)|depth|height|elev|alt|lev|layer|time|date"


@record("grid_axes")
class Axes:
    names: tuple[str, ...]
    labels: xr.Dataset  # the input's coordinates, with times in their storable form
    kinds: tuple[str, ...]  # "number", "longitude", "days" or "months"
    start: Array  # of each axis in its own unit
    step: Array  # likewise, and negative where the axis descends
    basis: Array  # (axes, axes): a lag in cells, times this, is a lag in lengths
    lonlat: bool
    calendars: tuple[Calendar | None, ...] = ()  # of the axes that are times
    slack: Array | None = None  # how far a label may lie from its cell, in steps

    @property
    def spacing(self) -> Array:
        return np.abs(self.basis).sum(axis=1)

    def horizontal(self) -> tuple[str, ...]:
        """The axes that run across and up a map, if it is known which they are."""
        if self.lonlat:
            return tuple(self.names[i] for i in np.abs(self.basis).argmax(axis=0)[:2])
        found = tuple(map(str, horizontal_axes(self.labels)))
        return found if set(found) <= set(self.names) else ()

    def coords(self) -> xr.Coordinates:
        """A copy of the input's coordinates, with its zones, periods and calendars."""
        found = self.labels.copy(deep=True)
        for i, name in enumerate(self.names):
            if self.kinds[i] in _DATED and found[name].dtype.kind in "fM":
                found[name] = name, self._calendar(i).axis.restored(found[name].to_numpy())
        return found.coords

    def drawable(self, dataset: xr.Dataset) -> xr.Dataset:
        """With dates that matplotlib can draw."""
        for i, name in enumerate(self.names):
            if self.kinds[i] in _DATED and name in dataset.coords and dataset[name].ndim == 1:
                axis = self._calendar(i).axis
                shown = axis.drawable(axis.values(dataset[name].to_numpy()))
                dataset = dataset.assign_coords({name: (dataset[name].dims, shown)})
        return dataset

    def describe_steps(self) -> str:
        """Those of the axes that are times, for a repr."""
        steps = []
        for i, name in enumerate(self.names):
            if self.kinds[i] in _DATED:
                steps.append(f", {name} in steps of {self._calendar(i)}")
            elif is_time_name(name):
                steps.append(f", {name} in steps of {step_words(abs(self.step[i]), False)}")
        return "".join(steps)

    def trend(self, cells: Array) -> dict[str, Array]:
        """The coordinates of cell numbers, shape (rows, axes). Dates count from the earliest."""
        found = {}
        for i, (name, kind) in enumerate(zip(self.names, self.kinds, strict=True)):
            found[name] = cells[:, i] * self.step[i]
            if kind in _DATED:
                found[name] -= min(self.step[i] * (self.labels.sizes[name] - 1), 0)
                found[name] *= MONTH_DAYS if kind == "months" else 1
            else:
                found[name] += self.start[i]
        return found

    def cells(self, table: pd.DataFrame) -> Array:
        """The cell numbers of labelled rows: whole numbers, where they lie on the lattice."""
        cells = np.column_stack([self._along(i, table[name]) for i, name in enumerate(self.names)])
        slack = _UNEVEN if self.slack is None else self.slack
        return np.where(np.abs(cells - np.round(cells)) <= slack, np.round(cells), cells)

    def _along(self, i: int, column: pd.Series) -> Array:
        last = self.labels.sizes[self.names[i]] - 1
        if self.kinds[i] in _DATED:
            steps = self._time_steps(self._calendar(i), column)
            return steps if self.step[i] > 0 else last - steps
        offset = numbers(column) - self.start[i]
        if self.kinds[i] == "longitude":
            middle = self.step[i] * last / 2
            offset = (offset - middle + 180) % 360 - 180 + middle
        return offset / self.step[i]

    def _time_steps(self, calendar: Calendar, column: pd.Series) -> Array:
        if len(column) and not (are_times(column) or calendar.axis.spelling in SPELLINGS):
            raise ValueError(f"{calendar.name!r} must hold dates, as it does in the grid.")
        if calendar.axis.zone is not None and isinstance(column.dtype, np.dtypes.DateTime64DType):
            raise ValueError(
                f"The targets' {calendar.name!r} has no time zone, but the grid's has. Give it one "
                "with tz_localize."
            )
        values = calendar.axis.values(column)
        if calendar.unit == "months":
            return calendar.whole_positions(values)
        return calendar.positions(values)

    def _calendar(self, i: int) -> Calendar:
        """Of a dated axis. A fit that was saved without calendars has only `start` and `step`,
        in days or months since 1970."""
        if self.calendars and (calendar := self.calendars[i]) is not None:
            return calendar
        name, step = self.names[i], float(self.step[i])
        axis = TimeAxis.learn(self.labels[name].to_numpy())
        first = float(self.start[i] + min(step * (self.labels.sizes[name] - 1), 0))
        if self.kinds[i] == "months":
            return Calendar(name, axis, "months", first + axis.months(np.zeros(1))[0], abs(step))
        return Calendar(name, axis, "plain", first, abs(step))


class _Axis(NamedTuple):
    kind: str
    positions: Array  # evenly spaced, but for rounding
    slack: float = _UNEVEN
    calendar: Calendar | None = None


def read_axes(
    array: xr.DataArray, spacing: Any, lonlat: bool | None, crs: Crs | None = None
) -> Axes:
    names = tuple(str(dim) for dim in array.dims)
    given = _given_spacing(spacing, names)
    pair = longitude_and_latitude(array, lonlat) if len(given) < len(names) else ()
    found = [
        _read_axis(array[dim].to_numpy(), name, name in pair[:1], alone=len(names) == 1)
        for dim, name in zip(array.dims, names, strict=True)
    ]
    kinds, positions, slack, calendars = zip(*found, strict=True)
    start = np.array([position[0] for position in positions])
    step = np.array([(p[-1] - p[0]) / (len(p) - 1) for p in positions])
    lengths = np.abs(step) * [MONTH_DAYS if kind == "months" else 1 for kind in kinds]
    if pair:
        east, north = (names.index(name) for name in pair)
        lengths[[east, north]] *= np.radians(EARTH_RADIUS_KM)
        lengths[east] *= narrowing(positions[north], pair[1])
    elif crs is not None and not crs.geographic and len(given) < len(names):
        east, north = (names.index(str(name)) for name in horizontal_axes(array))
        lengths[[east, north]] *= true_sides(positions[east], positions[north], crs)
    for i, length in given.items():
        lengths[i] = length
    # Lengths have their columns in an order that swapping the axes does not change.
    order = [*pair, *sorted(set(names) - set(pair))]
    if len(names) == 3 and not pair:
        order.sort(key=lambda name: name == _vertical(names))
    basis = np.diag(lengths * np.sign(step))[:, [names.index(name) for name in order]]
    labels = xr.Dataset(coords=_storable_coords(array, dict(zip(names, calendars, strict=True))))
    return Axes(
        names, labels, kinds, start, step, basis.copy(), bool(pair), calendars, np.array(slack)
    )


def _vertical(names: tuple[str, ...]) -> str:
    """The one besides x and y, or else one named like a depth or a time, or else the last."""
    others = [name for name in names if name.lower() not in ("x", "y")]
    named = [name for name in sorted(names) if re.match(_VERTICAL, name.lower())]
    return others[0] if len(others) == 1 else named[0] if named else names[-1]


def _storable_coords(array: xr.DataArray, calendars: dict[str, Calendar | None]) -> dict[str, Any]:
    """Those that a saved fit can hold, with cell numbers for an axis that has none."""
    found = {}
    for name in dict.fromkeys([*array.dims, *array.coords]):
        coord, calendar = array[name], calendars.get(str(name))
        values = coord.to_numpy().copy()
        if calendar is not None and not isinstance(values[0], str):
            values = calendar.axis.storable(values)
        elif calendar is None and values.dtype.kind not in "iufmM":
            continue
        texts = {key: value for key, value in coord.attrs.items() if isinstance(value, str)}
        attributes = texts if coord.ndim and (coord.dtype.kind == "f" or "axis" in texts) else {}
        found[str(name)] = tuple(map(str, coord.dims)), values, attributes
    return found


def _read_axis(labels: Array, name: str, longitude: bool, alone: bool) -> _Axis:
    """Times may be as loose as in the other models. So may a series' only axis, whatever it is."""
    found = None
    if labels.dtype.kind in "iuf":
        may_be_times = alone or is_time_name(name)
        if not (may_be_times and spelling_of(labels.astype(float), name)):
            found = _even_numbers(labels, longitude)
        if found is None and may_be_times:
            found = _even_times(labels, name)
    elif are_times(labels):
        found = _even_times(labels, name)
    else:
        raise ValueError(f"Axis {name!r} must hold numbers or dates, not {labels.dtype}.")
    if found is None:
        raise ValueError(
            f"Axis {name!r} is not evenly spaced. Sort it and reindex it, with NaN for the missing "
            "steps, or use MaternField, which takes any sites."
        )
    return found


def _even_numbers(labels: Array, longitude: bool) -> _Axis | None:
    positions = np.unwrap(labels.astype(float), period=360) if longitude else labels.astype(float)
    even = np.linspace(positions[0], positions[-1], len(positions))
    step = abs(even[1] - even[0])
    if not 0 < step < np.inf:
        return None
    slack = min(_UNEVEN + _rounding(labels) / step, _MOST_ROUNDING)
    if not np.abs(positions - even).max() <= slack * step:
        return None
    return _Axis("longitude" if longitude else "number", positions, slack)


def _rounding(labels: Array) -> float:
    """The gap between floats of the labels' type, or of single precision if they once had it."""
    if labels.dtype.kind != "f":
        return 0.0
    with np.errstate(over="ignore"):
        single = labels.astype(np.float32)
    was_single = labels.itemsize > 4 and (single == labels).all() and (labels % 1).any()
    return float(np.spacing(np.abs(single if was_single else labels).max()))


def _even_times(labels: Array, name: str) -> _Axis | None:
    axis, cells = TimeAxis.learn(pd.Series(labels, name=name)), np.arange(len(labels))
    values = axis.values(labels)
    if not np.isfinite(values).all():
        return None
    cells = cells if values[-1] > values[0] else cells[::-1]
    calendar = Calendar.find(pd.Series(labels, name=name), name, np.zeros(len(labels), dtype=int))
    if calendar is None or (calendar.positions(values) != cells).any():
        if not axis.in_days or _even_numbers(values, False) is None:
            return None
        step = float(np.ptp(values) / cells.max())
        calendar = Calendar(name, axis, "plain", float(values.min()), step, _UNEVEN)
    calendar.announce_moves(values)
    positions = calendar.origin + calendar.step * cells
    if not axis.in_days:
        return _Axis("number", positions, max(calendar.reach, _UNEVEN))
    return _Axis("months" if calendar.unit == "months" else "days", positions, calendar=calendar)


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
