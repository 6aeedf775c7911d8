"""The three parts of a stationary field's model, which combine freely."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from bayesspec.inference.density import Density, Shear
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.priors import Priors
from bayesspec.inference.units import Units
from bayesspec.runtime.arrays import Array


class Noise(NamedTuple):
    """What an observation model makes of some rows: noise of variance share * nugget + known."""

    share: Array
    known: Array

    @classmethod
    def nugget(cls, rows: int) -> "Noise":
        return cls(np.ones(rows), np.zeros(rows))

    def variance(self, nugget: Any) -> Array:
        return self.share * nugget + self.known

    def at(self, rows: Array) -> "Noise":
        return Noise(self.share[rows], self.known[rows])


class Likelihood(Protocol):
    """The data, as a function of a covariance's vector `theta`."""

    dense: bool  # whether it is too slow for the optimiser to try several starts

    def potential(self, theta: Any, rungs: Array | None = None) -> Any:
        """`rungs` is the covariance's, which may allow a quicker way to the same value."""

    def bands(self) -> tuple[Array, Array]:
        """The frequency and the number of ordinates of each band."""

    def expected(self, theta: Array) -> Array:
        """The variance of each band's ordinates."""

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array] | None:
        """The expected curvature in `x` and the covariance of the score, or None if it is exact."""

    def units(self) -> Units | None: ...


class CovarianceModel(Protocol):
    """A family of covariances, with priors that suit the data."""

    priors: Priors
    hidden: tuple[str, ...]  # variables of `dataset` that are in the draws but not in the summary
    needs_priors: bool  # whether the data alone leave its parameters open
    rungs: Array | None  # one `theta`, if the others differ from it only in their variances
    restarts: int  # further starts for the optimiser, where there may be several modes

    def vector(self) -> Any:
        """Add the variables to the model in context, and return them as `theta`."""

    def dataset(self, values: dict[str, Array], mode: Array) -> xr.Dataset:
        """Named parameters, from the graph's variables at one point or by chain and draw."""

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        """The inverse of `dataset`, for one of the variables that `vector` adds."""

    def straighten(self, density: Density, x: Array, likelihood: Likelihood) -> Shear | None:
        """Better coordinates about the mode `x`, if the posterior has a known curved ridge."""


def require_flat_allowed(covariance: CovarianceModel) -> None:
    if covariance.needs_priors:
        raise ValueError(
            "flat=True would remove the prior that identifies a learned spectrum. Use Matern()."
        )
