"""A long table of stations and times as arrays, sorted by time and then by station."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data import scales
from bayesspec.data.calendar import Calendar, step_words
from bayesspec.data.copies import (
    announce_copies,
    are_copies,
    find_originals,
    group_numbers,
    near_places,
)
from bayesspec.data.design import Design
from bayesspec.data.errors import error_columns, error_names, measurement_sds
from bayesspec.data.formula.terms import Formula
from bayesspec.data.geo.distortion import learn_frame
from bayesspec.data.geo.placement import NO_GEOREFERENCE, Georeference, Placement
from bayesspec.data.geometry import Frame, diameter
from bayesspec.data.levels import is_category, labels, levels_of, screen_spellings
from bayesspec.data.missing import Ranges, table_without_codes, warn_of_outliers
from bayesspec.data.observations import left_out, quantities, require_variation, screen_coordinates
from bayesspec.data.tables import (
    as_names,
    as_table,
    drop_missing,
    number_matrix,
    numbers,
    require_columns,
    storable_labels,
)
from bayesspec.data.times import TimeAxis, with_known_times
from bayesspec.models.panel.aggregation import Rules, aggregated, with_errors
from bayesspec.models.panel.clock import MONTHS, Clock, find_step
from bayesspec.models.panel.regions import find_regions
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, warn
from bayesspec.runtime.records import record

_MOST_SEASONS = 60
_LEAST_TIMES = 4


@record("panel")
class Panel:
    value: Any
    station_column: Any
    transform: str | None
    frame: Frame
    design: Design
    clock: Clock
    stations: tuple[str, ...]
    points: Array  # (stations, dimensions)
    regions: tuple[str, ...]
    region: Array  # (stations,)
    seasons: tuple[str, ...]
    origin: float
    step: float  # the typical gap between times
    # An entry for each observation.
    station: Array
    time: Array  # in steps since the origin
    season: Array
    x: Array  # covariates, after an intercept
    y: Array
    dropped: int
    calendar: Calendar | None = None
    stamps: Array | None = None  # the earliest stamp of each distinct time
    rows: Array | None = None  # positions in the user's table, unless it was aggregated
    labels: Array | None = None  # of all that table's rows, unless they count from 0
    copies: int = 0
    error: Any = None  # the name of a column of measurement sds
    known: Array | None = None  # their variances, on the model's scale
    georeference: Georeference = NO_GEOREFERENCE

    @property
    def placement(self) -> Placement:
        return Placement.of(self.frame, self.value, self.georeference)

    @property
    def ranges(self) -> Ranges:
        """Of the columns that a target may have."""
        return {**self.frame.ranges(self.points), **self.design.ranges(self.x)}

    def known_variances(self) -> Array:
        return np.zeros(len(self.y)) if self.known is None else self.known

    def describe(self, coupled: bool) -> str:
        value = f"{self.transform}({self.value})" if self.transform else self.value
        step = step_words(self.step, self.clock.axis.in_days)
        if self.calendar is not None:
            step = str(replace(self.calendar, step=self.calendar.step * self._stride))
        regions = "coupled regions" if coupled else "regions"
        km = ", lengths in km" if self.frame.lonlat else ""
        return (
            f"{value}, {len(self.y):,} observations{left_out(self.dropped, self.copies)} at "
            f"{len(self.stations)} stations in {len(self.regions)} {regions}, time step {step}{km}"
        )

    @property
    def _stride(self) -> float:
        """The calendar's steps in one of the panel's."""
        return 1.0 if self.calendar is None else self.step / self.calendar.length

    def positions(self, times: Array) -> Array:
        """In steps since the origin."""
        if self.calendar is None:
            return (times - self.origin) / self.step
        return self.calendar.positions(times) / self._stride

    def distinct_stamps(self) -> Array:
        """One for each distinct `time`, as a value of the clock's axis."""
        return (
            self.origin + self.step * np.unique(self.time) if self.stamps is None else self.stamps
        )

    def season_numbers(self, found: pd.Series) -> Array:
        numbered = pd.Index(self.seasons).get_indexer(labels(found, self.seasons))
        if (numbered >= 0).all():
            return numbered
        unseen = (
            f"The fit never saw the seasons {listing(sorted(set(labels(found)[numbered < 0])))}."
        )
        if not self.clock.monthly:
            raise ValueError(
                f"{unseen} Predict within those that it saw, or fit with seasons=None."
            )
        if len(self.seasons) > 1:
            warn(f"{unseen} Each takes the effect and the nugget of the nearest month that it saw.")
        apart = np.arange(12)[:, None] - [MONTHS.index(name) for name in self.seasons]
        return np.abs((apart + 6) % 12 - 6).argmin(axis=1)[found.cat.codes]


