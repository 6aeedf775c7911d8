"""The posterior of all the coefficients given the covariance and the scales, and what it says of s.

With G the Gram matrix of [X, Z], g its column for y and P the prior's precision, the coefficients
have the covariance S = (G + P)^-1 and the mean b = S g. Take one block, of variance s^2, and let
a_i be the eigenvalues of its part of S / s^2. Along their axes the rest of the model gives the
block independent normal observations, with

    information l_i = (1 - a_i) / (s^2 a_i)   and   score u_i = b_i / (s^2 a_i).

So the log-likelihood of any other s is sum_i [u_i^2 s^2 / (1 + s^2 l_i) - log(1 + s^2 l_i)] / 2.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular
from scipy.optimize import minimize_scalar

from bayesspec.inference.gaussian import REDUNDANT, dense_factor
from bayesspec.models.field.mean import Mean
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

_MOST_ROTATED = 400  # in a larger block the levels themselves are taken as independent
_SKETCH = 64  # draws, which stand for the groups' covariance
_STEPS, _MOST_REPEATED = 20, 2000  # and the most columns that are solved for again at once
_SETTLED = 0.02  # a step in a log scale
_LEAST_WEIGHT, _LEAST_INFORMATION = 0.1, 1e-12
_LOG_NOISES, _REJECTED = np.geomspace(1e-3, 5, 60), 4.5  # and the loss of log-likelihood at 3 sds
_LOG_SCALES = np.linspace(-7, 4, 45)  # over the prior's mean


class ScalePriors(NamedTuple):
    """As the search for the mode takes them. The graph has the user's own."""

    typical: Array  # the mean of an exponential, or the fixed value
    is_free: Array


class BlockOrdinates(NamedTuple):
    information: Array
    score: Array
    weight: float = 1.0  # of the log-determinant

    def log_likelihood(self, sd: float) -> float:
        signal = sd**2 * self.information
        terms = sd**2 * self.score**2 / (1 + signal) - self.weight * np.log1p(signal)
        return float(terms.sum() / 2)

    def slope(self, sd: float) -> float:
        """Of that, in the log of the sd."""
        return float(np.subtract(*self._pulls(sd)))

    def noise_limits(self, sd: float) -> Array:
        """How far the log of their noise can fall, and rise, before they reject it at this sd."""
        signal, found = sd**2 * self.information, []
        squares = self.score**2 / (self.information + _LEAST_INFORMATION / sd**2)
        for logs in (-_LOG_NOISES, _LOG_NOISES):
            variances = np.exp(np.append(0, logs))[:, None] + signal
            loss = (squares / variances + self.weight * np.log(variances)).sum(axis=1) / 2
            found.append(np.interp(_REJECTED, np.maximum.accumulate(loss[1:] - loss[0]), abs(logs)))
        return np.array(found)

    def tempered(self, sd: float, other: float, true_slope: float) -> "BlockOrdinates":
        """With the same slope at `sd`, and near the `true_slope` at an `other` sd."""
        (up, down), (other_up, other_down) = self._pulls(sd), self._pulls(other)
        # With the squared scores times c, both slopes are linear in c and the weight w.
        ratio = other_up / max(up, 1e-300)
        weight = (true_slope - (up - down) * ratio) / ((down * ratio - other_down) or 1e-300)
        weight = float(np.clip(weight, max(_LEAST_WEIGHT, 1 - 0.9 * up / max(down, 1e-300)), 1))
        factor = 1 - (1 - weight) * down / max(up, 1e-300)
        return BlockOrdinates(self.information, self.score * np.sqrt(factor), weight)

    def _pulls(self, sd: float) -> tuple[float, float]:
        left = 1 / (1 + sd**2 * self.information)
        return float(((sd * self.score * left) ** 2).sum()), self.weight * float((1 - left).sum())

    def best_sd(self, prior_mean: float) -> float:
        """The mode of its log, under an exponential prior."""

        def loss(log: float) -> float:
            return np.exp(log) - log - self.log_likelihood(prior_mean * np.exp(log))

        rough, step = min(_LOG_SCALES, key=loss), _LOG_SCALES[1] - _LOG_SCALES[0]
        options = {"bounds": (rough - step, rough + step), "options": {"xatol": 1e-7}}
        return prior_mean * float(np.exp(minimize_scalar(loss, **options).x))


