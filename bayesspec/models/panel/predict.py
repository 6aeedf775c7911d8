"""Gaps, forecasts and new stations: the best linear unbiased predictor of Deb (2018, eq. 3.8)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve
from scipy.spatial.distance import cdist

from bayesspec.inference.gaussian import REDUNDANT, dense_factor
from bayesspec.models.panel import likelihood as model
from bayesspec.models.panel.kalman import System, run_smoother
from bayesspec.models.panel.mean import Block, PanelMean
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks

MOST_NEW_SITES = 3000  # in joint draws, which are dense between new stations
_CHUNK_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Request:
    points: Array  # the panel's stations, then the new ones
    region: Array  # of each of those
    # An entry for each target.
    site: Array  # in `points`
    time: Array
    season: Array
    x: Array


def predict_one(
    mean: PanelMean,
    request: Request,
    theta: Array,
    effects: model.Effects,
    draws: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """For one parameter set: the latent means and variances, and draws of the errors."""
    known, r = len(mean.panel.stations), request
    lags = cdist(r.points, mean.panel.points)
    levels, centres, variance, errors = _levels(mean, r.points, lags, theta, draws, rng)
    means, variances, errors = np.empty(len(r.site)), variance[r.site], errors[r.site]
    shocks = effects.root @ rng.standard_normal((mean.size, draws))
    block_of = np.zeros_like(r.region) if mean.coupled else r.region

    for k, block in enumerate(mean.blocks):
        own = np.flatnonzero(block_of[r.site] == k)
        if not len(own):
            continue
        timeline = np.union1d(block.time, r.time[own])
        system = model.system_of(theta, lags[:known], block, timeline)
        sites, place = np.unique(r.site[own], return_inverse=True)
        weights, left = _site_weights(theta, system, block, lags, sites)
        variances[own] += left[place]
        if draws and (new := sites >= known).any():
            rows = own[new[place]]
            errors[rows] += _rest_at_new_stations(
                theta, system, r.points[sites[new]], weights[new],
                (np.cumsum(new) - 1)[place[new[place]]], r.time[rows], draws, rng,
            )  # fmt: skip

        when, width = np.searchsorted(timeline, r.time[own]), len(block.effects)
        for times, centred, spread in _smooth(system, block, draws, rng):
            inside = np.flatnonzero((times.start <= when) & (when < times.stop))
            for part in chunks(
                len(inside), _CHUNK_ENTRIES // (centred[0].size + spread[0].size) + 1
            ):
                rows, step = own[inside[part]], when[inside[part]] - times.start
                w, site = weights[place[inside[part]]], r.site[rows]
                kriged = np.einsum("ni,nic->nc", w, centred[step])
                design = mean.design(r.region[site], r.time[rows], r.season[rows], r.x[rows])
                design = np.hstack([levels[site], design - centres[site, :-1]])
                design[:, block.effects] -= kriged[:, :width]
                means[rows] = centres[site, -1] + kriged[:, width] + design @ effects.mean
                variances[rows] += np.einsum("ni,nij,nj->n", w, spread[step], w)
                variances[rows] += ((design @ effects.root) ** 2).sum(axis=1)
                errors[rows] += design @ shocks + kriged[:, width + 1 :]
            if times.start <= when.min():
                break
    return means, np.maximum(variances, 0), errors.T


def _site_weights(
    theta: Array, system: System, block: Block, lags: Array, sites: Array
) -> tuple[Array, Array]:
    """Each site's weights on the state, and the variance that the state leaves there."""
    count, cross = system.stations, model.field_covariance(theta, lags[sites][:, block.stations])
    weights = cho_solve((dense_factor(system.covariance[:count, :count]), True), cross.T).T
    itself = sites[:, None] == block.stations
    left = np.maximum(theta[model.SILL] - (weights * cross).sum(axis=1), 0)
    left += theta[model.DRIFT_SILL] * ~itself.any(axis=1)
    return np.hstack([weights, itself])[:, : len(system.decay)], left


