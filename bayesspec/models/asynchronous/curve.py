"""The relation between the two series, as the default model's posterior has it."""

import numpy as np

from bayesspec.models.asynchronous.terms import RegressionTerms
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record


@record("spline_curve")
class SplineCurve:
    """The posterior's mean and covariance for the slope and then the effects of y."""

    terms: RegressionTerms
    drift: bool
    mean: Array
    root: Array
    noise: float  # the variance of a new reading about the curve, on the model's scale
    answers: Array

    def design(self, x: Array, time: Array | None) -> Array:
        """With no time, the drift and the season are at their means of zero."""
        t, z = self.terms, self.terms.standard(x, 0)
        when = np.zeros(len(z)) if time is None else t.standard(time, 2)
        one, curves, *timed = t.columns(z, t.curves(z), when, self.drift)
        return t.scales[1] * np.column_stack(
            [z, one, curves, *(p * (time is not None) for p in timed)]
        )

    def distribution(
        self, x: Array, time: Array | None, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The curve's mean and variance at `x`, and joint draws of its error, a column each."""
        design = self.design(x, time)
        rooted = design @ self.root
        errors = rooted @ rng.standard_normal((len(self.root), draws))
        return self.terms.centres[1] + design @ self.mean, (rooted**2).sum(axis=1), errors

    def variance_in_time(self, x: Array, time: Array) -> float:
        """The mean square of the drift and the season, over readings at these `x` and times."""
        moments = np.outer(self.mean, self.mean) + self.root @ self.root.T
        timed = self.design(x, time) - self.design(x, None)
        return float(np.mean((timed @ moments * timed).sum(axis=1)))
