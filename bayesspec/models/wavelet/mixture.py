"""Predictions as a mixture over shifted partitions and over sets of parameters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayesspec.data.observations import Observations
from bayesspec.gp.kriging.predictor import Moments
from bayesspec.models.wavelet.covariance import MEAN_STEP, NUGGET
from bayesspec.models.wavelet.data import Surveys
from bayesspec.models.wavelet.predict import HaarEnsemble, Partition, WaveletRequest, request_at
from bayesspec.models.wavelet.quadtree import Square
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import parallel_map


@dataclass(frozen=True)
class Predictor(ABC):
    """Data, and the parameter sets that predict from them."""

    observations: Observations
    surveys: Surveys
    ensemble: HaarEnsemble

    @property
    def square(self) -> Square:
        return Square.about(self.observations.points)

    @property
    @abstractmethod
    def nuggets(self) -> Array:
        """Of each member."""

    @abstractmethod
    def moments(
        self, request: WaveletRequest, noise: bool, draws: int, rng: np.random.Generator
    ) -> Moments:
        """On the model's scale. The draws have the nugget if `noise`."""

    @abstractmethod
    def on_partition(self, shift: int, request: WaveletRequest) -> tuple[Array, Array]:
        """The first member's means, and its variances without the nugget."""

    @abstractmethod
    def mean_variance(self, ahead: Array) -> Array:
        """The variance that all sites share, this many steps after the last survey."""

    def request(self, points: Array, x: Array, steps: Array) -> WaveletRequest:
        return request_at(self.square, points, x, steps)

    def trend(self, x: Array) -> Array:
        """The first member's regression, at covariates without the intercept."""
        return self.observations.y.mean() + x @ self.ensemble.slopes[0]

    def from_rows(self, rows: Array) -> Self:
        """The same parameters, with only some of the data."""
        o = self.observations
        some = replace(o, points=o.points[rows], x=o.x[rows], y=o.y[rows], rows=None)
        return replace(self, observations=some, surveys=Surveys.of(self.surveys.row_steps[rows]))


class HaarPredictor(Predictor):
    """For the empirical wavelets."""

    @property
    def nuggets(self) -> Array:
        return self.ensemble.theta[:, NUGGET]

    def moments(
        self, request: WaveletRequest, noise: bool, draws: int, rng: np.random.Generator
    ) -> Moments:
        """A row for each member, which mixes the partitions by their first two moments."""
        o, e, size = self.observations, self.ensemble, len(request.unit)
        means, variances = np.zeros((2, len(e.theta), size))
        paths, streams = np.zeros((draws, size)), rng.spawn(draws)
        shifts, members = rng.integers(e.shifts, size=draws), rng.integers(len(e.theta), size=draws)

        def one(shift: int) -> tuple[Array, Array, Array]:
            mine = [(members[i], streams[i]) for i in np.flatnonzero(shifts == shift)]
            return Partition(o, self.surveys, e, shift).predict(request, mine)

        partitions = parallel_map(one, range(e.shifts if size else 0), "Predicting")
        for shift, found in enumerate(partitions):
            change = found[0] - means
            means += change / (shift + 1)
            variances += (found[1] + change * (found[0] - means)) / e.shifts
            paths[shifts == shift] = found[0][members[shifts == shift]] + found[2]
        trends = o.y.mean() + e.slopes @ request.x.T
        nuggets = np.broadcast_to(self.nuggets[:, None], means.shape)
        paths += trends[members] + noise * np.sqrt(nuggets[members]) * rng.normal(size=paths.shape)
        return Moments(means + trends, variances, nuggets, trends[0], paths)

    def on_partition(self, shift: int, request: WaveletRequest) -> tuple[Array, Array]:
        first = replace(self.ensemble, theta=self.ensemble.theta[:1])
        partition = Partition(self.observations, self.surveys, first, shift)
        means, variances, _ = partition.predict(request, [])
        return means[0] + self.trend(request.x), variances[0]

    def mean_variance(self, ahead: Array) -> Array:
        return ahead * (0.0 if self.ensemble.published else self.ensemble.theta[0, MEAN_STEP])
