"""A pair of series drawn from a relation."""

import numpy as np

from bayesspec.models.asynchronous import likelihood as relation
from bayesspec.models.asynchronous.kalman import run_gains, steps_between
from bayesspec.models.asynchronous.terms import RegressionTerms
from bayesspec.runtime.arrays import Array


def related_pair(
    terms: RegressionTerms, theta: Array, d: relation.Linearised, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Standardised x and y at the times of `d`, whose variances are their measurement errors."""
    count, time = len(d.time) - len(d.bend), relation.shifted_times(theta, d)
    level, speed, error = _latent_pair(theta, time, rng).T
    noise = np.where(np.arange(len(time)) < count, theta[relation.X_NOISE], theta[relation.NOISE])
    noise = np.sqrt(noise**2 + d.variance) * rng.standard_normal(len(time))
    mean = relation.x_columns(time, d.harmonics)
    level += mean @ np.linalg.lstsq(mean[:count], d.value[:count])[0]
    x = level + theta[relation.SPREAD] / theta[relation.X_TIMESCALE] * speed + noise
    z = level[count:]
    y = theta[relation.SLOPE] * z + (error + noise)[count:]
    parts = terms.columns(z, terms.curves(z), d.time[count:], True)[1:]
    for part, sd in zip(parts, theta[relation.CURVATURE : relation.X_TREND], strict=True):
        y += sd * part @ rng.standard_normal(part.shape[1])
    return x[:count], y


def _latent_pair(theta: Array, time: Array, rng: np.random.Generator) -> Array:
    """The oscillator, its velocity and the autoregression of a relation, a row for each time."""
    order = np.argsort(time, kind="stable")
    steps = steps_between(time[order], theta[relation.X_TIMESCALE], theta[relation.ERROR_TIMESCALE])
    blind = np.zeros((len(time), 3)), np.ones(len(time))
    a, b, d, e = run_gains(steps, theta[relation.X_DAMPING], (1.0, 1.0), *blind).transition.T
    none = np.zeros(len(time))
    transition = np.array([[a, b, none], [-b, d, none], [none, none, e]]).transpose(2, 0, 1)
    values, vectors = np.linalg.eigh(np.eye(3) - transition @ transition.mT)
    states = (
        vectors @ (np.sqrt(np.maximum(values, 0)) * rng.standard_normal(values.shape))[..., None]
    )[..., 0]
    for t in range(1, len(states)):
        states[t] += transition[t] @ states[t - 1]
    return states[np.argsort(order)] * theta[[relation.X_SD, relation.X_SD, relation.ERROR_SD]]
