"""The exact likelihood of a station panel, with every linear effect integrated out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from bayesspec.inference.op import log_likelihood
from bayesspec.models.panel.kalman import System, run_filter, run_smoother
from bayesspec.models.panel.mean import Block, PanelMean, pack, unpack
from bayesspec.runtime.arrays import Array, kernel

# The parameter vector. Each season's nugget follows these. A drift of zero has no state.
SILL, SPACE_DECAY, TIME_DECAY, STATION_SILL, STATION_DECAY, STATION_NUGGET, TREND_SD = range(7)
DRIFT_SILL, DRIFT_DECAY, NUGGETS = range(7, 10)


class Pass(NamedTuple):
    """What filtering a block leaves."""

    system: System
    gram: Array  # of its whitened columns
    log_determinant: float
    starts: list[tuple[slice, Array]]


class Effects(NamedTuple):
    """The linear effects' Gaussian posterior given the parameters."""

    mean: Array
    root: Array  # of the covariance
    log_likelihood: float


def panel_potential(mean: PanelMean, theta: Any) -> Any:
    points = mean.panel.points
    return log_likelihood(
        panel_kernel, theta, cdist(points, points), counts_of(mean), *pack(mean.blocks)
    )


def counts_of(mean: PanelMean) -> Array:
    """The effects with a station's prior, those with a trend's, and all of them."""
    return np.array([mean.station_count, mean.regional_count * (not mean.centred), mean.size])


def field_covariance(theta: Array, lags: Array) -> Array:
    return theta[SILL] * np.exp(-theta[SPACE_DECAY] * lags)


def station_covariance(theta: Array, lags: Array) -> Array:
    """Between the stations' levels, without `station_nugget`."""
    return theta[STATION_SILL] * np.exp(-theta[STATION_DECAY] * lags)


def system_of(theta: Array, lags: Array, block: Block, timeline: Array | None = None) -> System:
    """The field, then any drift. States are kept at `timeline`, which must include the block's."""
    count, size = len(block.stations), len(block.stations) * (1 + (theta[DRIFT_SILL] > 0))
    covariance = theta[DRIFT_SILL] * np.eye(size)
    covariance[:count, :count] = field_covariance(theta, lags[block.stations][:, block.stations])
    if timeline is None:
        timeline = block.time[np.diff(block.time, prepend=-np.inf) > 0]
    return System(
        count,
        covariance,
        np.repeat(theta[[TIME_DECAY, DRIFT_DECAY]], count)[:size],
        np.diff(timeline, prepend=-np.inf),
        np.append(np.searchsorted(block.time, timeline), len(block.time)),
        block.station,
        theta[NUGGETS:][block.season],
    )


def filter_block(theta: Array, lags: Array, block: Block) -> Pass:
    system, width = system_of(theta, lags, block), block.columns.shape[1]
    gram, total, starts = np.zeros((width, width)), 0.0, []
    for found in run_filter(system, block.columns):
        whitened = found.whitened
        gram += whitened.T @ whitened
        total += found.log_determinant
        starts.append((found.times, found.start))
    return Pass(system, gram, total, starts)


def one_step_errors(theta: Array, lags: Array, block: Block, effects: Array) -> Array:
    """Standardised, for the given values of all the linear effects."""
    residuals = block.columns @ np.append(-effects[block.effects], 1)
    filtered = run_filter(system_of(theta, lags, block), residuals[:, None])
    return np.concatenate([found.whitened[:, 0] for found in filtered])


def gram_matrix(blocks: Sequence[Block], grams: Sequence[Array], size: int) -> Array:
    """Of all the effects' columns and, last, the response, from each block's own."""
    gram = np.zeros((size + 1, size + 1))
    for block, own in zip(blocks, grams, strict=True):
        places = np.append(block.effects, size)
        gram[np.ix_(places, places)] += own
    return gram


def solve_effects(
    theta: Array, lags: Array, counts: Array, blocks: Sequence[Block], filtered: Sequence[Pass]
) -> Effects:
    stations, trends, size = counts
    gram = gram_matrix(blocks, [f.gram for f in filtered], size)
    prior = station_factor(theta, lags, stations)
    precision = gram[:-1, :-1]
    precision[:stations, :stations] += cho_solve((prior, True), np.eye(stations))
    departures = np.arange(stations, stations + trends)
    precision[departures, departures] += theta[TREND_SD] ** -2
    # Not `solve_gram`: a likelihood must fail where that would add jitter.
    factor = cholesky(precision, lower=True)
    root = solve_triangular(factor, np.eye(size), lower=True).T
    explained = gram[:-1, -1] @ root
    value = -0.5 * (gram[-1, -1] - explained @ explained + sum(f.log_determinant for f in filtered))
    log_roots = np.log(np.diag(factor)).sum() + np.log(np.diag(prior)).sum()
    value -= log_roots + trends * np.log(theta[TREND_SD])
    return Effects(root @ explained, root, value)


def effects_at(mean: PanelMean, theta: Array) -> Effects:
    lags = cdist(mean.panel.points, mean.panel.points)
    filtered = [filter_block(theta, lags, block) for block in mean.blocks]
    return solve_effects(theta, lags, counts_of(mean), mean.blocks, filtered)


