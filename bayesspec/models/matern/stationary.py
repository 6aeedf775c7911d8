"""One variable with constant parameters."""

import numpy as np

from bayesspec.gp.covariance.ridge import best_frequencies
from bayesspec.gp.tiles.likelihood import TileLikelihood
from bayesspec.inference.posterior import Solution, theta_at_mode
from bayesspec.models.form import Draw
from bayesspec.models.matern.assemble import CURVES, assemble
from bayesspec.models.matern.covariance import FieldCovariance
from bayesspec.models.matern.fit import MaternFit
from bayesspec.models.matern.problem import Problem
from bayesspec.models.sources import TableSource
from bayesspec.models.stationary import StationaryForm
from bayesspec.results.fit import with_problems
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property


class StationaryField(StationaryForm[MaternFit]):
    likelihood: TileLikelihood

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.priors, problem.stationary_likelihood())
        self.problem = problem

    @cached_property
    def mode(self) -> Array:
        """The parameter vector at the posterior mode, as a pilot for richer models."""
        return theta_at_mode(self.pymc, self.restarts)

    @property
    def frequencies(self) -> Array:
        """Where each component's spectrum is best known, at the mode."""
        return best_frequencies(self.mode, self.likelihood)

    def result(self, solution: Solution, rng: np.random.Generator) -> MaternFit:
        mode, curves = solution.at_mode()["theta"], solution.thinned(CURVES)["theta"]
        spectrum = self.likelihood.spectrum(mode, curves)
        fit = assemble(self.problem, solution, spectrum, rng)
        return with_problems(fit, spectrum.long_wave_problems() if self.problem.is_plain else [])

    def simulate(
        self, values: dict[str, Array], source: TableSource, rng: np.random.Generator
    ) -> Draw:
        o, covariance = self.problem.observations, FieldCovariance.of(values)
        return covariance.replicate(o, source, rng)
