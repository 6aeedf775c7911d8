"""The local scale, skew and tails of gp/scale, for the errors of the wavelet models."""

from typing import NamedTuple

import numpy as np

from bayesspec.data.geometry import distinct_sites
from bayesspec.gp.kriging.neighbours import scrambled
from bayesspec.gp.kriging.predictor import Moments
from bayesspec.gp.kriging.tree import grow
from bayesspec.gp.scale import learning
from bayesspec.gp.scale.local import Features, Surroundings
from bayesspec.gp.scale.shape import Shape
from bayesspec.models.wavelet.mixture import Predictor
from bayesspec.results.left_out import LeftOut
from bayesspec.results.predictive import Mixture
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import parallel_map

_RECENT = 8  # surveys that the scale is learned from
_SHIFTS = 8
_TRACKED = 256  # sites
_FOLDS, _ORIGINS = 4, 3  # the most trials within the surveyed times, and of forecasts
_LONE_ROWS = 16  # one row in this many is held out from a site that keeps its others


class _Plane:
    def search_space(self, points: Array) -> Array:
        return points


class _CellTrial(NamedTuple):
    """An entry for each row that was held out."""

    point: Array
    value: Array
    error: Array  # over its Gaussian sd
    sd: Array
    weight: Array
    scale: Array  # this and the next two are its `Features`
    tails: Array
    skew: Array


class SurveyScale:
    """The shape of the error at any place and time.

    The mean's own change is Gaussian, unless older surveys show it to have been r times as variable
    as the model has it. Its sd is then log-normal, with the model's as its median and r times the
    variance, so that a calm spell does not rule out the next turn.
    """

    def __init__(self, predictor: Predictor, coefficients: Array) -> None:
        self._predictor, self._coefficients = predictor, coefficients
        self._surroundings = _held_out(_recent(predictor), predictor, np.zeros(0, int))[0]
        self._means, self._volatility = _survey_means(predictor), _past_volatility(predictor)

    def shape(self, targets: Array, moments: Moments) -> Shape:
        """`targets` has the coordinates, and then the step."""
        steps, surveyed = targets[:, -1], self._predictor.surveys.steps
        ahead = np.maximum(steps - surveyed[-1], 0)
        variance = (moments.variances + moments.nuggets).mean(axis=0) + moments.means.var(axis=0)
        shared = self._predictor.mean_variance(ahead)
        local = _local_variance(variance, shared)
        level = moments.trend + np.interp(steps, surveyed, self._means)
        residual = moments.means.mean(axis=0) - level
        features = self._surroundings.features(targets[:, :-1], residual, local)
        within, after = map(features.shape, self._coefficients)
        own = Shape(*np.where(ahead > 0, after, within))
        scaled = local * own.scale**2
        total = variance - local + scaled + (self._volatility - 1) * shared
        _, tails, skew = own.of_a_part(scaled / total)
        turns = np.sqrt(np.log(self._volatility) / 2) * self._volatility * shared / total
        return Shape(np.sqrt(total / variance), np.copysign(np.hypot(tails, turns), tails), skew)


def learn_scale(predictor: Predictor) -> Array | None:
    """The coefficients within the surveyed times, and after them. None for too few sites."""
    data = _some_recent(predictor)
    if len(_sites(data)[0]) < learning.LEAST_SITES:
        return None
    within = _fitted(_trials_within(data))
    forecasts = _trials_ahead(data)
    return np.array([within, _fitted(forecasts) if forecasts else np.zeros_like(within)])


def left_out_rows(predictor: Predictor, coefficients: Array | None) -> LeftOut:
    """Recent rows, each predicted from others. `coefficients` are those of any local scale."""
    data = _some_recent(predictor)
    o, transform = data.observations, predictor.observations.transform
    if coefficients is None:
        _, mean, variance = _held_out(data, data, np.zeros(0, int))
        return LeftOut.of(o.y, Mixture.equal(mean[None], variance[None]), transform, o.points)
    t = _CellTrial(*map(np.concatenate, zip(*_trials_within(data), strict=True)))
    shape = Features(t.scale, t.tails, t.skew).shape(coefficients[0]).suited(transform, t.sd**2)
    return LeftOut.of(t.value, shape.mixture(t.value - t.sd * t.error, t.sd**2), transform, t.point)


def _some_recent(predictor: Predictor) -> Predictor:
    data = _recent(predictor)
    points = data.observations.points
    if len(points) <= learning.MOST_SITES:
        return data
    return data.from_rows(learning.some_parts(grow(points, np.ones(len(points)))))


def _fitted(trials: list[_CellTrial]) -> Array:
    trial = _CellTrial(*map(np.concatenate, zip(*trials, strict=True)))
    features = Features(trial.scale, trial.tails, trial.skew)
    return learning.most_probable(features, trial.error, trial.weight)


