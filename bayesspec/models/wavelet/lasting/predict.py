"""Smoothing and forecasting on the tree of cells."""

from dataclasses import dataclass, field, replace

import numpy as np

from bayesspec.gp.kriging.predictor import Moments
from bayesspec.inference.mode import matrix_power
from bayesspec.models.wavelet.lasting import passes
from bayesspec.models.wavelet.lasting.cells import CellTree
from bayesspec.models.wavelet.lasting.laws import Laws
from bayesspec.models.wavelet.lasting.places import Places
from bayesspec.models.wavelet.lasting.simulate import prior_signal
from bayesspec.models.wavelet.mixture import Predictor
from bayesspec.models.wavelet.predict import WaveletRequest
from bayesspec.models.wavelet.quadtree import Square, cell_codes
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.threads import chunks, parallel_map

VAGUE = 10.0  # the prior sd of the first mean and of each slope, in sds of the values
_NEW_STEPS = 12  # that join the surveys' in one pass


class CellSmoother:
    """The data on one partition, under one set of laws, at the surveys' steps and some others."""

    def __init__(self, data: "CellPredictor", laws: Laws, shift: int, others: Array) -> None:
        self.steps, self.nugget = np.union1d(data.surveys.steps, others), laws.nugget
        self.time = np.searchsorted(self.steps, data.surveys.row_steps)
        self.tree = CellTree.grow(data.places.unit, self.time, len(self.steps), laws.levels, shift)
        self.covariances = laws.covariances(self.steps)
        self.factors = passes.factorise(self.tree.nodes, self.covariances, laws.nugget)
        self.sites = self.tree.site + len(self.tree.nodes.depth) - len(self.tree.nodes.visits)

    def smooth(self, columns: Array, node: Array, time: Array) -> tuple[Array, Array]:
        """For each row of `columns`: the signal at the targets, and what it leaves of the data."""
        signal, left = np.empty((len(columns), len(node))), columns.copy()
        for k, column in enumerate(columns):
            means = passes.node_means(
                self.tree.nodes, self.factors, self.tree.site, self.time, column / self.nugget
            )
            signal[k] = means[node, time]
            left[k] -= means[self.sites, self.time]
        return signal, left

    def variances(self, node: Array, time: Array) -> Array:
        """With those of the cells and the site below `node`, of which the data say nothing."""
        own = np.diagonal(self.covariances, axis1=1, axis2=2)
        below = np.vstack([np.cumsum(own[:0:-1], axis=0)[::-1], np.zeros(len(self.steps))])
        known = passes.node_variances(self.tree.nodes, self.factors, node)[node, time]
        return np.maximum(known, 0) + below[self.tree.nodes.depth[node], time]


