"""A table of scattered observations as arrays, in an order that the input's does not affect."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data import scales
from bayesspec.data.copies import announce_copies, find_copies, group_numbers
from bayesspec.data.design import Design, require_full_rank
from bayesspec.data.geo.placement import NO_GEOREFERENCE, Georeference, Placement
from bayesspec.data.geometry import MAX_FLAT_DEGREES, Frame, diameter, distinct_sites, in_one_piece
from bayesspec.data.missing import name_rows, screen, screen_codes
from bayesspec.data.responses import Response, read_response, response_columns
from bayesspec.data.tables import (
    array_table,
    as_names,
    as_table,
    drop_missing,
    number_matrix,
    numbers,
    storable_labels,
)
from bayesspec.families.choice import Request
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.limits import require_rows
from bayesspec.runtime.messages import warn
from bayesspec.runtime.records import record

MIN_ROWS = 10
MIN_SITES = 4


@record("observations")
class Observations:
    value: Any
    transform: str | None
    frame: Frame
    design: Design
    points: Array  # (n, dimensions)
    y: Array  # (n,), transformed
    x: Array  # (n, p), intercept first
    dropped: int
    error: Any = None  # the name of a column of measurement sds
    known: Array | None = None  # (n,) their variances, transformed
    rows: Array | None = None  # (n,) positions in the user's table
    labels: Array | None = None  # of all that table's rows, unless they count from 0
    copies: int = 0
    latitude_first: bool = False  # in the user's coords
    response: Response | None = None  # unless the values are plainly Gaussian
    georeference: Georeference = NO_GEOREFERENCE

    @property
    def placement(self) -> Placement:
        return Placement.of(self.frame, self.value, self.georeference)

    @property
    def several(self) -> bool:
        """Whether `value` is a tuple of names, and `y` has a column for each, with NaN for gaps."""
        return self.y.ndim == 2

    @property
    def label_unit(self) -> float:
        return diameter(self.points) / len(self.y)

    def describe(self) -> str:
        value = ", ".join(map(str, self.value)) if self.several else self.value
        value = f"{self.transform}({value})" if self.transform else value
        dropped = left_out(self.dropped, self.copies)
        unit = ", lengths in km" if self.frame.lonlat else ""
        if self.response is not None:
            dropped += f", {self.response.describe()}"
        return f"{value}, {len(self.y):,} observations{dropped}{unit}"

    def require_plane(self, subject: str) -> None:
        if self.points.shape[1] != 2:
            raise ValueError(f"{subject} needs two coordinates, not {len(self.frame.names)}.")

    def within(self, data: pd.DataFrame, rows: Array) -> "Observations":
        """As rows of `data`, if they were read from only these `rows` of it."""
        dropped, labels = len(data) - len(rows), storable_labels(data.index)
        return dataclasses.replace(self, dropped=dropped, rows=rows[self.rows], labels=labels)

    def flattened(self) -> "Observations":
        """The same data on a map plane, if they are on the globe."""
        if self.frame.flat or not self.frame.lonlat:
            return self
        raw = self.frame.coordinates(self.points)
        frame = Frame.learn(self.frame.names, raw, lonlat=True, flat=True)
        return dataclasses.replace(self, frame=frame, points=frame.points(raw))

    def with_directions(self) -> "Observations":
        """On a map plane or, where the region is too wide for one, about the Earth's axis."""
        if not self.frame.lonlat or len(self.frame.names) == 3:
            return self
        raw = self.frame.coordinates(self.points)
        if self.frame.reach(raw) < MAX_FLAT_DEGREES:
            return self.flattened()
        frame = self.frame.polar()
        return dataclasses.replace(self, frame=frame, points=frame.points(raw))

    def subset(self, rows: Array) -> "Observations":
        """Some of the rows, without the covariates that they cannot tell apart."""
        x = self.x[rows]
        spanned = np.zeros(x.shape[1], dtype=bool)
        if len(x) >= x.shape[1]:
            spanned = np.abs(np.diag(np.linalg.qr(x, mode="r"))) < 1e-6 * np.sqrt(len(x))
        known = None if self.known is None else self.known[rows]
        points, y = self.points[rows], self.y[rows]
        x = x[:, ~spanned]
        return dataclasses.replace(self, points=points, y=y, x=x, known=known, rows=None)

    def residuals(self) -> Array:
        """From ordinary least squares."""
        centred = self.y - self.y.mean(axis=0)
        return centred - self.x @ np.linalg.lstsq(self.x, centred, rcond=None)[0]

    def columns(self) -> Array:
        """The covariates, then the residuals, which stand in for `y` with less rounding."""
        return np.column_stack([self.x[:, 1:], self.residuals()])


