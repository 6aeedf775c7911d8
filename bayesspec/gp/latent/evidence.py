"""EP's log evidence as a function of the unconstrained parameters, and its pseudo-data."""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from bayesspec.families.base import Family
from bayesspec.gp.latent.emulator import STEP, GradientPoint, vectors_of
from bayesspec.gp.latent.layout import LatentLayout
from bayesspec.gp.latent.priors import FamilyPriors
from bayesspec.gp.latent.propagation import (
    EPState,
    Gaussians,
    LatentData,
    ParameterSet,
    Propagation,
    family_changes,
)
from bayesspec.gp.parts import Noise
from bayesspec.inference.density import Density
from bayesspec.runtime.arrays import Array


class Evidence:
    """Its groups of sites suit parameters near the `typical` vector, which have this `cavity`."""

    def __init__(
        self,
        data: LatentData,
        priors: FamilyPriors,
        layout: LatentLayout,
        typical: Array,
        cavity: Gaussians,
    ) -> None:
        self.priors, self.layout = priors, layout
        data = data._replace(points=layout.points, detail=layout.detail)
        self.propagation = Propagation(data, self.model(typical), cavity)

    @property
    def data(self) -> LatentData:
        return self.propagation.data

    def with_prior(self, prior: Array) -> Self:
        """For the coefficients."""
        found = copy(self)
        found.propagation = self.propagation.with_prior(prior)
        return found

    def model(self, vector: Array) -> ParameterSet:
        return ParameterSet(self.layout.kernel(vector[:-1]), self.priors.family_at(vector))

    def at(
        self, density: Density, x: Array, cavity: Gaussians, gain: float = np.inf
    ) -> tuple[GradientPoint, EPState]:
        """EP starts from the `cavity`. `gain` is as for `run_ep`."""
        vectors = vectors_of(density.values(np.vstack([x, x + STEP * np.eye(len(x))])))
        here, *nearby = map(self.model, vectors)
        state = self.propagation.run_ep(here, cavity, nearby, gain)
        point = GradientPoint(x, vectors, state.log_evidence, state.changes / STEP, state.cavity)
        return point, state

    def family_information(self, point: GradientPoint, state: EPState) -> Array:
        """On x: what the rows say of the family's shape and dispersion, and bands cannot.

        A Tweedie's zeros, for one, fix its dispersion. This is the outer product of the rows'
        scores, less their regression on the scores in the log variances of their pseudo-values.
        """
        here, *nearby = map(self.priors.family_at, point.vectors)
        if here.heavy_tailed or here.noise_adds:  # the bands follow such noise well
            nearby = [replace(other, noise=here.noise) for other in nearby]
        found = state.tilt
        scores = family_changes(self.data.rows, here, nearby, state.cavity, found) / STEP
        by_variance = found.pseudo.variance * (found.score**2 - found.information)
        scores -= np.outer(scores @ by_variance, by_variance) / (by_variance @ by_variance)
        return scores @ scores.T

    def pseudo_data(self, vector: Array, state: EPState) -> tuple[Array, Noise]:
        """Residuals as a column, and their noise, for a Whittle likelihood.

        An outlier that tells the field nothing has a wild pseudo-value. It gives way to the value
        itself, with the variance that gives it the same score.
        """
        family, (mean, variance), tilt = self.priors.family_at(vector), state.cavity, state.tilt
        rows, (values, noise) = self.data.rows, tilt.pseudo
        if family.heavy_tailed:
            with np.errstate(all="ignore"):
                implied = np.nan_to_num((rows.y - mean) / tilt.score - variance - rows.known)
            implied = np.clip(implied, family.noise / 2, 1e6 * family.noise) + rows.known
            values, noise = np.where(rows.side == 0, [rows.y, implied], tilt.pseudo)
        residuals = values - self.data.offset - self.data.x @ state.coefficients
        return residuals[:, None], split_noise(family, noise, rows.known)


def split_noise(family: Family, variance: Array, known: Array) -> Noise:
    """The pseudo-data's variances, as they change with the family's nugget or dispersion.

    Their part that is `known` does not. A nugget adds to the rest, and a dispersion multiplies it.
    """
    variance = np.maximum(variance - known, 0)
    share = variance / family.noise if family.noise else np.ones(len(variance))
    share = np.minimum(share, 1) if family.noise_adds else share
    return Noise(share, known + np.maximum(variance - share * family.noise, 0) * family.noise_adds)
