"""The picture of predictions that did not see their values: against them, by level, and by place.

If the predictive distributions are right, their cdfs at the values are uniform (the probability
integral transform, or PIT). So the central interval of level p holds the share of the values whose
PIT is within p / 2 of a half, and the PIT's normal quantile is an error in sds.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesspec.data.geometry import in_one_piece
from bayesspec.results.plots import colour_bar
from bayesspec.results.predictive import randomised_pit
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import literal

_LEVELS = np.linspace(0, 1, 101)
_MOST_DOTS, _DARKEST = 20_000, 3.0  # the latter in sds
_THIN = 10.0  # a region's length over its width, from which it is stretched
_SKEWED = 20.0  # the largest value over the median, from which positive values get log axes


class Errors(NamedTuple):
    scored: pd.DataFrame  # as in `HeldOut`
    places: pd.DataFrame  # each row's coordinates. The first two are drawn.
    lonlat: bool = False

    def pit(self) -> Array:
        pit, half = self.scored["pit"], self.scored["pit_step"] / 2
        return randomised_pit(pit - half, pit + half, self.scored.get("side", 0))


def plot_errors(each: Mapping[str, Errors]) -> Array:
    """A row of three panels for each name."""
    import matplotlib.pyplot as plt  # slow to import, and it chooses a back end

    size = 13, 4 * len(each)
    grid = plt.subplots(len(each), 3, figsize=size, layout="constrained", squeeze=False)[1]
    for (name, errors), (against, by_level, by_place) in zip(each.items(), grid, strict=True):
        pit, some = errors.pit(), np.s_[:: len(errors.scored) // _MOST_DOTS + 1]
        _against_predicted(against, errors.scored.iloc[some], name)
        _coverage(by_level, pit)
        _by_place(by_place, errors.places.iloc[some], ndtri(pit[some]), errors.lonlat)
    return grid[0] if len(grid) == 1 else grid


def _against_predicted(ax: Any, scored: pd.DataFrame, name: str) -> None:
    both = scored[["mean", "observed"]].to_numpy(float)
    is_limit = np.zeros(len(both), bool) | np.asarray(scored.get("side", 0) != 0)
    style = {"s": _dot_size(len(both)), "alpha": 0.6}
    ax.scatter(*both[~is_limit].T, linewidths=0, **style)
    if is_limit.any():
        ax.scatter(*both[is_limit].T, marker="_", label="a detection limit", **style)
        ax.legend()
    if both.min() >= 0 and both.max() > _SKEWED * (typical := np.median(both[both > 0])):
        scale = {"value": "log"} if both.min() else {"value": "symlog", "linthresh": typical / 2}
        ax.set_xscale(**scale)
        ax.set_yscale(**scale)
    ax.plot(*2 * [[both.min(), both.max()]], color="grey", linewidth=1)
    ax.set(xlabel="predicted mean", ylabel="observed")
    ax.set_title(name, parse_math=False)


def _coverage(ax: Any, pit: Array) -> None:
    needed = np.sort(np.abs(2 * pit - 1))  # the least level whose interval holds each value
    chance = 2 * np.sqrt(_LEVELS * (1 - _LEVELS) / len(pit))
    band = {"color": "grey", "alpha": 0.3, "linewidth": 0, "label": "expected, 95% band"}
    ax.fill_between(_LEVELS, _LEVELS - chance, _LEVELS + chance, **band)
    ax.plot(_LEVELS, np.searchsorted(needed, _LEVELS, "right") / len(pit), label="found")
    ax.set(xlabel="level of the interval", ylabel="share of the values inside it")
    ax.set_title(f"Coverage of 95% intervals: {np.mean(needed <= 0.95):.0%}")
    ax.legend()


def _by_place(ax: Any, places: pd.DataFrame, errors: Array, lonlat: bool) -> None:
    """The largest errors lie on top."""
    errors, label = np.clip(errors, -2 * _DARKEST, 2 * _DARKEST), "observed less predicted, in sds"
    order, size = np.argsort(np.abs(errors)), _dot_size(len(errors))
    x, *others = (own.to_numpy()[order] for _, own in places.items())
    ax.set(xlabel=literal(places.columns[0]), title="Errors")
    if not others:
        ax.scatter(x, errors[order], s=size, linewidths=0)
        ax.set_ylabel(label)
        return
    style = {"cmap": "RdBu_r", "vmin": -_DARKEST, "vmax": _DARKEST, "linewidths": 0}
    drawn = ax.scatter(in_one_piece(x) if lonlat else x, others[0], size, errors[order], **style)
    ax.set(ylabel=literal(places.columns[1]), facecolor="0.8")
    if x.dtype.kind in "iuf" and others[0].dtype.kind in "iuf":
        ax.locator_params(axis="x", nbins=4)
        squeeze = max(np.cos(np.radians(others[0].mean())), 0.1) if lonlat else 1
        if max(sides := (np.ptp(x) * squeeze, np.ptp(others[0]))) < _THIN * min(sides):
            ax.set_aspect(1 / squeeze, "datalim")
    colour_bar(ax, drawn, label, "both")


def _dot_size(count: int) -> float:
    return float(np.clip(1e4 / count, 2, 30))
