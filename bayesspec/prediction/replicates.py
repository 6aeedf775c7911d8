"""Data drawn from each model, at given parameters, on the model's scale and without its mean."""

import numpy as np
from scipy import fft
from scipy.spatial.distance import cdist

from bayesspec.covariance import wavelet as law
from bayesspec.covariance.matern import Kernel
from bayesspec.data.surveys import Surveys
from bayesspec.likelihoods import mixture, panel, relation
from bayesspec.likelihoods.pair_filter import Gains, run_gains, steps_between
from bayesspec.prediction.conditional import dense_factor
from bayesspec.prediction.panel import autoregress
from bayesspec.prediction.simulation import Simulator
from bayesspec.runtime.arrays import Array
from bayesspec.transforms.haar import HaarTransform
from bayesspec.transforms.panel import PanelMean
from bayesspec.transforms.quadtree import Square
from bayesspec.transforms.relation import Terms
from bayesspec.transforms.series_bands import Bands


def matern_fields(points: Array, kernel: Kernel, count: int, rng: np.random.Generator) -> Array:
    """With their nugget. Shape (points, count)."""
    fields = Simulator(points, kernel).draw(kernel, count, rng)
    return fields + np.sqrt(kernel.noise(points))[:, None] * rng.standard_normal(fields.shape)


def wavelet_field(
    points: Array,
    surveys: Surveys,
    theta: Array,
    departures: Array,
    harmonics: int,
    rng: np.random.Generator,
) -> Array:
    unit = Square.about(points).unit(points)
    transform = HaarTransform.of(unit, np.zeros((len(unit), 1)), surveys.survey)
    tree, slot = transform.tree, transform.tree.locate(unit)[0]
    terms = law.fourier_terms(
        tree.centre, 2.0**-tree.level, law.frequencies(harmonics, points.shape[1])
    )
    rho, innovation, first = law.block_laws(theta, departures, terms, tree.level)[:, :-1, None]
    found, level = np.sqrt(theta[law.NUGGET]) * rng.standard_normal(len(unit)), 0.0
    state = np.sqrt(first) * rng.standard_normal((len(rho), 3))
    for survey, gap in enumerate(np.diff(surveys.steps, prepend=0)):
        fresh = innovation * gap if theta[law.INITIAL] > 0 else first * (1 - rho ** (2 * gap))
        state = rho**gap * state + np.sqrt(fresh) * rng.standard_normal(state.shape)
        level += np.sqrt(theta[law.MEAN_STEP] * gap) * rng.standard_normal()
        rows = surveys.survey == survey
        found[rows] += (
            level + tree.descend(transform.basis(survey) @ state[..., None])[slot[rows], 0]
        )
    return found


def panel_values(mean: PanelMean, theta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """In the panel's order, with the stations' levels; and the regions' departures in trend."""
    p = mean.panel
    lags = cdist(p.points, p.points)
    found = np.sqrt(theta[panel.NUGGETS :][p.season]) * rng.standard_normal(len(p.y))
    for block, (_, rows) in zip(mean.blocks, mean.members(), strict=True):
        system = panel.system_of(theta, lags, block)
        states = autoregress(dense_factor(system.covariance), system.decay, system.gaps, 1, rng)
        when = np.repeat(np.arange(len(states)), np.diff(system.first))
        found[rows] += states.reshape(len(states), -1, system.stations).sum(axis=1)[
            when, block.station
        ]
    if mean.centred:
        return found, np.zeros(mean.regional_count)
    between = panel.station_covariance(theta, lags) + theta[panel.STATION_NUGGET] * np.eye(
        len(lags)
    )
    trends = theta[panel.TREND_SD] * rng.standard_normal(mean.regional_count)
    found += (dense_factor(between) @ rng.standard_normal(len(lags)))[p.station]
    return found + mean.raw_columns()[:, : len(trends)] @ trends, trends


def clustered_series(bands: Bands, theta: Array, lengths: Array, rng: np.random.Generator) -> Array:
    """End to end."""
    (basis, roughness), found = bands.spline, []
    weights, coefficients = mixture.split(theta, len(basis))
    shares = mixture.variance_shares(roughness, theta[mixture.SHAPE_DECAY])
    sds = np.append(theta[mixture.LEVEL_SD], theta[mixture.SHAPE_SD] * np.sqrt(shares))
    for length in lengths:
        own = coefficients[rng.choice(len(weights), p=weights)] + sds * rng.standard_normal(
            len(sds)
        )
        logs = np.interp(fft.rfftfreq(2 * length), bands.frequency, basis @ own)
        found.append(
            fft.irfft(fft.rfft(rng.standard_normal(2 * length)) * np.exp(logs / 2))[:length]
        )
    return np.sqrt(bands.variance) * np.concatenate(found)


def related_pair(
    terms: Terms, theta: Array, d: relation.Linearised, rng: np.random.Generator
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
    steps = steps_between(time[order], theta[[relation.X_TIMESCALE, relation.ERROR_TIMESCALE]])
    blind = np.zeros((len(time), 3)), np.ones(len(time)), np.eye(3)
    moves = Gains(*run_gains(steps, theta[relation.X_DAMPING], np.ones(3), *blind)).moves
    values, vectors = np.linalg.eigh(np.eye(3) - moves @ moves.mT)
    states = (
        vectors @ (np.sqrt(np.maximum(values, 0)) * rng.standard_normal(values.shape))[..., None]
    )[..., 0]
    for t in range(1, len(states)):
        states[t] += moves[t] @ states[t - 1]
    return states[np.argsort(order)] * theta[[relation.X_SD, relation.X_SD, relation.ERROR_SD]]
