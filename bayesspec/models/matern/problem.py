"""What the user asked of a `MaternField`, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bayesspec.data.observations import Observations
from bayesspec.gp.covariance.extent import Extent, near_distance
from bayesspec.gp.covariance.models import covariance_model
from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.covariance.spec import Covariance, Matern, Multiscale
from bayesspec.gp.errors import noise_of, row_weights
from bayesspec.gp.tiles.likelihood import TileLikelihood
from bayesspec.gp.tiles.pilot import DirectionPilot
from bayesspec.inference.priors import Prior, log_normal
from bayesspec.models.matern.exact import ExactLikelihood
from bayesspec.models.matern.several.priors import Coregion
from bayesspec.models.matern.several.variables import one_variable
from bayesspec.models.matern.varying.priors import variation_priors
from bayesspec.models.matern.varying.splines import SplineGrid
from bayesspec.models.matern.varying.surfaces import Surfaces
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property


@dataclass(frozen=True)
class Problem:
    observations: Observations
    covariance: Covariance
    likelihood: str = "tiles"
    overrides: Mapping[str, Any] | None = None
    varying: dict[str, list[int]] = field(default_factory=dict)  # as from `varying_entries`
    varying_columns: tuple[int, ...] = ()
    knots: tuple[int, int] | None = None
    automatic: bool = False  # whether the covariance is "auto", which has a local scale

    @property
    def is_plain(self) -> bool:
        """Whether the user left the shape of a single Matérn to the data."""
        return isinstance(self.covariance, Matern) and not self.overrides

    @cached_property
    def variables(self) -> list[Observations]:
        o = self.observations
        return [one_variable(o, j) for j in range(len(o.value))] if o.several else [o]

    @cached_property
    def coregion(self) -> Coregion | None:
        o = self.observations
        return Coregion(o.value, len(self.covariance.components)) if o.several else None

    @cached_property
    def priors(self) -> MaternPriors:
        more = variation_priors(list(self.varying) if self.likelihood == "tiles" else [])
        if self.coregion is not None:
            more |= self.coregion.defaults([_variance(o) for o in self.variables])
        elif self.likelihood == "published":
            more["nugget"] = _symmetric_nugget_prior(_variance(self.observations))
        nearest = partial(near_distance, self.observations.points)
        return covariance_model(self.covariance, self.overrides, self.extent, nearest, more)

    @cached_property
    def pilot(self) -> DirectionPilot | None:
        """For one variable's anisotropy. A central Matérn stands in for a learned spectrum."""
        if not self.covariance.any_anisotropic:
            return None
        o, priors = self.observations, self.priors
        if isinstance(self.covariance, Multiscale):
            priors = MaternPriors(self.covariance, None, self.extent)
        return DirectionPilot(o.points, o.residuals(), noise_of(o), priors)

    def stationary_likelihood(self) -> TileLikelihood:
        o = self.observations
        if self.likelihood == "exact":
            return ExactLikelihood(o, noise_of(o), self.pilot)
        return TileLikelihood(o.points, o.columns(), noise_of(o), self.pilot)

    @cached_property
    def extent(self) -> Extent:
        o = self.observations
        variance = None if o.several else _variance(o)
        return Extent.of(o.points, len(o.frame.names), variance, self.covariance.any_anisotropic)

    def surfaces(self, grid: SplineGrid, root: Array) -> Surfaces:
        names = tuple(name for name, entries in self.varying.items() for _ in entries)
        entries = tuple(entry for entries in self.varying.values() for entry in entries)
        return Surfaces(grid, names, entries, self.varying_columns, np.ascontiguousarray(root))


def _symmetric_nugget_prior(variance: float) -> Prior:
    """The log-normal with the 95% interval of the usual exponential prior.

    Windows say little about the nugget, so its posterior keeps the prior's shape. The Laplace
    approximation of `map` would cut off the exponential's long tail towards zero.
    """
    return log_normal(0.153 * variance, 1.27)


def _variance(o: Observations) -> float:
    """Of the residuals, in which rows with large known errors count for little."""
    residuals = o.residuals()
    weights = row_weights(o.points, residuals, noise_of(o))
    return float(np.cov(residuals, aweights=weights, bias=True))
