"""Gaps, forecasts and new stations: the best linear unbiased predictor of Deb (2018, eq. 3.8)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from bayesspec.inference.gaussian import REDUNDANT, dense_factor, krige_dense
from bayesspec.models.panel import covariance as model
from bayesspec.models.panel.complete import CompletePanel, CompleteSolver, suits_grid
from bayesspec.models.panel.effects import Effects, counts_of
from bayesspec.models.panel.filtered import system_at
from bayesspec.models.panel.kalman import System
from bayesspec.models.panel.mean import PanelMean
from bayesspec.models.panel.simulate import autoregress
from bayesspec.models.panel.smoothing import WantedStates, by_rotation, by_smoother
from bayesspec.runtime.arrays import Array

MOST_NEW_SITES = 3000  # in joint draws, which are dense between new stations


@dataclass(frozen=True)
class PanelRequest:
    points: Array  # the panel's stations, then the new ones
    region: Array  # of each of those
    # An entry for each target.
    site: Array  # in `points`
    time: Array
    season: Array
    x: Array
    sds: Array | None = None  # of known errors, on the data's scale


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
        request: PanelRequest,
        theta: Array,
        effects: Effects,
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
        for number, (stations, rows) in enumerate(mean.members()):
            if len(targets := np.flatnonzero(block_of[request.site] == number)):
                self._add_block(number, stations, mean.panel.time[rows], targets)
        self.variances = np.maximum(self.variances, 0)

    def _add_block(self, number: int, stations: Array, times: Array, targets: Array) -> None:
        """Smooth the block's state at its targets' times, and carry it to their sites."""
        mean, request, known = self._mean, self._request, len(self._mean.panel.stations)
        timeline = np.union1d(times, request.time[targets])
        system = system_at(mean, self._theta, stations, timeline)
        sites, place = np.unique(request.site[targets], return_inverse=True)
        weights, left = _site_weights(self._theta, system, stations, self._lags, sites)
        self.variances[targets] += left[place]
        if self._draws and sites[-1] >= known:
            new = targets[request.site[targets] >= known]
            self.errors[new] += self._rest_at_new_stations(system, weights[sites >= known], new)
        wanted = WantedStates(
            timeline, weights, place, np.searchsorted(timeline, request.time[targets])
        )
        if suits_grid(mean):
            solver = CompleteSolver(self._theta, mean.lags, counts_of(mean), CompletePanel.of(mean))
            effects = np.arange(mean.size)
            parts = by_rotation(system, solver, wanted, self._draws, self._rng)
        else:
            effects, columns = mean.blocks[number].effects, mean.blocks[number].columns
            parts = by_smoother(system, columns, wanted, self._draws, self._rng)
        for part in parts:
            self.variances[targets[part.targets]] += part.variances
            self._add_effects(effects, targets[part.targets], part.columns)

    def _add_effects(self, effects: Array, rows: Array, kriged: Array) -> None:
        """`kriged` holds the `effects`' columns, the response and the draws, at targets `rows`."""
        request, levels, width = self._request, self._levels, len(effects)
        site, time = request.site[rows], request.time[rows]
        design = self._mean.design(
            request.region[site], time, request.season[rows], request.x[rows]
        )
        unexplained = np.hstack([levels.weights[site], design - levels.centres[site, :-1]])
        unexplained[:, effects] -= kriged[:, :width]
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
    theta: Array, system: System, stations: Array, lags: Array, sites: Array
) -> tuple[Array, Array]:
    """Each site's weights on the state, and the variance that the state leaves there."""
    count, cross = system.stations, model.field_covariance(theta, lags[sites][:, stations])
    factor = dense_factor(system.covariance[:count, :count])
    weights, left = krige_dense(factor, cross, theta[model.SILL], np.eye(count))
    itself = sites[:, None] == stations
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