def read_panel(
    data: Any,
    value: Any,
    coords: Any,
    time: Any,
    station: Any,
    *,
    covariates: Any,
    transform: str | None,
    lonlat: bool | None,
    period: str | float | None,
    aggregate: Mapping[Any, str] | None,
    min_share: float | None,
    seasons: Any,
    regions: Any,
    error: Any,
    georeference: Georeference = NO_GEOREFERENCE,
) -> tuple[Panel, pd.DataFrame]:
    """Also its rows as a table, complete and aggregated, in the panel's order."""
    formula, data = Formula.of(covariates), as_table(data)
    covariates = tuple(formula)
    names, lonlat = Frame.arrange(as_names(coords), lonlat)
    require_columns(data, [value, *names, time, station, *covariates])
    if len({value, *names, time, station}) < len(names) + 3 or value in covariates:
        raise ValueError("value, coords, time and station must be different columns.")
    if period is None and (aggregate is not None or min_share is not None):
        option = "min_share" if aggregate is None else "aggregate"
        raise ValueError(f'{option} needs a period, such as period="W".')
    value, time, station = as_names([value, time, station])
    region_column = [regions] if isinstance(regions, str) else []
    season_column = [] if seasons in ("auto", None) else [seasons]
    keys, columns = [*names, time, station, *season_column, *region_column], [value, *covariates]
    errors = error_names(error := error_columns(error, (value,)))
    require_columns(data, errors)
    if set(errors) & {*keys, *columns}:
        raise ValueError("error needs a column of its own.")
    measured = [value, *names, *quantities(data, formula, georeference), *errors]
    clean = table_without_codes(with_known_times(data, time), measured, None, errors, covariates)
    # Where rows are aggregated, each column uses whatever values it has in the period.
    if period is None:
        table, rows = drop_missing(clean, [value, *keys, *covariates, *errors])
    else:
        table, rows = drop_missing(clean, keys, any_of=columns)
        table = with_errors(table, clean.iloc[rows], value, errors)
    for name in (station, *season_column, *region_column):
        screen_spellings(table[name])
    dropped, copies = len(data) - len(rows), _copies(table, value, names, lonlat, time, station)
    announce_copies(copies, table.index)
    table, rows = table[~copies], rows[~copies]
    ids = labels(table[station])
    clock = Clock.learn(table[time], time, pd.factorize(ids)[0], period, seasons)
    _require_once(ids, clock.axis.values(table[time]), clock)
    places = _positions(ids, table, names, lonlat)
    given = regions
    if region_column:
        found = table[regions]
        _require_one_each(ids, labels(found), "regions")
        given = found.groupby(ids).first()
    _screen(table, time, columns, transform)
    for name in errors:
        measurement_sds(table, name)
    if period is not None:
        rules = Rules(aggregate or {}, min_share, errors)
        periods, short = aggregated(table, ids, clock, keys, columns, rules)
        table = drop_missing(periods, list(periods))[0]
        ids, dropped = labels(table[station]), dropped + short + len(periods) - len(table)
    times = clock.times(table)

    stations = sorted(set(ids))
    raw = number_matrix(places.loc[stations], names)
    y = scales.forward(numbers(table[value]), transform, value)
    distinct = np.unique(times)
    if len(stations) < 2 or len(distinct) < _LEAST_TIMES:
        raise ValueError(
            f"Too few points: a panel needs 2 stations and {_LEAST_TIMES} times, and this has "
            f"{len(stations)} and {len(distinct)}. Add data, or use a shorter period."
        )
    screen_coordinates(raw, names, lonlat, pd.Index(stations))
    frame = learn_frame(names, raw, lonlat, False, georeference.crs)
    points = frame.points(raw)
    if not diameter(points) > 0:
        raise ValueError("Every station has the same position. Check the coords.")
    design = Design.learn(table, formula)
    x = design.matrix(table)
    require_variation(value, y, x, design)
    found = clock.seasons(table, times).astype("category")
    season_names = levels_of(found) or ()
    if len(season_names) > _MOST_SEASONS:
        raise ValueError(f"There are {len(season_names)} seasons. Use at most {_MOST_SEASONS}.")
    region_names, region = find_regions(given, stations, points)
    number = pd.Index(stations).get_indexer(ids)
    calendar, step = find_step(clock, times, number)
    steps = (times - distinct[0]) / step
    if calendar is not None:
        steps = _kept_apart(calendar, times, number) / (step / calendar.length)
    order, known = np.lexsort([number, steps]), None
    for name in errors:
        sds = measurement_sds(table, name)
        known = scales.forward_variance(numbers(table[value]), sds, transform)[order]
    panel = Panel(
        value=value,
        station_column=station,
        transform=transform,
        frame=frame,
        design=design,
        clock=clock,
        stations=tuple(stations),
        points=points,
        regions=region_names,
        region=region,
        seasons=season_names,
        origin=float(distinct[0]),
        step=step,
        station=number[order],
        time=steps[order],
        season=pd.Index(season_names).get_indexer(labels(found))[order],
        x=x[order],
        y=y[order],
        dropped=dropped,
        calendar=calendar,
        stamps=pd.Series(times).groupby(steps).min().to_numpy(),
        rows=rows[order] if period is None else None,
        labels=storable_labels(data.index) if period is None else None,
        copies=int(copies.sum()),
        error=errors[0] if errors else None,
        known=known,
        georeference=georeference.within(design),
    )
    if period is not None:
        table = table.copy()
        table[time] = clock.axis.labels(times)
    return panel, table.iloc[order]


