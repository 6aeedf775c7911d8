"""Observations averaged at each distinct site, which loses nothing for kriging."""

import numpy as np

from bayesspec.data.geometry import distinct_sites
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.neighbours import scrambled
from bayesspec.gp.parts import Noise
from bayesspec.inference.gaussian import REDUNDANT
from bayesspec.runtime.arrays import Array

MANY_SITES = 20_000  # beyond which the kernels of one posterior may share work


def scrambled_sites(points: Array) -> tuple[Array, Array]:
    """The distinct points in scrambled order, and each row's place among them."""
    first, place = distinct_sites(points)
    order = scrambled(len(first))
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return points[first[order]], rank[place]


class DistinctSites:
    """Distinct sites, with all that conditioning on them needs."""

    def __init__(self, points: Array, columns: Array, noise: Noise, kinds: Array | None) -> None:
        """`columns` are the design matrix, then the response."""
        self.points, self.columns, self.noise, self.kinds = points, columns, noise, kinds

    def noise_variance(self, kernel: Kernel) -> Array:
        return self.noise.variance(kernel.noise(self.points))


class Sites(DistinctSites):
    def __init__(
        self,
        points: Array,
        x: Array,
        y: Array,
        noise: Noise | None = None,
        *,
        nugget: float = 1.0,
        kinds: Array | None = None,
        detail: int = 1,
    ) -> None:
        """Repeats are weighted by their precision under a typical `nugget`.

        `kinds` numbers the variable of each value, where there are several. `detail` multiplies
        the number of terms that a target is kriged from.
        """
        noise = noise or Noise.nugget(len(y))
        distinct, place = scrambled_sites(points)
        self.detail = detail
        self.place = place  # each row's site
        self.shares = weight = _shares(noise.variance(nugget), place)
        means = np.empty((len(distinct), x.shape[1] + 1))
        for k, column in enumerate([*x.T, y]):
            means[:, k] = np.bincount(place, weight * column)
        super().__init__(
            distinct,
            means,
            Noise(*(np.bincount(place, weight**2 * part) for part in noise)),
            None if kinds is None else kinds[np.unique(place, return_index=True)[1]],
        )
        repeated = np.bincount(place)[place] > 1
        self.repeat_points, self.repeat_noise = points[repeated], noise.at(repeated)
        self.repeat_columns = np.column_stack([x[repeated], y[repeated]]) - means[place[repeated]]

    def subset(self, *sets: Array) -> DistinctSites:
        """These sites, with a kind of their own for each set, so that a tree keeps them apart."""
        rows = np.concatenate(sets)
        kinds = np.repeat(np.arange(len(sets)), [len(own) for own in sets])
        if self.kinds is not None:
            kinds = kinds * (self.kinds.max() + 1) + self.kinds[rows]
        return DistinctSites(self.points[rows], self.columns[rows], self.noise.at(rows), kinds)


def _shares(variance: Array, place: Array) -> Array:
    """Each row's weight in the mean at its site."""
    precision = 1 / (variance + (REDUNDANT * variance.max() or 1))
    return precision / np.bincount(place, precision)[place]