def read_observations(
    data: Any,
    value: Any,
    coords: Any,
    *,
    covariates: Any = (),
    transform: str | None = None,
    lonlat: bool | None = None,
    flat: bool = False,
    several: bool = False,
    depth: bool = False,
    error: Any = None,
    occasion: Array | None = None,
    request: Request | None = None,
    georeference: Georeference = NO_GEOREFERENCE,
) -> Observations:
    """Check everything that can be checked before the long work starts.

    With `several`, `value` may be a list of names, and a row needs only one of them. With `depth`,
    a third coordinate may go with longitude and latitude. `occasion` numbers each row's time, if
    it has one. A `request` is for a family or for detection limits, and takes a single value.
    """
    covariates, data = as_names(covariates), as_table(data)
    require_rows(len(data))
    values = as_names(value) if several and isinstance(value, list | tuple) else (value,)
    names, lonlat = Frame.arrange(as_names(coords), lonlat, depth)
    needed = [*names, *covariates, *error_names(error), *response_columns(request)]
    table, rows = drop_missing(data, needed, any_of=values)
    values = as_names(values)
    if not values or len(set(values)) < len(values):
        raise ValueError(f"value must name one or more different columns, not {value!r}.")
    if both := [name for name in values if name in (*names, *covariates)]:
        raise ValueError(
            f"{both[0]!r} is the value, so it cannot be a coordinate or a covariate too."
        )
    raw, given = number_matrix(table, names), number_matrix(table, values)
    y = np.column_stack(
        [scales.forward(c, transform, name) for name, c in zip(values, given.T, strict=True)]
    )
    _require_enough(len(y), MIN_ROWS)
    response = request and read_response(request, table, y[:, 0], values[0], table.index)
    design = Design.learn(table, covariates)
    x = design.matrix(table)
    frame = Frame.learn(names, raw, lonlat, flat)
    points = frame.points(raw)
    sites, place = distinct_sites(points)
    if len(sites) < MIN_SITES:
        raise ValueError(
            f"Too few distinct sites: {len(sites)}, where at least {MIN_SITES} are needed. "
            "Check the coords."
        )
    known = [_known_variance(table, name, values, transform) for name in error_names(error)]
    marks = [] if response is None else [response.size, response.below]
    times = [] if occasion is None else [occasion[rows]]

    copies = echoes = np.zeros(len(y), dtype=bool)
    if len(sites) < len(y):
        alike = group_numbers(place, *times, *x.T[1:], *known, *marks)
        copies = find_copies(alike, given)
        if response is not None:
            copies = response.true_copies(copies, alike, given[:, 0])
        elif covariates:
            echoes = find_copies(group_numbers(place, *times, *known), given) & ~copies
    if copies.any():  # the coding and the frame are learned from the rows that count
        design = Design.learn(table[~copies], covariates)
        frame = Frame.learn(names, raw[~copies], lonlat, flat)
        x, points = design.matrix(table), frame.points(raw)
        place = distinct_sites(points)[1]
    order = sites
    if len(sites) < len(y):
        order = np.lexsort([*marks, *known, *x.T[1:], *y.T, *times, place])
    order = order[~copies[order]]
    for name, column in zip(values, y[order].T, strict=True):
        seen = np.isfinite(column)
        require_variation(name, column[seen], x[order[seen]], design.names, response)

    announce_copies(copies, table.index)
    if echoes.any():
        warn(
            f"Some rows copy another's site and value but not its covariates: "
            f"{name_rows(echoes, table.index)}. They were kept, and pull the nugget and the "
            "coefficients to zero. If a merge repeated them, keep one of each."
        )
    for name, own, scaled in zip(values, given.T, y.T, strict=True):
        if response is not None:
            response.screen(own, name, table.index)
            continue
        screen(own, name, table.index, scaled)
        scales.warn_of_stand_ins(own, transform, name)
    screen_coordinates(raw, frame, table.index)
    design.screen(table)
    for name in error_names(error):
        screen_codes(numbers(table[name]), name, table.index)
    return Observations(
        values if len(values) > 1 else values[0],
        transform,
        frame,
        design,
        points[order],
        y[order] if len(values) > 1 else y[order, 0],
        x[order],
        dropped=len(data) - len(rows),
        error=error,
        known=known[0][order] if known else None,
        rows=rows[order],
        labels=storable_labels(data.index),
        copies=int(copies.sum()),
        latitude_first=lonlat and names != as_names(coords),
        response=response and response.at(order),
        georeference=georeference,
    )