def _screen(table: pd.DataFrame, time: Any, columns: Sequence[Any], transform: str | None) -> None:
    """The readings as they came, before a period's mean hides an outlier. The value is first."""
    for name in columns:
        if name != time and not is_category(table[name]):
            given = numbers(table[name])
            scaled = given
            if name == columns[0] and transform is not None:  # its periods may be positive
                scaled = scales.forward(np.where(given > 0, given, np.nan), transform, name)
            warn_of_outliers(given, name, table.index, scaled)


def _kept_apart(calendar: Calendar, times: Array, station: Array) -> Array:
    """The calendar's steps, but the exact times where a station has two readings at one."""
    steps = calendar.positions(times)
    shared = pd.DataFrame({"station": station, "step": steps}).duplicated(keep=False).to_numpy()
    return np.where(shared, calendar.exact(times), steps)


def _require_once(ids: Array, times: Array, clock: Clock) -> None:
    again = pd.DataFrame({"station": ids, "time": times}).duplicated().to_numpy()
    if again.any():
        when = clock.axis.labels(times[again])
        pairs = [f"{name} at {time}" for name, time in zip(ids[again], when, strict=True)]
        raise ValueError(
            f"These station-times are repeated: {listing(pairs, 4)}. Keep one row of each, or "
            "average them."
        )


def _copies(
    table: pd.DataFrame, value: Any, names: Sequence[Any], lonlat: bool, time: Any, station: Any
) -> Array:
    """Of one station's reading, or of a reading at the same place under another name."""
    raw, values = number_matrix(table, names), number_matrix(table, [value])
    times = TimeAxis.learn(table[time]).values(table[time])
    number = pd.factorize(labels(table[station]), sort=True)[0]
    own = group_numbers(number, times)
    copies = pd.Series(group_numbers(own, *values.T)).duplicated().to_numpy(copy=True)
    place = near_places(Frame.learn(names, raw, lonlat).points(raw), raw)
    for alike in (own, group_numbers(place, times)):
        rows = np.flatnonzero(~copies & ~np.isnan(values[:, 0]))
        copies[rows] = are_copies(find_originals(alike[rows], values[rows], number[rows]))
    return copies


def _positions(ids: Array, table: pd.DataFrame, names: Sequence[Any], lonlat: bool) -> pd.DataFrame:
    """By station. Of positions that differ only by rounding, it is the one with the most digits."""
    found = pd.DataFrame(number_matrix(table, names), ids, list(names))
    found = found[~pd.Series(group_numbers(ids, *found.to_numpy().T)).duplicated().to_numpy()]
    raw, own = found.to_numpy(), found.index.to_numpy()
    _require_one_each(
        own, near_places(Frame.learn(names, raw, lonlat).points(raw), raw), "positions"
    )
    return found[~are_copies(find_originals(pd.factorize(own)[0], np.zeros((len(own), 1)), *raw.T))]


def _require_one_each(ids: Array, entries: Array, what: str) -> None:
    several = pd.Series(entries).groupby(ids).nunique() > 1
    if several.any():
        raise ValueError(
            f"The stations {listing(several.index[several].tolist(), 5)} have two or more {what}. "
            "Correct them, or give a station that moved a new name."
        )
