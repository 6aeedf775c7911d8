"""What the likelihoods of a Gaussian field need of its noise, and of its covariance's priors."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np
import pymc as pm
import xarray as xr

from bayesspec.inference.density import Density, Reparameterisation
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.priors import Priors
from bayesspec.inference.units import Units
from bayesspec.runtime.arrays import Array


class Noise(NamedTuple):
    """What an observation model makes of some rows: noise of variance share * nugget + known."""

    share: Array
    known: Array  # with a column for each variable, if several have known errors

    @classmethod
    def nugget(cls, rows: int) -> "Noise":
        return cls(np.ones(rows), np.zeros(rows))

    def variance(self, nugget: Any) -> Array:
        return self.share * nugget + self.known

    def at(self, rows: Array) -> "Noise":
        return Noise(self.share[rows], self.known[rows])


class Likelihood(Protocol):
    """The data, as a function of a covariance's vector `theta`."""

    def potential(self, theta: Any, rungs: Array | None = None) -> Any:
        """`rungs` is the covariance's, which may allow a quicker way to the same value."""

    def bands(self) -> tuple[Array, Array]:
        """The frequency and the number of ordinates of each band."""

    def expected(self, theta: Array) -> Array:
        """The variance of each band's ordinates."""

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array]:
        """The expected curvature in `x`, and the covariance of the score."""

    def spectrum(self, mode: Array, curves: Array) -> Any:
        """The bands against their expectations at each row of `curves`, as a `Spectrum`."""

    def units(self) -> Units | None: ...


class CovarianceModel(ABC):
    """A family of covariances, with priors that suit the data."""

    priors: Priors
    hidden: tuple[str, ...] = ()  # variables of `dataset` that the summary leaves out
    needs_priors = False  # whether the data alone leave its parameters open
    rungs: Array | None = None  # one `theta`, if the others differ from it only in their variances
    restarts = 2  # further starts for the optimiser, since there may be several modes

    @abstractmethod
    def vector(self) -> Any:
        """Add the priors to the model in context, and return the vector `theta`."""

    def variables(self) -> dict[str, Any]:
        """Add the priors, and the Deterministics that a likelihood is a function of."""
        return {"theta": pm.Deterministic("theta", self.vector())}

    @abstractmethod
    def dataset(self, values: dict[str, Array], mode: Array) -> xr.Dataset:
        """Named parameters, from the graph's variables at one point or by chain and draw."""

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        """The inverse of `dataset`, for one of the variables that `vector` adds."""
        return draws[name]

    def reparameterise(
        self, density: Density, x: Array, likelihood: Likelihood
    ) -> Reparameterisation | None:
        """Better coordinates about the mode `x`, if the posterior has a known curved ridge."""
        return None

    def evaluated(self, thetas: Array) -> Array:
        """What a fit keeps of each row, from which to make its covariance."""
        return thetas


class ExtendedModel(CovarianceModel):
    """A `covariance`, and further parameters that share its priors."""

    def __init__(self, covariance: CovarianceModel) -> None:
        self.covariance, self.priors, self.hidden = covariance, covariance.priors, covariance.hidden
        self.needs_priors = covariance.needs_priors

    def vector(self) -> Any:
        return self.covariance.vector()

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        return self.covariance.free_variable(name, draws)
