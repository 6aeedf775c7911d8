"""Which rows are held out together."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.geometry import distinct_sites
from bayesspec.data.partition import split
from bayesspec.models.sources import Source
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_count, warn

_BLOCKS_A_FOLD = 4


def shared_rows(sources: Sequence[Source]) -> list[Array]:
    """Where each has the rows that all have. A row is known by its label, place and value."""
    each = [
        source.observed().isel(variable=0, missing_dims="ignore", drop=True) for source in sources
    ]
    if len(each) == 1:
        return [np.arange(len(each[0]))]
    names, keys = [name for name in each[0].coords if all(name in own.coords for own in each)], []
    for own in each:
        table = pd.DataFrame({k: own[name].to_numpy() for k, name in enumerate(names)})
        table["value"] = own.to_numpy().astype(np.float32)  # a transform may have rounded it
        table["repeat"] = table.groupby(list(table), dropna=False).cumcount()
        keys.append(pd.MultiIndex.from_frame(table))
    shared = reduce(lambda a, b: a[a.isin(b)], keys)
    if len(shared) < (most := max(map(len, keys))) / 2:
        raise ValueError("The models must be of the same values, but most of their rows differ.")
    if len(shared) < most:
        warn(f"The models are compared on the {len(shared):,} rows that all of them use.")
    return [own.get_indexer(shared) for own in keys]


def assign_folds(
    source: Source,
    rows: Array,
    scheme: str,
    folds: int,
    blocks: int | None,
    time: Any,
    groups: Any,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """For each of these rows its fold, and the unit that it is held out with."""
    points = source.points()[rows]
    if scheme == "forward":
        times = source.times(time)[rows]
        return _forward(times, folds), np.unique(times, return_inverse=True)[1]
    if scheme == "blocks":
        unit = _blocks(points, blocks, folds)
    else:
        given = source.inseparable() if groups is None else source.groups(groups)
        unit = np.unique(given[rows], return_inverse=True)[1]
    if unit.max() + 1 < folds:
        raise ValueError(f"There are too few rows, sites or groups for {folds} folds.")
    return rng.permutation(np.arange(unit.max() + 1) % folds)[unit], unit


def _blocks(points: Array, count: int | None, folds: int) -> Array:
    """Each row's cell of a k-d tree of the distinct sites."""
    first, site = distinct_sites(points)
    if count is not None:
        require_count("blocks", count, folds)
    block = np.empty(len(first), np.int64)
    for number, cell in enumerate(
        split(points[first], min(count or _BLOCKS_A_FOLD * folds, len(first)))
    ):
        block[cell] = number
    return block[site]


def _forward(times: Array, folds: int) -> Array:
    """-1 for the times that are never held out, and `folds` for rows without a time."""
    distinct, rank = np.unique(times, return_inverse=True)
    count = int(np.isfinite(distinct).sum())
    early = count - count // 2
    if count - early < folds:
        raise ValueError(f"{count} times are too few for {folds} forward folds. Use fewer folds.")
    return np.clip((rank - early) * folds // (count - early), -1, folds)
