"""The one form of a field: from a `Problem` to its graph, and from a solution to its fit."""

from typing import Any

import numpy as np

from bayesspec.inference.density import each_draw
from bayesspec.inference.gaussian import coefficient_draws, in_turn
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.posterior import Optimum, Solution, ensemble_size
from bayesspec.inference.units import Units
from bayesspec.models.field.covariance import FieldCovariance
from bayesspec.models.field.estimates import field_estimates
from bayesspec.models.field.family import FamilyObservation
from bayesspec.models.field.fit import MaternFit
from bayesspec.models.field.gaussian import GaussianObservation
from bayesspec.models.field.likelihood import FieldLikelihood
from bayesspec.models.field.observed import Conditioned, ObservedField
from bayesspec.models.field.prediction import Ensemble
from bayesspec.models.field.problem import Problem
from bayesspec.models.field.terms.blocks import VaryingCoefficient
from bayesspec.models.field.varying.likelihood import VaryingLikelihood
from bayesspec.models.field.varying.variation import Variation
from bayesspec.models.form import Draw, Form
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

_SURFACE_DRAWS = 1000


class FieldForm(Form[MaternFit]):
    latent = ("surfaces", "loadings")

    def __init__(
        self, problem: Problem, observation: GaussianObservation | FamilyObservation | None = None
    ) -> None:
        """An `observation` that was made for a like problem brings its tiles."""
        self.problem, is_gaussian = problem, problem.observations.response is None
        self.observation: GaussianObservation | FamilyObservation = observation or (
            GaussianObservation(problem) if is_gaussian else FamilyObservation(problem)
        )

    @cached_property
    def likelihood(self) -> FieldLikelihood:
        return self.observation.likelihood(self.problem)

    @cached_property
    def local(self) -> "FieldForm":
        if isinstance(self.observation, FamilyObservation):
            return FieldForm(self.problem, self.observation.local())
        return self

    def build(self) -> None:
        self.likelihood.build()

    def optimum(self, flat: bool, calibrate: bool) -> Optimum:
        if flat and (self.problem.priors.needs_priors or self.problem.varying):
            raise ValueError(
                "flat=True would remove the prior that identifies a learned spectrum, or the "
                "smoothing of a surface. Use one stationary Matern(), or classical()."
            )
        return self.likelihood.optimum(self.pymc, flat, calibrate)

    def units(self) -> Units | None:
        if isinstance(self.observation, FamilyObservation):
            return self.observation.units()
        return self.likelihood.units()

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        return self.problem.priors.free_variable(name, draws)

    def simulate(self, values: dict[str, Array], source: Any, rng: np.random.Generator) -> Draw:
        return self.observation.simulate(self.problem, values, source, rng)

    def result(self, solution: Solution, rng: np.random.Generator) -> MaternFit:
        p, o = self.problem, self.problem.observations
        count, has_surfaces = ensemble_size(len(o.y)), p.splines is not None
        at_mode = p.varying or p.mean.is_large(len(o.y)) or (has_surfaces and not p.mean.has_scales)
        laplace = 0 if at_mode else self.observation.laplace_sets(count)
        sets, kept, weights = solution.regression_sets(count, laplace)
        sets["theta"], curves = p.priors.evaluated(sets["theta"]), solution.thinned(p.curves)
        covariance = self._covariance(solution, curves)
        found = self.observation.condition(ObservedField(o, p.mean, covariance, sets), kept, rng)
        estimates = field_estimates(p, solution, found, weights, rng)
        thetas = p.priors.evaluated(
            np.array([covariance.marginal(v, 0) for v in each_draw(curves)])
        )
        spectrum = self.likelihood.spectrum(solution, curves)
        return p.fit(
            estimates,
            p.describe(),
            tuple(sorted(p.options)),
            found.mean,
            covariance,
            found.solver,
            Ensemble.of(found.sets, found.regression, kept),
            thetas,
            spectrum,
            self._variation(solution, found, rng) if has_surfaces else None,
            found.scales,
            found.latent,
        )

    def classical(self, optimum: Optimum) -> Any:
        """The fit at a flat mode."""
        return self.result(
            Solution("classical", optimum, optimum.mode.point[None, None]), np.random.default_rng(0)
        )

    def _covariance(self, solution: Solution, curves: dict[str, Array]) -> FieldCovariance:
        p, speed = self.problem, 0.0
        if p.observations.timeline is not None:
            # The speed lays out the groups of sites. Draws from elsewhere have no mode, and the
            # same draws should give the same groups.
            medians = {name: np.median(rows, axis=0) for name, rows in curves.items()}
            typical = medians if solution.method == "sample" else solution.at_mode()
            speed = self.observation.kriging_speed(p, typical)
        return p.field_covariance(speed)

    def _variation(
        self, solution: Solution, found: Conditioned, rng: np.random.Generator
    ) -> Variation:
        mode, draws = solution.at_mode(), solution.thinned(_SURFACE_DRAWS)
        theta = np.vstack([mode["theta"], draws["theta"]])
        splines, frequencies, shared = np.empty((len(theta), 0, 0)), np.empty(0), None
        if isinstance(field := self.likelihood.field, VaryingLikelihood):
            splines = np.concatenate([mode["splines"][None], draws["splines"]])
            frequencies = field.frequencies
            shared = field.shared if field.surfaces.grid.complete else None
        (beta, roots), places = found.regression, found.mean.places
        slopes = coefficient_draws(beta, roots, in_turn((_SURFACE_DRAWS,), len(roots)), rng)
        ends = [p.columns[-1] + 1 for p in places if isinstance(p.block, VaryingCoefficient)]
        slopes = found.mean.expanded(np.vstack([beta[0], slopes]), max(ends, default=0))
        return Variation(theta, splines, slopes, frequencies, shared)
