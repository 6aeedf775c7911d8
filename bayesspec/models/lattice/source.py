"""A grid from which a study builds the model again."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.data import scales
from bayesspec.data.censoring import censor
from bayesspec.data.tables import cell_column
from bayesspec.models.form import Draw
from bayesspec.models.lattice.data import Grid
from bayesspec.models.sources import Source
from bayesspec.runtime.arrays import Array


@dataclass(frozen=True)
class GridSource(Source):
    grid: Grid

    def observed(self) -> xr.DataArray:
        whole = self._labelled(self.grid.values)
        coords = {
            name: ("site", cell_column(coord, whole.sizes)[self.grid.mask.ravel()].to_numpy())
            for name, coord in whole.coords.items()
        }
        return xr.DataArray(self.grid.readings(), coords, "site")

    def build(self, values: Array) -> Any:
        values = scales.forward(values, self.grid.transform, self.grid.name)
        grid = replace(self.grid, values=self._spread(values))
        if grid.response is not None and grid.response.censored_name is not None:
            side, seen = grid.response.side.copy(), self.grid.mask.ravel()
            new = censor(values, self.grid.values[self.grid.mask], side[seen])[1]
            side[seen] = np.where(
                np.isnan(values), side[seen], new
            )  # a held-out cell keeps its own
            grid = replace(grid, response=replace(grid.response, side=side))
        return self.model(grid, **self.arguments)

    def with_mean(self, fields: Array) -> Draw:
        """As for a table."""
        grid, x = self.grid, self.grid.x(self.grid.mask)
        x[:, 0] *= not grid.design.through_origin
        offset = grid.design.offset(grid.z_at(grid.mask))
        beta = np.linalg.lstsq(x, grid.values[grid.mask] - offset)[0]
        truth = zip(grid.design.names, grid.design.coefficients(beta), strict=True)
        found = scales.backward(x @ beta + offset + fields[:, 0], grid.transform)
        return found, {f"beta[{name}]": value for name, value in truth}

    def points(self) -> Array:
        return np.argwhere(self.grid.mask) @ self.grid.axes.basis

    def map_axes(self) -> tuple[tuple[str, ...], bool]:
        return self.grid.map_axes, self.grid.axes.lonlat

    def times(self, name: Any) -> Array:
        axes = self.grid.axes
        timed = [
            n for n, kind in zip(axes.names, axes.kinds, strict=True) if kind in ("days", "months")
        ]
        name = (
            next(iter(timed or axes.names[: len(axes.names) == 1]), None) if name is None else name
        )
        if name not in axes.names:
            raise ValueError(f"Forward folds need time=, one of the axes {axes.names}.")
        rank = np.argsort(np.argsort(axes.labels[name].to_numpy()))
        return rank[np.argwhere(self.grid.mask)[:, axes.names.index(name)]]

    def held_out(self, train: Array, test: Array) -> tuple[Array, Any]:
        return test, self._spread(np.where(test, self.grid.readings(), np.nan))

    def _spread(self, values: Array) -> Array:
        return np.where(self.grid.mask, self.grid.spread(values), np.nan)

    def _labelled(self, values: Array) -> xr.DataArray:
        return xr.DataArray(values, self.grid.axes.coords(), self.grid.axes.names)
