"""One autoregression for several series, and its innovations, from which nulls are simulated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayesspec.models.clusters.smoothing import Group, Smoother
from bayesspec.runtime.arrays import Array


class Autoregression(NamedTuple):
    polynomial: Array
    blocks: Array  # of successive innovations, a row each
    windows: Array  # the values behind each innovation, the newest first
    whole: Array  # the windows without a gap


def pooled_autoregression(groups: Sequence[Group], smoother: Smoother) -> Autoregression:
    scale = np.sqrt(np.mean([np.nanmean(group.values**2) for group in groups]))
    parts = [
        g.values / (np.nanstd(g.values, axis=1, keepdims=True) if smoother.shape_only else scale)
        for g in groups
    ]
    lengths = np.concatenate([np.full(len(p), p.shape[1] + 1) for p in parts])
    centred = np.concatenate(
        [np.pad(p, [(0, 0), (0, 1)], constant_values=np.nan) for p in parts], None
    )
    joined, polynomial = _uncentred(centred, lengths, smoother.length)
    windows = sliding_window_view(joined, len(polynomial))[:, ::-1]  # the newest value first
    innovations = np.convolve(joined, polynomial, "valid")
    whole = np.flatnonzero(np.isfinite(innovations))
    innovations = innovations[whole] - innovations[whole].mean()
    if smoother.shape_only:
        owner = np.searchsorted(np.cumsum(lengths), whole, "right")
        innovations /= np.sqrt(
            np.bincount(owner, innovations**2)[owner] / np.bincount(owner)[owner]
        )
    size = max(min(round(smoother.length ** (1 / 3) / 2), len(whole) // 8), 1)
    blocks = innovations[: len(whole) // size * size].reshape(-1, size)
    return Autoregression(polynomial, blocks, windows, whole)


def _uncentred(centred: Array, lengths: Array, length: int) -> tuple[Array, Array]:
    """The series with means of the size that centring took away, and their autoregression.

    Without those the fit lacks low frequencies, and many short series are rejected too often.
    """
    joined, polynomial = centred, _burg(centred, length)
    signs = (-1.0) ** np.arange(len(lengths))
    for _ in range(2):
        at_zero = np.nanvar(np.convolve(joined, polynomial, "valid")) / polynomial.sum() ** 2
        joined = centred + np.repeat(signs * np.sqrt(np.minimum(at_zero / lengths, 0.25)), lengths)
        polynomial = _burg(joined, length)
    return joined, polynomial


def _burg(values: Array, length: int) -> Array:
    """The autoregressive polynomial of least AIC by Burg's method, over runs without NaN."""
    forward, backward, total = values, values, np.isfinite(values).sum()
    polynomial, criterion = np.ones(1), 0.0
    best, least = np.array([1.0, 0.0]), np.inf
    for _ in range(int(min(10 * np.log10(length), length / 5))):
        forward, backward = forward[1:], backward[:-1]
        count = np.isfinite(product := forward * backward).sum()
        energy = np.nansum(forward**2 + backward**2)
        if count < total / 10 or energy < 1e-12 * total:
            break
        reflection = np.clip(-2 * np.nansum(product) / energy, -1 + 1e-9, 1 - 1e-9)
        forward, backward = forward + reflection * backward, backward + reflection * forward
        polynomial = np.append(polynomial, 0) + reflection * np.append(0, polynomial[::-1])
        criterion += count * np.log1p(-(reflection**2)) + 2
        if criterion < least:
            best, least = polynomial, criterion
    if not np.isfinite(least):
        raise ValueError("The series have too few neighbouring values. Use a longer time step.")
    return best
