"""The exact likelihood of a station panel, with every linear effect integrated out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from bayesspec.likelihoods.op import log_likelihood
from bayesspec.likelihoods.panel_filter import Filtered, run_filter, run_smoother
from bayesspec.runtime.arrays import Array
from bayesspec.transforms.panel import Block, PanelMean, pack, unpack

# The parameter vector. Each season's nugget follows these.
SILL, SPACE_DECAY, TIME_DECAY, STATION_SILL, STATION_DECAY, STATION_NUGGET, TREND_SD, NUGGETS = (
    range(8)
)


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


def filter_block(
    theta: Array, lags: Array, block: Block, timeline: Array | None = None
) -> Filtered:
    spatial = field_covariance(theta, lags[block.stations][:, block.stations])
    noise = theta[NUGGETS:][block.season]
    return run_filter(
        spatial, theta[TIME_DECAY], block.time, block.station, noise, block.columns, timeline
    )


def gram_matrix(blocks: Sequence[Block], whitened: Sequence[Array], size: int) -> Array:
    """Of all the effects' columns and, last, the response."""
    gram = np.zeros((size + 1, size + 1))
    for block, white in zip(blocks, whitened, strict=True):
        places = np.append(block.effects, size)
        gram[np.ix_(places, places)] += white.T @ white
    return gram


def solve_effects(
    theta: Array, lags: Array, counts: Array, blocks: Sequence[Block], filtered: Sequence[Filtered]
) -> Effects:
    stations, trends, size = counts
    gram = gram_matrix(blocks, [f.whitened for f in filtered], size)
    prior = _station_factor(theta, lags, stations)
    precision = gram[:-1, :-1]
    precision[:stations, :stations] += cho_solve((prior, True), np.eye(stations))
    departures = np.arange(stations, stations + trends)
    precision[departures, departures] += theta[TREND_SD] ** -2
    factor = cholesky(precision, lower=True)
    root = solve_triangular(factor, np.eye(size), lower=True).T
    explained = gram[:-1, -1] @ root
    value = -0.5 * (
        gram[-1, -1] - explained @ explained + sum(np.log(f.variances).sum() for f in filtered)
    )
    value -= (
        np.log(np.diag(factor)).sum()
        + np.log(np.diag(prior)).sum()
        + trends * np.log(theta[TREND_SD])
    )
    return Effects(root @ explained, root, value)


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
    inverse = cho_solve((_station_factor(theta, lags, stations), True), np.eye(stations))
    slope = (inverse @ moments[:stations, :stations] @ inverse - inverse) / 2
    smooth = slope * station_covariance(theta, lags[:stations, :stations])
    gradient[STATION_SILL] = smooth.sum() / theta[STATION_SILL]
    gradient[STATION_DECAY] = -(smooth * lags[:stations, :stations]).sum()
    gradient[STATION_NUGGET] = np.trace(slope)
    squares = np.diag(moments)[stations : stations + trends].sum()
    gradient[TREND_SD] = (squares / theta[TREND_SD] ** 2 - trends) / theta[TREND_SD]
    return effects.log_likelihood, gradient


def _station_factor(theta: Array, lags: Array, count: int) -> Array:
    matrix = station_covariance(theta, lags[:count, :count]) + theta[STATION_NUGGET] * np.eye(count)
    return cholesky(matrix, lower=True)


def _add_block_gradient(
    theta: Array, lags: Array, block: Block, filtered: Filtered, mixing: Array, gradient: Array
) -> None:
    size, spatial = len(lags), field_covariance(theta, lags)
    solved, precision, adjoints = run_smoother(filtered, filtered.errors @ mixing)
    by_noise = (np.einsum("ij,ij->i", solved, solved) - precision) / 2
    gradient[NUGGETS:] += np.bincount(block.season, by_noise, len(theta) - NUGGETS)
    # The log-likelihood's derivatives in each time's predicted mean and, doubled, its covariance.
    by_mean = adjoints[..., size:]
    by_covariance = by_mean @ by_mean.mT - adjoints[..., :size]
    by_spatial = np.tensordot(1 - filtered.keep**2, by_covariance, 1) / 2 * spatial
    gradient[SILL] += by_spatial.sum() / theta[SILL]
    gradient[SPACE_DECAY] -= (by_spatial * lags).sum()
    by_log_keep = np.einsum("tij,tij->t", by_mean, filtered.states[..., size:] @ mixing)
    by_log_keep += np.einsum("tij,tij->t", by_covariance, filtered.states[..., :size] - spatial)
    gradient[TIME_DECAY] -= np.diff(block.time[filtered.first[:-1]]) @ by_log_keep[1:]
