"""A long table of stations and times as arrays, sorted by time and then by station."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans, vq

from bayesspec.data import scales
from bayesspec.data.design import Design, labels, levels_of
from bayesspec.data.geometry import Frame, diameter, position_keys
from bayesspec.data.observations import require_variation
from bayesspec.data.tables import (
    as_names,
    as_table,
    drop_missing,
    number_matrix,
    numbers,
    require_columns,
)
from bayesspec.data.times import TimeAxis, as_dates
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, require_count, require_positive, warn
from bayesspec.runtime.records import record

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_RULES = ("mean", "median", "min", "max", "sum")
_MOST_SEASONS = 60
_LEAST_TIMES = 4


@record("panel_clock")
class Clock:
    """How a table's rows get their times and seasons."""

    name: Any
    axis: TimeAxis
    period: str | float | None
    monthly: bool
    season_column: Any

    def times(self, table: pd.DataFrame) -> Array:
        """The start of each row's period."""
        values = self.axis.values(table[self.name])
        if self.period is None:
            return values
        if not isinstance(self.period, str):
            return np.floor(values / self.period + 1e-9) * self.period
        local = pd.DatetimeIndex(self.axis.labels(values)).tz_localize(None)
        starts = local.to_period(self.period).start_time
        if self.axis.zone is not None:
            first = np.ones(len(starts), dtype=bool)
            starts = starts.tz_localize(self.axis.zone, first, "shift_forward")
        return self.axis.values(starts)

    def seasons(self, table: pd.DataFrame, times: Array) -> pd.Series:
        if self.season_column is not None:
            return table[self.season_column]
        if not self.monthly:
            return pd.Series(pd.Categorical.from_codes(np.zeros(len(times), int), ["all"]))
        months = pd.DatetimeIndex(self.axis.labels(times)).month
        return pd.Series(pd.Categorical.from_codes(months - 1, _MONTHS))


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
    step: float  # the median gap between times
    # An entry for each observation.
    station: Array
    time: Array  # in steps since the origin
    season: Array
    x: Array  # covariates, after an intercept
    y: Array
    dropped: int

    def describe(self) -> str:
        value = f"{self.transform}({self.value})" if self.transform else self.value
        dropped = f" ({self.dropped:,} dropped as incomplete)" if self.dropped else ""
        days = " days" if self.clock.axis.dates else ""
        km = ", lengths in km" if self.frame.lonlat else ""
        return (
            f"{value}, {len(self.y):,} observations{dropped} at {len(self.stations)} stations in "
            f"{len(self.regions)} regions, time step {self.step:g}{days}{km}"
        )

    def season_numbers(self, found: pd.Series) -> Array:
        numbered = pd.Index(self.seasons).get_indexer(labels(found))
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
        apart = np.arange(12)[:, None] - [_MONTHS.index(name) for name in self.seasons]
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
    seasons: Any,
    regions: Any,
) -> tuple[Panel, pd.DataFrame]:
    """Also its rows as a table, complete and aggregated, in the panel's order."""
    covariates, table = as_names(covariates), as_table(data)
    names, lonlat = Frame.arrange(as_names(coords), lonlat)
    require_columns(table, [value, *names, time, station, *covariates])
    if len({value, *names, time, station}) < len(names) + 3 or value in covariates:
        raise ValueError("value, coords, time and station must be different columns.")
    clock = _clock(table, time, period, seasons)
    region_column = [regions] if isinstance(regions, str) else []
    keys = [*names, time, station, *as_names(clock.season_column), *region_column]
    # Where rows are aggregated, each column uses whatever values it has in the period.
    if period is None:
        table, dropped = drop_missing(table, [value, *keys, *covariates])
    else:
        table, dropped = drop_missing(table, keys, any_of=[value, *covariates])
    ids, times = labels(table[station]), clock.axis.values(table[time])
    _require_once(ids, times, clock)
    places = _one_each(ids, table[list(names)].apply(numbers), "positions")
    given = _one_each(ids, table[region_column], "regions").iloc[:, 0] if region_column else regions
    if period is not None:
        table, empty = _aggregated(table, ids, clock, keys, [value, *covariates], aggregate or {})
        ids, dropped = labels(table[station]), dropped + empty
    elif aggregate is not None:
        raise ValueError('aggregate needs a period, such as period="W".')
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
    frame = Frame.learn(names, raw, lonlat)
    points = frame.points(raw)
    if not diameter(points) > 0:
        raise ValueError("Every station has the same position. Check the coords.")
    design = Design.learn(table, covariates)
    x = design.matrix(table)
    require_variation(value, y, x, design.names)
    found = clock.seasons(table, times).astype("category")
    season_names = levels_of(found) or ()
    if len(season_names) > _MOST_SEASONS:
        raise ValueError(f"There are {len(season_names)} seasons. Use at most {_MOST_SEASONS}.")
    region_names, region = _regions(given, stations, points)
    number = pd.Index(stations).get_indexer(ids)
    order, step = np.lexsort([number, times]), float(np.median(np.diff(distinct)))
    value, station = as_names([value, station])
    season = pd.Index(season_names).get_indexer(labels(found))
    reading = value, station, transform, frame, design, clock
    network = tuple(stations), points, region_names, region
    rows = number[order], (times[order] - distinct[0]) / step, season[order], x[order], y[order]
    panel = Panel(*reading, *network, season_names, float(distinct[0]), step, *rows, dropped)
    table = table.copy()
    table[time] = clock.axis.labels(times)
    return panel, table.iloc[order]


