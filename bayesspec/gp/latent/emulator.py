"""A cheap likelihood that has the gradient of expectation propagation at some points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesspec.gp.latent.correction import OWN, Correction, Pooled, Truth, fit_correction
from bayesspec.gp.latent.fence import Fence
from bayesspec.gp.latent.layout import Whittle
from bayesspec.gp.latent.own import OwnTerm
from bayesspec.gp.latent.priors import FamilyPriors
from bayesspec.gp.latent.propagation import Gaussians
from bayesspec.inference.density import Density, Shear
from bayesspec.inference.mode import curvature_at, matrix_power
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.priors import as_data
from bayesspec.runtime.arrays import Array

STEP = 1e-5
_LAPLACE_DRAWS = 100


class Point(NamedTuple):
    """Vectors are `theta`, and then the family's shape."""

    vector: Array
    nudged: Array  # (directions, size) after a small step along each
    slopes: Array  # (directions,) of the true log-likelihood
    cavity: Gaussians


@dataclass(frozen=True, eq=False)
class Emulator:
    priors: FamilyPriors
    whittle: Whittle
    own: OwnTerm
    pooled: Pooled
    correction: Correction
    fence: Fence | None = None

    @classmethod
    def of(cls, priors: FamilyPriors, whittle: Whittle, own: OwnTerm) -> "Emulator":
        """Not yet corrected."""
        ordinates = whittle.likelihood.ordinates
        pooled = Pooled(ordinates.count.astype(float), ordinates.gram[:, 0, 0].copy())
        return cls(priors, whittle, own, pooled, Correction.none(pooled))

    def build(self) -> None:
        """Add the priors and the Potential to the model in context."""
        theta, shape = self.priors.vectors()
        vector = pt.concatenate([theta, shape[None]])
        seen = OwnTerm(*map(as_data, self.own)).seen(vector, pt)
        value = log_likelihood(self.whittle.corrected, seen, *self.whittle.data, *self.correction)
        if self.fence is not None:
            value = value - Fence(*map(as_data, self.fence)).penalty(vector, pt)
        pm.Potential("likelihood", value)

    def density(self) -> Density:
        with pm.Model(model=None) as model:
            self.build()
        return Density(model)

    def straighten(self, density: Density, x: Array) -> Shear | None:
        """The covariance's shear follows a ridge, which weak data do not have."""
        shear = self.priors.covariance.straighten(density, x, self.whittle.likelihood)
        if shear is None or _laplace_height(density, x) > _laplace_height(
            Density(density.model, shear), x
        ):
            return None
        return shear

    def corrected(self, points: Sequence[Point]) -> "Emulator":
        truths = []
        for point in points:
            logs = self._logs(point.vector)
            steps = np.reshape([self._logs(own) - logs for own in point.nudged], (-1, len(logs)))
            truths.append(Truth(logs, steps.T / STEP, point.slopes))
        return replace(self, correction=fit_correction(self.pooled, truths))

    def missed(self, point: Point) -> Array:
        """The true slopes less its own."""
        seen, *nudged = map(self.own.seen, [point.vector, *point.nudged])
        gradient = self.whittle.corrected(seen, *self.whittle.data, *self.correction)[1]
        return point.slopes - (np.array(nudged) - seen) @ gradient / STEP

    def places(self, vectors: Sequence[Array] | Array) -> Array:
        """Coordinates in which a distance of one is about the least that the data can tell."""
        return np.array([self.pooled.scales * self._logs(vector) for vector in vectors])

    def _logs(self, vector: Array) -> Array:
        seen = self.own.seen(vector)
        expected = self.whittle.likelihood.expected(seen[:-OWN])
        return np.append(np.log(np.maximum(expected, 1e-300)), seen[-OWN:])


def vectors_of(values: dict[str, Array]) -> Array:
    return np.concatenate([values["theta"], values["shape"][..., None]], axis=-1)


def _laplace_height(density: Density, mode: Array) -> float:
    """The mean log density of Laplace draws, which is the higher the better they fit."""
    log_density = density.log_density()
    root = matrix_power(curvature_at(log_density, mode), -0.5)
    draws = mode + np.random.default_rng(0).standard_normal((_LAPLACE_DRAWS, len(mode))) @ root
    return float(np.mean([max(log_density(u)[0], -1e100) for u in draws]))
