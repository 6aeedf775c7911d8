"""A `MaternField` with a time: its options, its graph and its result."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesspec.gp.errors import noise_of
from bayesspec.gp.kriging.simulation import matern_fields
from bayesspec.gp.parts import Noise
from bayesspec.inference.density import Density
from bayesspec.inference.mode import climb
from bayesspec.inference.posterior import Solution
from bayesspec.models.form import Draw
from bayesspec.models.matern.assemble import CURVES, Members, assemble_from
from bayesspec.models.matern.covariance import observed_like
from bayesspec.models.matern.fit import MaternFit
from bayesspec.models.matern.problem import Problem
from bayesspec.models.matern.space_time.data import Timeline
from bayesspec.models.matern.space_time.fit import Dynamics, MaternTimeFit
from bayesspec.models.matern.space_time.kernel import SpaceTimeKernel
from bayesspec.models.matern.space_time.likelihood import EventLikelihood, ExactEventLikelihood
from bayesspec.models.matern.space_time.pilot import pilot_speed
from bayesspec.models.matern.space_time.priors import SpaceTimePriors
from bayesspec.models.matern.space_time.speed import KRIGING_NEIGHBOURS, isotropic_speed
from bayesspec.models.matern.space_time.tiling import Tiling
from bayesspec.models.sources import TableSource
from bayesspec.models.stationary import StationaryForm
from bayesspec.results.fit import with_problems
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

# In log-likelihood, from which "auto" takes each.
_GNEITING_GAIN, _LASTING_GAIN = 12.0, 3.0


class SpaceTimeField(StationaryForm[MaternFit]):
    covariance: SpaceTimePriors
    likelihood: EventLikelihood

    def __init__(self, problem: Problem, tiling: Tiling, law: str) -> None:
        o, span = problem.observations, tiling.timeline.span
        priors = SpaceTimePriors(
            problem.covariance, law, problem.overrides, problem.extent, span, o.points
        )
        likelihood = EventLikelihood(tiling, priors.structure)
        if problem.likelihood == "exact":
            likelihood = ExactEventLikelihood(tiling, priors.structure, o)
        super().__init__(priors, likelihood)
        self._problem, self._tiling, self._law = problem, tiling, law

    @classmethod
    def of(cls, problem: Problem, timeline: Timeline, law: str) -> "SpaceTimeField":
        o = problem.observations
        find_speed = partial(pilot_speed, o, timeline, problem.extent)
        return cls(problem, Tiling(o.points, timeline, o.columns(), noise_of(o), find_speed), law)

    def automatic(self, chooses_law: bool) -> "SpaceTimeField":
        """With Gneiting's law, and with a lasting part, only where the data call for each."""
        best, given = self, dict(self._problem.overrides or {})
        if chooses_law:
            other = SpaceTimeField(self._problem, self._tiling, "gneiting")
            best = other if other._height > self._height + _GNEITING_GAIN else self
        if any(name.startswith("lasting") for name in given):
            return best
        passing = replace(self._problem, overrides=given | {"lasting_sill": 0})
        other = SpaceTimeField(passing, self._tiling, best._law)
        return best if best._height > other._height + _LASTING_GAIN else other

    def result(self, solution: Solution, rng: np.random.Generator) -> MaternFit:
        problem, timeline = self._problem, self._tiling.timeline
        o, mode = problem.observations, solution.at_mode()["theta"]
        curves = solution.thinned(CURVES)["theta"]
        events = timeline.events(o.points, self._tiling.speed)
        # The speed lays out the groups of sites. Draws from elsewhere have no mode, and the same
        # draws should give the same groups.
        typical = np.median(curves, axis=0) if solution.method == "sample" else mode
        kernel = self.likelihood.kernel(typical)
        speed = isotropic_speed(kernel, events, self._tiling.noise, KRIGING_NEIGHBOURS)
        dynamics = Dynamics(timeline, self.covariance.structure, speed)

        def members(chosen: dict[str, Array]) -> Members:
            return Members(dynamics.sites(o, chosen["theta"][0]), dynamics.kernels(chosen["theta"]))

        spectrum = self.likelihood.spectrum(mode, curves)
        parts = assemble_from(problem, self.covariance, solution, members, rng)
        fit = MaternTimeFit(
            parts.estimates,
            o,
            problem.covariance,
            problem.likelihood,
            parts.ensemble,
            curves,
            spectrum,
            _scale=parts.scale,
            _dynamics=dynamics,
        )
        return with_problems(fit, spectrum.long_wave_problems() if problem.is_plain else [])

    def simulate(
        self, values: dict[str, Array], source: TableSource, rng: np.random.Generator
    ) -> Draw:
        timeline, points = self._tiling.timeline, source.points()
        times = timeline.axis.values(source.table[timeline.name])
        even = timeline.even_speed(points)
        kernel = partial(SpaceTimeKernel, values["theta"], self.covariance.structure)
        events = timeline.events(points, even, times)
        speed = isotropic_speed(kernel(even), events, Noise.nugget(len(events)))
        fields = matern_fields(timeline.events(points, speed, times), kernel(speed), 1, rng)
        return observed_like(fields, self._problem.observations, source, rng)

    @cached_property
    def _height(self) -> float:
        """The log-likelihood near the posterior mode."""
        density = Density(self.pymc)
        with np.errstate(all="ignore"):
            mode = climb(density.log_density(), [density.start], rough=True)
        return density.log_density(prior=False)(mode)[0]