def _clock(table: pd.DataFrame, time: Any, period: Any, seasons: Any) -> Clock:
    axis = TimeAxis.learn(table[time])
    if isinstance(period, str):
        if as_dates(table[time]) is None:
            raise ValueError(f"period={period!r} needs dates. Give a number for numeric times.")
        try:
            single = pd.Period("2000", period).freq.n == 1
        except ValueError:
            single = False
        if not single:
            raise ValueError(f'period must be one unit such as "D", "W" or "M", not {period!r}.')
    elif period is not None:
        require_positive("period", period)
        period = float(period)
    column = None if seasons in ("auto", None) else seasons
    return Clock(as_names(time)[0], axis, period, seasons == "auto" and axis.dates, column)


def _require_once(ids: Array, times: Array, clock: Clock) -> None:
    again = pd.DataFrame({"station": ids, "time": times}).duplicated().to_numpy()
    if again.any():
        when = clock.axis.labels(times[again])
        pairs = [f"{name} at {time}" for name, time in zip(ids[again], when, strict=True)]
        raise ValueError(
            f"These station-times are repeated: {listing(pairs, 4)}. Keep one row of each, or "
            "average them."
        )


def _one_each(ids: Array, columns: pd.DataFrame, what: str) -> pd.DataFrame:
    groups = columns.groupby(ids)
    several = (groups.nunique() > 1).any(axis=1)
    if several.any():
        raise ValueError(
            f"The stations {listing(several.index[several].tolist(), 5)} have two or more {what}. "
            "Correct them, or give a station that moved a new name."
        )
    return groups.first()


def _aggregated(
    table: pd.DataFrame,
    ids: Array,
    clock: Clock,
    keys: Sequence[Any],
    columns: Sequence[Any],
    rules: Mapping[Any, str],
) -> tuple[pd.DataFrame, int]:
    """A row for each station and period, and the number of those left incomplete."""
    if bad := [key for key, rule in rules.items() if key not in columns or rule not in _RULES]:
        raise ValueError(
            f"aggregate has a bad entry for {listing(bad)}. Map the value or a covariate to one of "
            f"{listing(_RULES)}."
        )
    order = np.lexsort([clock.axis.values(table[clock.name]), ids.astype(str)])
    table, ids = table.iloc[order].reset_index(drop=True), ids[order]
    by, found = [ids, clock.times(table)], {}
    for name in dict.fromkeys([*keys, *columns]):
        if name in columns and levels_of(table[name]) is None:
            groups = pd.Series(numbers(table[name])).groupby(by)
            found[name] = groups.agg(rules.get(name, "mean")).where(groups.count() > 0)
        else:
            found[name] = table[name].groupby(by).first()
    return drop_missing(pd.DataFrame(found).reset_index(drop=True), list(found))


def _regions(given: Any, stations: list[str], points: Array) -> tuple[tuple[str, ...], Array]:
    if isinstance(given, Mapping | pd.Series):
        known = pd.Series(given)
        known.index = pd.Index(labels(known.index.to_series()))
        if missing := [name for name in stations if pd.isna(known.get(name))]:
            raise ValueError(f"regions has no entry for the stations {listing(missing, 5)}.")
        found = known[stations].astype("category")
        names = levels_of(found) or ()
        return names, pd.Index(names).get_indexer(labels(found))
    count = (int(np.sqrt(len(stations))) if len(stations) > 5 else 1) if given is None else given
    require_count("regions", count, 1)
    if count > len(stations):
        raise ValueError(f"regions={count} is more than the {len(stations)} stations.")
    # Rounded and sorted, so that neither the units nor the stations' names move a border.
    unit = np.round(position_keys(points) / 2.0**34, 6)
    centres = kmeans(unit[np.lexsort(unit.T)], count, thresh=1e-9, rng=np.random.default_rng(0))[0]
    used, region = np.unique(vq(unit, centres[np.lexsort(centres.T[::-1])])[0], return_inverse=True)
    return tuple(map(str, range(len(used)))), region
