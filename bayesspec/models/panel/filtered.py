"""Exact algebra for any panel, by filtering each of its blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky

from bayesspec.models.panel.covariance import (
    DRIFT_DECAY,
    DRIFT_SILL,
    NUGGETS,
    TIME_DECAY,
    add_field_gradient,
    field_covariance,
)
from bayesspec.models.panel.effects import Effects, prior_gradient, solve_effects
from bayesspec.models.panel.kalman import System, run_filter, run_smoother
from bayesspec.models.panel.mean import Block, PanelMean
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.lazy import cached_property


class Pass(NamedTuple):
    """What filtering a block leaves."""

    system: System
    gram: Array  # of its whitened columns
    log_determinant: float
    starts: list[tuple[slice, Array]]


class FilterSolver:
    """A panel's covariance at one parameter vector, with the linear effects integrated out."""

    def __init__(self, theta: Array, lags: Array, counts: Array, blocks: Sequence[Block]) -> None:
        self.theta, self.lags, self.counts, self.blocks = theta, lags, counts, blocks
        self._passes = [filter_block(theta, lags, block) for block in blocks]
        self.gram = gram_matrix(blocks, [found.gram for found in self._passes], counts[2])

    @cached_property
    def effects(self) -> Effects:
        log_determinant = sum(found.log_determinant for found in self._passes)
        return solve_effects(self.theta, self.lags, self.counts, self.gram, log_determinant)

    def gradient(self) -> Array:
        """It is that of a likelihood with known effects, whose columns are the residuals and the
        design times a root of the effects' covariance."""
        effects = self.effects
        gradient = prior_gradient(self.theta, self.lags, self.counts, effects)
        covariance = effects.root @ effects.root.T
        for block, found in zip(self.blocks, self._passes, strict=True):
            own, mixing = block.effects, np.eye(len(block.effects) + 1)
            mixing[:-1, :-1] = cholesky(covariance[np.ix_(own, own)], lower=True)
            mixing[:-1, -1] = -effects.mean[own]
            lags = self.lags[np.ix_(block.stations, block.stations)]
            _add_block_gradient(self.theta, lags, block, found, mixing, gradient)
        return gradient

    def regress(self, columns: Array) -> tuple[Array, list[Pass]]:
        """The effects' posterior mean with each column as the response, and the filter's passes."""
        products, passes = np.zeros((self.counts[2], columns.shape[1])), []
        for block in self.blocks:
            wide = block._replace(columns=np.hstack([block.columns[:, :-1], columns[block.rows]]))
            passes.append(filter_block(self.theta, self.lags, wide))
            products[block.effects] += passes[-1].gram[: len(block.effects), len(block.effects) :]
        return self.effects.root @ (self.effects.root.T @ products), passes

    def project(self, columns: Array) -> Array:
        """The inverse covariance, times the residuals that the effects leave of each column."""
        (slopes, passes), solved = self.regress(columns), np.empty(columns.shape)
        for block, (system, _, _, starts) in zip(self.blocks, passes, strict=True):
            residuals = columns[block.rows] - block.columns[:, :-1] @ slopes[block.effects]
            mixing, size = (
                np.vstack([-slopes[block.effects], np.eye(slopes.shape[1])]),
                len(system.decay),
            )
            mixed = [
                (t, np.hstack([state[:, :size], state[:, size:] @ mixing])) for t, state in starts
            ]
            for found in run_smoother(system, residuals, mixed):
                solved[block.rows[found.filtered.rows]] = found.solved
        return solved

    def time_terms(self, effects: Array) -> Array:
        """The log density of each time's values given all the others, and given the `effects`."""
        timeline = np.unique(np.concatenate([block.time for block in self.blocks]))
        terms = np.zeros(len(timeline))
        for block in self.blocks:
            system = system_of(self.theta, self.lags, block, timeline)
            residuals = block.columns @ np.append(-effects[block.effects], 1)
            terms += _time_terms(system, residuals)
        return terms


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
        theta[NUGGETS:][block.season] + block.known,
    )


