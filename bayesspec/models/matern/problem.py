"""What the user asked of a `MaternField`, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bayesspec.data.geometry import diameter
from bayesspec.data.observations import Observations
from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.covariance.spec import Covariance
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.likelihood import TileLikelihood
from bayesspec.models.matern.exact import ExactLikelihood
from bayesspec.models.matern.several.priors import Coregion
from bayesspec.models.matern.several.variables import one_variable
from bayesspec.models.matern.varying.priors import variation_priors
from bayesspec.models.matern.varying.surfaces import SplineGrid, Surfaces
from bayesspec.runtime.arrays import Array


@dataclass(frozen=True)
class Problem:
    observations: Observations
    covariance: Covariance
    likelihood: str = "tiles"
    overrides: Mapping[str, Any] | None = None
    varying: dict[str, list[int]] = field(default_factory=dict)  # as from `varying_entries`
    varying_columns: tuple[int, ...] = ()
    knots: tuple[int, int] | None = None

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
        o = self.observations
        variances = [float(variable.residuals().var()) for variable in self.variables]
        more = variation_priors(list(self.varying) if self.likelihood == "tiles" else [])
        if self.coregion is not None:
            more |= self.coregion.defaults(variances)
        extent = diameter(o.points)
        return MaternPriors(
            self.covariance,
            self.overrides,
            variance=None if o.several else variances[0],
            spacing=extent / len(o.y) ** (1 / len(o.frame.names)),
            extent=extent,
            more=more,
        )

    def stationary_likelihood(self) -> TileLikelihood:
        o, pilot = self.observations, self.priors if self.covariance.any_anisotropic else None
        noise = Noise.nugget(len(o.y))
        if self.likelihood == "exact":
            return ExactLikelihood(o, noise, pilot)
        return TileLikelihood(o.points, o.columns(), noise, pilot)

    def surfaces(self, grid: SplineGrid, root: Array) -> Surfaces:
        names = tuple(name for name, entries in self.varying.items() for _ in entries)
        entries = tuple(entry for entries in self.varying.values() for entry in entries)
        return Surfaces(grid, names, entries, self.varying_columns, np.ascontiguousarray(root))
