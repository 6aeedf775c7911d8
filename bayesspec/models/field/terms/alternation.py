"""The mode of a Gaussian field and of its terms, found in turns.

Given the covariance, the terms are a regression. Given the terms, the field's likelihood is that of
the residuals, less what the coefficients' uncertainty takes from each band.
"""

from collections.abc import Callable

import numpy as np

from bayesspec.inference.density import Density
from bayesspec.inference.mode import optimise
from bayesspec.models.field.likelihood import FieldLikelihood
from bayesspec.models.field.terms.coefficients import CoefficientPosterior, ScalePriors, fit_scales
from bayesspec.models.field.terms.working import WorkingData, signs
from bayesspec.runtime.arrays import Array

_ROUNDS = 8
# Gains in the log posterior, for few rows and for many. They are steps of a half and of one sd.
_SETTLED, _NEARLY_SETTLED = 0.125, 0.5
_PROBES, _FEW_PROBES, _MANY_ROWS = 48, 8, 10_000


def alternate(
    data: WorkingData,
    priors: ScalePriors,
    pilot: FieldLikelihood,
    field_given: Callable[[CoefficientPosterior, Array], FieldLikelihood],
) -> tuple[FieldLikelihood, CoefficientPosterior, Array]:
    """The last round's likelihood and coefficients, and the unconstrained point that they are for.

    `field_given` takes the coefficients, and the vector theta at which they were found.
    """
    (density, point), scales = pilot.rough_mode(), None
    for left in reversed(range(_ROUNDS)):
        values = density.values(point)
        posterior = fit_scales(data.mean, data.gram(values), priors, scales)
        field, scales = field_given(posterior, values["theta"]), posterior.best_scales(priors)
        log_density = (density := Density(field.model())).log_density()
        with np.errstate(all="ignore"):
            better = optimise(log_density, [point])
        gain = log_density(better)[0] - log_density(point)[0]
        for own, place, old, new in zip(
            posterior.ordinates, posterior.places, posterior.scales, scales, strict=True
        ):
            gain += max(
                own.log_likelihood(place.unit * new) - own.log_likelihood(place.unit * old), 0
            )
        if gain < (_SETTLED if len(data.y) < _MANY_ROWS else _NEARLY_SETTLED) or not left:
            break
        point = better
    return field, posterior, point


def residual_columns(data: WorkingData, posterior: CoefficientPosterior) -> Array:
    """Columns whose squares add up to the variance of the fitted mean, and then the residuals."""
    root, most = posterior.root, _PROBES if len(data.y) < _MANY_ROWS else _FEW_PROBES
    if root.shape[1] > most:
        root = root @ signs(root.shape[1], most, np.random.default_rng(0))
    return np.column_stack(
        [data.columns.times(root), data.y - data.columns.times(posterior.estimate)]
    )


def pilot_residuals(data: WorkingData, priors: ScalePriors) -> Array:
    """From least squares under the priors, without the groups, which could take up the field."""
    x, mean = data.columns.dense, data.mean
    prior = mean.units[0] ** 2 * mean.precision(priors.typical)[: x.shape[1]]
    y = data.y - data.y.mean() * (not mean.through_origin)
    return y - x @ np.linalg.solve(x.T @ x + np.diag(prior), x.T @ y)