def left_out(dropped: int, copies: int) -> str:
    """For a repr."""
    counts = {"dropped as incomplete": dropped, "dropped as copies": copies}
    words = ", ".join(f"{count:,} {why}" for why, count in counts.items() if count)
    return f" ({words})" if words else ""


def screen_coordinates(raw: Array, frame: Frame, rows: pd.Index) -> None:
    for j, name in enumerate(frame.names):
        longitude = frame.lonlat and j == 0
        screen(in_one_piece(raw[:, j]) if longitude else raw[:, j], name, rows)


def measurement_sds(table: pd.DataFrame, error: Any) -> Array:
    sd = numbers(table[error])
    if (sd < 0).any():
        raise ValueError(
            f"Column {error!r} holds standard deviations, which cannot be negative, but has "
            f"{np.nanmin(sd):g}. Make missing ones NaN."
        )
    return sd


def error_names(error: Any) -> tuple[Any, ...]:
    """The name of the column of known errors, or nothing."""
    if not isinstance(error, Hashable) or isinstance(error, float):
        raise TypeError("error must be the name of a column of standard deviations.")
    return () if error is None else as_names([error])


def _known_variance(table: pd.DataFrame, error: Any, values: Any, transform: str | None) -> Array:
    if len(values) > 1 or error in values:
        raise ValueError("error needs a single value, and a column of its own.")
    return scales.forward_variance(
        numbers(table[values[0]]), measurement_sds(table, error), transform
    )


def require_variation(
    name: Any, y: Array, x: Array, columns: list[str], response: Response | None = None
) -> None:
    _require_enough(len(y), MIN_ROWS + x.shape[1] - 1, f" of {name!r}")
    if np.ptp(y) <= 1e-14 * np.abs(y).max():
        raise ValueError(f"Column {name!r} is constant. There is no variation to model.")
    require_full_rank(x, columns)
    if response is not None and response.family.discrete:  # that is separation, which a fit reports
        return
    centred = y - y.mean()
    if (centred - x @ np.linalg.lstsq(x, centred)[0]).std() <= 1e-10 * y.std():
        raise ValueError(
            f"The covariates reproduce {name!r} exactly, which leaves no variation to model. "
            "Leave out the covariate that is derived from it."
        )


def read_arrays(
    sites: Any, values: Any, covariates: Any, lonlat: bool, flat: bool = False
) -> Observations:
    """`read_observations` for plain arrays."""
    table, coords, extra = table_of_arrays(sites, values, covariates)
    return read_observations(table, "values", coords, covariates=extra, lonlat=lonlat, flat=flat)


def table_of_arrays(
    sites: Any, values: Any, covariates: Any, **others: Any
) -> tuple[pd.DataFrame, pd.Index, pd.Index]:
    """One table, and the names of its coordinates and of its covariates. `others` are columns."""
    parts = {"sites": array_table(sites, None, "sites")}
    parts["values"] = array_table(values, ["values"], "values")
    for name, column in others.items():
        parts[name] = pd.Series(column).reset_index(drop=True).to_frame(name)
    extra = pd.Index([])
    if covariates is not None:
        parts["covariates"] = array_table(covariates, None, "covariates")
        extra = parts["covariates"].columns
    if len({len(part) for part in parts.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(part)}" for name, part in parts.items())
        raise ValueError(f"The arrays need the same length, but {lengths}.")
    return pd.concat(parts.values(), axis=1), parts["sites"].columns, extra


def _require_enough(rows: int, least: int, subject: str = "") -> None:
    if rows < least:
        raise ValueError(
            f"Too few points: {rows} complete rows{subject}, where at least {least} are needed. "
            "Add data, or use fewer covariates."
        )