def system_at(mean: PanelMean, theta: Array, stations: Array, timeline: Array) -> System:
    """`system_of` for the block of these stations, without building its columns."""
    p = mean.panel
    rows, nothing = np.flatnonzero(np.isin(p.station, stations)), np.empty(0)
    local, known = np.searchsorted(stations, p.station[rows]), p.known_variances()[rows]
    block = Block(stations, p.time[rows], local, p.season[rows], known, rows, nothing, nothing)
    return system_of(theta, mean.lags, block, timeline)


def filter_block(theta: Array, lags: Array, block: Block) -> Pass:
    system, width = system_of(theta, lags, block), block.columns.shape[1]
    gram, total, starts = np.zeros((width, width)), 0.0, []
    for found in run_filter(system, block.columns):
        whitened = found.whitened
        gram += whitened.T @ whitened
        total += found.log_determinant
        starts.append((found.times, found.start))
    return Pass(system, gram, total, starts)


def filtered_errors(mean: PanelMean, theta: Array, residuals: Array) -> Array:
    """The standardised one-step errors."""
    errors = np.empty(len(residuals))
    for block in mean.blocks:
        for found in run_filter(system_of(theta, mean.lags, block), residuals[block.rows, None]):
            errors[block.rows[found.rows]] = found.whitened[:, 0]
    return errors


def gram_matrix(blocks: Sequence[Block], grams: Sequence[Array], size: int) -> Array:
    """Of all the effects' columns and, last, the response, from each block's own."""
    gram = np.zeros((size + 1, size + 1))
    for block, own in zip(blocks, grams, strict=True):
        places = np.append(block.effects, size)
        gram[np.ix_(places, places)] += own
    return gram


def _time_terms(system: System, residuals: Array) -> Array:
    size, terms = len(system.decay), np.zeros(len(system.gaps))
    sums = np.tile(np.eye(system.stations), size // system.stations)
    cell = np.repeat(np.arange(len(terms)), np.diff(system.first)), system.station
    values, weights = np.zeros((2, len(terms), system.stations, 1))
    values[cell], weights[cell] = residuals[:, None], system.noise[:, None] ** -0.5
    for found, _, _, adjoints in run_smoother(system, residuals[:, None]):
        # In units of the noise, a time's block of K^-1 is I less the smoothed covariance.
        w, predicted = weights[found.times], sums @ found.states
        moved = predicted[..., :size] @ adjoints
        errors = w * (values[found.times] - predicted[..., size:] - moved[..., size:])
        covariance = predicted[..., :size] @ sums.T - moved[..., :size] @ predicted[..., :size].mT
        precision = np.eye(system.stations) - w * covariance * w.mT
        squares = (errors * np.linalg.solve(precision, errors)).sum(axis=(1, 2))
        terms[found.times] += np.linalg.slogdet(precision)[1] - squares
    return (terms - np.bincount(cell[0], np.log(2 * np.pi * system.noise), len(terms))) / 2


def _add_block_gradient(
    theta: Array, lags: Array, block: Block, filtered: Pass, mixing: Array, gradient: Array
) -> None:
    system, count = filtered.system, len(lags)
    by_covariance, by_decay = np.zeros_like(system.covariance), np.zeros_like(system.decay)
    for smoothed in run_smoother(system, block.columns, filtered.starts, mixing):
        found, by_noise = smoothed.filtered, (smoothed.squares - smoothed.precision) / 2
        gradient[NUGGETS:] += np.bincount(block.season[found.rows], by_noise, len(theta) - NUGGETS)
        steps = system.gaps[found.times], found.transition, found.states, smoothed.adjoints
        _add_state_gradient(system.covariance, *steps, by_covariance, by_decay)
    add_field_gradient(theta, lags, by_covariance[:count, :count], gradient)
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
