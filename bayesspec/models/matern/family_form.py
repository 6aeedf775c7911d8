"""The form of a `MaternField` with a family, or with detection limits."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesspec.data import scales
from bayesspec.gp.covariance.extent import Extent, near_distance
from bayesspec.gp.covariance.models import covariance_model
from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.covariance.spec import Matern, names_a_direction
from bayesspec.gp.kriging.solver import DENSE_SITES
from bayesspec.gp.latent.layout import Layout, SpaceLayout
from bayesspec.gp.latent.priors import FamilyPriors, latent_variance
from bayesspec.gp.parts import CovarianceModel
from bayesspec.models.form import Draw
from bayesspec.models.latent import LatentForm, LatentParts, latent_data
from bayesspec.models.matern.exact import require_few
from bayesspec.models.matern.family_fit import FamilyFit, FamilyTimeFit
from bayesspec.models.matern.fit import Ensemble, MaternFit
from bayesspec.models.matern.problem import Problem
from bayesspec.models.matern.space_time.data import Timeline
from bayesspec.models.matern.space_time.fit import Dynamics
from bayesspec.models.matern.space_time.layout import EventLayout
from bayesspec.models.matern.space_time.priors import SpaceTimePriors
from bayesspec.runtime.arrays import Array


class FamilyField(LatentForm[MaternFit]):
    def __init__(
        self, problem: Problem, timeline: Timeline | None = None, law: str = "scaled"
    ) -> None:
        o, spec, self._problem = problem.observations, problem.covariance, problem
        assert o.response is not None and o.rows is not None
        family, rows = o.response.family, o.response.rows(o.y)
        variance = latent_variance(family, rows, o.x)
        self._extent = Extent.of(o.points, len(o.frame.names), variance, spec.any_anisotropic)
        priors = FamilyPriors(family, rows, problem.overrides, partial(self._priors, timeline, law))
        layout: Layout = SpaceLayout.of(o.points, spec.any_anisotropic)
        if timeline is not None and isinstance(priors.covariance, SpaceTimePriors):
            speed = timeline.even_speed(o.points)
            layout = EventLayout(o.points, Dynamics(timeline, priors.covariance.structure, speed))
        if problem.likelihood == "exact":
            require_few(len(o.y))
        dense = problem.likelihood == "exact" or len(o.y) <= DENSE_SITES
        data = latent_data(family, layout.points, o.x, rows, dense)
        super().__init__(data, priors, layout, o.design, np.argsort(o.rows))

    def automatic(self, plain: Problem) -> "FamilyField":
        """Itself if it has directions that are called for, and otherwise the `plain` one."""
        directed, o = self._problem, self._problem.observations
        needed = (o.frame.lonlat and len(o.frame.names) == 3) or names_a_direction(plain.overrides)
        if needed or not directed.covariance.any_anisotropic:
            return self
        pilot = FamilyField(replace(plain, covariance=Matern(), overrides=None))
        central = MaternPriors(directed.covariance, None, self._extent)
        return self if pilot.shows_direction(o.points, central) else FamilyField(plain)

    def fit_of(self, parts: LatentParts) -> MaternFit:
        problem = self._problem
        fields = (
            parts.estimates,
            problem.observations,
            problem.covariance,
            problem.likelihood,
            Ensemble(parts.parameters, parts.coefficients, parts.roots, parts.dense),
            parts.curves,
            parts.spectrum,
        )
        if isinstance(parts.layout, EventLayout):
            return FamilyTimeFit(*fields, _latent=parts.posterior, _dynamics=parts.layout.dynamics)
        return FamilyFit(*fields, _latent=parts.posterior)

    def simulate(self, values: dict[str, Array], source: Any, rng: np.random.Generator) -> Draw:
        y, truth = super().simulate(values, source, rng)
        return scales.backward(y, self._problem.observations.transform), truth

    def _priors(
        self, timeline: Timeline | None, law: str, overrides: Mapping[str, Any], more: Any
    ) -> CovarianceModel:
        spec, points = self._problem.covariance, self._problem.observations.points
        if timeline is None:
            nearest = partial(near_distance, points)
            return covariance_model(spec, overrides, self._extent, nearest, more)
        return SpaceTimePriors(spec, law, overrides, self._extent, timeline.span, points, more)
