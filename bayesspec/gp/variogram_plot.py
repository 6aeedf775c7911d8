"""The sample variogram of a fit's residuals, under what the fitted covariance expects of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesspec.data.geometry import Frame
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.sites import DistinctSites, Sites
from bayesspec.gp.parts import Noise
from bayesspec.gp.variogram import Bins, Pairs, pairs_of, sample_variogram
from bayesspec.results import plots
from bayesspec.runtime.arrays import Array

_FOR_A_CURVE = 500  # pairs in each bin
_AN_OCCASION = 20  # sites. Times that have fewer are taken together.
_HEADROOM = 1.5  # times the highest point or curve. A band that goes higher is cut off.
_TOWARDS_ZERO = (0.0, 0.1, 0.3, 0.6)  # shares of the shortest lag


def plot_variogram(
    sites: Sites,
    beta: Array,
    kernels: Sequence[Kernel],
    frame: Frame,
    timed: bool,
    bins: Any,
    directions: Any,
    ax: Any,
) -> None:
    """`kernels` are of draws. If `timed`, the sites' last coordinate is their time."""
    residuals = sites.columns @ np.append(-beta, 1)
    # A value whose known error swamps the field, such as a discounted outlier, would swamp a bin.
    kept = np.flatnonzero(sites.noise.known <= 25 * residuals.var())
    some = sites.subset(kept)
    space, times = (some.points[:, :-1], some.points[:, -1]) if timed else (some.points, kept * 0)
    occasion = np.searchsorted(np.sort(times), times) // _AN_OCCASION
    layout = Bins.of(bins, directions, space)
    pairs = list(pairs_of(space, frame, layout, occasion))
    found = sample_variogram(residuals[kept], pairs, layout)
    angles = [None] if layout.directions is None else layout.directions
    highest = float(found["semivariance"].max())
    for k, angle in enumerate(angles):
        own = found.isel(direction=k, missing_dims="ignore")
        if not own["pairs"].any():
            continue
        distance, curves = _expected(some, kernels, [p for p in pairs if p.direction == k])
        plots.band(ax, distance, curves, "fitted, 95% band" if angle is None else f"{angle:g}°")
        ax.collections[-1].set_alpha(0.25 / len(angles))
        colour, highest = ax.lines[-1].get_color(), max(highest, np.median(curves, axis=0).max())
        if angle is not None:
            ax.plot(own["distance"], own["semivariance"], ":", color=colour)
        size = 8 + 50 * own["pairs"] / found["pairs"].max()
        dots = ax.scatter(own["distance"], own["semivariance"], size, color=colour)
        dots.set(edgecolor="k", linewidth=0.5, zorder=3, label="data" if angle is None else None)
    ax.set(xlim=(0, None), ylim=(0, min(ax.get_ylim()[1], _HEADROOM * highest)))
    ax.legend(title=None if layout.directions is None else "anticlockwise from east")


def _expected(
    sites: DistinctSites, kernels: Sequence[Kernel], pairs: list[Pairs]
) -> tuple[Array, Array]:
    """For some of each bin's pairs: their mean distance, and their semivariance under each kernel.

    The pairs bring their directions with them, so the curve suits any anisotropy and any region.
    Those of the first bin are also shrunk, which takes the curve down to the nugget.
    """
    rng, distances, curves = np.random.default_rng(0), [], []
    first = min(own.bin.min() for own in pairs if len(own.bin))
    for own in pairs:
        for number in np.unique(own.bin):
            chosen = rng.permutation(np.flatnonzero(own.bin == number))[:_FOR_A_CURVE]
            points, noise = sites.points[own.rows[chosen]], sites.noise.at(own.rows[chosen])
            for share in (*(_TOWARDS_ZERO if number == first else ()), 1.0):
                shrunk = points[:, :1] + share * (points - points[:, :1])
                distances.append(share * own.distance[chosen].mean())
                curves.append([_semivariance(kernel, shrunk, noise) for kernel in kernels])
    order = np.argsort(distances)
    return np.array(distances)[order], np.array(curves)[order].T


def _semivariance(kernel: Kernel, points: Array, noise: Noise) -> float:
    """The mean over pairs of `points`, which have the shape (pairs, 2, dimensions)."""
    between = kernel.blocks(points)
    halves = (between[:, 0, 0] + between[:, 1, 1]) / 2 - between[:, 1, 0]
    return float(halves.mean() + noise.variance(kernel.noise(points)).mean())
