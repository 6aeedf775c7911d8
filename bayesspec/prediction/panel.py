"""Gaps, forecasts and new stations: the best linear unbiased predictor of Deb (2018, eq. 3.8)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve
from scipy.spatial.distance import cdist

from bayesspec.likelihoods import panel as model
from bayesspec.likelihoods.panel_filter import run_smoother
from bayesspec.prediction.conditional import REDUNDANT, dense_factor
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks
from bayesspec.transforms.panel import Block, PanelMean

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
        spatial = model.field_covariance(theta, lags[block.stations][:, block.stations])
        factor = dense_factor(spatial)
        sites, place = np.unique(r.site[own], return_inverse=True)
        cross = model.field_covariance(theta, lags[sites][:, block.stations])
        weights = cho_solve((factor, True), cross.T).T
        left = np.maximum(theta[model.SILL] - (weights * cross).sum(axis=1), 0)
        fields = _autoregress(factor, theta, timeline, draws, rng)
        centred, spread = _smooth(theta, lags[:known], block, timeline, fields, rng)
        when, width = np.searchsorted(timeline, r.time[own]), len(block.effects)
        if draws and (new := sites >= known).any():
            # Separability leaves the rest of the field at new stations independent of the data.
            at = r.points[sites[new]]
            rest = model.field_covariance(theta, cdist(at, at)) - weights[new] @ cross[new].T
            times, step = np.unique(r.time[own][new[place]], return_inverse=True)
            root = dense_factor(rest + REDUNDANT * theta[model.SILL] * np.eye(len(at)))
            paths = _autoregress(root, theta, times, draws, rng)
            errors[own[new[place]]] += paths[step, (np.cumsum(new) - 1)[place[new[place]]]]

        for part in chunks(len(own), _CHUNK_ENTRIES // max(centred[0].size, mean.size) + 1):
            rows, w = own[part], weights[place[part]]
            kriged = np.einsum("ni,nic->nc", w, centred[when[part]])
            site = r.site[rows]
            design = mean.design(r.region[site], r.time[rows], r.season[rows], r.x[rows])
            design = np.hstack([levels[site], design - centres[site, :-1]])
            design[:, block.effects] -= kriged[:, :width]
            means[rows] = centres[site, -1] + kriged[:, width] + design @ effects.mean
            variances[rows] += (
                np.einsum("ni,nij,nj->n", w, spread[when[part]], w) + left[place[part]]
            )
            variances[rows] += ((design @ effects.root) ** 2).sum(axis=1)
            errors[rows] += design @ shocks + kriged[:, width + 1 :]
    return means, np.maximum(variances, 0), errors.T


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


def _autoregress(
    root: Array, theta: Array, times: Array, draws: int, rng: np.random.Generator
) -> Array:
    """Shape (times, sites, draws)."""
    paths = root @ rng.standard_normal((len(times), len(root), draws))
    for t, keep in enumerate(np.exp(-theta[model.TIME_DECAY] * np.diff(times)) if draws else ()):
        paths[t + 1] = keep * paths[t] + np.sqrt(1 - keep**2) * paths[t + 1]
    return paths


def _smooth(
    theta: Array,
    lags: Array,
    block: Block,
    timeline: Array,
    fields: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The smoothed columns, then the errors of smoothing `fields`; and the smoothed covariance."""
    size, seen = len(block.stations), fields[np.searchsorted(timeline, block.time), block.station]
    seen += np.sqrt(theta[model.NUGGETS :][block.season, None]) * rng.standard_normal(seen.shape)
    widened = block._replace(columns=np.hstack([block.columns, seen]))
    filtered = model.filter_block(theta, lags, widened, timeline)
    predicted, adjoints = (
        filtered.states[..., :size],
        run_smoother(filtered, filtered.errors).adjoints,
    )
    centred = filtered.states[..., size:] + predicted @ adjoints[..., size:]
    centred[..., block.columns.shape[1] :] -= fields
    return centred, predicted - predicted @ adjoints[..., :size] @ predicted
