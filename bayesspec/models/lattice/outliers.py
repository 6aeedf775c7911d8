"""Gross outliers on a grid, which "auto" takes as gaps, so that it keeps the FFT's speed."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import xarray as xr

from bayesspec.data.tables import cell_names
from bayesspec.models.field.learned.features import with_lines
from bayesspec.models.field.outliers import announce, are_outliers
from bayesspec.models.lattice.data import Grid


def without_outliers(grid: Grid) -> Grid:
    """A cell's neighbours are those that touch it. One without any is no outlier."""
    if grid.response is not None:
        return grid
    fitted = with_lines(grid.observations(in_lengths=False)) if grid.design.learned else grid
    mask, residuals = grid.mask, fitted.residuals()
    centre = np.where(mask, grid.spread(residuals), np.nan)
    padded, isolation = np.pad(centre, 1, constant_values=np.nan), np.full(grid.shape, np.nan)
    for corner in set(product(range(3), repeat=mask.ndim)) - {(1,) * mask.ndim}:
        window = tuple(map(slice, corner, np.add(corner, grid.shape)))
        isolation = np.fmin(isolation, np.abs(padded[window] - centre))
    odd = (
        grid.spread(are_outliers(residuals, np.nan_to_num(isolation[mask]), grid.known()[mask])) > 0
    )
    cells = partial(cell_names, xr.DataArray(odd, grid.axes.coords(), grid.axes.names))
    announce(grid.name, grid.spread(grid.readings()), odd, cells)
    return replace(grid, values=np.where(odd, np.nan, grid.values)) if odd.any() else grid
