"""Exact algebra for a large network without gaps, whose filter would be too slow.

Its covariance is K x R + I x B, for the field's K in space and R in time, and the drift and noise
B. The eigenvectors of K, and those that R and B share, make it diagonal.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from bayesspec.models.panel.covariance import (
    DRIFT_DECAY,
    DRIFT_SILL,
    NUGGETS,
    TIME_DECAY,
    add_field_gradient,
    field_covariance,
)
from bayesspec.models.panel.effects import Effects, prior_gradient, solve_effects
from bayesspec.models.panel.kalman import System, run_filter
from bayesspec.models.panel.mean import PanelMean
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

LEAST_STATIONS = 101
MOST_STATIONS = MOST_TIMES = 1500


class CompletePanel(NamedTuple):
    times: Array
    season: Array  # of each time
    columns: Array  # (columns, times, stations): the design after the levels, then the response

    @classmethod
    def of(cls, mean: PanelMean) -> "CompletePanel":
        p, count = mean.panel, len(mean.panel.stations)
        return cls(p.time[::count], p.season[::count], _on_grid(mean.columns(), count))


def suits_grid(mean: PanelMean) -> bool:
    """Whether it is one large block, and all its stations have the same times and noise."""
    p, count = mean.panel, len(mean.panel.stations)
    if mean.block_of.any() or p.known is not None or not LEAST_STATIONS <= count <= MOST_STATIONS:
        return False
    times = len(np.unique(p.time))
    if times > MOST_TIMES or len(p.y) != times * count:
        return False
    return not np.ptp(p.season.reshape(times, count), axis=1).any()


class CompleteSolver:
    """As `FilterSolver`. Rotated arrays have the shape (columns, times, stations)."""

    def __init__(self, theta: Array, lags: Array, counts: Array, grid: CompletePanel) -> None:
        self.theta, self.lags, self.counts, self.grid = theta, lags, counts, grid
        self.space_values, self.space_axes = _space_modes(theta, lags)
        field, drift = self.in_time(grid.times)
        rest = drift + np.diag(theta[NUGGETS:][grid.season])
        self.time_values, self.time_axes = eigh(field, rest)
        self.precision = 1 / (1 + np.outer(self.time_values, self.space_values))
        self.log_determinant = len(lags) * np.linalg.slogdet(rest)[1] - np.log(self.precision).sum()
        self.ones = self.time_axes.sum(axis=0)  # a constant in time, rotated
        self.level_axes = self.space_axes[: counts[0]]
        self.columns = self.time_axes.T @ grid.columns @ self.space_axes

    def in_time(self, times: Array) -> tuple[Array, Array]:
        """The field's correlation and the drift's covariance, from `times` to the panel's."""
        theta, apart = self.theta, np.abs(times[:, None] - self.grid.times)
        drift = theta[DRIFT_SILL] * np.exp(-theta[DRIFT_DECAY] * apart)
        return np.exp(-theta[TIME_DECAY] * apart), drift

    def rotate(self, columns: Array) -> Array:
        """Columns with a row for each observation."""
        return self.time_axes.T @ _on_grid(columns, len(self.lags)) @ self.space_axes

    @cached_property
    def gram(self) -> Array:
        count, right = self.counts[0], self._products(self.columns)
        levels = (self.level_axes * (self.ones**2 @ self.precision)) @ self.level_axes.T
        return np.hstack([np.vstack([levels, right[:count].T]), right])

    @cached_property
    def effects(self) -> Effects:
        return solve_effects(self.theta, self.lags, self.counts, self.gram, self.log_determinant)

    def project(self, columns: Array) -> Array:
        rotated, root = self.rotate(columns), self.effects.root
        rotated -= self._fitted(root @ (root.T @ self._products(rotated)[:-1]))
        solved = self.time_axes @ (self.precision * rotated) @ self.space_axes.T
        return solved.reshape(len(solved), -1).T

    def gradient(self) -> Array:
        """The effects' uncertainty enters by the design's columns, and the levels' given those."""
        theta, count, root = self.theta, self.counts[0], self.effects.root
        solved = self._fitted(np.column_stack([root[:, count:], self.effects.mean]))
        solved[-1] -= self.columns[-1]
        solved *= self.precision
        level_root = self.level_axes.T @ root[:count, :count]
        levels, ones = level_root @ level_root.T, self.precision * self.ones[:, None]

        def by_time(weights: Array) -> Array:
            total = (ones * weights * np.diag(levels)) @ ones.T - np.diag(self.precision @ weights)
            for column in solved:
                total += (column * weights) @ column.T
            return self.time_axes @ total @ self.time_axes.T / 2

        by_space = levels * ((ones.T * self.time_values) @ ones)
        by_space -= np.diag(self.time_values @ self.precision)
        for column in solved:
            by_space += (column.T * self.time_values) @ column
        by_space = self.space_axes @ by_space @ self.space_axes.T / 2
        by_field, by_rest = by_time(self.space_values), by_time(np.ones(len(self.lags)))

        gradient = prior_gradient(theta, self.lags, self.counts, self.effects)
        add_field_gradient(theta, self.lags, by_space, gradient)
        field, drift = self.in_time(self.grid.times)
        apart = np.abs(self.grid.times[:, None] - self.grid.times)
        gradient[TIME_DECAY] = -(by_field * field * apart).sum()
        if theta[DRIFT_SILL] > 0:
            gradient[DRIFT_SILL] = (by_rest * drift).sum() / theta[DRIFT_SILL]
            gradient[DRIFT_DECAY] = -(by_rest * drift * apart).sum()
        gradient[NUGGETS:] = np.bincount(self.grid.season, np.diag(by_rest), len(theta) - NUGGETS)
        return gradient

    def time_terms(self, effects: Array) -> Array:
        residuals = self.columns[-1] - self._fitted(effects[:, None])[0]
        solved = self.time_axes @ (self.precision * residuals)
        diagonal = self.time_axes**2 @ self.precision
        return (np.log(diagonal / (2 * np.pi)) - solved**2 / diagonal).sum(axis=1) / 2

    def _products(self, rotated: Array) -> Array:
        """With each effect's column and then the response, through the inverse covariance."""
        solved = self.precision * rotated
        others = np.tensordot(self.columns, solved, ((1, 2), (1, 2)))
        return np.vstack([self.level_axes @ (self.ones @ solved).T, others])

    def _fitted(self, effects: Array) -> Array:
        """The rotated mean, for each column of `effects`."""
        count = self.counts[0]
        fitted = np.tensordot(effects[count:].T, self.columns[:-1], 1)
        fitted += self.ones[:, None] * (effects[:count].T @ self.level_axes)[:, None]
        return fitted


