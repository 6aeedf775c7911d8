"""The posterior of a weighted sum of the expected response over cells, such as a survey's index.

    T = sum_i w_i E(y_i | the field and the mean)

The cells are the nodes of an `Averager`, and each level of `by` takes the place of a polygon.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.geo.layers import without_band
from bayesspec.data.missing import name_rows
from bayesspec.data.partition import split
from bayesspec.data.tables import as_table, in_pandas, number_matrix, numbers
from bayesspec.data.targets import has_column, read_targets
from bayesspec.results.area_nodes import Nodes
from bayesspec.results.averages import Averager, summarise_sums
from bayesspec.results.predictive import Wanted
from bayesspec.results.support import Support
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.limits import require_rows
from bayesspec.runtime.messages import listing, silenced, warn

_CELLS_A_PIECE, _SITES_A_PIECE = 400, 180


def total_over(
    averager: Averager,
    supports: Sequence[Support],
    times: Mapping[Any, Array],
    cells: Any,
    by: Any,
    weights: Any,
    wanted: Wanted,
    rng: np.random.Generator,
) -> xr.Dataset:
    """`times` has the fitted ones under their name, if the fit has any."""
    cells = without_band(in_pandas(cells))
    each_time = by in times and not has_column(cells, by)
    table = _read_cells(averager, cells, by, weights, [by] * each_time)
    if each_time:
        require_rows(len(table) * len(times[by]), "cells at all the times")
        table = table.merge(pd.DataFrame({by: times[by]}), "cross")
    amounts = np.ones(len(table)) if weights is None else numbers(table[weights])
    if (negative := amounts < 0).any():
        raise ValueError(f"The weight {weights!r} is negative in {negative.sum():,} of the cells.")
    level, labels = pd.factorize(np.zeros(len(table)) if by is None else table[by], sort=True)
    table = _with_defaults(averager, table, weights)
    when = table.groupby(list(times)).ngroup().to_numpy() if times else 0 * level

    def batches(size: float) -> Iterator[Nodes]:
        """Whole levels, with about `size` cells among them."""
        batch = np.cumsum(np.bincount(level)) // min(size, len(level) + 1)
        for number in np.unique(batch):
            rows = np.flatnonzero((batch[level] == number) & (amounts > 0))
            if len(rows):
                yield _nodes(averager, table.iloc[rows], amounts[rows], level[rows], when[rows])

    found = summarise_sums(averager, supports, len(labels), batches, batches, wanted, rng)
    empty = np.bincount(level, amounts) == 0
    for name, values in found.items():
        values[..., empty] = name == "exceedance" and (wanted.limit or 0) < 0
    dim = f"{by}_given" if by in found else str(by)
    coords: dict[str, Any] = {dim: pd.Index(labels).rename(dim)}
    coords |= {"variable": list(averager.variables)} if averager.variables else {}
    dims = ["draw", *reversed(coords)]
    dataset = xr.Dataset({name: (dims[-own.ndim :], own) for name, own in found.items()}, coords)
    return dataset.isel({dim: 0}, drop=True) if by is None else dataset


def _read_cells(
    averager: Averager, cells: Any, by: Any, weights: Any, later: list[Any]
) -> pd.DataFrame:
    """In the fit's coordinates, with all that they need but the columns that come `later`."""
    placement, optional = averager.geography.placement, averager.defaults()
    rasters = [layer.name for layer in placement.given.layers]
    columns = [name for name in (*averager.needs, by, weights) if name not in (None, *optional)]
    columns += [name for name in optional if name in rasters or has_column(cells, name)]
    with silenced():
        targets = read_targets(
            cells,
            averager.geography.names,
            [name for name in columns if name not in later],
            gaps=averager.gaps,
            placement=placement,
            ranges=averager.ranges,
        )
    is_grid, lost = isinstance(cells, xr.DataArray | xr.Dataset), ~targets.complete
    if not targets.complete.any() or (lost.any() and not is_grid):
        rows = f"{lost.sum():,} cells" if is_grid else name_rows(lost, as_table(cells).index)
        raise ValueError(
            f"The total is unknown, since one of {listing(targets.table.columns)} is missing in "
            f"{rows}. Fill it in, or leave those cells out."
        )
    if lost.any():
        warn(f"The total is of {len(targets.table):,} cells. {lost.sum():,} lie off the map.")
    return targets.table


def _with_defaults(averager: Averager, table: pd.DataFrame, weights: Any) -> pd.DataFrame:
    """Trials and exposure are one unless they are given, and so do not count twice as weights."""
    table = table.copy()
    for name, value in averager.defaults().items():
        if value is not None and (name not in table or name == weights):
            table[name] = value
    if averager.own_covariates is not None:
        for name, column in averager.own_covariates.at(table).items():
            table[name] = table.get(name, column)
    if (missing := averager.gaps.costly(table).any(axis=1)).any():
        raise ValueError(
            f"The total is unknown: the grid lacks covariates at {missing.sum():,} cells."
        )
    return table


def _nodes(
    averager: Averager, table: pd.DataFrame, weights: Array, level: Array, when: Array
) -> Nodes:
    """In compact pieces, each of one level and one time."""
    places, pieces = number_matrix(table, averager.geography.placement.axes), []
    for _, rows in sorted(pd.Series(level).groupby([level, when]).indices.items()):
        count = max(len(rows) / _CELLS_A_PIECE, len(averager.geography.sites) / _SITES_A_PIECE)
        pieces += [rows[own] for own in split(places[rows], min(int(count) + 1, len(rows)))]
    order = np.concatenate(pieces)
    levels, starts = np.unique(level[order], return_index=True)
    extents, ends = np.add.reduceat(weights[order], starts), np.cumsum([0, *map(len, pieces)])
    parts = table.iloc[order], weights[order], np.append(starts, len(order)), ends
    return Nodes(levels, extents, np.ones(len(levels)), *parts)