class CoefficientPosterior:
    def __init__(self, mean: Mean, gram: Array, scales: Array) -> None:
        self.mean, self.scales, self.places = mean, scales, mean.places
        self.sds = scales * [place.unit for place in self.places]
        matrix = gram[:-1, :-1].copy(order="F")
        diagonal = np.diag_indices_from(matrix)
        matrix[diagonal] = (1 + REDUNDANT / 100) * matrix[diagonal] + mean.precision(scales)
        self._factor = cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        self.estimate = cho_solve((self._factor, True), gram[:-1, -1], check_finite=False)

    @cached_property
    def covariance(self) -> Array:
        found = lapack.dpotri(self._factor, lower=True)[0]
        found += np.tril(found, -1).T
        return found

    @cached_property
    def ordinates(self) -> list[BlockOrdinates]:
        found = []
        for place, sd in zip(self.places, self.sds, strict=True):
            own = place.columns
            variances, estimate = self.covariance[own, own], self.estimate[own]
            if len(own) <= _MOST_ROTATED:
                variances, axes = np.linalg.eigh(self.covariance[np.ix_(own, own)])
                estimate = estimate @ axes
            variances = variances.clip(1e-14 * sd**2, sd**2)
            found.append(BlockOrdinates(1 / variances - sd**-2, estimate / variances))
        return found

    def best_scales(self, priors: ScalePriors) -> Array:
        """Of each block, given the others' as they are."""
        each = zip(self.ordinates, self.places, *priors, strict=True)
        return np.array(
            [own.best_sd(p.unit * mean) / p.unit if free else mean for own, p, mean, free in each]
        )

    def usual_leverage(self) -> float:
        """tr(H^2) / tr(H), for the hat matrix H. Its eigenvalues are those of I - S P."""
        prior = self.mean.precision(self.scales)
        first, second = np.diag(self.covariance) @ prior, prior @ self.covariance**2 @ prior
        return float((len(prior) - 2 * first + second) / max(len(prior) - first, 1e-9))

    def leverages(self) -> Array:
        """Each block's 1 - a_i, averaged with the weights a_i (1 - a_i) that they have in noise."""
        found = []
        for own, sd in zip(self.ordinates, self.sds, strict=True):
            left = 1 / (1 + sd**2 * own.information)
            found.append(np.average(1 - left, weights=left * (1 - left) + 1e-300))
        return np.array(found)

    def shared_noise(self) -> Array:
        """Entry (k, l) is the share that block l has in the noise of block k's ordinates."""
        own = [place.columns for place in self.places]
        squares = np.array([[np.sum(self.covariance[np.ix_(k, j)] ** 2) for j in own] for k in own])
        squares /= np.outer(self.sds, self.sds) ** 2
        total = [self.covariance[k, k].sum() for k in own] / self.sds**2 - np.diag(squares)
        shares = (squares - np.diag(np.diag(squares))) / np.maximum(total, 1e-12)[:, None]
        return shares / np.maximum(shares.sum(axis=1, keepdims=True), 1)

    @cached_property
    def root(self) -> Array:
        """Of the covariance. For many groups it is narrow, but every variance is exact, and so is
        every covariance with a coefficient that is no group's."""
        size, groups = len(self.estimate), self.mean.group_size
        if groups <= _SKETCH:
            return solve_triangular(self._factor, np.eye(size), lower=True, trans="T")
        others = slice(size - groups)
        factor = dense_factor(self.covariance[others, others])
        exact = solve_triangular(factor, self.covariance[others], lower=True).T
        normals = np.random.default_rng(0).standard_normal((size, _SKETCH))
        draws = solve_triangular(self._factor, normals, lower=True, trans="T", check_finite=False)
        draws -= exact @ solve_triangular(factor, draws[others], lower=True)
        left = np.maximum(np.diag(self.covariance) - (exact**2).sum(axis=1), 0)
        draws *= np.sqrt(left / ((draws**2).sum(axis=1) + 1e-300))[:, None]
        draws[others] = 0
        return np.hstack([exact, draws])


def fit_scales(
    mean: Mean, gram: Array, priors: ScalePriors, start: Array | None = None
) -> CoefficientPosterior:
    """At the scales' mode or, for thousands of columns, at the `start`."""
    found = CoefficientPosterior(mean, gram, priors.typical if start is None else start)
    for step in range(_STEPS if len(gram) <= _MOST_REPEATED else 0):
        best = found.best_scales(priors)
        if np.abs(np.log(best / found.scales)).max(initial=0) < _SETTLED:
            break
        # Two blocks that explain the same would take turns, unless the later steps are halved.
        found = CoefficientPosterior(mean, gram, np.sqrt(best * found.scales) if step else best)
    return found
