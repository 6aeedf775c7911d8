"""One variable with constant parameters, by the tile likelihood or the exact one."""

from functools import cached_property

import numpy as np
import pymc as pm

from bayesspec.covariance.matern import WIDTH, MaternKernel
from bayesspec.inference.density import Density, Shear
from bayesspec.inference.pilot import pilot_anisotropy, theta_at_mode
from bayesspec.inference.posterior import Solution
from bayesspec.inference.ridge import MaternShear, informative_frequencies
from bayesspec.likelihoods import tiles
from bayesspec.likelihoods.exact import exact_potential
from bayesspec.models.base import Model
from bayesspec.models.matern_field.problem import Problem
from bayesspec.models.matern_field.result import assemble, thinned
from bayesspec.results.matern import MaternFit
from bayesspec.results.spectrum import Spectrum
from bayesspec.runtime.arrays import Array
from bayesspec.transforms.tiles import TileOrdinates


class StationaryField(Model[MaternFit]):
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._exact = problem.likelihood == "exact"
        self._restarts = 0 if self._exact else 2 * len(problem.covariance.components)

    @cached_property
    def ordinates(self) -> TileOrdinates:
        o, vector = self.problem.observations, None
        if self.problem.covariance.any_anisotropic:
            vector = pilot_anisotropy(o.points, o.residuals(), self.problem.priors)
        return tiles.ordinates_of(o, vector)

    @cached_property
    def mode(self) -> Array:
        """The parameter vector at the posterior mode, as a pilot for richer models."""
        return theta_at_mode(self.pymc, self._restarts)

    def frequencies(self, theta: Array) -> Array:
        """Where each component's spectrum is best known."""
        ordinates = self.ordinates
        rows = theta[:-1].reshape(-1, WIDTH)
        signals = [tiles.expected_ordinates(ordinates, np.append(row, 0)) for row in rows]
        shares = signals / tiles.expected_ordinates(ordinates, theta)
        return informative_frequencies(ordinates.frequency, ordinates.count, shares)

    def _build(self) -> None:
        theta = pm.Deterministic("theta", self.problem.priors.vector())
        if self._exact:
            pm.Potential("likelihood", exact_potential(self.problem.observations, theta))
        else:
            pm.Potential("likelihood", tiles.tile_potential(self.ordinates, theta))

    def _straighten(self, density: Density, x: Array) -> Shear:
        theta = density.values(x)["theta"]
        components = theta[:-1].reshape(-1, WIDTH)
        return MaternShear(
            density, x, components, self.problem.priors.suffixes, self.frequencies(theta)
        )

    def _score_moments(self, density: Density, x: Array) -> tuple[Array, Array] | None:
        if self._exact:
            return None
        jacobian = density.jacobian("theta", x)
        curvature, covariance = tiles.score_moments(self.ordinates, density.values(x)["theta"])
        return jacobian.T @ curvature @ jacobian, jacobian.T @ covariance @ jacobian

    def _result(self, solution: Solution, rng: np.random.Generator) -> MaternFit:
        ordinates, mode = self.ordinates, solution.at_mode()["theta"]
        spectrum = Spectrum.from_bands(
            ordinates.frequency,
            ordinates.count,
            tiles.residual_squares(ordinates, mode),
            np.array(
                [tiles.expected_ordinates(ordinates, row) for row in thinned(solution)["theta"]]
            ),
            lambda weights: ordinates.dependence.excess(MaternKernel(mode), weights),
        )
        return assemble(self.problem, solution, spectrum, rng)
