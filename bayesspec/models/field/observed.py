"""A field's data under a few sets of parameters: what regression, kriging and checks work on."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from bayesspec.data.geometry import diameter
from bayesspec.data.observations import Observations
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.kriging.solver import Solver
from bayesspec.gp.latent.posterior import LatentPosterior
from bayesspec.gp.parts import Noise
from bayesspec.gp.scale.local import LocalScale
from bayesspec.inference.density import each_draw
from bayesspec.models.field.covariance import FieldCovariance
from bayesspec.models.field.inputs import Inputs, observed_values
from bayesspec.models.field.mean import Mean, Regression
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

_SAME_SITE = 1e-9  # of the region's diameter


class Marginal(NamedTuple):
    """One variable by itself, under the first parameter set."""

    sites: Sites
    kernel: Kernel
    beta: Array


@dataclass(frozen=True, eq=False)
class ObservedField:
    observations: Observations
    mean: Mean
    covariance: FieldCovariance
    sets: dict[str, Array]  # of the covariance's parameters, with a row for each set
    latent: LatentPosterior | None = None  # whose pseudo-data take the place of the values

    @cached_property
    def kernels(self) -> list[Kernel]:
        return [self.covariance.kernel(values) for values in each_draw(self.sets)]

    @cached_property
    def sites(self) -> Sites:
        """The first set's nugget weights repeats that have known errors."""
        inputs, x, y, noise = observed_values(self.observations)
        if (latent := self.latent) is not None:
            y, noise = latent.pseudo_values[0], Noise(latent.share, latent.known)
        return Sites(
            self.covariance.points(inputs),
            self.mean.matrix(x, inputs),
            y,
            noise,
            nugget=float(self.sets["theta"][0, -1]),
            kinds=inputs.variable,
            detail=self.covariance.detail,
        )

    def marginals(self, coefficients: Array) -> list[Marginal]:
        o, found = self.observations, []
        if not o.several:
            return [Marginal(self.sites, self.kernels[0], coefficients)]
        for j, beta in enumerate(coefficients.reshape(len(o.value), -1)):
            theta = self.covariance.marginal(each_draw(self.sets)[0], j)
            rows = replace(o.variable(j), x=o.x[np.isfinite(o.y[:, j])])
            alone = ObservedField(rows, self.mean, self.covariance, {"theta": theta[None]})
            found += alone.marginals(beta)
        return found

    def target_samples(self, inputs: Inputs) -> Array:
        """The sample that a new value of each variable belongs to, shape (targets, variables).

        It completes a row at that place and time which lacks that variable, or else is a new one.
        """
        o, targets = self.observations, self.covariance.points(inputs)
        points = self.covariance.points(Inputs.of(o))
        samples = len(o.y) + np.indices((len(targets), o.y.shape[1]))[0]
        for column, lacking in zip(samples.T, map(np.flatnonzero, np.isnan(o.y).T), strict=True):
            if len(lacking):
                distance, nearest = cKDTree(points[lacking]).query(targets)
                same = distance <= _SAME_SITE * diameter(points)
                column[same] = lacking[nearest[same]]
        return samples


class Conditioned(NamedTuple):
    """What an observation model finds of the field, given the data."""

    sets: dict[str, Array]
    solver: Solver
    mean: Mean  # whose columns the regression is of
    regression: Regression
    scales: tuple[LocalScale, ...] = ()  # for each variable
    latent: LatentPosterior | None = None
    problems: tuple[str, ...] = ()
    widening: Array | float = 1.0  # of the sds of the coefficients in a summary
