"""The fit of a `LatticeField` with a family."""

from dataclasses import field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.responses import Response, read_sizes, require_possible
from bayesspec.data.targets import Targets
from bayesspec.families.base import Rows
from bayesspec.gp.areas import Latent
from bayesspec.gp.kriging.predictor import Kriging
from bayesspec.gp.kriging.solver import DENSE_SITES
from bayesspec.gp.latent.checks import family_findings
from bayesspec.gp.latent.posterior import LatentPosterior, predict_response
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.fit import LatticeFit
from bayesspec.results.check import Check
from bayesspec.results.predictive import Wanted
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.records import record


def cell_points(grid: Grid, cells: Array | None = None) -> Array:
    """Of these cell numbers, or of the observed cells."""
    return (np.argwhere(grid.mask) if cells is None else cells) @ grid.axes.basis


@record("lattice_family_fit")
class FamilyLatticeFit(LatticeFit):
    """A `LatticeFit` whose other targets have any trials or exposure too."""

    _latent: LatentPosterior = field(kw_only=True)

    def check(self) -> Check:
        """Compare the data with the fitted family, by randomised quantile residuals."""
        grid = self._grid
        findings, residuals = family_findings(self._latent, grid.rows(), cell_points(grid))
        return Check(tuple(findings), self._worst(residuals))

    def _predict(
        self,
        new: Any,
        wanted: Wanted,
        rng: np.random.Generator,
        observed: Array | None = None,
    ) -> xr.Dataset:
        targets, cells, x, size = self._sized_targets(new)
        if observed is not None:
            observed, rows = observed.ravel()[targets.complete], np.flatnonzero(targets.complete)
            found, name = Rows.of(observed, size), self._grid.name
            require_possible(self._response.family, found, name, lambda bad: rows[bad].tolist())
        wanted.require_room(len(x) + self._grid.count, copies=4)
        points = cell_points(self._grid, cells)
        family, kriging = self._latent.family, self._latent_kriging
        return targets.dataset(
            predict_response(family, kriging, points, x.__getitem__, size, wanted, rng, observed)
        )

    def _sized_targets(self, new: Any) -> tuple[Targets, Array, Array, Array]:
        """`_targets`, and their trials or exposure. A cell that has none gets no prediction."""
        response = self._response
        if new is not None:
            targets, cells, x = self._targets(new, response.target_columns(new))
            table = targets.table
            size = read_sizes(response.family, table, response.size_name, table.index)
            return targets, cells, x, size
        targets, cells, x = self._targets(None)
        known = ~np.isnan(response.size)
        kept = known[targets.complete]
        targets = replace(targets, complete=targets.complete & known)
        return targets, cells[kept], x[kept], response.size[targets.complete]

    def _latent_field(self) -> Latent:
        def locate(table: pd.DataFrame) -> tuple[Array, Array]:
            _, cells, x = self._targets(table)
            return cell_points(self._grid, cells), x

        return Latent(self._latent_kriging, locate, None, self._latent.family, self._response)

    @property
    def _response(self) -> Response:
        assert self._grid.response is not None
        return self._grid.response

    @cached_property
    def _latent_kriging(self) -> Kriging:
        grid, kernels = self._grid, [covariance.kernel for covariance in self._covariances]
        sites = self._latent.sites(cell_points(grid), grid.x(grid.mask), self._parameters[0, -1])
        regression = self._coefficients, self._roots
        return self._latent.kriging(sites, kernels, regression, grid.count <= DENSE_SITES)