def time_terms(mean: PanelMean, theta: Array, rng: np.random.Generator) -> Array:
    """The log density of each time's values given all the others, at a draw of the effects."""
    p, effects = mean.panel, effects_at(mean, theta)
    drawn = effects.mean + effects.root @ rng.standard_normal(mean.size)
    lags, timeline = cdist(p.points, p.points), np.unique(p.time)
    terms = np.zeros(len(timeline))
    for block in mean.blocks:
        system = system_of(theta, lags, block, timeline)
        residuals, size = block.columns @ np.append(-drawn[block.effects], 1), len(system.decay)
        sums = np.tile(np.eye(system.stations), size // system.stations)
        cell = np.searchsorted(timeline, block.time), block.station
        values, weights = np.zeros((2, len(timeline), system.stations, 1))
        values[cell], weights[cell] = residuals[:, None], system.noise[:, None] ** -0.5
        for found, _, _, adjoints in run_smoother(system, residuals[:, None]):
            # In units of the noise, a time's block of K^-1 is I less the smoothed covariance.
            w, predicted = weights[found.times], sums @ found.states
            moved = predicted[..., :size] @ adjoints
            errors = w * (values[found.times] - predicted[..., size:] - moved[..., size:])
            covariance = (
                predicted[..., :size] @ sums.T - moved[..., :size] @ predicted[..., :size].mT
            )
            precision = np.eye(system.stations) - w * covariance * w.mT
            squares = (errors * np.linalg.solve(precision, errors)).sum(axis=(1, 2))
            terms[found.times] += np.linalg.slogdet(precision)[1] - squares
        terms -= np.bincount(cell[0], np.log(2 * np.pi * system.noise), len(terms))
    return terms / 2


def panel_kernel(theta: Array, lags: Array, counts: Array, *packed: Array) -> tuple[float, Array]:
    """The gradient is that of a likelihood with known effects, whose columns are the residuals
    and the design times a root of the effects' covariance."""
    blocks, gradient = unpack(*packed), np.zeros(len(theta))
    try:
        filtered = [filter_block(theta, lags, block) for block in blocks]
        effects = solve_effects(theta, lags, counts, blocks, filtered)
        covariance = effects.root @ effects.root.T
        for block, found in zip(blocks, filtered, strict=True):
            mixing = np.eye(len(block.effects) + 1)
            mixing[:-1, :-1] = cholesky(
                covariance[np.ix_(block.effects, block.effects)], lower=True
            )
            mixing[:-1, -1] = -effects.mean[block.effects]
            _add_block_gradient(
                theta, lags[block.stations][:, block.stations], block, found, mixing, gradient
            )
    except (LinAlgError, ValueError):  # not positive definite, or not finite
        return -np.inf, np.zeros(len(theta))

    stations, trends, _ = counts
    moments = covariance + np.outer(effects.mean, effects.mean)
    inverse = cho_solve((station_factor(theta, lags, stations), True), np.eye(stations))
    slope = (inverse @ moments[:stations, :stations] @ inverse - inverse) / 2
    smooth = slope * station_covariance(theta, lags[:stations, :stations])
    gradient[STATION_SILL] = smooth.sum() / theta[STATION_SILL]
    gradient[STATION_DECAY] = -(smooth * lags[:stations, :stations]).sum()
    gradient[STATION_NUGGET] = np.trace(slope)
    squares = np.diag(moments)[stations : stations + trends].sum()
    gradient[TREND_SD] = (squares / theta[TREND_SD] ** 2 - trends) / theta[TREND_SD]
    return effects.log_likelihood, gradient


def station_factor(theta: Array, lags: Array, count: int) -> Array:
    matrix = station_covariance(theta, lags[:count, :count]) + theta[STATION_NUGGET] * np.eye(count)
    return cholesky(matrix, lower=True)


def _add_block_gradient(
    theta: Array, lags: Array, block: Block, filtered: Pass, mixing: Array, gradient: Array
) -> None:
    system, count = filtered.system, len(lags)
    by_covariance, by_decay = np.zeros_like(system.covariance), np.zeros_like(system.decay)
    for found, squares, precision, adjoints in run_smoother(
        system, block.columns, filtered.starts, mixing
    ):
        by_noise = (squares - precision) / 2
        gradient[NUGGETS:] += np.bincount(block.season[found.rows], by_noise, len(theta) - NUGGETS)
        steps = system.gaps[found.times], found.transition, found.states, adjoints
        _add_state_gradient(system.covariance, *steps, by_covariance, by_decay)
    by_field = (by_covariance * system.covariance)[:count, :count]
    gradient[SILL] += by_field.sum() / theta[SILL]
    gradient[SPACE_DECAY] -= (by_field * lags).sum()
    gradient[DRIFT_SILL] += np.diag(by_covariance)[count:].sum()
    gradient[[TIME_DECAY, DRIFT_DECAY]] += by_decay[:count].sum(), by_decay[count:].sum()


@kernel
def _add_state_gradient(
    covariance: Array,
    gaps: Array,
    transition: Array,
    states: Array,
    adjoints: Array,
    by_covariance: Array,
    by_decay: Array,
) -> None:
    """A predicted mean has the derivative r, and a predicted covariance (r r' - N) / 2."""
    size, columns = len(covariance), states.shape[2] - len(covariance)
    by_mean, outer = np.empty((size, columns)), np.empty((size, size))
    for t in range(len(gaps)):
        for i in range(size):
            for c in range(columns):
                by_mean[i, c] = adjoints[t, i, np.uint64(size + c)]
        np.dot(by_mean, by_mean.T, outer)
        for i in range(size):
            by_log_transition, rho = 0.0, transition[t, i]
            for c in range(columns):
                by_log_transition += by_mean[i, c] * states[t, i, np.uint64(size + c)]
            for j in range(size):
                slope = outer[i, j] - adjoints[t, i, j]
                by_covariance[i, j] += (1 - rho * transition[t, j]) * slope / 2
                by_log_transition += slope * (states[t, i, j] - covariance[i, j])
            if rho > 0:
                by_decay[i] -= gaps[t] * by_log_transition
