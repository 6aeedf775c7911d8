"""The sizes of the data, to which a covariance's priors are scaled."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from bayesspec.data.geometry import diameter
from bayesspec.runtime.arrays import Array

_SAMPLE = 2000


class Extent(NamedTuple):
    variance: float | None  # None for a model that scales the sills and the nugget itself
    length: float  # the diagonal of the sites' bounding box
    spacing: float  # between sites, if they filled it evenly
    near: Callable[[], float]  # a distance at which many sites have a neighbour, found if asked for
    dimensions: int  # of the surface or the space in which they lie
    height: float | None = None  # along a last axis that has its own range, and `length` omits
    axis: str = "vertical"  # the name of that axis

    @classmethod
    def of(
        cls, points: Array, dimensions: int, variance: float | None, anisotropic: bool
    ) -> "Extent":
        length, height = diameter(points), None
        if anisotropic and points.shape[1] > 2:
            length, height = diameter(points[:, :-1]), diameter(points[:, -1:])
            if min(length, height) == 0:
                raise ValueError(
                    "A vertical range needs sites that differ both in the third coordinate and in "
                    "the first two. Leave out the coordinates that are constant."
                )
        axis = "vertical" if dimensions > 2 else "north"
        spacing = length / len(points) ** (1 / dimensions)
        return cls(
            variance, length, spacing, partial(near_distance, points), dimensions, height, axis
        )


def near_distance(points: Array) -> float:
    """The lower quartile of the distances to the nearest other site."""
    distinct = points[np.append(True, np.diff(points, axis=0).any(axis=1))]  # repeats are adjacent
    sample = distinct[:: len(distinct) // _SAMPLE + 1]
    return float(np.quantile(cKDTree(distinct, balanced_tree=False).query(sample, [2])[0], 0.25))