def complete_errors(mean: PanelMean, theta: Array, residuals: Array) -> Array:
    """Each time's one-step errors, standardised by the symmetric root of their covariance."""
    p, count = mean.panel, len(mean.lags)
    values, axes = _space_modes(theta, mean.lags)
    modes, noise = residuals.reshape(-1, count) @ axes, theta[NUGGETS:][p.season[::count]]
    gaps, rows = np.diff(p.time[::count], prepend=-np.inf), np.arange(len(modes) + 1)
    for j, value in enumerate(values):
        covariance, decay = np.diag([value, theta[DRIFT_SILL]]), theta[[TIME_DECAY, DRIFT_DECAY]]
        system = System(1, covariance, decay, gaps, rows, np.zeros_like(rows[1:]), noise)
        modes[:, j] = np.concatenate([f.whitened[:, 0] for f in run_filter(system, modes[:, [j]])])
    return (modes @ axes.T).ravel()


def _space_modes(theta: Array, lags: Array) -> tuple[Array, Array]:
    values, axes = np.linalg.eigh(field_covariance(theta, lags))
    return np.maximum(values, 0), axes


def _on_grid(columns: Array, stations: int) -> Array:
    return np.ascontiguousarray(columns.T).reshape(-1, len(columns) // stations, stations)
