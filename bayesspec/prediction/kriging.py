"""Universal kriging, averaged over a few sets of covariance parameters."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import solve_triangular

from bayesspec.covariance.matern import Kernel
from bayesspec.data import scales
from bayesspec.prediction.conditional import combine, local_weights
from bayesspec.prediction.gls import site_factor
from bayesspec.prediction.neighbours import Neighbourhoods
from bayesspec.prediction.predictive import SUMMARIES, summarise
from bayesspec.prediction.simulation import Simulator
from bayesspec.prediction.sites import Sites
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks, parallel_map

DENSE_SITES = 500
_DENSE_DRAWS = 1500
_CHUNK = 1024

# From a kernel's number and columns at the sites, to the columns kriged and the kriging variance.
Interpolator = Callable[[int, Array], tuple[Array, Array]]


def ensemble_size(rows: int) -> int:
    """How many parameter sets to average over: the more data, the less they differ."""
    return 16 if rows <= 2000 else 8 if rows <= 20_000 else 4


class Kriging:
    """`coefficients` and `roots` are those of `gls`, a row for each kernel."""

    def __init__(
        self,
        sites: Sites,
        kernels: Sequence[Kernel],
        coefficients: Array,
        roots: Array,
        dense: bool,
    ) -> None:
        self._sites, self._kernels = sites, kernels
        self._coefficients, self._roots = coefficients, roots
        self._noises = [kernel.noise(sites.points) / sites.count for kernel in kernels]
        self._factors = None
        if dense:
            self._factors = list(parallel_map(lambda kernel: site_factor(sites, kernel), kernels))
        else:
            self._near = Neighbourhoods(kernels[0].search_space(sites.points), sites.kinds)

    def predict(
        self,
        points: Array,
        design: Callable[[slice], Array],
        *,
        transform: str | None,
        noise: bool,
        draws: int,
        rng: np.random.Generator,
    ) -> dict[str, Array]:
        """The summaries at `points` and, if asked for, joint `draws` of shape (draws, points).

        `design` gives the design matrix for a slice of the points. A draw is the kriging mean
        plus the error of kriging a simulated field, so its margins match the summaries.
        """
        lanes = range(len(self._kernels))
        out = {name: np.empty(len(points)) for name in SUMMARIES}
        lane_of = rng.permutation(len(lanes))[np.arange(draws) % len(lanes)]
        columns = [self._sites.columns for _ in lanes]
        if draws:
            out["draws"] = self._simulate(points, lane_of, columns, noise, rng)
        p = self._coefficients.shape[1]
        shocks = rng.standard_normal((draws, p))

        def work(rows: slice) -> None:
            here, x = points[rows], design(rows)
            interpolate = self._interpolator(here)
            means, variances = np.empty((2, len(lanes), len(here)))
            for k in lanes:
                kriged, variance = interpolate(k, columns[k])
                unexplained = x - kriged[:, :p]
                spread = unexplained @ self._roots[k]
                means[k] = kriged[:, p] + unexplained @ self._coefficients[k]
                variances[k] = variance + (spread**2).sum(axis=1)
                if noise:
                    variances[k] += self._kernels[k].noise(here)
                if draws:
                    own = lane_of == k
                    out["draws"][own, rows] += (
                        means[k] + shocks[own] @ spread.T - kriged[:, p + 1 :].T
                    )
            for name, values in summarise(means, variances, transform).items():
                out[name][rows] = values

        for _ in parallel_map(work, chunks(len(points), _CHUNK), "Kriging"):
            pass
        if draws:
            out["draws"] = scales.backward(out["draws"], transform)
        return out

    def _simulate(
        self,
        points: Array,
        lane_of: Array,
        columns: list[Array],
        noise: bool,
        rng: np.random.Generator,
    ) -> Array:
        """Unconditional fields at `points`. Their noisy values at the sites join `columns`."""
        known = len(self._sites.points)
        simulator = Simulator(
            np.vstack([self._sites.points, points]), self._kernels[0], _DENSE_DRAWS
        )
        fields = np.empty((len(lane_of), len(points)))
        for k in np.unique(lane_of):
            kernel, own = self._kernels[k], lane_of == k
            field = simulator.draw(kernel, int(own.sum()), rng)
            variance = np.concatenate([self._noises[k], noise * kernel.noise(points)])
            field += np.sqrt(variance)[:, None] * rng.standard_normal(field.shape)
            columns[k] = np.hstack([columns[k], field[:known]])
            fields[own] = field[known:].T
        return fields

    def _interpolator(self, targets: Array) -> Interpolator:
        sites, factors = self._sites.points, self._factors
        if factors is None:
            groups = self._near.of(self._kernels[0].search_space(targets))

            def from_neighbours(k: int, columns: Array) -> tuple[Array, Array]:
                kernel, noise = self._kernels[k], self._noises[k]
                kriged, variance = (
                    np.empty((len(targets), columns.shape[1])),
                    np.empty(len(targets)),
                )
                for own, index in groups:
                    weights, variance[own] = local_weights(
                        kernel, sites, noise, index, targets[own]
                    )
                    kriged[own] = combine(weights, index, columns)
                return kriged, variance

            return from_neighbours

        def from_all(k: int, columns: Array) -> tuple[Array, Array]:
            kernel = self._kernels[k]
            both = np.vstack([kernel.matrix(targets, sites), columns.T]).T
            both = solve_triangular(factors[k], both, lower=True, check_finite=False)
            cross = both[:, : len(targets)]
            variance = kernel.variance(targets) - np.einsum("ij,ij->j", cross, cross)
            return cross.T @ both[:, len(targets) :], np.maximum(variance, 0)

        return from_all
