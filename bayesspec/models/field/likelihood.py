"""The likelihood of a field's covariance parameters, with its priors."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pymc as pm

from bayesspec.gp.covariance.ridge import best_frequencies
from bayesspec.gp.parts import CovarianceModel, Likelihood
from bayesspec.gp.tiles.likelihood import TileLikelihood
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.inference.density import Density, Reparameterisation
from bayesspec.inference.mode import optimise
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.posterior import (
    Optimum,
    ScoreSummary,
    Solution,
    find_optimum,
    theta_at_mode,
)
from bayesspec.inference.units import Units
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property


class FieldLikelihood(ABC):
    restarts = 0  # further starts for the optimiser

    def __init__(self, priors: CovarianceModel) -> None:
        self.priors = priors

    @abstractmethod
    def build(self) -> None:
        """Add the priors, the vector "theta" and the Potential to the `pm.Model` in context."""

    @abstractmethod
    def spectrum(self, solution: Solution, curves: dict[str, Array]) -> Spectrum | None:
        """The bands against their expectations under the draws `curves`."""

    @property
    def field(self) -> "FieldLikelihood":
        """That of the covariance's parameters alone."""
        return self

    def build_calibrated(self) -> None:
        """As `build`, for the likelihood that `optimum` calibrates."""
        self.build()

    def optimum(self, model: pm.Model, flat: bool, calibrate: bool) -> Optimum:
        """`model` is what `build` made."""
        return find_optimum(
            Density(model),
            flat=flat,
            start=self.start(),
            restarts=self.restarts,
            reparameterise=self.reparameterise,
            moments=(self.score_moments if flat else self.best_moments) if calibrate else None,
        )

    def start(self) -> Array | None:
        """Where the optimiser begins, if not at the priors' centre."""
        return None

    def reparameterise(self, density: Density, x: Array) -> Reparameterisation | None:
        """This and the next two are as in `Form`."""
        return None

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array] | None:
        return None

    def best_moments(self, density: Density, x: Array) -> ScoreSummary | None:
        """Those that bring the posterior nearest to the exact one."""
        return self.score_moments(density, x)

    def units(self) -> Units | None:
        return None

    def rough_mode(self) -> tuple[Density, Array]:
        density = Density(self.model())
        with np.errstate(all="ignore"):
            return density, optimise(density.log_density(), [density.start], rough=True)

    def model(self) -> pm.Model:
        with pm.Model(model=None) as model:
            self.build()
        return model


class StationaryLikelihood(FieldLikelihood):
    """Of one Gaussian variable: that of its `bands`, or else the `exact` one.

    That is a function of theta and some data, for `log_likelihood`, followed by those data. The
    bands then serve only for checks and for the sampler's coordinates.
    """

    def __init__(
        self, priors: CovarianceModel, bands: Likelihood, exact: tuple[Any, ...] = ()
    ) -> None:
        super().__init__(priors)
        self.bands, self._exact = bands, exact
        self.restarts = 0 if exact else priors.restarts

    def build(self) -> None:
        theta = self.priors.variables()["theta"]
        if self._exact:
            pm.Potential("likelihood", log_likelihood(self._exact[0], theta, *self._exact[1:]))
        else:
            pm.Potential("likelihood", self.bands.potential(theta, self.priors.rungs))

    def spectrum(self, solution: Solution, curves: dict[str, Array]) -> Spectrum | None:
        return self.bands.spectrum(solution.at_mode()["theta"], curves["theta"])

    def reparameterise(self, density: Density, x: Array) -> Reparameterisation | None:
        return self.priors.reparameterise(density, x, self.bands)

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array] | None:
        return None if self._exact else self.bands.score_moments(density, x)

    def best_moments(self, density: Density, x: Array) -> ScoreSummary | None:
        if self._exact or not isinstance(self.bands, TileLikelihood):
            return self.score_moments(density, x)
        return self.bands.exact_moments(density, x)

    def units(self) -> Units | None:
        return None if self._exact else self.bands.units()

    @cached_property
    def mode(self) -> Array:
        """The parameter vector at the posterior mode, as a pilot for richer models."""
        return theta_at_mode(self.model(), self.restarts)

    @property
    def frequencies(self) -> Array:
        """Where each component's spectrum is best known, at the mode."""
        return best_frequencies(self.mode, self.bands)
