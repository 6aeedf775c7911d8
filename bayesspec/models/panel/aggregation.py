"""One row for each station and period, without the periods that too few readings cover."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesspec.data.levels import is_category
from bayesspec.data.steps import own_gaps
from bayesspec.data.tables import numbers
from bayesspec.models.panel.clock import Clock
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number, listing, warn

# Each rule's default least share. Gaps make a mean noisier, but bias an extreme and a total.
_LEAST_SHARES = {"mean": 0.0, "median": 0.0, "min": 0.8, "max": 0.8, "sum": 1.0}


class Rules(NamedTuple):
    by_column: Mapping[Any, str]
    min_share: float | None
    errors: Sequence[Any]  # the column of the value's measurement sds, if there is one


def with_errors(
    table: pd.DataFrame, given: pd.DataFrame, value: Any, errors: Sequence[Any]
) -> pd.DataFrame:
    """With the measurement sds of the `given` rows. A value that has none is missing."""
    for name in errors:
        table, sds = table.copy(), numbers(given[name])
        table[value] = np.where(np.isnan(sds), np.nan, numbers(table[value]))
        table[name] = np.where(table[value].isna(), np.nan, sds)
    return table


def aggregated(
    table: pd.DataFrame,
    ids: Array,
    clock: Clock,
    keys: Sequence[Any],
    columns: Sequence[Any],
    options: Rules,
) -> tuple[pd.DataFrame, int]:
    """The `keys` and the aggregated `columns`, the value first; and the periods left out."""
    rules, min_share, errors = options
    _require_options(columns, rules, min_share)
    order = np.lexsort([clock.axis.values(table[clock.name]), ids.astype(str)])
    table, ids = table.iloc[order].reset_index(drop=True), ids[order]
    by, found = [ids, clock.times(table)], {}
    for name in dict.fromkeys([*keys, *columns]):
        if name in columns and not is_category(table[name]):
            groups = pd.Series(numbers(table[name])).groupby(by)
            found[name] = groups.agg(rules.get(name, "mean")).where(groups.count() > 0)
        else:
            found[name] = table[name].groupby(by).first()
    for name in errors:  # which are taken as independent
        rule, variances = rules.get(columns[0], "mean"), (table[name] ** 2).groupby(by)
        if rule not in ("mean", "sum"):
            raise ValueError(f"error is known for a mean or a sum, but not for a {rule}.")
        total = variances.sum(min_count=1) ** 0.5
        found[name] = total / variances.count() if rule == "mean" else total
    periods = pd.DataFrame(found)

    short = np.zeros(len(periods), dtype=bool)
    for name in dict.fromkeys(columns):
        rule = rules.get(name, "mean")
        # A covariate's extreme that is a little off does less harm than losing its value would.
        matters = _LEAST_SHARES[rule] > 0 and (rule == "sum" or name == columns[0])
        if not (matters if min_share is None else min_share):
            continue
        present = table[name].notna().to_numpy()
        counts = pd.Series(present).groupby(by).sum()
        expected = _expected_counts(table[present], ids[present], clock, counts.index)
        if expected is None:
            raise ValueError(
                f"The times have no regular step, so it is unknown whether each {rule} of {name!r} "
                "covers its whole period. Give min_share=0 if it does."
            )
        short |= _too_short(counts / expected, name, rule, min_share, clock)
    return periods[~short].reset_index(drop=True), int(short.sum())


def _require_options(columns: Sequence[Any], rules: Mapping[Any, str], min_share: Any) -> None:
    known = tuple(_LEAST_SHARES)
    if not isinstance(rules, Mapping):
        raise TypeError(f"aggregate must be a dict, such as { {columns[0]: 'max'} }.")
    if bad := [key for key, rule in rules.items() if key not in columns or rule not in known]:
        raise ValueError(
            f"aggregate has a bad entry for {listing(bad)}. Map the value or a covariate to one of "
            f"{listing(known)}."
        )
    if min_share is not None and not (is_number(min_share) and 0 <= min_share <= 1):
        raise ValueError(f"min_share must lie between 0 and 1, not {min_share!r}.")


def _expected_counts(
    readings: pd.DataFrame, ids: Array, clock: Clock, periods: pd.Index
) -> Array | None:
    """The readings that each (station, start) would have, at that station's own rate."""
    calendar = clock.readings
    if calendar is None:
        return None
    station, names = pd.factorize(ids)
    gaps, owner = own_gaps(calendar.positions(clock.axis.values(readings[clock.name])), station)
    strides = pd.Series(gaps).groupby(names[owner]).quantile(0.05, interpolation="lower")
    if np.mean(gaps % strides[names[owner]].to_numpy() > 0) > 0.2:
        return None
    starts, place = np.unique(periods.get_level_values(1), return_inverse=True)
    late = (calendar.jitter or 0) + 1e-6  # as the rows were, when they got their periods
    first, after = (np.ceil(calendar.exact(end) - late) for end in clock.bounds(starts))
    stride = strides.reindex(periods.get_level_values(0)).fillna(1).to_numpy()
    return np.maximum((after - first)[place] // stride, 1)


def _too_short(
    shares: pd.Series, name: Any, rule: str, min_share: float | None, clock: Clock
) -> Array:
    least, typical = _LEAST_SHARES[rule] if min_share is None else min_share, shares.median()
    if min_share is None and typical < least:
        raise ValueError(
            f"Most periods are incomplete: a typical {rule} of {name!r} has {typical:.0%} of its "
            "readings, so it would be biased. Use the mean, or give min_share, the least share of "
            "its readings that a period must have."
        )
    short = ((shares < least - 1e-9) & (shares > 0)).to_numpy()
    if short.all():
        raise ValueError(
            f"No period has min_share={least:g} of its readings of {name!r}. Lower it."
        )
    if short.any():
        examples = [
            f"{station} from {clock.axis.labels(np.array([start]))[0]}"
            for station, start in shares.index[short][:3]
        ]
        warn(
            f"Left out {short.sum():,} of {len(short):,} periods as incomplete, such as "
            f"{listing(examples)}: their {rule} of {name!r} has under {least:.0%} of its readings. "
            "min_share sets that limit."
        )
    return short
