"""Gaps, forecasts and new stations: the best linear unbiased predictor of Deb (2018, eq. 3.8)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from bayesspec.inference.gaussian import REDUNDANT, dense_factor, krige_dense
from bayesspec.models.panel import likelihood as model
from bayesspec.models.panel.kalman import System, run_smoother
from bayesspec.models.panel.mean import Block, PanelMean
from bayesspec.models.panel.simulate import autoregress, simulate_states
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


class Levels(NamedTuple):
    """A row for each site of a request."""

    weights: Array  # on the stations' effects
    centres: Array  # what its columns have subtracted
    variance: Array  # of what the stations' effects leave
    errors: Array  # draws of that


class Prediction:
    """For one parameter set: the latent `means` and `variances`, and draws of the `errors`."""

    def __init__(
        self,
        mean: PanelMean,
        request: Request,
        theta: Array,
        effects: model.Effects,
        draws: int,
        rng: np.random.Generator,
    ) -> None:
        self._mean, self._request, self._theta, self._effects = mean, request, theta, effects
        self._draws, self._rng = draws, rng
        self._lags = cdist(request.points, mean.panel.points)
        self._levels = _levels(mean, request.points, self._lags, theta, draws, rng)
        self._effect_errors = effects.root @ rng.standard_normal((mean.size, draws))
        self.means = np.empty(len(request.site))
        self.variances = self._levels.variance[request.site]
        self.errors = self._levels.errors[request.site]
        block_of = np.zeros_like(request.region) if mean.coupled else request.region
        for number, block in enumerate(mean.blocks):
            if len(targets := np.flatnonzero(block_of[request.site] == number)):
                self._add_block(block, targets)
        self.variances = np.maximum(self.variances, 0)

    def _add_block(self, block: Block, targets: Array) -> None:
        """Smooth the block's state back to its earliest target, and carry it to their sites."""
        request, known = self._request, len(self._mean.panel.stations)
        timeline = np.union1d(block.time, request.time[targets])
        system = model.system_of(self._theta, self._lags[:known], block, timeline)
        sites, place = np.unique(request.site[targets], return_inverse=True)
        weights, left = _site_weights(self._theta, system, block, self._lags, sites)
        self.variances[targets] += left[place]
        if self._draws and sites[-1] >= known:
            new = targets[request.site[targets] >= known]
            self.errors[new] += self._rest_at_new_stations(system, weights[sites >= known], new)
        when = np.searchsorted(timeline, request.time[targets])
        for times, states, covariances in _smooth(system, block, self._draws, self._rng):
            inside = np.flatnonzero((times.start <= when) & (when < times.stop))
            at_once = _CHUNK_ENTRIES // (states[0].size + covariances[0].size) + 1
            for part in chunks(len(inside), at_once):
                rows, step = targets[inside[part]], when[inside[part]] - times.start
                w = weights[place[inside[part]]]
                self.variances[rows] += np.einsum("ni,nij,nj->n", w, covariances[step], w)
                self._add_effects(block, rows, np.einsum("ni,nic->nc", w, states[step]))
            if times.start <= when.min():
                break

    def _add_effects(self, block: Block, rows: Array, kriged: Array) -> None:
        """`kriged` holds the block's design, its response and the draws, at the targets `rows`."""
        request, levels, width = self._request, self._levels, len(block.effects)
        site, time = request.site[rows], request.time[rows]
        design = self._mean.design(
            request.region[site], time, request.season[rows], request.x[rows]
        )
        unexplained = np.hstack([levels.weights[site], design - levels.centres[site, :-1]])
        unexplained[:, block.effects] -= kriged[:, :width]
        response = levels.centres[site, -1] + kriged[:, width]
        self.means[rows] = response + unexplained @ self._effects.mean
        self.variances[rows] += ((unexplained @ self._effects.root) ** 2).sum(axis=1)
        self.errors[rows] += unexplained @ self._effect_errors + kriged[:, width + 1 :]

    def _rest_at_new_stations(self, system: System, weights: Array, rows: Array) -> Array:
        """Draws of their drift, and of the field that separability leaves apart from the data."""
        theta, (sites, site) = self._theta, np.unique(self._request.site[rows], return_inverse=True)
        points, identity = self._request.points[sites], np.eye(len(sites))
        rest = model.field_covariance(theta, cdist(points, points))
        rest += REDUNDANT * theta[model.SILL] * identity
        parts = [(dense_factor(rest - weights @ system.covariance @ weights.T), model.TIME_DECAY)]
        if theta[model.DRIFT_SILL] > 0:
            parts.append((np.sqrt(theta[model.DRIFT_SILL]) * identity, model.DRIFT_DECAY))
        times, step = np.unique(self._request.time[rows], return_inverse=True)
        gaps = np.diff(times, prepend=-np.inf)
        paths = [autoregress(root, theta[[k]], gaps, self._draws, self._rng) for root, k in parts]
        return np.sum(paths, axis=0)[step, site]


