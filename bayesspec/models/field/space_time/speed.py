"""The speed that turns time lags into distances, so that near events are the informative ones."""

import numpy as np
from scipy.spatial import cKDTree

from bayesspec.gp.kriging.conditional import local_weights
from bayesspec.gp.kriging.neighbours import scrambled
from bayesspec.gp.parts import Noise
from bayesspec.models.field.space_time.kernel import SpaceTimeKernel
from bayesspec.runtime.arrays import Array

# Kriging has room for a place's history too. So where a pattern lasts, it does best at a lower
# speed than the tiles, which more neighbours find.
KRIGING_NEIGHBOURS = 60
TILE_NEIGHBOURS = 20
_PROBES, _CANDIDATES = 64, 1500
_FACTORS = 2.0 ** np.arange(-6, 7)
_ROUNDING = 1 / 16  # of an octave, so that where an optimiser stops does not move the tiles
_TOLERANCE = 0.05  # of the spread in the losses, within which speeds are about equally good


def isotropic_speed(
    kernel: SpaceTimeKernel, events: Array, noise: Noise, neighbours: int = TILE_NEIGHBOURS
) -> float:
    """That at which an event's nearest `neighbours` predict it best, within 64 times the kernel's.

    The `events` are at the kernel's speed.
    """
    probes = scrambled(len(events))[:_PROBES]
    count = min(_CANDIDATES, len(events) - 1)
    space = kernel.isotropic(events)
    near = cKDTree(space, balanced_tree=False).query(space[probes], count + 1)[1]
    lags = (space[near] - space[probes, None]) ** 2
    across, along = lags[..., :-1].sum(axis=-1), lags[..., -1]
    across[near == probes[:, None]] = np.inf
    ties = 1 + 1e-4 * np.cos(near)  # rounding must not decide a grid's
    variance, taken = noise.variance(kernel.parameters.nugget), min(neighbours, count // 2)
    chosen, losses = [], []
    for factor in _FACTORS:
        ranks = np.argpartition((across + factor**2 * along) * ties, taken, axis=1)[:, :taken]
        chosen.append(np.take_along_axis(near, ranks, axis=1))
        left = local_weights(kernel, events, variance, chosen[-1], events[probes])[1]
        losses.append(np.log(left + 1e-9 * kernel.parameters.sill.sum()).mean())
    excess = np.array(losses) - min(losses)
    weights = np.exp(-excess / (_TOLERANCE * excess.max() + 1e-12)) * _novelty(np.array(chosen))
    octaves = np.average(np.log2(_FACTORS), weights=weights)
    return float(kernel.speed * 2 ** (np.round(octaves / _ROUNDING) * _ROUNDING))


def _novelty(chosen: Array) -> Array:
    """How much each speed's neighbours differ from those of the speeds beside it.

    Once they are the same sites or the same times, more extreme speeds count for nothing.
    """
    changed = 1 - (chosen[1:, :, :, None] == chosen[:-1, :, None]).any(axis=-1).mean(axis=(1, 2))
    return np.append(changed, 0) + np.append(0, changed) + 1e-9
