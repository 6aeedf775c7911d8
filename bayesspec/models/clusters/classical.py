"""The two clustering algorithms and the purity index of Deb (2018, sections 4.4 and 4.5)."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesspec.models.clusters.same_spectrum import Outcome
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.progress import bar
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike


def assign_to_farthest(points: Array, count: int, by_total: bool) -> Array:
    """Algorithm 1, on points whose Euclidean distances are those of eq. (4.5).

    As published, a series joins the cluster whose total (4.6) is then least, which favours small
    clusters. Otherwise it joins the one whose sum of squares it raises least.
    """
    labels, nearest, centre = np.full(len(points), -1), np.full(len(points), np.inf), 0
    sums = np.empty((count, points.shape[1]))
    for k in range(count):
        labels[centre], sums[k] = k, points[centre]
        nearest = np.minimum(nearest, ((points - points[centre]) ** 2).sum(axis=1))
        centre = int(np.where(labels < 0, nearest, -1).argmax())
    sizes, squares = np.ones(count), np.zeros(count)
    for i in np.flatnonzero(labels < 0):
        rise = ((points[i] - sums / sizes[:, None]) ** 2).sum(axis=1) * sizes / (sizes + 1)
        labels[i] = k = int(np.argmin((sizes + 1) * (squares + rise) if by_total else rise))
        sums[k], sizes[k], squares[k] = sums[k] + points[i], sizes[k] + 1, squares[k] + rise[k]
    return labels


def peel(
    count: int, test: Callable[[Array], Outcome], level: float
) -> tuple[Array, list[Outcome | None]]:
    """Algorithm 2: the labels, and the test that each cluster passed, unless it is one series."""
    labels, outcomes = np.full(count, -1), list[Outcome | None]()
    with bar("Clustering", count) as meter:
        while len(members := np.flatnonzero(labels < 0)):
            while (found := test(members) if len(members) > 1 else None) and found.p_value < level:
                kept = np.argsort(found.deviations, kind="stable")[: -max(len(members) // 10, 1)]
                members = members[np.sort(kept)]
            labels[members] = len(outcomes)
            outcomes.append(found)
            meter.update(len(members))
    return labels, outcomes


@in_turn
def purity(labels: "ArrayLike", truth: "ArrayLike") -> float:
    """The mean, over the clusters in `labels`, of the share of the commonest class of `truth`.

    This is eq. (4.10) of Deb (2018). It rewards clusters of one, so report the adjusted Rand index
    beside it. Two pandas Series with the same names are matched by name.

    Parameters
    ----------
    labels, truth
        Each item's cluster, and its true class.

    Returns
    -------
    float
        From 0 to 1.

    References
    ----------
    Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time series,
    chapter 4. PhD thesis, University of Chicago.

    Examples
    --------
    >>> bs.purity([0, 0, 1, 1], ["a", "a", "a", "b"])
    0.75
    """
    if isinstance(labels, pd.Series) and isinstance(truth, pd.Series):
        same = truth.index.is_unique and set(labels.index) == set(truth.index)
        truth = truth[labels.index] if same else truth
    labels, truth = np.asarray(labels), np.asarray(truth)
    if labels.ndim != 1 or labels.shape != truth.shape or not len(labels):
        raise ValueError(
            f"Give one label and one class a series, not {labels.shape}, {truth.shape}."
        )
    if pd.isna(labels).any() or pd.isna(truth).any():
        raise ValueError("Some labels or classes are missing. Drop those series.")
    table = pd.crosstab(labels, truth)
    return float((table.max(axis=1) / table.sum(axis=1)).mean())
