"""Gross outliers, which "auto" discounts so that they do not spoil the map.

A row's isolation r is the least difference between its residual and those of its nearest rows. So
a peak or an edge that a neighbour confirms is not isolated. If r has a Pareto tail of index g, and
r_1 > r_2 > ..., then k log(r_k / r_(k+1)) / g is a standard exponential (Hill 1975). The first k
rows are outliers if that is improbably large. Skewed data have a large g, and keep their peaks.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from bayesspec.data import scales
from bayesspec.data.missing import name_rows
from bayesspec.data.observations import Observations
from bayesspec.results.check import row_labels
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import warn

_NEIGHBOURS = 6
_MOST = 0.05  # the share of the rows that may be outliers
_IMPROBABLE = 6.0  # for a standard exponential
_USUAL = 0.01  # an outlier lies beyond this quantile of the other residuals, at either end
_LEAST_GAP = 2.5  # a ratio of isolations
_LEAST_ROWS, _LEAST_TAIL = 30, 8


def with_outliers_discounted(o: Observations) -> Observations:
    """Each gets a known error whose sd is ten times its isolation."""
    if o.response is not None or o.several or len(o.y) < _LEAST_ROWS:
        return o
    points = o.points
    if o.timeline is not None:
        points = np.column_stack([points, o.timeline.even_speed(points) * o.timeline.times])
    known = np.zeros(len(o.y)) if o.known is None else o.known
    isolation = _isolation(points, residuals := o.residuals())
    odd = _past_a_gap(isolation) & (isolation**2 > 25 * known)
    low, high = np.quantile(residuals[~odd], [_USUAL, 1 - _USUAL])
    odd &= (residuals < low) | (residuals > high)  # or it may be the tip of a patch
    if not odd.any():
        return o
    labels = row_labels(o.rows, o.labels, np.arange(len(o.y)))
    rows = name_rows(odd, pd.RangeIndex(len(o.y)) if labels is None else labels)
    values = ", ".join(f"{value:g}" for value in scales.backward(o.y[odd][:3], o.transform))
    warn(
        f"{o.value!r} has {values} in {rows}, far from all the values nearby. They count for "
        "almost nothing in the fit. If they are real, use covariance=bs.Multiscale()."
    )
    return replace(o, known=known + odd * (10 * isolation) ** 2)


def _isolation(points: Array, residuals: Array) -> Array:
    _, nearest = cKDTree(points, balanced_tree=False).query(points, _NEIGHBOURS + 1)
    apart = np.abs(residuals[nearest] - residuals[:, None])
    return np.partition(apart, 1, axis=1)[:, 1]  # the least is from itself


def _past_a_gap(isolation: Array) -> Array:
    most = max(int(_MOST * len(isolation)), 1)
    ranked = -np.sort(-isolation)[: most + max(most, _LEAST_TAIL) + 1]
    if ranked[-1] <= 1e-9 * ranked[0]:  # nearly all the rows tie with a neighbour
        return np.zeros(len(isolation), dtype=bool)
    gaps = -np.diff(np.log(ranked))
    spacings = gaps * np.arange(1, len(gaps) + 1)
    index = np.cumsum(spacings[::-1])[::-1][1:] / np.arange(
        len(gaps) - 1, 0, -1
    )  # from those below
    past = (spacings[:most] > _IMPROBABLE * index[:most]) & (gaps[:most] > np.log(_LEAST_GAP))
    return isolation >= (ranked[np.flatnonzero(past)[-1]] if past.any() else np.inf)
