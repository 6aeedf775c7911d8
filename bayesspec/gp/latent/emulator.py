"""An emulator: a cheap log-likelihood that has EP's gradient at some points.

    emulator(theta, shape) = Whittle likelihood of pseudo-data + family term + correction - fence

The pseudo-data are those of one run of EP near the mode. `family_term`, `correction` and `fence`
give the other three. This is the model's Potential.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesspec.gp.latent.correction import (
    FEATURES,
    BandSums,
    Correction,
    TrueGradient,
    fit_correction,
)
from bayesspec.gp.latent.family_term import FamilyTerm
from bayesspec.gp.latent.fence import Fence
from bayesspec.gp.latent.layout import PseudoWhittle
from bayesspec.gp.latent.priors import FamilyPriors
from bayesspec.gp.latent.propagation import Gaussians
from bayesspec.inference.density import Density, Reparameterisation
from bayesspec.inference.mode import curvature_at, matrix_power
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.priors import as_data
from bayesspec.runtime.arrays import Array

STEP = 1e-5
_LAPLACE_DRAWS = 100


class GradientPoint(NamedTuple):
    """Vectors are `theta`, and then the family's shape."""

    vector: Array
    nudged: Array  # (directions, size) after a small step along each
    gradient: Array  # (directions,) of the true log-likelihood
    cavity: Gaussians


@dataclass(frozen=True, eq=False)
class Emulator:
    priors: FamilyPriors
    whittle: PseudoWhittle
    family_term: FamilyTerm
    pooled: BandSums
    correction: Correction
    fence: Fence | None = None

    @classmethod
    def of(
        cls, priors: FamilyPriors, whittle: PseudoWhittle, family_term: FamilyTerm
    ) -> "Emulator":
        """Not yet corrected."""
        ordinates = whittle.likelihood.ordinates
        pooled = BandSums(ordinates.count.astype(float), ordinates.gram[:, 0, 0].copy())
        return cls(priors, whittle, family_term, pooled, Correction.none(pooled))

    def build(self) -> None:
        """Add the priors and the Potential to the model in context."""
        theta, shape = self.priors.variables().values()
        vector = pt.concatenate([theta, shape[None]])
        seen = FamilyTerm(*map(as_data, self.family_term)).inputs(vector, pt)
        value = log_likelihood(self.whittle.corrected, seen, *self.whittle.data, *self.correction)
        if self.fence is not None:
            value = value - Fence(*map(as_data, self.fence)).penalty(vector, pt)
        pm.Potential("likelihood", value)

    def density(self) -> Density:
        with pm.Model(model=None) as model:
            self.build()
        return Density(model)

    def reparameterise(self, density: Density, x: Array) -> Reparameterisation | None:
        """The covariance's own, unless the data are too weak to have the ridge that it follows."""
        reparameterisation = self.priors.covariance.reparameterise(
            density, x, self.whittle.likelihood
        )
        if reparameterisation is None or _laplace_fit(density, x) > _laplace_fit(
            Density(density.model, reparameterisation), x
        ):
            return None
        return reparameterisation

    def corrected(self, points: Sequence[GradientPoint]) -> "Emulator":
        truths = []
        for point in points:
            logs = self._logs(point.vector)
            steps = np.reshape(
                [self._logs(vector) - logs for vector in point.nudged], (-1, len(logs))
            )
            truths.append(TrueGradient(logs, steps.T / STEP, point.gradient))
        return replace(self, correction=fit_correction(self.pooled, truths))

    def missed(self, point: GradientPoint) -> Array:
        """EP's gradient less the emulator's."""
        seen, *nudged = map(self.family_term.inputs, [point.vector, *point.nudged])
        gradient = self.whittle.corrected(seen, *self.whittle.data, *self.correction)[1]
        return point.gradient - (np.array(nudged) - seen) @ gradient / STEP

    def places(self, vectors: Sequence[Array] | Array) -> Array:
        """Coordinates in which a distance of one is about the least that the data can tell."""
        return np.array([self.pooled.scales * self._logs(vector) for vector in vectors])

    def _logs(self, vector: Array) -> Array:
        seen = self.family_term.inputs(vector)
        expected = self.whittle.likelihood.expected(seen[:-FEATURES])
        return np.append(np.log(np.maximum(expected, 1e-300)), seen[-FEATURES:])


def vectors_of(values: dict[str, Array]) -> Array:
    return np.concatenate([values["theta"], values["shape"][..., None]], axis=-1)


def _laplace_fit(density: Density, mode: Array) -> float:
    """The mean log density of Laplace draws, which is the higher the better they fit."""
    log_density = density.log_density()
    root = matrix_power(curvature_at(log_density, mode), -0.5)
    draws = mode + np.random.default_rng(0).standard_normal((_LAPLACE_DRAWS, len(mode))) @ root
    return float(np.mean([max(log_density(u)[0], -1e100) for u in draws]))
