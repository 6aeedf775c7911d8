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


class Sites:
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
        self.points, place = scrambled_sites(points)
        self.detail = detail
        self.place = place  # each row's site
        self.kinds = None if kinds is None else kinds[np.unique(place, return_index=True)[1]]
        variance = noise.variance(nugget)
        precision = 1 / (variance + (REDUNDANT * variance.max() or 1))
        weight, columns = precision / np.bincount(place, precision)[place], np.column_stack([x, y])
        # The design matrix, then the response.
        self.columns = np.column_stack([np.bincount(place, weight * c) for c in columns.T])
        self.noise = Noise(*(np.bincount(place, weight**2 * part) for part in noise))
        repeated = np.bincount(place)[place] > 1
        self.repeat_points, self.repeat_noise = points[repeated], noise.at(repeated)
        self.repeat_columns = columns[repeated] - self.columns[place[repeated]]

    def thinned(self, count: int) -> "Sites":
        """So many of them, spread as all are."""
        x, y = self.columns[:count, :-1], self.columns[:count, -1]
        noise, kinds = self.noise.at(np.arange(len(y))), self.kinds
        return Sites(
            self.points[:count], x, y, noise, kinds=kinds if kinds is None else kinds[:count]
        )

    def noise_variance(self, kernel: Kernel) -> Array:
        return self.noise.variance(kernel.noise(self.points))
