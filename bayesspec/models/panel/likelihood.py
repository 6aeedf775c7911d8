"""The exact likelihood of a station panel, with every linear effect integrated out."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from bayesspec.inference.op import log_likelihood
from bayesspec.models.panel.complete import CompletePanel, CompleteSolver, suits_grid
from bayesspec.models.panel.effects import Effects, counts_of
from bayesspec.models.panel.filtered import FilterSolver
from bayesspec.models.panel.mean import PanelMean, pack, unpack
from bayesspec.runtime.arrays import Array

Solver = FilterSolver | CompleteSolver


def solver_at(mean: PanelMean, theta: Array) -> Solver:
    if suits_grid(mean):
        return CompleteSolver(theta, mean.lags, counts_of(mean), CompletePanel.of(mean))
    return FilterSolver(theta, mean.lags, counts_of(mean), mean.blocks)


def effects_at(mean: PanelMean, theta: Array) -> Effects:
    return solver_at(mean, theta).effects


def time_terms(mean: PanelMean, theta: Array, rng: np.random.Generator) -> Array:
    """The log density of each time's values given all the others, at a draw of the effects."""
    solver = solver_at(mean, theta)
    drawn = solver.effects.mean + solver.effects.root @ rng.standard_normal(mean.size)
    return solver.time_terms(drawn)


def panel_potential(mean: PanelMean, theta: Any) -> Any:
    if suits_grid(mean):
        return log_likelihood(
            complete_kernel, theta, mean.lags, counts_of(mean), *CompletePanel.of(mean)
        )
    return log_likelihood(panel_kernel, theta, mean.lags, counts_of(mean), *pack(mean.blocks))


def panel_kernel(theta: Array, lags: Array, counts: Array, *packed: Array) -> tuple[float, Array]:
    return _evaluated(lambda: FilterSolver(theta, lags, counts, unpack(*packed)), len(theta))


def complete_kernel(theta: Array, lags: Array, counts: Array, *grid: Array) -> tuple[float, Array]:
    return _evaluated(lambda: CompleteSolver(theta, lags, counts, CompletePanel(*grid)), len(theta))


def _evaluated(solve: Callable[[], Solver], size: int) -> tuple[float, Array]:
    try:
        solver = solve()
        return solver.effects.log_likelihood, solver.gradient()
    except (LinAlgError, ValueError):  # not positive definite, or not finite
        return -np.inf, np.zeros(size)
