"""The surfaces' smoothing prior, and what a first fit with independent surfaces tells it."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesspec.inference.density import Density
from bayesspec.inference.mode import optimise
from bayesspec.inference.priors import Priors, as_data, log_normal
from bayesspec.models.field.varying.priors import PRIOR_VARIATION
from bayesspec.models.field.varying.surfaces import Surfaces
from bayesspec.runtime.arrays import Array

_ALIKE = 0.25  # the sd of the logs of variations that have a common size
_CHANCE = 3.0  # standard errors of the dispersion


class Smoothing(NamedTuple):
    information: Array  # (places, surfaces): roughly what each place says about each surface
    estimates: Array  # (surfaces, shapes): a first fit's weights on `Surfaces.root`
    leader: int | None  # the surface that is known best, or None to keep them independent
    loadings: Array  # the others' multiples of its shape in that fit
    common: float | None = None  # a `variation` near which all of them are to lie

    @property
    def shared(self) -> Array:
        """What a loading of one adds to the weights: shape (loadings, surfaces, shapes).

        What changes one parameter, such as a town or a rock, tends to change the others. So each
        other surface has an unknown multiple of the leader's estimate as its prior mean. A shared
        shape that was sampled too would give the posterior rival modes.
        """
        if self.leader is None:
            return np.zeros((len(self.estimates) - 1, *self.estimates.shape))
        followers = np.delete(np.eye(len(self.estimates)), self.leader, axis=0)
        return followers[:, :, None] * self.estimates[self.leader]

    def splines(self, surfaces: Surfaces, priors: Priors, basis: Array) -> Any:
        """Add the surfaces to the model in context. Returns coefficients, (surfaces, splines).

        Where the information is weak a weight is sampled relative to its prior mean and sd, and
        where it is strong about the first estimate. So neither a stationary field nor a strong
        signal makes a funnel. `basis` has a row for each place.
        """
        names = dict.fromkeys(surfaces.names)
        alike = None if self.common is None else log_normal(self.common, _ALIKE)
        scales = {name: priors.variable(f"variation[{name}]", alike) for name in names}
        scale = pt.stack([scales[name] for name in surfaces.names])[:, None]
        shapes = basis @ surfaces.root
        values, axes = np.linalg.eigh(np.einsum("gs,gi,gj->sij", self.information, shapes, shapes))
        known = as_data(np.maximum(values, 0))
        spread = pt.sqrt(1 + scale**2 * known)
        first = as_data(np.einsum("si,sij->sj", self.estimates, axes))
        to_mean = -first
        if len(self.shared):
            patterns = as_data(np.einsum("lsi,sij->lsj", self.shared, axes))
            loadings = pm.Normal("loadings", shape=patterns.shape[0])
            to_mean += (loadings[:, None, None] * patterns).sum(axis=0)
        raw = pm.Normal("surfaces", to_mean * scale * known / spread, spread, shape=spread.shape)
        weights = first + to_mean / spread**2 + raw * scale / spread
        own = pt.stack([as_data(turn).dot(weights[s]) for s, turn in enumerate(axes)])
        to_splines = as_data(surfaces.root.T)
        if not len(self.shared):
            return own @ to_splines
        # The leader's error passes to the others, to first order about the first fit.
        links = np.zeros((len(self.estimates),) * 2)
        if self.leader is not None:
            links[:, self.leader] = np.insert(self.loadings, self.leader, 0)
        return (own + as_data(links) @ (own - as_data(self.estimates))) @ to_splines


def generous_start(density: Density) -> Array:
    """The usual start, but with every `variation` at one."""
    return np.where(_is_log_variation(density), 0.0, density.start)


def generous_mode(density: Density) -> Array:
    """The mode while every `variation` is held at one.

    Where the surfaces vary strongly, the free mode flattens some and overworks the others, and so
    lies far from most of the posterior.
    """
    log_density, is_free = density.log_density(), ~_is_log_variation(density)

    def held(x: Array) -> tuple[float, Array]:
        value, gradient = log_density(x)
        return value, gradient * is_free

    return optimise(held, [generous_start(density)])


def _is_log_variation(density: Density) -> Array:
    return np.char.startswith(density.labels, "variation[") & ~density.bounded


def own_information(fisher: Array) -> Array:
    """What is left for each surface of the matrices `fisher`, when the others vary as is usual.

    Sill, range and nu can each stand in for the others, so this may be far below the diagonal.
    """
    prior = PRIOR_VARIATION**-2
    variances = np.linalg.inv(fisher + prior * np.eye(fisher.shape[-1]))
    return 1 / np.einsum("gss->gs", variances) - prior


def dispersion(squares: Array, count: Array) -> float:
    """How many times more the bands scatter than a Gaussian field's would, beyond chance.

    Each of `squares` is the sum of `count` squared ordinates, standardised by the fit. This is
    Pearson's statistic over its expectation. Heavy tails raise it, and so does variation that is
    too fine for the splines.
    """
    pearson = np.mean((squares - count) ** 2 / (2 * count))
    error = np.sqrt(np.sum(2 + 12 / count)) / len(count)
    return max(float(pearson - _CHANCE * error), 1.0)
