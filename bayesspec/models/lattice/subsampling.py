"""Confidence sets from estimates on blocks of a grid (Deb 2018, eq. 2.16)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.observations import MIN_ROWS
from bayesspec.models.lattice.data import Grid
from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, require_count
from bayesspec.runtime.turns import in_turn

_LEAST_BLOCKS = 20


@in_turn
@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceSet:
    """What `LatticeField.subsample` returns.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(24, 24))
    >>> found = bs.LatticeField(noise, covariance=bs.SAR()).subsample(10, blocks=40, seed=1)
    """

    _names: tuple[str, ...]
    _estimate: Array
    _errors: Array  # (blocks, parameters): block less whole, rescaled to the whole's size

    def summary(self) -> pd.DataFrame:
        """A row for each parameter of the spectrum, with symmetric 95% intervals.

        Returns
        -------
        pandas.DataFrame
            As that of a fit.

        Examples
        --------
        >>> list(found.summary().index)
        ['c', 'variance']
        """
        half = np.quantile(np.abs(self._errors), 1 - 2 * TAIL, axis=0)
        columns = {
            "estimate": self._estimate,
            "sd": self._errors.std(axis=0, ddof=1),
            "lower": self._estimate - half,
            "upper": self._estimate + half,
        }
        return pd.DataFrame(columns, pd.Index(self._names, name="parameter"))

    def contains(self, parameters: Mapping[str, float]) -> bool:
        """Whether these values lie in the joint 95% ellipsoid of the parameters named.

        Parameters
        ----------
        parameters
            Values for some or all of the rows of `summary()`.

        Returns
        -------
        bool
            False rejects those values at the 5% level.

        Examples
        --------
        >>> found.contains({"c": 0.2, "variance": 1})
        False
        """
        if not len(parameters) or not set(parameters.keys()) <= set(self._names):
            raise ValueError(f"Give values for some of {listing(self._names)}.")
        columns = [self._names.index(name) for name, _ in parameters.items()]
        errors = self._errors[:, columns]
        offset = self._estimate[columns] - [value for _, value in parameters.items()]
        scaled = np.vstack([offset, errors]) / np.sqrt(np.mean(errors**2, axis=0))
        precision = np.linalg.pinv(scaled[1:].T @ scaled[1:])
        distance = np.sum(scaled @ precision * scaled, axis=1)
        return bool(distance[0] <= np.quantile(distance[1:], 1 - 2 * TAIL))

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, index_names=False)
        return f"Subsampling on {len(self._errors)} blocks\n{table}"


def block_windows(
    grid: Grid, block: Any, most: int, rng: np.random.Generator
) -> list[tuple[slice, ...]]:
    """Every block with at least half the usual share of data, or `most` of them at random."""
    require_count("blocks", most, _LEAST_BLOCKS)
    sizes = [block] * len(grid.shape) if np.ndim(block) == 0 else list(block)
    for size in sizes:
        require_count("block", size, 2)
    if len(sizes) != len(grid.shape) or (np.array(sizes) > grid.shape).any():
        raise ValueError(f"block={block!r} does not fit in a grid of shape {grid.shape}.")
    counts = grid.mask.astype(np.int64)
    for axis, size in enumerate(sizes):
        running = np.moveaxis(np.insert(counts.cumsum(axis), 0, 0, axis), axis, 0)
        counts = np.moveaxis(running[size:] - running[:-size], 0, axis)
    least = max(counts.mean() / 2, MIN_ROWS + grid.regressors.shape[-1])
    corners = np.argwhere((counts >= least) & (counts <= grid.count / 2))
    if len(corners) < _LEAST_BLOCKS:
        raise ValueError(
            f"Only {len(corners)} blocks of size {block!r} hold at least {least:.0f} observed "
            "cells and at most half of all. Choose another size."
        )
    chosen = rng.choice(corners, most, replace=False) if len(corners) > most else corners
    return [tuple(slice(a, a + b) for a, b in zip(c, sizes, strict=True)) for c in chosen]
