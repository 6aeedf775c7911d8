"""Many series, in any of the shapes that users hold them in, on one grid of time steps."""

from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.attributes import decoded
from bayesspec.data.calendar import Calendar
from bayesspec.data.copies import announce_copies, are_copies, find_originals, group_numbers
from bayesspec.data.missing import (
    find_codes,
    gross_outliers,
    real_values,
    warn_of_outliers,
    without_codes,
)
from bayesspec.data.tables import numbers
from bayesspec.data.times import TimeAxis, with_known_times
from bayesspec.models.clusters.shapes import Named, split_series
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.messages import listing, warn
from bayesspec.runtime.records import record

LEAST_LENGTH = 16
_MOST_SPARSE = 20  # steps to a value
_UNEVEN = 0.25  # of a step, by which a gap may miss a whole number of them


@record("series_set")
class SeriesSet:
    names: tuple[Any, ...]
    values: Array  # end to end, each centred, with NaN in its gaps
    ends: Array
    step: float | None  # in the times' unit or in days, if the series came with times
    calendar: Calendar | None = None  # which names that step
    given: tuple[Any, ...] | None = None  # all the names, if copies were left out
    originals: Array | None = None  # the place in `names` of each of those

    @cached_property
    def rows(self) -> list[Array]:
        return np.split(self.values, self.ends[:-1])

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.names, name="series")

    @property
    def as_given(self) -> tuple[pd.Index, Array]:
        """The names with those of any copies, and the place of each among the `rows`."""
        if self.given is None or self.originals is None:
            return self.index, np.arange(len(self.names))
        return pd.Index(self.given, name="series"), self.originals

    def without_copies(self, least: int) -> "SeriesSet":
        """Copies would make a cluster look tighter than it is. At `least` so many series stay."""
        originals = pd.factorize(np.array([row.tobytes() for row in self.rows], dtype=object))[0]
        copies = pd.Series(originals).duplicated().to_numpy()
        if not copies.any() or (~copies).sum() < least:
            return self
        warn(
            f"The series {listing(self.index[copies].tolist(), 5)} are exact copies of others. "
            "They count once, and get the same labels."
        )
        rows = [self.rows[k] for k in np.flatnonzero(~copies)]
        names, ends = (
            tuple(self.names[k] for k in np.flatnonzero(~copies)),
            np.cumsum([*map(len, rows)]),
        )
        return SeriesSet(
            names, np.concatenate(rows), ends, self.step, self.calendar, self.names, originals
        )

    def describe(self) -> str:
        spans = np.diff(self.ends, prepend=0)
        length = f"{spans.min():,} to {spans.max():,}" if np.ptp(spans) else f"{spans[0]:,}"
        step = self.calendar or (self.step and f"{self.step:.4g}")
        return f"{len(spans):,} series of length {length}" + (f", time step {step}" if step else "")


def read_series(
    series: Any, name: Any = None, time: Any = None, value: Any = None, step: float | None = None
) -> SeriesSet:
    """`step` is that of the fitted series, which new ones must share."""
    found = split_series(series, name, time, value)
    if not found:
        raise ValueError("There are no series.")
    names = tuple(_plain(label) for label, _, _ in found)
    if len(repeated := pd.Index(names)[pd.Index(names).duplicated()]):
        raise ValueError(f"Several series are named {listing(repeated.unique(), 5)}. Rename them.")
    found = _with_known_times(found)
    pairs = [_checked(label, *rest) for label, (_, *rest) in zip(names, found, strict=True)]
    real = real_values(series, *(own for _, own, _ in found))
    known = _without_codes(names, [values for values, _ in pairs], real)
    pairs = [(values, times) for values, (_, times) in zip(known, pairs, strict=True)]
    gaps = [np.diff(times) for _, times in pairs if times is not None and len(times) > 1]
    calendar = _calendar_of(found, np.concatenate(gaps)) if gaps else None
    if gaps and step is None:
        step = _common_step(np.concatenate(gaps)) if calendar is None else calendar.length
    slack = _UNEVEN + 2 * ((calendar and calendar.jitter) or 0)
    rows = [_on_grid(label, *pair, step, slack) for label, pair in zip(names, pairs, strict=True)]

    counts = [np.isfinite(row).sum() for row in rows]
    if short := [n for n, count in zip(names, counts, strict=True) if count < LEAST_LENGTH]:
        raise ValueError(
            f"The series {listing(short, 5)} are too short: a spectrum needs {LEAST_LENGTH} "
            "values. Drop them or, if each series is a column, transpose the table."
        )
    if flat := [n for n, row in zip(names, rows, strict=True) if np.nanmin(row) == np.nanmax(row)]:
        raise ValueError(
            f"The series {listing(flat, 5)} are constant, with no spectrum. Drop them."
        )
    _screen(names, rows)
    values = np.concatenate([row - np.nanmean(row) for row in rows])
    return SeriesSet(names, values, np.cumsum([len(row) for row in rows]), step, calendar)


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float) else str(label)


