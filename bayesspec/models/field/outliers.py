"""Gross outliers, which "auto" discounts so that they do not spoil the map.

A row's isolation r is the least difference between its residual and those of its nearest rows. So
a peak or an edge that a neighbour confirms is not isolated. If r has a Pareto tail of index g, and
r_1 > r_2 > ..., then k log(r_k / r_(k+1)) / g is a standard exponential (Hill 1975). The first k
rows are outliers if that is improbably large. Skewed data have a large g, and keep their peaks.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from bayesspec.data import scales
from bayesspec.data.missing import RowNames, name_rows
from bayesspec.data.observations import Observations
from bayesspec.models.field.learned.features import with_lines
from bayesspec.results.check import row_labels
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import warn
from bayesspec.runtime.threads import thread_count

_NEIGHBOURS = 6
_MOST = 0.05  # the share of the rows that may be outliers
_IMPROBABLE = 6.0  # for a standard exponential
_USUAL = 0.01  # an outlier lies beyond this quantile of the other residuals, at either end
_LEAST_GAP = 2.5  # a ratio of isolations
_LEAST_ROWS, _LEAST_TAIL = 30, 8


def with_outliers_discounted(o: Observations) -> Observations:
    """Each gets a known error whose sd is ten times its isolation."""
    if o.response is not None:
        return o
    points, values = o.points, o.y.reshape(len(o.y), -1)
    if o.timeline is not None:
        points = np.column_stack([points, o.timeline.even_speed(points) * o.timeline.times])
    known = np.zeros(values.shape) if o.known is None else o.known.reshape(values.shape)
    labels, added = row_labels(o.rows, o.labels, np.arange(len(o.y))), np.zeros(values.shape)
    labels = pd.RangeIndex(len(o.y)) if labels is None else labels
    for j, seen in enumerate(np.isfinite(values).T):
        own = o.variable(j) if o.several else o
        isolation = _isolation(points[seen], residuals := with_lines(own).residuals())
        odd = are_outliers(residuals, isolation, known[seen, j])
        added[seen, j] = odd * (10 * isolation) ** 2
        announce(own.value, scales.backward(own.y, o.transform), odd, labels[seen])
    return replace(o, known=(known + added).reshape(o.y.shape)) if added.any() else o


def are_outliers(residuals: Array, isolation: Array, known: Array) -> Array:
    """`known` holds the variances of known errors."""
    if len(residuals) < _LEAST_ROWS:
        return np.zeros(len(residuals), dtype=bool)
    odd = _past_a_gap(isolation) & (isolation**2 > 25 * known)
    low, high = np.quantile(residuals[~odd], [_USUAL, 1 - _USUAL])
    return odd & ((residuals < low) | (residuals > high))  # or it may be the tip of a patch


def announce(name: Any, values: Array, odd: Array, rows: pd.Index | RowNames) -> None:
    if odd.any():
        shown = ", ".join(f"{value:g}" for value in values[odd][:3])
        warn(
            f"{name!r} has {shown} in {name_rows(odd, rows)}, far from all the values nearby. They "
            "count for almost nothing in the fit. If they are real, use covariance=bs.Multiscale()."
        )


def _isolation(points: Array, residuals: Array) -> Array:
    tree = cKDTree(points, balanced_tree=False)
    _, nearest = tree.query(points, _NEIGHBOURS + 1, workers=thread_count())
    apart = np.abs(residuals[nearest] - residuals[:, None])
    return np.partition(apart, 1, axis=1)[:, 1]  # the least is from itself


def _past_a_gap(isolation: Array) -> Array:
    most = max(int(_MOST * len(isolation)), 1)
    ranked = -np.sort(-isolation)[: most + max(most, _LEAST_TAIL) + 1]
    if ranked[-1] <= 1e-9 * ranked[0]:  # nearly all the rows tie with a neighbour
        return np.zeros(len(isolation), dtype=bool)
    gaps = -np.diff(np.log(ranked))
    spacings = gaps * np.arange(1, len(gaps) + 1)
    # For each k, Hill's estimate of g from the spacings below it.
    index = np.cumsum(spacings[::-1])[::-1][1:] / np.arange(len(gaps) - 1, 0, -1)
    past = (spacings[:most] > _IMPROBABLE * index[:most]) & (gaps[:most] > np.log(_LEAST_GAP))
    return isolation >= (ranked[np.flatnonzero(past)[-1]] if past.any() else np.inf)
