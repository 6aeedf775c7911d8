"""The shape of the kriging error at any point, from the leave-one-out errors around it."""

from typing import NamedTuple, Protocol

import numpy as np

from bayesspec.gp.scale.averages import LocalAverages
from bayesspec.gp.scale.shape import Shape
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

_WIDTHS = np.array([1.0, 4.0])  # of the narrow and the wide neighbourhood
_LEVELS = np.linspace(0, 1, 41)
MOST_SKEW = 0.9
# The prior sds of the coefficients of each of the `Features`.
SCALE_SDS = np.array([0.3, 0.2, 0.5, 0.3, 0.5, 0.3, 0.3, 0.2, 0.2, 0.2, 0.15])
TAILS_SDS = np.array([0.4, 0.2])
SKEW_SDS = np.array([0.3, 0.3, 0.3])


class Features(NamedTuple):
    """The log scale, the tails and the artanh skew are each linear in their columns here."""

    scale: Array
    tails: Array
    skew: Array

    def shape(self, coefficients: Array) -> Shape:
        scale, tails, skew = np.split(coefficients, np.cumsum([len(SCALE_SDS), len(TAILS_SDS)]))
        lean = MOST_SKEW * np.tanh(self.skew @ skew)
        return Shape(np.exp(self.scale @ scale), self.tails @ tails, lean)


@record("local_scale")
class LocalScale:
    errors: Array  # (sites,) standardised, each from all the other sites
    variances: Array  # (sites,) of a new reading there, given the other sites
    coefficients: Array
    # Some sites that were held out in learning, and the normal scores of their errors.
    tested: Array
    scores: Array
    predicted: Array | None = (
        None  # there: the residual's Gaussian mean and variance, and a `Shape`
    )


class Metric(Protocol):
    """What decides which sites are near, as a `Kernel` does."""

    def search_space(self, points: Array) -> Array: ...


class Surroundings:
    """What the sites near a point say of its error. `residuals` lack the regression's mean."""

    def __init__(
        self, points: Array, kernel: Metric, residuals: Array, errors: Array, variances: Array
    ) -> None:
        self._kernel, self._quantiles = kernel, np.quantile(residuals, _LEVELS)
        space, sizes = kernel.search_space(points), np.abs(errors) / (np.abs(errors).mean() or 1)
        signed = np.sign(errors) * np.minimum(sizes, 4) ** 2
        logs = np.log(np.maximum(variances, 1e-12 * variances.max() + 1e-300))
        columns = [sizes, signed, np.abs(signed), logs, residuals, residuals**2]
        self._averages = LocalAverages(space, np.column_stack(columns), _WIDTHS)

    def features(self, points: Array, residual: Array, variance: Array) -> Features:
        """At targets with this kriged `residual`, and this `variance` for a new reading."""
        narrow, wide = self._averages(self._kernel.search_space(points)).transpose(1, 2, 0)
        size, _, _, log_variance, mean, square = narrow
        wide_size, signed, unsigned, *_ = wide
        typical, one = np.exp(log_variance), np.ones(len(points))
        # How much of the variance comes from being further from the data than the sites are.
        gap = 1 - typical / np.maximum(variance, typical)
        level = 2 * np.interp(residual, self._quantiles, _LEVELS) - 1
        relief = np.log(np.maximum(square - mean**2, 0) / np.maximum(variance, typical) + 0.1) / 2
        local = [one, np.log(size + 0.03), np.log(wide_size + 0.03), np.clip(relief, -2, 3)]
        scale = [term for feature in local for term in (feature, feature * gap)]
        return Features(
            scale=np.column_stack([*scale, level, level**2 - 1 / 3, level * gap]),
            tails=np.column_stack([one, gap]),
            skew=np.column_stack([one, level, signed / (unsigned + 0.01)]),
        )
