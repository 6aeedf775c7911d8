"""Observations averaged at each distinct site, which loses nothing for kriging."""

import numpy as np

from bayesspec.covariance.coregional import label_points
from bayesspec.covariance.surfaces import Surfaces
from bayesspec.data.geometry import distinct_sites
from bayesspec.data.observations import Observations
from bayesspec.data.variables import block_design
from bayesspec.prediction.neighbours import scrambled
from bayesspec.runtime.arrays import Array


def scrambled_sites(points: Array) -> tuple[Array, Array]:
    """The distinct points in scrambled order, and each row's place among them."""
    first, place = distinct_sites(points)
    order = scrambled(len(first))
    return points[first[order]], np.argsort(order)[place]


class Sites:
    def __init__(self, points: Array, x: Array, y: Array, kinds: Array | None = None) -> None:
        """`kinds` numbers the variable of each value, where there are several."""
        self.points, place = scrambled_sites(points)
        self.kinds = None if kinds is None else kinds[np.unique(place, return_index=True)[1]]
        self.count = np.bincount(place)
        columns = np.column_stack([x, y])
        # The design matrix, then the response.
        self.columns = np.column_stack([np.bincount(place, c) / self.count for c in columns.T])
        repeated = self.count[place] > 1
        self.repeat_points = points[repeated]
        self.repeat_columns = columns[repeated] - self.columns[place[repeated]]


def field_sites(observations: Observations, surfaces: Surfaces | None) -> Sites:
    """With the design extended for varying coefficients, or with several variables stacked."""
    o = observations
    if not o.several:
        return Sites(o.points, surfaces.design(o.x, o.points) if surfaces else o.x, o.y)
    sample, variable = np.nonzero(np.isfinite(o.y))
    points = label_points(o.points[sample], variable, sample, o.label_unit)
    x = block_design(o.x[sample], variable, o.y.shape[1])
    return Sites(points, x, o.y[sample, variable], variable)
