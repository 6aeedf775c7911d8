"""A grid as a map: where its cells lie, and what it knows of the cells in a polygon."""

from typing import Any

import numpy as np
import pandas as pd

from bayesspec.models.lattice.data import Grid
from bayesspec.results.geography import Geography


def grid_geography(grid: Grid) -> Geography:
    axes, placement = grid.axes, grid.placement
    link = grid.transform or (grid.response.family.link.name if grid.response else "identity")
    own = [axes.names.index(name) for name in placement.axes]
    others = tuple(i for i in range(len(grid.shape)) if i not in own)
    seen = np.argwhere(grid.mask.any(axis=others))[:, np.argsort(np.argsort(own))]
    start, step = axes.start[own], axes.step[own]
    cells = np.array([start - step / 2, np.abs(step)])
    return Geography(placement, placement.axes, start + seen * step, link, cells)


def cell_covariates(grid: Grid, table: pd.DataFrame) -> dict[Any, pd.Series]:
    """At the rows of `table`, and missing where the grid has none."""
    cells = np.rint(grid.axes.cells(table)).astype(np.int64)
    rows = np.flatnonzero(((cells >= 0) & (cells < grid.shape)).all(axis=1))
    rows = rows[grid.has_covariates[tuple(cells[rows].T)]]
    where = tuple(cells[rows].T)
    x = np.column_stack([np.ones(len(rows)), grid.regressors[where]])
    found, index = grid.design.table_of(grid.design.coded(x, grid.z_at(where))), table.index[rows]
    return {name: pd.Series(found[name], index).reindex(table.index) for name in grid.covariates}
