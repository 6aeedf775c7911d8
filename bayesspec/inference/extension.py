"""Models with two sets of parameters: one added to another, or two that are independent."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy.linalg import block_diag

from bayesspec.inference.density import (
    Adjustment,
    Density,
    LogDensity,
    Reparameterisation,
    unchanged,
)
from bayesspec.inference.mode import optimise, polish
from bayesspec.inference.other_modes import distinct_modes
from bayesspec.inference.posterior import Optimum, mode_problems
from bayesspec.runtime.arrays import Array


@dataclass(frozen=True)
class SideBySide:
    """A reparameterisation of the first `size` coordinates, and another of the rest."""

    first: Reparameterisation
    second: Reparameterisation
    size: int

    def __call__(self, u: Array, /) -> tuple[Array, Callable[[Array], Array]]:
        (a, pull_a), (b, pull_b) = self.first(u[: self.size]), self.second(u[self.size :])

        def pull(gradient: Array) -> Array:
            return np.concatenate([pull_a(gradient[: self.size]), pull_b(gradient[self.size :])])

        return np.concatenate([a, b]), pull


@dataclass(frozen=True)
class SumOfParts:
    """A log density of the first `size` coordinates, plus another of the rest."""

    first: LogDensity
    second: LogDensity
    size: int

    def __call__(self, u: Array) -> tuple[float, Array]:
        (a, by_a), (b, by_b) = self.first(u[: self.size]), self.second(u[self.size :])
        return a + b, np.concatenate([by_a, by_b])


def extended_optimum(
    model: pm.Model, first: Optimum, logs: Mapping[str, float], flat: bool
) -> Optimum:
    """The `first` keeps its coordinates and calibration. The others start at these `logs`."""
    size, adjustment = len(first.mode.point), first.adjustment
    density = Density(model, SideBySide(first.density.reparameterisation, unchanged, size))
    given = [logs[label] for label in density.labels[size:]]
    start = np.where(density.bounded[size:], density.start[size:], given)
    if adjustment is not None:
        matrix = block_diag(adjustment.matrix, np.eye(len(start)))
        adjustment = Adjustment(matrix, np.append(adjustment.offset, 0 * start))
    log_density = density.log_density(prior=not flat, adjustment=adjustment)
    with np.errstate(all="ignore"):
        point, *others = (
            optimise(log_density, [np.append(mode.point, start)])
            for mode in (first.mode, *first.other_modes)
        )
        mode, *other_modes = distinct_modes(log_density, polish(log_density, point), others)
    problems = mode_problems(density, mode, flat)
    return Optimum(density, log_density, mode, adjustment, problems, tuple(other_modes))
