"""The fit of a `MaternField` with a family, or with detection limits."""

from dataclasses import field
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.data.censoring import read_flags
from bayesspec.data.responses import Response, read_sizes, read_values, require_possible
from bayesspec.data.tables import as_table, require_columns
from bayesspec.families.base import Family, Rows
from bayesspec.gp.kriging.predictor import Kriging
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.latent.checks import family_findings
from bayesspec.gp.latent.posterior import LatentPosterior, predict_response
from bayesspec.models.matern.fit import MaternFit
from bayesspec.models.matern.space_time.fit import DETAIL, MaternTimeFit
from bayesspec.results.check import Check
from bayesspec.results.predictive import Wanted
from bayesspec.results.scores import HeldOut
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.records import record


@record("matern_family_fit")
class FamilyFit(MaternFit):
    """A `MaternFit` whose targets have any column of trials or exposure too."""

    _latent: LatentPosterior = field(kw_only=True)

    def check(self) -> Check:
        """Compare the data with the fitted family, by randomised quantile residuals."""
        rows = self._response.rows(self._observations.y)
        findings, residuals = family_findings(self._latent, rows, self._observations.points)
        return Check(tuple(findings), self._worst(residuals))

    def _predict(self, new: Any, wanted: Wanted, rng: np.random.Generator) -> xr.Dataset:
        o, response = self._observations, self._response
        if response.censored_name is not None:  # the true value is Gaussian
            return super()._predict(new, wanted, rng)
        targets, points = self._targets(new, (*o.design.covariates, *response.target_columns(new)))
        table, family = targets.table, self._latent.family
        size = read_sizes(response.family, table, response.size_name, table.index)
        x, observed = o.design.at_targets(table), None
        if wanted.scored:
            observed = read_values(response.family, new[o.value])[targets.complete]
            require_possible(response.family, Rows.of(observed, size), o.value, table.index)
        wanted.require_room(len(x) + len(o.y), copies=4)
        return targets.dataset(
            predict_response(
                family, self._kriging, points, x.__getitem__, size, wanted, rng, observed
            )
        )

    def _held_out(self, test: Any) -> dict[str, HeldOut]:
        found, name = super()._held_out(test), self._response.censored_name
        if name is None:
            return found
        table = as_table(test, "test")
        require_columns(table, [name], "test")
        return {key: held.censored(read_flags(table[name])) for key, held in found.items()}

    def _family(self) -> Family | None:
        return self._latent.family

    @property
    def _response(self) -> Response:
        assert self._observations.response is not None
        return self._observations.response

    @cached_property
    def _sites(self) -> Sites:
        o = self._observations
        return self._latent.sites(o.points, o.x, self._ensemble.parameters[0, -1])

    @cached_property
    def _kriging(self) -> Kriging:
        e = self._ensemble
        return self._latent.kriging(self._sites, self._kernels, (e.coefficients, e.roots), e.dense)


@record("matern_family_time_fit")
class FamilyTimeFit(FamilyFit, MaternTimeFit):
    @cached_property
    def _sites(self) -> Sites:
        o, dynamics = self._observations, self._dynamics
        events = dynamics.timeline.events(o.points, dynamics.speed)
        return self._latent.sites(events, o.x, self._ensemble.parameters[0, -1], DETAIL)
