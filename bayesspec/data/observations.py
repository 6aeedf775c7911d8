"""A table of scattered observations as arrays, in an order that the input's does not affect."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data import scales
from bayesspec.data.collinearity import require_full_rank, spanned_columns, with_proper_priors
from bayesspec.data.copies import (
    announce_copies,
    are_copies,
    find_originals,
    group_numbers,
    occasions,
)
from bayesspec.data.design import Design
from bayesspec.data.errors import (
    error_columns,
    error_names,
    known_variances,
    without_unknown_errors,
)
from bayesspec.data.formula.terms import Formula
from bayesspec.data.geo.distortion import learn_frame
from bayesspec.data.geo.placement import NO_GEOREFERENCE, Georeference, Placement
from bayesspec.data.geometry import MAX_FLAT_DEGREES, Frame, distinct_sites, in_one_piece
from bayesspec.data.levels import is_category
from bayesspec.data.missing import (
    REAL,
    Ranges,
    gross_outliers,
    name_rows,
    real_values,
    table_without_codes,
    warn_of_outliers,
)
from bayesspec.data.responses import Response, read_response, response_columns, with_responses
from bayesspec.data.tables import (
    array_table,
    as_names,
    as_table,
    drop_missing,
    number_matrix,
    require_columns,
    storable_labels,
)
from bayesspec.data.timeline import Timeline
from bayesspec.families.base import Rows
from bayesspec.families.choice import Request
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.limits import require_rows
from bayesspec.runtime.messages import refuse_doubtful, silenced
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
    error: Any = None  # the name of a column of measurement sds, or a tuple as for `value`
    known: Array | None = None  # their variances, transformed, and shaped like y
    rows: Array | None = None  # (n,) positions in the user's table
    labels: Array | None = None  # of all that table's rows, unless they count from 0
    copies: int = 0
    latitude_first: bool = False  # in the user's coords
    response: Response | None = None  # unless the values are plainly Gaussian
    georeference: Georeference = NO_GEOREFERENCE
    timeline: Timeline | None = None
    z: Array | None = None  # (n, variables) of a formula, as in `Design`
    learned: Array | None = None  # (n,) the part of the mean that a learner gives
    survey_times: Timeline | None = None  # in place of the timeline, where there is no field

    @property
    def placement(self) -> Placement:
        return Placement.of(self.frame, self.value, self.georeference)

    @property
    def several(self) -> bool:
        """Whether `value` is a tuple of names, and `y` has a column for each, with NaN for gaps."""
        return self.y.ndim == 2

    @property
    def names(self) -> tuple[Any, ...]:
        """Of the one or more values."""
        return self.value if self.several else (self.value,)

    @property
    def link(self) -> str:
        """The transform, or the family's link."""
        return self.transform or (self.response.link if self.response else "identity")

    def family_rows(self) -> Rows:
        assert self.response is not None
        known = np.zeros(len(self.y)) if self.known is None else self.known
        return Rows(self.y, self.response.size * self.exposure(self.z), self.response.side, known)

    @property
    def offset_is_exposure(self) -> bool:
        """Under a family's log link it is, so that the field and its tail describe a rate."""
        return self.response is not None and self.response.link == "log"

    def exposure(self, z: Array | None) -> Array | float:
        """The factor that an offset gives these rows' or targets' means."""
        return np.exp(self.design.offset(z)) if self.offset_is_exposure else 1.0

    @property
    def offset(self) -> Array | float:
        """What any other offset, and a learner, add to the latent values."""
        given = 0.0 if self.offset_is_exposure else self.design.offset(self.z)
        return given if self.learned is None else given + self.learned

    def as_table(self, new: Any, times: tuple[Any, ...] = ()) -> Any:
        """An array of targets has its columns in the order of the user's coords."""
        if not isinstance(new, np.ndarray | list | tuple):
            return new
        if self.latitude_first and len(self.frame.names) > 2:
            raise ValueError("With these coords, give the targets as a table with named columns.")
        names = self.frame.names[::-1] if self.latitude_first else self.frame.names
        return array_table(new, (*names, *times), "new")

    @cached_property
    def ranges(self) -> Ranges:
        """Of the columns that a target may have."""
        columns = {}
        if self.response is not None and self.response.size_name is not None:
            columns[self.response.size_name] = self.response.size
        if self.error is not None and self.known is not None:
            values = scales.backward(self.y, self.transform)
            sds = scales.backward_sd(values, self.known, self.transform).reshape(len(values), -1)
            errors = self.error if self.several else [self.error]
            columns |= {e: sds[:, [own == e for own in errors]] for e in error_names(self.error)}
        found = {name: (np.nanmin(own), np.nanmax(own)) for name, own in columns.items()}
        return {**found, **self.frame.ranges(self.points), **self.design.ranges(self.x)}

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
        dropped, labels = self.dropped + len(data) - len(rows), storable_labels(data.index)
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

    def at(self, rows: Array) -> "Observations":
        return dataclasses.replace(
            self,
            points=self.points[rows],
            y=self.y[rows],
            x=self.x[rows],
            known=None if self.known is None else self.known[rows],
            timeline=self.timeline and self.timeline.at(rows),
            rows=None if self.rows is None else self.rows[rows],
            response=self.response and self.response.at(rows),
            z=None if self.z is None else self.z[rows],
            learned=None if self.learned is None else self.learned[rows],
        )

    def subset(self, rows: Array) -> "Observations":
        """Some of the rows, without the covariates that they cannot tell apart."""
        found = self.at(rows)
        x = found.x
        if len(x) >= x.shape[1] and not self.design.penalised:
            x = x[:, ~spanned_columns(x)]
        return dataclasses.replace(found, x=x, rows=None)

    def variable(self, j: int) -> "Observations":
        """One of several values, at the rows that have it."""
        error = self.error and self.error[j]
        known = None if self.known is None else self.known[:, j]
        alone = dataclasses.replace(
            self, value=self.value[j], y=self.y[:, j], error=error, known=known
        )
        return alone.subset(np.flatnonzero(np.isfinite(alone.y)))

    def residuals(self) -> Array:
        """From ordinary least squares, on the columns that have a flat prior."""
        y, x = self.y - self.offset, self.design.flat(self.x)
        centred = y if self.design.through_origin else y - y.mean(axis=0)
        return centred - x @ np.linalg.lstsq(x, centred, rcond=None)[0]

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
    shrinkage: bool = False,
    georeference: Georeference = NO_GEOREFERENCE,
) -> Observations:
    """Check everything that can be checked before the long work starts.

    With `several`, `value` may be a list of names, and a row needs only one of them. With `depth`,
    a third coordinate may go with longitude and latitude. `occasion` numbers each row's time, if
    it has one. A `request` is for a family or for detection limits, and takes a single value.
    With `shrinkage`, covariates may be collinear or very many. They may be a `Formula`.
    """
    formula, data = Formula.of(covariates), as_table(data)
    covariates = tuple(formula)
    require_rows(len(data))
    values = as_names(value) if several and isinstance(value, list | tuple) else (value,)
    names, lonlat = Frame.arrange(as_names(coords), lonlat, depth)
    error = error_columns(error, values)
    needed = [*names, *covariates, *error_names(error), *response_columns(request)]
    require_columns(data, [*values, *needed])
    measured = [*values, *names, *quantities(data, formula, georeference), *error_names(error)]
    measured += [] if request is None else as_names(request.size)
    piling = [*values, request.size] if request else []  # at zero, or at a detection limit
    piling += error_names(error)
    clean = table_without_codes(data, measured, may_pile=piling, covariates=covariates)
    clean = with_responses(clean, values[0], request) if values else clean
    if isinstance(error, tuple):
        clean = without_unknown_errors(clean, values, error)
        clean = clean.fillna(dict.fromkeys(error_names(error), 0))
    gappy = [name for name in formula.gappy if needed.count(name) == 1]  # so it is no coordinate
    table, rows = drop_missing(clean, needed, values, gappy)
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
    design = Design.learn(table, formula)
    z = design.code(table)
    screen_coordinates(raw, names, lonlat, table.index)
    frame = learn_frame(names, raw, lonlat, flat, georeference.crs)
    points = frame.points(raw)
    sites, place = distinct_sites(points)
    if len(sites) < MIN_SITES:
        raise ValueError(
            f"Too few distinct sites: {len(sites)}, where at least {MIN_SITES} are needed. "
            "Check the coords."
        )
    value = values if len(values) > 1 else values[0]
    variances = None if error is None else known_variances(table, value, error, transform)
    known = [] if variances is None else list(np.nan_to_num(variances).reshape(len(y), -1).T)
    marks = [] if response is None else [response.size, response.side]
    times = [] if occasion is None else [occasion[rows]]

    when = occasions(points, raw, None if occasion is None else occasion[rows], given)
    originals = _originals(when, given, raw, z, known, response)
    copies = are_copies(originals)
    if copies.any():  # the coding and the frame are learned from the rows that count
        design = Design.learn(table[~copies], formula)
        with silenced():
            frame = learn_frame(names, raw[~copies], lonlat, flat, georeference.crs)
        z, points = _mean_of_copies(design, table, originals), frame.points(raw)
        sites, place = distinct_sites(points)
    order, x = sites, design.matrix_of(z)
    if len(sites) < len(y):
        others = z.T if design.terms or design.learned else ()
        order = np.lexsort([*marks, *known, *others, *x.T[1:], *y.T, *times, place])
    order = order[~copies[order]]
    if shrinkage and covariates:
        design = with_proper_priors(design, x[order])
    for name, column in zip(values, y[order].T, strict=True):
        seen = np.isfinite(column)
        require_variation(name, column[seen], x[order[seen]], design, response)

    announce_copies(copies, table.index)
    for name, own, scaled in zip(values, given.T, y.T, strict=True):
        if response is not None:
            response.warn_of_outliers(own, name, table.index)
            continue
        warn_of_outliers(own, name, table.index, scaled)
    design.warn_of_outliers(table)
    return Observations(
        value,
        transform,
        frame,
        design,
        points[order],
        y[order] if len(values) > 1 else y[order, 0],
        x[order],
        dropped=len(data) - len(rows),
        error=error,
        known=None if variances is None else variances[order],
        rows=rows[order],
        labels=storable_labels(data.index),
        copies=int(copies.sum()),
        latitude_first=lonlat and names != as_names(coords),
        response=response and response.at(order),
        georeference=georeference.within(design),
        z=design.kept(z[order]),
    )


