"""The likelihood of events: on tiles, and dense."""

from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from bayesspec.data.observations import Observations
from bayesspec.gp.errors import noise_of
from bayesspec.gp.latent.correction import OWN, corrected_whittle
from bayesspec.gp.tiles.bands import band_cotangent, band_signal
from bayesspec.gp.tiles.likelihood import PooledLikelihood
from bayesspec.inference.density import Density
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.whittle import restricted_whittle
from bayesspec.models.matern.exact import require_few, restricted_gaussian
from bayesspec.models.matern.space_time.kernel import SpaceTimeKernel
from bayesspec.models.matern.space_time.ordinates import EventOrdinates
from bayesspec.models.matern.space_time.parameters import (
    FIRST_TERM,
    INTERACTION,
    POWER,
    TERM_WIDTH,
    Structure,
)
from bayesspec.models.matern.space_time.tiling import Tiling
from bayesspec.models.matern.space_time.variogram import Variogram, profiles, pull_back, variogram
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.lazy import cached_property

_TILE_STEP, _EXACT_STEP = 0.35, 0.1


class EventLikelihood(PooledLikelihood[EventOrdinates]):
    def __init__(self, tiling: Tiling, structure: Structure) -> None:
        super().__init__(tiling.columns)
        self._tiling, self._structure = tiling, structure

    @property
    def data(self) -> tuple[Array, ...]:
        """The arguments of `event_kernel`, after the first."""
        o = self.ordinates
        return o.response, o.count, o.gram, *o.noise, *self._variogram

    def potential(self, theta: Any, rungs: Array | None = None) -> Any:
        return log_likelihood(event_kernel, theta, *self.data)

    def expected(self, theta: Array) -> Array:
        structure, squares, lags, nodes, gaussians = self._variogram
        theta, o = np.ascontiguousarray(theta), self.ordinates
        parts = profiles(theta, structure, nodes, gaussians)
        signal = band_signal(o.response, variogram(theta, parts, structure, squares, lags, nodes))
        return signal + o.noise.variance(theta[-1])

    def slopes(self, theta: Array) -> Array:
        v, o = self._variogram, self.ordinates
        parts = profiles(theta, v.structure, v.nodes, v.gaussians)
        slopes = np.array([pull_back(theta, parts, row, *v) for row in o.response.astype(float)])
        slopes[:, -1] = o.noise.share
        return slopes

    def kernel(self, theta: Array) -> SpaceTimeKernel:
        return SpaceTimeKernel(theta, self._structure, self._tiling.speed)

    def _reduce(self, by_tile: bool) -> EventOrdinates:
        return self._tiling.reduce(by_tile=True) if by_tile else self._tiling.ordinates

    @cached_property
    def _variogram(self) -> Variogram:
        o = self.ordinates
        return Variogram.at(o.squares, o.time_lags, self._structure, _TILE_STEP)


class ExactEventLikelihood(EventLikelihood):
    """Its tiles serve only for checks and for the sampler's coordinates."""

    dense = True

    def __init__(self, tiling: Tiling, structure: Structure, o: Observations) -> None:
        require_few(len(o.y))
        super().__init__(tiling, structure)
        self._observations = o

    def potential(self, theta: Any, rungs: Array | None = None) -> Any:
        o, times = self._observations, self._tiling.timeline.times
        squares, lags = pdist(o.points, "sqeuclidean"), pdist(times[:, None], "cityblock")
        pairs = Variogram.at(squares, lags, self._structure, _EXACT_STEP)
        data = o.x, o.residuals(), *noise_of(o), *pairs
        return log_likelihood(exact_event_kernel, theta, *data)

    def score_moments(self, density: Density, x: Array) -> None:
        return None

    def units(self) -> None:
        return None


@kernel
def _is_valid(theta: Array, structure: Array) -> bool:
    """A user's prior may reach past the limits of Gneiting's exponents."""
    rows = theta[:-1].reshape(int(structure[0]), -1)
    within = rows[:, POWER].max() <= 2 and rows[:, INTERACTION].max() <= 1
    return bool(within and np.isfinite(theta).all())


@kernel
def event_kernel(
    theta: Array,
    response: Array,
    count: Array,
    gram: Array,
    share: Array,
    known: Array,
    structure: Array,
    squares: Array,
    lags: Array,
    nodes: Array,
    gaussians: Array,
) -> tuple[float, Array]:
    if not _is_valid(theta, structure):
        return -np.inf, np.zeros(len(theta))
    parts = profiles(theta, structure, nodes, gaussians)
    signal = band_signal(response, variogram(theta, parts, structure, squares, lags, nodes))
    value, cotangent = restricted_whittle(signal + (share * theta[-1] + known), count, gram)
    by_lag = band_cotangent(response, signal, cotangent)
    gradient = pull_back(theta, parts, by_lag, structure, squares, lags, nodes, gaussians)
    gradient[-1] = (cotangent * share).sum()
    return value, gradient


@kernel
def corrected_event_kernel(
    vector: Array,
    response: Array,
    share: Array,
    known: Array,
    structure: Array,
    squares: Array,
    lags: Array,
    nodes: Array,
    gaussians: Array,
    *correction: Array,
) -> tuple[float, Array]:
    """With a `Correction`. The vector is what an `OwnTerm` has `seen`."""
    theta = vector[:-OWN]
    if not _is_valid(theta, structure):
        return -np.inf, np.zeros(len(vector))
    parts = profiles(theta, structure, nodes, gaussians)
    signal = band_signal(response, variogram(theta, parts, structure, squares, lags, nodes))
    expected = signal + (share * theta[-1] + known)
    value, cotangent, by_own = corrected_whittle(expected, vector[-OWN:], correction)
    by_lag = band_cotangent(response, signal, cotangent)
    gradient = pull_back(theta, parts, by_lag, structure, squares, lags, nodes, gaussians)
    gradient[-1] = (cotangent * share).sum()
    return value, np.append(gradient, by_own)


def exact_event_kernel(
    theta: Array, x: Array, y: Array, share: Array, known: Array, *pairs: Array
) -> tuple[float, Array]:
    """`pairs` is the `Variogram` of each row with each later one."""
    failed, v = (-np.inf, np.zeros(len(theta))), Variogram(*pairs)
    if not _is_valid(theta, v.structure):
        return failed
    parts = profiles(theta, v.structure, v.nodes, v.gaussians)
    sill, below = parts.sill.sum(), np.triu_indices(len(y), 1)[::-1]
    covariance = np.diag(sill + share * theta[-1] + known)
    covariance[below] = sill + variogram(theta, parts, v.structure, v.squares, v.lags, v.nodes)
    found = restricted_gaussian(covariance, x, y)
    if found is None:
        return failed
    value, slope = found
    gradient = pull_back(theta, parts, slope[below], *v)
    by_sill = slope[below].sum() + 0.5 * np.trace(slope)
    gradient[:-1].reshape(len(parts.sill), -1)[:, FIRST_TERM::TERM_WIDTH] += by_sill
    gradient[-1] = 0.5 * np.diag(slope) @ share
    return value, gradient
