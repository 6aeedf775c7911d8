"""A criterion whose maximum is the limit of the eight steps of Deb (2018, section 3.3.2).

The steps maximise no one function. Step 3 minimises the weighted loss (3.7) over the effects, step
4 maximises the whole likelihood over the sill, and step 7 each season's own likelihood over its
ratio of nugget to sill. This is the sum of those three, each with the others' parameters held at
the limit. Its vector lists the sill, the later seasons' ratios, and the effects.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, block_diag
from scipy.spatial.distance import cdist

from bayesspec.inference.mode import matrix_power
from bayesspec.inference.op import log_likelihood
from bayesspec.models.panel import classical
from bayesspec.models.panel import covariance as model
from bayesspec.models.panel.filtered import system_of
from bayesspec.models.panel.kalman import run_smoother
from bayesspec.models.panel.mean import Block, PanelMean, pack, unpack
from bayesspec.models.panel.steps import Limit
from bayesspec.runtime.arrays import Array

_STEP = 1e-4


class Criterion(NamedTuple):
    """Residuals and variances are those at the limit."""

    unit: Array  # the panel's parameter vector, with a sill of one
    lags: Array
    sums: Array  # the number of values, and the whitened residuals' sum of squares
    gram: Array  # of the whitened columns, by weights of mean one, over the sill
    weighted_twice: Array  # the same, by the squares of those weights
    apart: list[Block]  # the residuals over the root of the sill, with the seasons independent

    @classmethod
    def at(cls, mean: PanelMean, limit: Limit) -> "Criterion":
        sill, unit = limit.theta[model.SILL], limit.theta.copy()
        unit[model.SILL] = 1
        unit[model.NUGGETS :] /= sill
        lags, contrast = (
            cdist(mean.panel.points, mean.panel.points),
            np.append(-limit.effects.mean, 1),
        )
        plain = classical.whitened_gram(mean, unit, lags)
        once = twice = plain
        if limit.exceeds is not None:
            weights = classical.loss_weights(limit.exceeds)
            weights /= weights.mean()
            once = classical.weighted_gram(mean, unit, lags, weights)
            twice = classical.weighted_gram(mean, unit, lags, weights**2)
        sums = np.array([len(mean.panel.y), contrast @ plain @ contrast])
        apart = classical.seasons_apart(mean.blocks, unit, contrast / np.sqrt(sill))
        return cls(unit, lags, sums, once / sill, twice / sill, apart)

    @property
    def data(self) -> tuple[Array, ...]:
        """The arguments of `criterion_kernel` after the vector."""
        return self.unit, self.lags, self.sums, self.gram, *pack(self.apart)

    def potential(self, vector: Any) -> Any:
        return log_likelihood(criterion_kernel, vector, *self.data)

    def moments(self, mean: PanelMean) -> tuple[Array, Array]:
        """The curvature in the vector, and the score's covariance that gives the steps' own.

        The steps solve estimating equations. With A their expected slope and J their covariance,
        the estimate has the covariance A^-1 J A^-T. The errors are taken as Gaussian, the weights
        as given, and the equations of two seasons as uncorrelated. J is taken about zero, so it
        holds the bias that estimating the mean leaves in the variances.
        """
        count, squares = self.sums
        sill = squares / count
        step = np.zeros(len(self.unit))
        step[model.NUGGETS :] = _STEP

        def traces(unit: Array, parts: Sequence[Block]) -> Array:
            return _season_terms(unit, self.lags, parts).precision[1:]

        fall = traces(self.unit - step, self.apart) - traces(self.unit + step, self.apart)
        curvature = np.diag(np.append(count / sill**2, fall / (2 * _STEP))) / 2
        covariance, slope = curvature.copy(), curvature.copy()
        with_sill = traces(self.unit, self.apart) / (2 * sill)
        covariance[0, 1:] = covariance[1:, 0] = slope[1:, 0] = with_sill
        slope[0, 1:] = traces(self.unit, mean.blocks) / (2 * sill)
        bias = self.expected_score(mean)
        covariance += np.outer(bias, bias)
        carried = curvature @ np.linalg.inv(slope)
        return (
            block_diag(curvature, self.gram[:-1, :-1]),
            block_diag(carried @ covariance @ carried.T, self.weighted_twice[:-1, :-1]),
        )

    def expected_score(self, mean: PanelMean) -> Array:
        """In the sill and the ratios, at their true values. Residuals lack what the effects and
        the stations' levels absorb, which is counted as if all were found by GLS."""
        levelled, (count, squares) = replace(mean, centred=False), self.sums
        gram = classical.whitened_gram(levelled, self.unit, self.lags)[:-1, :-1]
        covariance, absorbed = np.linalg.pinv(gram, 1e-11, hermitian=True), []
        for block, apart in zip(levelled.blocks, self.apart, strict=True):
            root = matrix_power(covariance[np.ix_(block.effects, block.effects)], 0.5, floor=0)
            order = np.argsort(block.season, kind="stable")
            absorbed.append(apart._replace(columns=block.columns[order, :-1] @ root))
        by_sill = (covariance * gram).sum() * count / squares
        return -np.append(by_sill, _season_terms(self.unit, self.lags, absorbed).squares[1:]) / 2


class SeasonTerms(NamedTuple):
    """With K the covariance and z the columns. The arrays are sums within each season."""

    log_likelihood: float
    squares: Array  # of K^-1 z
    precision: Array  # the diagonal of K^-1


def _season_terms(unit: Array, lags: Array, blocks: Sequence[Block]) -> SeasonTerms:
    count = len(unit) - model.NUGGETS
    value, squares, precision = 0.0, np.zeros(count), np.zeros(count)
    for block in blocks:
        for found in run_smoother(system_of(unit, lags, block), block.columns):
            season = block.season[found.filtered.rows]
            value -= ((found.filtered.whitened**2).sum() + found.filtered.log_determinant) / 2
            squares += np.bincount(season, found.squares, count)
            precision += np.bincount(season, found.precision, count)
    return SeasonTerms(value, squares, precision)


def criterion_kernel(
    vector: Array, unit: Array, lags: Array, sums: Array, gram: Array, *apart: Array
) -> tuple[float, Array]:
    later = len(unit) - model.NUGGETS - 1
    sill, ratios, effects = vector[0], vector[1 : 1 + later], vector[1 + later :]
    contrast = np.append(-effects, 1)
    count, squares = sums
    value = -(contrast @ gram @ contrast + count * np.log(sill) + squares / sill) / 2
    by_sill, by_ratios = (squares / sill - count) / (2 * sill), np.zeros(later)
    if later:
        try:
            seasons = _season_terms(np.append(unit[:-later], ratios), lags, unpack(*apart))
        except (LinAlgError, ValueError):  # not positive definite, or not finite
            return -np.inf, np.zeros(len(vector))
        value += seasons.log_likelihood
        by_ratios = (seasons.squares - seasons.precision)[1:] / 2
    return value, np.concatenate([[by_sill], by_ratios, gram[:-1] @ contrast])
