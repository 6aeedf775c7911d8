"""Rows of the data, each predicted without itself: their total, and the tail that they support."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from bayesspec.data import scales
from bayesspec.data.bounds import bounds_of
from bayesspec.families.base import Family, Rows
from bayesspec.families.damping import MOST_ABOVE, Tail
from bayesspec.families.predictive import Observation
from bayesspec.results.check import Finding
from bayesspec.results.error_plots import Errors
from bayesspec.results.predictive import Mixture
from bayesspec.results.support import Predictive, Support, support_of
from bayesspec.runtime.arrays import Array

MOST_LEFT_OUT = 20_000
_HIGHEST = 12.0  # the most by which a threshold that is of use lies above the largest log rate
_SLIGHT, _MATTERS = 0.04, 0.1  # biases, over the mean value
_LEAST_TAIL = 0.2  # likewise, what the lowest threshold must take off


class LeftOut(NamedTuple):
    rows: Rows  # on the data's scale
    predicted: Mixture  # of the transformed values, or of a family's latent ones with any nugget
    transform: str | None
    family: Family | None = None
    points: Array | None = None  # as the model has them, if it is of places

    @classmethod
    def of(
        cls, values: Array, predicted: Mixture, transform: str | None, points: Array | None = None
    ) -> "LeftOut":
        """Of Gaussian `values` on the model's scale."""
        rows = Rows.of(scales.backward(values, transform), np.ones(len(values)))
        return cls(rows, predicted, transform, None, points)

    def thinned(self) -> "LeftOut":
        some = np.s_[:: len(self.rows.y) // (MOST_LEFT_OUT + 1) + 1]
        rows, points = self.rows.at(some), None if self.points is None else self.points[some]
        return self._replace(rows=rows, predicted=self.predicted.at(some), points=points)

    def errors(
        self, support: Support, places: Callable[[Array], pd.DataFrame], lonlat: bool
    ) -> Errors:
        """For a picture. `places` gives the coordinates of points."""
        some = self.thinned()
        assert some.points is not None
        law, (y, _, side, _) = some._law(support), some.rows
        found = law.pit(y) | {"observed": y, "mean": law.moments()[0], "side": side}
        return Errors(pd.DataFrame(found), places(some.points), lonlat)

    def means(self, support: Support) -> Array:
        return self._law(support).moments()[0]

    def bias(self, means: Array, weights: Array | float = 1.0) -> tuple[float, float]:
        """The mean of the predictions less the values, times `weights`, and its standard error.

        Censored values leave it open between two ends, and it is then the nearest to zero.
        """
        (y, _, side, _), errors = self.rows, weights * (means - self.rows.y)
        least = -np.inf if (side > 0).any() else errors.mean()
        most = np.mean(errors + weights * y * (side < 0))
        return float(np.clip(0, least, most)), float(errors.std() / np.sqrt(len(errors)))

    def log_densities(self, support: Support) -> Array:
        """Of the values that are not censored."""
        return self._law(support).log_density(self.rows.y)[self.rows.side == 0]

    def _law(self, support: Support) -> Predictive | Observation:
        if self.family is None:
            return support.predictive(self.transform, self.predicted)
        return Observation.of(self.family, *self.predicted.moments(), self.rows.size, support.tail)


def learn_tail(rows: LeftOut) -> Tail:
    """The threshold at which the rows have the right total, if they have too high a one.

    With evidence of z standard errors, the bias loses the share 1 - 1 / z^2, as in the garrote of
    Breiman (1995). The total itself is poor evidence, since a few large values that no row foretold
    make most of its error. So z weighs each row by the share of its mean that a threshold removes.

    The threshold then rises while it makes the log score worse by over two standard errors. A
    family's noise hides the latent spread from that score. So there a tail that holds little of
    the total is left alone, lest intervals shrink for nothing.
    """
    largest, rows = float(np.log(np.max(rows.rows.y / rows.rows.size))), rows.thinned()
    if (rows.rows.side > 0).any():  # the highest values were not seen
        largest = np.inf
    medians, level = rows.predicted.moments()[0], float(rows.rows.y.mean())
    low, high = float(np.median(medians)) - MOST_ABOVE, float(medians.max()) + _HIGHEST

    def at(threshold: float) -> Support:
        return Support(Tail(largest, threshold))

    @cache
    def bias_at(threshold: float) -> float:
        return rows.bias(rows.means(at(threshold)))[0]

    def leaving(bias: float) -> float:
        """The threshold whose bias is nearest to this."""
        if not bias_at(low) < bias < bias_at(high):
            return low if bias <= bias_at(low) else high
        return float(brentq(lambda threshold: bias_at(threshold) - bias, low, high, xtol=0.01))

    bias, slight = bias_at(np.inf), _SLIGHT * level
    if bias <= slight or (rows.family and bias - bias_at(low) < _LEAST_TAIL * level):
        return Tail(largest)
    whole, damped = rows.means(at(np.inf)), rows.means(at(leaving(slight**2 / bias)))
    shares = 1 - damped / np.maximum(whole, 1e-300)
    excess, error = rows.bias(whole, shares)
    # Where a few means are vast, they would pass for the values' own scatter.
    error = min(error, rows.bias(damped, shares)[1])
    if excess <= error:
        return Tail(largest)
    threshold = leaving(bias * max(error / excess, slight / bias) ** 2)
    undamped = rows.log_densities(at(np.inf))
    for candidate in np.arange(threshold, high, 0.5):
        losses = undamped - rows.log_densities(at(candidate))
        if losses.mean() <= 2 * losses.std() / np.sqrt(len(losses)):
            return Tail(largest, float(candidate))
    return Tail(largest)


def learn_supports(
    link: str | None, values: Array, left_out: Callable[[], Sequence[LeftOut]]
) -> tuple[Support, ...]:
    """For each column of `values`. `link` is the transform, or the family's link."""
    if link == "log":
        return tuple(Support(learn_tail(rows)) for rows in left_out())
    if link not in (None, "identity"):
        return ()
    columns = values.reshape(len(values), -1).T
    return tuple(Support(bounds=tuple(map(tuple, bounds_of(own)))) for own in columns)  # type: ignore[arg-type]


def bias_findings(
    link: str | None, supports: Sequence[Support], left_out: Callable[[], Sequence[LeftOut]]
) -> list[Finding]:
    """For the worst variable. Kriging of the values themselves is unbiased by its construction."""
    found = []
    for j, rows in enumerate([] if link in (None, "identity") else left_out()):
        rows = rows.thinned()
        (bias, error), mean = (
            rows.bias(rows.means(support_of(supports, j))),
            float(rows.rows.y.mean()),
        )
        words = (
            f"Bias: the leave-one-out predictions add up to {1 + bias / mean:.2f} times the "
            "observed total. Try another family or transform, or look for outliers."
        )
        p_value = 2 * ndtr(-abs(bias) / (error or 1))
        found.append(Finding("bias", bias, p_value, abs(bias) > _MATTERS * mean, words))
    return sorted(found, key=lambda finding: (not finding.misfit, finding.p_value))[:1]


def without_own(values: Array, mean: Array, variance: Array, noise: Array | float) -> Mixture:
    """Each row's prediction from the others, from the smoothed field's moments there.

    The row's own value has the weight variance / noise in that mean.
    """
    others = np.maximum(1 - variance / noise, 1e-9)
    return Mixture.equal((values - (values - mean) / others)[None], (noise / others)[None])