def quantities(table: pd.DataFrame, formula: Formula, georeference: Georeference) -> list[Any]:
    """The covariates that may hold codes. A raster has been searched for them as a whole."""
    others = {layer.name for layer in georeference.layers} | formula.class_columns
    return [name for name in formula if name not in others and not is_category(table[name])]


def _originals(
    when: Array, values: Array, raw: Array, z: Array, known: list[Array], response: Response | None
) -> Array:
    """Rows that differ in their covariates alone are copies too, as a merge leaves them."""
    originals = np.arange(len(when))
    if when.max() + 1 == len(when):
        return originals
    marks, details = [] if response is None else [response.size, response.side], [*z.T, *known]
    for columns in [details, []] if details else [[]]:
        alike = group_numbers(when, *marks, *columns)
        found = find_originals(alike, values, *raw.T, *details)
        copies = are_copies(found)
        if response is not None:
            copies = response.true_copies(copies, alike, values[:, 0])
        originals = np.where(copies[originals], found[originals], originals)
    return originals


def _mean_of_copies(design: Design, table: pd.DataFrame, originals: Array) -> Array:
    """The variables. Where copies disagree on a number, nothing says which is right."""
    z = design.code(table.iloc[originals])
    for j, variable in enumerate(design.levels):
        if variable is None:
            shifts = np.nan_to_num(design.variable(table, j) - z[:, j])
            z[:, j] += np.bincount(originals, shifts)[originals] / np.bincount(originals)[originals]
    return z


