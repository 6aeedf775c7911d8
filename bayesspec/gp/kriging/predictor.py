"""Universal kriging, averaged over a few sets of covariance parameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesspec.data import scales
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.conditional import combine, local_weights
from bayesspec.gp.kriging.gls import noisy_factor, site_factor
from bayesspec.gp.kriging.neighbours import Neighbourhoods
from bayesspec.gp.kriging.simulation import Simulator
from bayesspec.gp.kriging.sites import Sites
from bayesspec.inference.gaussian import krige_dense
from bayesspec.results.predictive import SUMMARIES, summarise
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.executors import is_offloading, offload, offloading_map
from bayesspec.runtime.threads import chunks, parallel_map

DENSE_SITES = 500
_DENSE_DRAWS = 1500
_CHUNK = 1024


class _Known(NamedTuple):
    """The sites that some targets are kriged from. Lists have an entry for each kernel."""

    points: Array
    noises: list[Array]
    columns: list[Array]
    groups: list[tuple[Array, Array]] | None  # as from `Neighbourhoods`, or None to use all
    factors: list[Array] | None  # of the dense covariance, where they are at hand

    def compact(self) -> "_Known":
        """With no more than is worth sending to another process."""
        if self.groups is None:
            return self._replace(factors=None)
        used = np.unique(np.concatenate([index[index >= 0] for _, index in self.groups]))
        groups = [(own, np.where(i < 0, -1, np.searchsorted(used, i))) for own, i in self.groups]
        noises, columns = ([part[used] for part in parts] for parts in (self.noises, self.columns))
        return _Known(self.points[used], noises, columns, groups, None)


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
        self._noises = [sites.noise_variance(kernel) for kernel in kernels]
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
            groups = None
            if self._factors is None:
                groups = self._near.of(self._kernels[0].search_space(here))
            known = _Known(self._sites.points, self._noises, columns, groups, self._factors)
            found = offload(
                _krige, self._kernels, known.compact() if is_offloading() else known, here
            )
            means, variances = np.empty((2, len(lanes), len(here)))
            for k, (kriged, variance) in enumerate(found):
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

        for _ in offloading_map(work, chunks(len(points), _CHUNK), "Kriging"):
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


def _krige(kernels: Sequence[Kernel], known: _Known, targets: Array) -> list[tuple[Array, Array]]:
    """For each kernel, the columns kriged to the targets, and the kriging variance."""
    found = []
    for k, kernel in enumerate(kernels):
        noise, columns = known.noises[k], known.columns[k]
        if known.groups is None:
            factor = (
                known.factors[k] if known.factors else noisy_factor(known.points, noise, kernel)
            )
            cross = kernel.matrix(targets, known.points)
            found.append(krige_dense(factor, cross, kernel.variance(targets), columns))
            continue
        kriged, variance = np.empty((len(targets), columns.shape[1])), np.empty(len(targets))
        for own, index in known.groups:
            weights, variance[own] = local_weights(kernel, known.points, noise, index, targets[own])
            kriged[own] = combine(weights, index, columns)
        found.append((kriged, variance))
    return found