def _trials_within(data: Predictor) -> list[_CellTrial]:
    """Hold out sites and patches at all times, and single visits to other sites."""
    sites, site = _sites(data)
    visits, trials = np.bincount(site)[site], []
    folds = int(np.clip(learning.MOST_SITES // len(site), 1, _FOLDS))
    patches = learning.held_patches(grow(sites, np.ones(len(sites))))[:folds, site]
    turn = np.empty(len(site), np.int64)
    turn[np.lexsort([data.surveys.survey, site])] = scrambled(len(site)) % _LONE_ROWS
    for fold, patch in enumerate(patches):
        held = (patch > 0) | ((turn == fold) & (visits > 1))
        weight = np.where(patch > 0, np.maximum(patch, 1) ** -learning.OVERLAP / visits, 1.0)
        rest, rows = data.from_rows(np.flatnonzero(~held)), np.flatnonzero(held)
        trials.append(_trial(rest, data, rows, weight[rows]))
    return trials


def _trials_ahead(data: Predictor) -> list[_CellTrial]:
    """Forecast each of the last surveys from the two or more before it."""
    survey, trials = data.surveys.survey, []
    for origin in range(2, len(data.surveys.steps))[-_ORIGINS:]:
        rest = data.from_rows(np.flatnonzero(survey < origin))
        rows = np.flatnonzero(survey == origin)
        if min(len(rows), len(_sites(rest)[0])) >= learning.LEAST_SITES:
            weight = np.full(len(rows), len(rows) ** -learning.OVERLAP)
            trials.append(_trial(rest, data, rows, weight))
    return trials


def _trial(rest: Predictor, data: Predictor, rows: Array, weight: Array) -> _CellTrial:
    """Predict these rows of `data` from `rest`."""
    o, steps, surveyed = data.observations, data.surveys.row_steps[rows], rest.surveys.steps
    surroundings, *moments = _held_out(rest, data, rows)
    mean, variance = np.array(moments)[:, len(rest.observations.y) :]
    ahead, error = np.maximum(steps - surveyed[-1], 0), o.y[rows] - mean
    if ahead.all():
        error -= error.mean()
    local = _local_variance(variance, rest.mean_variance(ahead))
    level = rest.trend(o.x[rows, 1:]) + np.interp(steps, surveyed, _survey_means(rest))
    features = surroundings.features(o.points[rows], mean - level, local)
    sd = np.sqrt(local)
    return _CellTrial(o.points[rows], o.y[rows], error / sd, sd, weight, *features)


def _held_out(rest: Predictor, data: Predictor, rows: Array) -> tuple[Surroundings, Array, Array]:
    """What `rest`'s leave-one-out errors say, and its mean and variance at its own rows, each left
    out, and then at these rows of `data`."""
    own, other, nugget = rest.observations, data.observations, rest.nuggets[0]
    size = len(own.y)
    request = rest.request(
        np.vstack([own.points, other.points[rows]]),
        np.vstack([own.x, other.x[rows]]),
        np.append(rest.surveys.row_steps, data.surveys.row_steps[rows]),
    )

    def one(shift: int) -> tuple[Array, Array]:
        mean, latent = rest.on_partition(shift, request)
        # A row's own value has the weight latent / nugget in its smoothed value.
        others = np.maximum(1 - latent[:size] / nugget, 1e-9)
        mean[:size] = own.y - (own.y - mean[:size]) / others
        return mean, np.append(nugget / others, nugget + latent[size:])

    shifts = range(min(rest.ensemble.shifts, _SHIFTS))
    means, variances = np.stack(list(parallel_map(one, shifts)), axis=1)
    mean, variance = means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)
    errors = (own.y - mean[:size]) / np.sqrt(variance[:size])
    return _surroundings(rest, errors, variance[:size]), mean, variance


def _surroundings(data: Predictor, errors: Array, variances: Array) -> Surroundings:
    """A site stands for the average of its rows, and a wild survey counts like a calm one."""
    o, surveys = data.observations, data.surveys
    sites, site = _sites(data)

    def by_site(values: Array) -> Array:
        return np.bincount(site, values) / np.bincount(site)

    errors = errors / np.maximum(surveys.means(np.abs(errors)), 1e-12)[surveys.survey]
    signed = np.copysign(by_site(np.abs(errors)), by_site(errors))
    residuals = by_site(surveys.less_means((o.y - data.trend(o.x[:, 1:]))[:, None])[:, 0])
    return Surroundings(sites, _Plane(), residuals, signed, np.exp(by_site(np.log(variances))))


def _recent(predictor: Predictor) -> Predictor:
    """The last few surveys, or as many as it takes to have enough sites."""
    surveys = predictor.surveys
    site = _sites(predictor)[1]
    last_visits = np.zeros(site.max() + 1, np.int64)
    np.maximum.at(last_visits, site, surveys.survey)
    enough = np.sort(last_visits)[-10 * learning.LEAST_SITES :][0]
    first = min(len(surveys.steps) - _RECENT, enough)
    return predictor.from_rows(np.flatnonzero(surveys.survey >= first))


def _sites(data: Predictor) -> tuple[Array, Array]:
    """The distinct points, and each row's place among them."""
    first, site = distinct_sites(data.observations.points)
    return data.observations.points[first], site


def _survey_means(predictor: Predictor) -> Array:
    o = predictor.observations
    return predictor.surveys.means(o.y - predictor.trend(o.x[:, 1:]))


def _past_volatility(predictor: Predictor) -> float:
    """The r of `SurveyScale`, from the fitted mean of some fixed sites at every survey."""
    o, steps = predictor.observations, predictor.surveys.steps
    if len(steps) <= _RECENT + 2:
        return 1.0
    rows = np.repeat(scrambled(len(o.y))[:_TRACKED], len(steps))
    request = predictor.request(o.points[rows], o.x[rows], np.resize(steps, len(rows)))
    means = predictor.on_partition(0, request)[0].reshape(-1, len(steps)).mean(axis=0)
    changes = np.diff(means) / np.sqrt(np.diff(steps))
    momentum = np.linalg.lstsq(changes[:-1, None], changes[1:])[0]
    squares = (changes[1:] - momentum * changes[:-1]) ** 2
    modelled = max(squares[-_RECENT:].mean(), predictor.mean_variance(np.ones(1))[0])
    return max(float(squares.mean() / modelled), 1.0)


def _local_variance(variance: Array, shared: Array) -> Array:
    return np.maximum(variance - shared, 1e-3 * variance)