def _rest_at_new_stations(
    theta: Array,
    system: System,
    points: Array,
    weights: Array,
    site: Array,
    time: Array,
    draws: int,
    rng: np.random.Generator,
) -> Array:
    """Draws of their drift, and of the field that separability leaves independent of the data."""
    rest = model.field_covariance(theta, cdist(points, points))
    rest += REDUNDANT * theta[model.SILL] * np.eye(len(points))
    parts = [(dense_factor(rest - weights @ system.covariance @ weights.T), model.TIME_DECAY)]
    if theta[model.DRIFT_SILL] > 0:
        parts.append((np.sqrt(theta[model.DRIFT_SILL]) * np.eye(len(points)), model.DRIFT_DECAY))
    times, step = np.unique(time, return_inverse=True)
    gaps = np.diff(times, prepend=-np.inf)
    paths = [autoregress(root, theta[[k]], gaps, draws, rng)[step, site] for root, k in parts]
    return np.sum(paths, axis=0)


def _levels(
    mean: PanelMean, points: Array, lags: Array, theta: Array, draws: int, rng: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """Each site's level: weights on the stations' effects, centres, variance and draws of the rest.

    The published model has no level for a new station, so it gets the stations' mean and variance.
    """
    known, new = len(mean.panel.stations), len(points) - len(mean.panel.stations)
    centres = np.vstack([mean.centres, np.tile(mean.centres.mean(axis=0), (new, 1))])
    errors = np.zeros((len(points), draws))
    if mean.centred:
        variance = np.append(np.zeros(known), np.full(new, mean.centres[:, -1].var(ddof=1)))
        errors += np.sqrt(variance)[:, None] * rng.standard_normal(errors.shape)
        return np.empty((len(points), 0)), centres, variance, errors
    cross, nugget = model.station_covariance(theta, lags), theta[model.STATION_NUGGET]
    weights = np.linalg.solve(cross[:known] + nugget * np.eye(known), cross[known:].T).T
    variance = theta[model.STATION_SILL] + nugget - (weights * cross[known:]).sum(axis=1)
    if draws and new:
        rest = model.station_covariance(theta, cdist(points[known:], points[known:]))
        rest += nugget * np.eye(new) - weights @ cross[known:].T
        errors[known:] = dense_factor(rest) @ rng.standard_normal((new, draws))
    return (
        np.vstack([np.eye(known), weights]),
        centres,
        np.append(np.zeros(known), variance),
        errors,
    )


def autoregress(
    root: Array, decay: Array, gaps: Array, draws: int, rng: np.random.Generator
) -> Array:
    """Shape (times, sites, draws). Correlated sites must share their decay."""
    paths = root @ rng.standard_normal((len(gaps), len(root), draws))
    for t, keep in enumerate(np.exp(-gaps[1:, None, None] * decay[:, None]) if draws else ()):
        paths[t + 1] = keep * paths[t] + np.sqrt(1 - keep**2) * paths[t + 1]
    return paths


def _smooth(
    system: System, block: Block, draws: int, rng: np.random.Generator
) -> Iterator[tuple[slice, Array, Array]]:
    """Segment by segment from the last: its times; the smoothed columns, then draws of the
    smoother's errors; and the smoothed covariance."""
    size, count = len(system.decay), system.stations
    root = np.sqrt(np.diag(np.diag(system.covariance)))
    root[:count, :count] = dense_factor(system.covariance[:count, :count])
    states = autoregress(root, system.decay, system.gaps, draws, rng)
    when = np.repeat(np.arange(len(states)), np.diff(system.first))
    seen = np.sqrt(system.noise[:, None]) * rng.standard_normal((len(when), draws))
    for offset in range(0, size, count):
        seen += states[when, offset + block.station]
    for filtered, _, _, adjoints in run_smoother(system, np.hstack([block.columns, seen])):
        predicted = filtered.states[..., :size]
        centred = filtered.states[..., size:] + predicted @ adjoints[..., size:]
        centred[..., block.columns.shape[1] :] -= states[filtered.times]
        yield filtered.times, centred, predicted - predicted @ adjoints[..., :size] @ predicted
