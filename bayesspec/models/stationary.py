"""The form of a stationary field, whatever its covariance and its likelihood."""

import pymc as pm

from bayesspec.gp.parts import CovarianceModel, Likelihood, require_flat_allowed
from bayesspec.inference.density import Density, Shear
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.posterior import Peak
from bayesspec.inference.units import Units
from bayesspec.models.form import Form
from bayesspec.results.fit import F
from bayesspec.runtime.arrays import Array


class StationaryForm(Form[F]):
    def __init__(self, covariance: CovarianceModel, likelihood: Likelihood) -> None:
        self.covariance, self.likelihood = covariance, likelihood
        self.restarts = 0 if likelihood.dense else covariance.restarts

    def build(self) -> None:
        theta = pm.Deterministic("theta", self.covariance.vector())
        pm.Potential("likelihood", self.likelihood.potential(theta, self.covariance.rungs))

    def peak(self, flat: bool, calibrate: bool) -> Peak:
        if flat:
            require_flat_allowed(self.covariance)
        return super().peak(flat, calibrate)

    def straighten(self, density: Density, x: Array) -> Shear | None:
        return self.covariance.straighten(density, x, self.likelihood)

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array] | None:
        return self.likelihood.score_moments(density, x)

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        return self.covariance.free_variable(name, draws)

    def units(self) -> Units | None:
        return self.likelihood.units()