def _checked(label: Any, values: Any, times: Any) -> tuple[Array, Array | None]:
    """In order of time."""
    if np.ndim(values) != 1:
        raise ValueError(f"The series {label!r} has shape {np.shape(values)}, but needs one axis.")
    try:
        values = numbers(pd.Series(decoded(values)).rename(label))
    except ValueError as error:
        raise ValueError(str(error).replace("Column", "The series", 1)) from None
    if times is None:
        return values, None
    times = TimeAxis.learn(times).values(times)
    order = np.argsort(times)[: np.isfinite(times).sum()]
    if (np.diff(times[order]) == 0).any():
        copies = are_copies(find_originals(group_numbers(times), values[:, None]))
        order = order[~copies[order]]
        if (np.diff(times[order]) == 0).any():
            raise ValueError(f"The series {label!r} repeats a time. Average the repeats.")
        announce_copies(copies, pd.RangeIndex(len(copies)), f" of the series {label!r}")
    return values[order], times[order]


def _with_known_times(found: Named) -> Named:
    """All the series' times are judged together, so that they are read in one way."""
    timed = {id(times): pd.Series(times) for *_, times in found if times is not None}
    if len({own.dtype for own in timed.values()}) != 1:
        return found
    every = pd.concat(timed.values(), ignore_index=True)
    name = every.name or "time"
    every = with_known_times(every.to_frame(name), name)[name]
    ends = np.cumsum([0, *map(len, timed.values())])
    known = {key: every.iloc[ends[k] : ends[k + 1]] for k, key in enumerate(timed)}
    return [(label, values, known.get(id(times))) for label, values, times in found]


def _without_codes(names: tuple[Any, ...], rows: list[Array], real: list[float]) -> list[Array]:
    """Each series is judged by itself, with one warning for them all."""
    gaps = [find_codes(row, real)[0] for row in rows]
    if coded := [name for name, own in zip(names, gaps, strict=True) if own.any()]:
        codes = np.unique(np.concatenate(rows)[np.concatenate(gaps)]).tolist()
        warn(f"The series {listing(coded, 5)} have {listing(codes)}: codes that count as missing.")
    return [
        without_codes(np.where(own, np.nan, row), name, pd.RangeIndex(len(row)), real)
        for name, row, own in zip(names, rows, gaps, strict=True)
    ]


def _screen(names: tuple[Any, ...], rows: list[Array]) -> None:
    """Warn of the first series with outliers, and name the others."""
    odd = [k for k, row in enumerate(rows) if gross_outliers(row).any()]
    for k in odd[:1]:
        warn_of_outliers(rows[k], names[k], pd.RangeIndex(len(rows[k])))
    if odd[1:]:
        warn(f"The series {listing([names[k] for k in odd[1:]], 5)} have such values too.")


def _calendar_of(found: Named, gaps: Array) -> Calendar | None:
    """That of the longest series, if its step is the shortest of any. Each has its own origin."""
    longest = pd.Series(max((times for *_, times in found if times is not None), key=len)).dropna()
    longest = longest[np.isfinite(TimeAxis.learn(longest).values(longest))]  # less blank text
    calendar = Calendar.find(longest, "time", np.zeros(len(longest), dtype=int))
    short = np.quantile(gaps, 0.05)
    if calendar is None or not 0.5 < short / calendar.length < 1.25:
        return None
    calendar.announce_moves(calendar.axis.values(longest))
    return calendar


def _common_step(gaps: Array) -> float:
    """A mean over the short gaps, since months are not all alike."""
    short = np.quantile(gaps, 0.05, method="lower")
    return float(gaps[(0.8 * short < gaps) & (gaps < 1.25 * short)].mean())


def _on_grid(
    label: Any, values: Array, times: Array | None, step: float | None, slack: float
) -> Array:
    """From the first value to the last."""
    places = np.arange(len(values))
    if times is not None and step is not None and len(times) > 1:
        gaps = np.diff(times) / step
        whole = np.maximum(np.round(gaps), 1).astype(np.int64)
        if np.mean(np.abs(gaps - whole) > slack) > 0.02 or gaps.min() < 0.5:
            raise ValueError(
                f"The times of the series {label!r} are not whole steps of {step:.4g} apart. "
                "Resample all the series to one step, with NaN where there is no value."
            )
        places = np.append(0, np.cumsum(whole))
    places, values = places[np.isfinite(values)], values[np.isfinite(values)]
    if not len(places):
        return values
    if np.ptp(places) > _MOST_SPARSE * len(places):
        raise ValueError(f"The series {label!r} is over 95% gaps. Drop it, or use a longer step.")
    row = np.full(np.ptp(places) + 1, np.nan)
    row[places - places[0]] = values
    return row
