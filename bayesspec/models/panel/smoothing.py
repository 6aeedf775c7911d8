"""A block's columns carried to targets, each of which is a weighted sum of the state at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesspec.models.panel.complete import CompleteSolver
from bayesspec.models.panel.covariance import DRIFT_SILL
from bayesspec.models.panel.kalman import System, run_smoother
from bayesspec.models.panel.simulate import simulate_states
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks

_CHUNK_ENTRIES = 2_000_000


class WantedStates(NamedTuple):
    timeline: Array  # of the system's states
    weights: Array  # (sites, state)
    # An entry for each target.
    site: Array
    when: Array


class Kriged(NamedTuple):
    targets: Array  # which of those wanted
    columns: Array  # the effects' and the response, then draws of the error
    variances: Array


def by_smoother(
    system: System, columns: Array, wanted: WantedStates, draws: int, rng: np.random.Generator
) -> Iterator[Kriged]:
    """Segment by segment from the last, back to the earliest target."""
    size, (states, seen) = len(system.decay), _simulated(system, draws, rng)
    for filtered, _, _, adjoints in run_smoother(system, np.hstack([columns, seen])):
        times = filtered.times
        inside = np.flatnonzero((times.start <= wanted.when) & (wanted.when < times.stop))
        if len(inside):
            predicted = filtered.states[..., :size]
            centred = filtered.states[..., size:] + predicted @ adjoints[..., size:]
            centred[..., columns.shape[1] :] -= states[times]
            covariances = predicted - predicted @ adjoints[..., :size] @ predicted
            for part in chunks(len(inside), _CHUNK_ENTRIES // filtered.states[0].size + 1):
                rows = inside[part]
                w, step = wanted.weights[wanted.site[rows]], wanted.when[rows] - times.start
                variances = np.einsum("ni,nij,nj->n", w, covariances[step], w)
                yield Kriged(rows, np.einsum("ni,nic->nc", w, centred[step]), variances)
        if times.start <= wanted.when.min():
            break


def by_rotation(
    system: System,
    solver: CompleteSolver,
    wanted: WantedStates,
    draws: int,
    rng: np.random.Generator,
) -> Iterator[Kriged]:
    """For a complete panel, one time after another."""
    count, (states, seen) = system.stations, _simulated(system, draws, rng)
    precision, axes = solver.precision, solver.space_axes
    solved = precision * np.concatenate([solver.columns, solver.rotate(seen)])
    order = np.argsort(wanted.when, kind="stable")
    steps, firsts = np.unique(wanted.when[order], return_index=True)
    for step, together in zip(steps, np.split(order, firsts[1:]), strict=True):
        # Shape (2, times): the field's and the drift's covariance with the rotated times.
        in_time = np.vstack(solver.in_time(wanted.timeline[[step]])) @ solver.time_axes
        columns, levels = in_time @ solved, (in_time * solver.ones) @ precision
        explained = (in_time[:, None] * in_time) @ precision
        for part in chunks(len(together), _CHUNK_ENTRIES // count + 1):
            rows = together[part]
            w = wanted.weights[wanted.site[rows]]
            field = w[:, :count] @ axes
            drift = w[:, count:] @ axes if w.shape[1] > count else np.zeros_like(field)
            prior = field**2 @ solver.space_values + solver.theta[DRIFT_SILL] * (drift**2).sum(
                axis=1
            )
            in_space = np.stack([field * solver.space_values, drift], axis=1)
            kriged = np.tensordot(in_space, columns, ((1, 2), (1, 2)))
            kriged[:, len(solver.columns) :] -= w @ states[step]
            at_levels = (in_space * levels).sum(axis=1) @ solver.level_axes.T
            variances = prior - np.einsum("naj,abj,nbj->n", in_space, explained, in_space)
            yield Kriged(rows, np.hstack([at_levels, kriged]), variances)


def _simulated(system: System, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The states, and noisy observations of them."""
    states, seen = simulate_states(system, draws, rng)
    return states, seen + np.sqrt(system.noise[:, None]) * rng.standard_normal(seen.shape)