def left_out(dropped: int, copies: int) -> str:
    """For a repr."""
    counts = {"dropped as incomplete": dropped, "dropped as copies": copies}
    words = ", ".join(f"{count:,} {why}" for why, count in counts.items() if count)
    return f" ({words})" if words else ""


def screen_coordinates(raw: Array, names: Any, lonlat: bool, rows: pd.Index) -> None:
    columns = [in_one_piece(raw[:, 0]) if lonlat else raw[:, 0], *raw.T[1:]]
    nowhere = ~raw[:, :2].any(axis=1) & (len(names) > 1)
    if nowhere.any() and (nowhere := nowhere & np.any([*map(gross_outliers, columns)], 0)).any():
        refuse_doubtful(
            f"The place in {name_rows(nowhere, rows)} is (0, 0), far from all the others, which "
            "often stands for an unknown one. Correct it, or set it to NaN."
        )
    for name, column in zip(names, columns, strict=True):
        warn_of_outliers(column, name, rows)


def require_variation(
    name: Any, y: Array, x: Array, design: Design, response: Response | None = None
) -> None:
    names, x = design.flat(np.array([design.names], dtype=object))[0], design.flat(x)
    _require_enough(len(y), MIN_ROWS + x.shape[1] - 1, f" of {name!r}")
    if np.ptp(y) <= 1e-14 * np.abs(y).max():
        raise ValueError(f"Column {name!r} is constant. There is no variation to model.")
    require_full_rank(x, list(names))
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
    table = pd.concat(parts.values(), axis=1)
    table.attrs[REAL] = real_values(*parts.values())
    return table, parts["sites"].columns, extra


def _require_enough(rows: int, least: int, subject: str = "") -> None:
    if rows < least:
        raise ValueError(
            f"Too few points: {rows} complete rows{subject}, where at least {least} are needed. "
            "Add data, or use fewer covariates."
        )
