"""An emulator of EP's log evidence, which is the model's Potential.

    log L(x) = -1/2 sum_b n_b (log E_b + I_b / E_b) - 1/2 |R x - c|^2

The first term is a Whittle likelihood. E_b is the variance of band b of the tiled pseudo-data under
the unconstrained parameters x, so this term has the curved ridges and the long tails of a Gaussian
field's likelihood. The second is for what no band can see: a family's shape, or a faint lasting
pattern beneath large changes.

Pseudo-data move with the parameters, so their own counts n and periodogram I would mislead. Instead
n, I, R and c are fitted to EP's results (see `weights`). Neither term can grow without limit.

Here x is counted from the best point. A "vector" holds the same parameters as the model takes them:
the covariance's `theta`, whose last entry is the family's noise, and then the family's shape.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesspec.gp.latent.priors import FamilyPriors
from bayesspec.gp.latent.propagation import Gaussians
from bayesspec.gp.latent.weights import Runs, Weights, fit_weights
from bayesspec.gp.tiles.likelihood import PooledLikelihood
from bayesspec.inference.density import Density, Reparameterisation
from bayesspec.inference.exported import unconstrained
from bayesspec.inference.mode import curvature_at, matrix_power
from bayesspec.inference.op import log_likelihood
from bayesspec.runtime.arrays import Array, kernel

STEP = 1e-5  # of a forward difference
_LAPLACE_DRAWS = 100
_VAGUE = 0.5  # the information that a prior has on a coordinate, roughly
# These are empirical. examples/benchmarks/family_posterior.py measures the posterior they give.
_USUAL_COUNT, _USUAL_ROOT = 0.7, 0.1  # n, over the pseudo-data's own; and the least of R
_SCORE_SD, _SCORE_SHARE = 1.5, 0.3  # for `fit_weights`: that, plus this share of the gradient
# By the number of rows: the error of a gradient, over its size and its distance from the best
# point, all in sds. Few rows are solved densely, and have more points.
_ERRORS = (500, 2000), (0.005, 0.02)
_NEAR = 3.2  # a distance beyond which that error grows as its cube
_DRIFT = 1e-4  # for each row


class GradientPoint(NamedTuple):
    """Where EP was run."""

    x: Array  # unconstrained
    vectors: Array  # at x, and then after a step along each axis
    log_evidence: float
    gradient: Array
    cavity: Gaussians

    @property
    def vector(self) -> Array:
        return self.vectors[0]


@dataclass(frozen=True, eq=False)
class Emulator:
    priors: FamilyPriors
    bands: PooledLikelihood  # of the pseudo-data
    centre: Array  # from which x is counted
    usual: Weights
    weights: Weights

    @classmethod
    def of(
        cls, priors: FamilyPriors, bands: PooledLikelihood, centre: Array, information: Array
    ) -> "Emulator":
        """Before it is fitted. The `information` on x is that which the bands are known to lack."""
        count, squares = bands.ordinates.count, bands.ordinates.gram[:, 0, 0]
        root = matrix_power(information, 0.5, floor=_USUAL_ROOT**2)
        usual = Weights(_USUAL_COUNT * count, squares / count, root, np.zeros(len(centre)))
        return cls(priors, bands, centre, usual, usual)

    def build(self) -> None:
        """Add the priors and the Potential to the model in context."""
        theta, model = self.priors.variables()["theta"], pm.modelcontext(None)
        value = self._whittle.potential(theta, self.priors.covariance.rungs)
        if model.free_RVs:
            x = pt.concatenate([unconstrained(model, rv, rv).ravel() for rv in model.free_RVs])
            root, target = self.weights.root, self.weights.target + self.weights.root @ self.centre
            value += log_likelihood(_least_squares, x, root, target)
        pm.Potential("likelihood", value)

    def density(self) -> Density:
        with pm.Model(model=None) as model:
            self.build()
        return Density(model)

    def reparameterise(self, density: Density, x: Array) -> Reparameterisation | None:
        """The covariance's own, unless the data are too weak to have the ridge that it follows."""
        found = self.priors.covariance.reparameterise(density, x, self._whittle)
        if found is None:
            return None
        is_better = _laplace_fit(Density(density.model, found), x) >= _laplace_fit(density, x)
        return found if is_better else None

    def fitted(self, points: Sequence[GradientPoint], best: GradientPoint) -> "Emulator":
        """To the `points`, of which the `best` is near the mode."""
        if not len(best.x):
            return self
        x, vectors, log_evidence, gradients = map(np.array, list(zip(*points, strict=True))[:4])
        logs, nudged = np.split(np.array([self._logs(own) for own in vectors]), [1], axis=1)
        tangents = (nudged - logs) / STEP
        steps = self._unit_steps(tangents)
        scores = np.einsum("pij,pj->pi", steps, gradients)
        steepness, distance = np.linalg.norm(scores, axis=1), self._distances(points, best)

        error = np.interp(self.bands.ordinates.count.sum(), *_ERRORS)
        score_sds = error * (steepness + distance + distance**3 / _NEAR**2)
        value_sds = distance * (score_sds / 3 + self.drift)  # about the integral of those errors
        steps /= score_sds[:, None, None]
        scaled = steps, steps @ tangents, scores / score_sds[:, None], _about_the_mean(value_sds)
        weights = fit_weights(
            self.usual._replace(periodogram=np.exp(self._logs([best.vector])[0])),
            Runs(x - best.x, logs[:, 0], log_evidence, *scaled),
            _SCORE_SD + _SCORE_SHARE * steepness[distance.argmin()],
        )
        return replace(self, centre=best.x, weights=weights)

    def places(self, x: Sequence[Array] | Array, vectors: Sequence[Array] | Array) -> Array:
        """Coordinates in which a distance of one is about a posterior sd."""
        by_prior = np.sqrt(_VAGUE) * np.array(x)
        return np.hstack([self.band_places(vectors), x @ self.usual.root, by_prior])

    def band_places(self, vectors: Sequence[Array] | Array) -> Array:
        """Each log E_b, over its sd."""
        return self._logs(vectors) * np.sqrt(self.usual.counts / 2)

    @property
    def drift(self) -> float:
        """How far EP's evidence may stray from the integral of its gradient, for each sd moved.

        The grouped solves approximate the two in different ways, and the rows' errors add up.
        """
        return _DRIFT * float(self.bands.ordinates.count.sum())

    @property
    def _whittle(self) -> PooledLikelihood:
        return self.bands.with_periodogram(self.weights.counts, self.weights.periodogram)

    def _unit_steps(self, tangents: Array) -> Array:
        """At each point, steps in x of about one posterior sd. `tangents` are of the `_logs`."""
        known = self.usual.root @ self.usual.root + _VAGUE * np.eye(len(self.centre))
        information = (tangents * self.usual.counts / 2) @ tangents.mT + known
        return np.array([matrix_power(own, -0.5) for own in information])

    def _distances(self, points: Sequence[GradientPoint], best: GradientPoint) -> Array:
        """From the best, in sds, plus one. A point of like evidence is near, wherever it lies."""
        places = self.places(*zip(*((own.x, own.vector) for own in (best, *points)), strict=True))
        falls = np.abs([own.log_evidence - best.log_evidence for own in points])
        apart = np.linalg.norm(places[1:] - places[0], axis=1)
        return 1 + np.minimum(apart, 1 + np.sqrt(2 * falls))

    def _logs(self, vectors: Sequence[Array] | Array) -> Array:
        """Of each E_b, with a row for each vector."""
        return np.log(np.maximum([self.bands.expected(own[:-1]) for own in vectors], 1e-300))


def _about_the_mean(sds: Array) -> Array:
    """It takes values with these sds to standardised errors about their weighted mean."""
    return (np.eye(len(sds)) - sds**-2 / (sds**-2).sum()) / sds[:, None]


@kernel
def _least_squares(x: Array, root: Array, target: Array) -> tuple[float, Array]:
    excess = root @ x - target
    return -(excess @ excess) / 2, -excess @ root


def vectors_of(values: dict[str, Array]) -> Array:
    return np.concatenate([values["theta"], values["shape"][..., None]], axis=-1)


def _laplace_fit(density: Density, mode: Array) -> float:
    """The mean log density of Laplace draws, which is the higher the better they fit."""
    log_density = density.log_density()
    root = matrix_power(curvature_at(log_density, mode), -0.5)
    draws = mode + np.random.default_rng(0).standard_normal((_LAPLACE_DRAWS, len(mode))) @ root
    return float(np.mean([max(log_density(u)[0], -1e100) for u in draws]))