def _site_weights(
    theta: Array, system: System, block: Block, lags: Array, sites: Array
) -> tuple[Array, Array]:
    """Each site's weights on the state, and the variance that the state leaves there."""
    count, cross = system.stations, model.field_covariance(theta, lags[sites][:, block.stations])
    factor = dense_factor(system.covariance[:count, :count])
    weights, left = krige_dense(factor, cross, theta[model.SILL], np.eye(count))
    itself = sites[:, None] == block.stations
    left += theta[model.DRIFT_SILL] * ~itself.any(axis=1)
    return np.hstack([weights, itself])[:, : len(system.decay)], left


def _levels(
    mean: PanelMean, points: Array, lags: Array, theta: Array, draws: int, rng: np.random.Generator
) -> Levels:
    """The published model has no level for a new station, which gets the stations' moments."""
    known, new = len(mean.panel.stations), len(points) - len(mean.panel.stations)
    centres = np.vstack([mean.centres, np.tile(mean.centres.mean(axis=0), (new, 1))])
    errors = np.zeros((len(points), draws))
    if mean.centred:
        variance = np.append(np.zeros(known), np.full(new, mean.centres[:, -1].var(ddof=1)))
        errors += np.sqrt(variance)[:, None] * rng.standard_normal(errors.shape)
        return Levels(np.empty((len(points), 0)), centres, variance, errors)
    cross, nugget = model.station_covariance(theta, lags), theta[model.STATION_NUGGET]
    factor, prior = dense_factor(cross[:known] + nugget * np.eye(known)), theta[model.STATION_SILL]
    weights, variance = krige_dense(factor, cross[known:], prior + nugget, np.eye(known))
    if draws and new:
        rest = model.station_covariance(theta, cdist(points[known:], points[known:]))
        rest += nugget * np.eye(new) - weights @ cross[known:].T
        errors[known:] = dense_factor(rest) @ rng.standard_normal((new, draws))
    weights, variance = np.vstack([np.eye(known), weights]), np.append(np.zeros(known), variance)
    return Levels(weights, centres, variance, errors)


def _smooth(
    system: System, block: Block, draws: int, rng: np.random.Generator
) -> Iterator[tuple[slice, Array, Array]]:
    """Segment by segment from the last: its times; the smoothed columns, then draws of the
    smoother's errors; and the smoothed covariance."""
    size, (states, seen) = len(system.decay), simulate_states(system, draws, rng)
    seen += np.sqrt(system.noise[:, None]) * rng.standard_normal(seen.shape)
    for filtered, _, _, adjoints in run_smoother(system, np.hstack([block.columns, seen])):
        predicted = filtered.states[..., :size]
        centred = filtered.states[..., size:] + predicted @ adjoints[..., size:]
        centred[..., block.columns.shape[1] :] -= states[filtered.times]
        yield filtered.times, centred, predicted - predicted @ adjoints[..., :size] @ predicted