@dataclass(frozen=True)
class CellPredictor(Predictor):
    """Each partition is taken with one member, so that more members cost nothing."""

    region: Square = field(kw_only=True)  # stays as it is when rows are left out

    @property
    def square(self) -> Square:
        return self.region

    @cached_property
    def places(self) -> Places:
        return Places.of(self.region.unit(self.observations.points), self.surveys.survey)

    def request(self, points: Array, x: Array, steps: Array) -> WaveletRequest:
        found = super().request(points, x, steps)
        return replace(found, unit=self.places.snap(found.unit))

    @property
    def nuggets(self) -> Array:
        return np.array([Laws.unpack(theta).nugget for theta in self.ensemble.theta])

    def moments(
        self, request: WaveletRequest, noise: bool, draws: int, rng: np.random.Generator
    ) -> Moments:
        """A single row, with the first two moments of the mixture."""
        e, size = self.ensemble, len(request.unit)
        count = max(e.shifts, len(e.theta))
        (mean, variance), paths = np.zeros((2, size)), np.zeros((draws, size))
        source, streams = rng.integers(count, size=draws), rng.spawn(count)
        nuggets = self.nuggets[np.arange(count) % len(e.theta)]

        def one(k: int) -> tuple[Array, Array, Array]:
            laws = Laws.unpack(e.theta[k % len(e.theta)])
            return self._predict(laws, k % e.shifts, request, int((source == k).sum()), streams[k])

        found = parallel_map(one, range(count if size else 0), "Predicting")
        for k, (own_mean, own_variance, own_paths) in enumerate(found):
            change = own_mean - mean
            mean += change / (k + 1)
            variance += (own_variance + change * (own_mean - mean)) / count
            paths[source == k] = own_paths
        paths += noise * np.sqrt(nuggets[source, None]) * rng.normal(size=paths.shape)
        nugget = np.full((1, size), nuggets.mean())
        return Moments(mean[None], variance[None], nugget, self.trend(request.x), paths)

    def on_partition(self, shift: int, request: WaveletRequest) -> tuple[Array, Array]:
        laws = Laws.unpack(self.ensemble.theta[0])
        return self._predict(laws, shift, request, 0, np.random.default_rng(0))[:2]

    def mean_variance(self, ahead: Array) -> Array:
        return Laws.unpack(self.ensemble.theta[0]).mean_variance(ahead)

    def regression(self, laws: Laws) -> tuple[Array, Array]:
        """The slopes by generalised least squares, and a root of their covariance."""
        columns, none = self._columns(), np.zeros(0, np.int64)
        if len(columns) == 1:
            return np.zeros(0), np.zeros((0, 0))
        left = CellSmoother(self, laws, 0, none).smooth(columns, none, none)[1]
        changes, root = self._slope_changes(laws, left)
        return self.ensemble.slopes[0] + changes[:, 0], root

    def _columns(self) -> Array:
        """The covariates, and what the trend leaves of the values: (slopes + 1, rows)."""
        x = self.observations.x[:, 1:]
        return np.ascontiguousarray(np.vstack([x.T, self.observations.y - self.trend(x)]))

    def _slope_changes(self, laws: Laws, left: Array) -> tuple[Array, Array]:
        """From what the signal leaves of the covariates, and then of one or more responses."""
        count = self.observations.x.shape[1] - 1
        products = self.observations.x[:, 1:].T @ left.T / laws.nugget
        prior = 1 / laws.lasting[0]  # as vague as the first mean
        root = matrix_power(products[:, :count] + prior * np.eye(count), -0.5, floor=prior)
        return root @ root @ products[:, count:], root

    def _predict(
        self, laws: Laws, shift: int, request: WaveletRequest, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Means, variances and draws. A draw adds the error of predicting a simulated field."""
        steps, slopes = request.target_steps(), request.x.shape[1]
        simulated, truth = self._simulate(laws, shift, request, draws, rng)
        columns = np.vstack([self._columns(), simulated])
        means, variance = np.empty((1 + draws, len(steps))), np.empty(len(steps))
        outside = np.log2(1 + np.linalg.norm(request.unit - np.clip(request.unit, 0, 1), axis=1))
        beyond = np.empty(len(steps))  # each doubling of the distance adds a coarsest cell's
        for others, rows in self._batches(request):
            smoother = CellSmoother(self, laws, shift, others)
            node = smoother.tree.locate(request.unit[rows])
            time = np.searchsorted(smoother.steps, steps[rows])
            signal, left = smoother.smooth(columns, node, time)
            changes, root = self._slope_changes(laws, left)
            unexplained = request.x[rows] - signal[:slopes].T
            means[:, rows] = signal[slopes:] + (unexplained @ changes).T
            variance[rows] = smoother.variances(node, time) + ((unexplained @ root) ** 2).sum(1)
            beyond[rows] = outside[rows] * smoother.covariances[1, time, time]
        mean = means[0] + self.trend(request.x)
        truth += np.sqrt(beyond) * rng.standard_normal((draws, 1))
        return mean, variance + beyond, mean + truth - means[1:]

    def _batches(self, request: WaveletRequest) -> list[tuple[Array, Array]]:
        """A few steps without a survey, and their targets. The first has the surveys' too."""
        new = np.flatnonzero(~np.isin(request.steps, self.surveys.steps))
        groups = [new[part] for part in chunks(len(new), _NEW_STEPS)] or [new]
        groups[0] = np.append(groups[0], np.setdiff1d(np.arange(len(request.steps)), new))
        return [(request.steps[g], np.concatenate([request.rows[i] for i in g])) for g in groups]

    def _simulate(
        self, laws: Laws, shift: int, request: WaveletRequest, draws: int, rng: np.random.Generator
    ) -> list[Array]:
        """Draws from the prior: of the data, and of the signal at the targets."""
        o = self.observations
        if not draws:
            return [np.zeros((0, len(o.y))), np.zeros((0, len(request.unit)))]
        codes = cell_codes(np.vstack([self.places.unit, request.unit]), shift)
        steps = np.append(self.surveys.row_steps, request.target_steps())
        x = np.vstack([o.x, np.column_stack([np.ones(len(request.x)), request.x])])
        found = prior_signal(codes, steps, laws, draws, rng)
        found += np.sqrt(laws.lasting[0]) * rng.standard_normal((draws, x.shape[1])) @ x.T
        found[:, : len(o.y)] += np.sqrt(laws.nugget) * rng.standard_normal((draws, len(o.y)))
        return np.split(found, [len(o.y)], axis=1)
