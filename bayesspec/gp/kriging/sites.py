"""Observations averaged at each distinct site, which loses nothing for kriging."""

import numpy as np

from bayesspec.data.geometry import distinct_sites
from bayesspec.gp.kriging.neighbours import scrambled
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
