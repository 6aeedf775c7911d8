"""One variable with constant parameters, by the tile likelihood or the exact one."""

from functools import cached_property

import numpy as np
import pymc as pm

from bayesspec.gp.covariance.matern import WIDTH
from bayesspec.gp.covariance.ridge import MaternShear, best_frequencies
from bayesspec.gp.tiles.objective import TileLikelihood
from bayesspec.inference.density import Density, Shear
from bayesspec.inference.posterior import Solution, theta_at_mode
from bayesspec.inference.units import Units
from bayesspec.models.form import Form
from bayesspec.models.matern.assemble import CURVES, assemble
from bayesspec.models.matern.exact import exact_potential
from bayesspec.models.matern.fit import MaternFit
from bayesspec.models.matern.problem import Problem
from bayesspec.runtime.arrays import Array


class StationaryField(Form[MaternFit]):
    surfaces = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._exact = problem.likelihood == "exact"
        self._restarts = 0 if self._exact else 2 * len(problem.covariance.components)

    @cached_property
    def _tiles(self) -> TileLikelihood:
        o, priors = self.problem.observations, self.problem.priors
        columns = np.column_stack([o.x[:, 1:], o.residuals()])
        return TileLikelihood(
            o.points, columns, priors if self.problem.covariance.any_anisotropic else None
        )

    @cached_property
    def mode(self) -> Array:
        """The parameter vector at the posterior mode, as a pilot for richer models."""
        return theta_at_mode(self.pymc, self._restarts)

    def frequencies(self, theta: Array) -> Array:
        """Where each component's spectrum is best known."""
        return best_frequencies(theta, self._tiles.expected, *self._tiles.bands())

    def _build(self) -> None:
        theta = pm.Deterministic("theta", self.problem.priors.vector())
        if self._exact:
            pm.Potential("likelihood", exact_potential(self.problem.observations, theta))
        else:
            pm.Potential("likelihood", self._tiles.potential(theta))

    def _straighten(self, density: Density, x: Array) -> Shear:
        theta = density.values(x)["theta"]
        components = theta[:-1].reshape(-1, WIDTH)
        return MaternShear(
            density, x, components, self.problem.priors.suffixes, self.frequencies(theta)
        )

    def _score_moments(self, density: Density, x: Array) -> tuple[Array, Array] | None:
        return None if self._exact else self._tiles.score_moments(density, x)

    def _units(self) -> Units:
        return super()._units() if self._exact else self._tiles.units()

    def _result(self, solution: Solution, rng: np.random.Generator) -> MaternFit:
        spectrum = self._tiles.spectrum(
            solution.at_mode()["theta"], solution.thinned(CURVES)["theta"]
        )
        return assemble(self.problem, solution, spectrum, rng)
