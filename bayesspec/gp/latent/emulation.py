"""A cheap likelihood that follows the one of expectation propagation wherever the posterior lies.

A search finds the mode, and reduces the pseudo-data there to bands. Then the true gradient is found
at points all over the posterior, each correcting the bands' likelihood, until none surprises.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from bayesspec.families.base import Family
from bayesspec.gp.latent.correction import Correction, Pooled, Truth, fit_correction
from bayesspec.gp.latent.layout import Layout, Whittle
from bayesspec.gp.latent.priors import FamilyPriors
from bayesspec.gp.latent.propagation import Gaussians, Latent, Model, Propagation, Settled
from bayesspec.gp.parts import Noise
from bayesspec.inference.density import Density, Shear
from bayesspec.inference.mode import climb, curvature_at, matrix_power
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.posterior import Peak, find_peak
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.progress import bar, progress_bars

_STEP = 1e-5
_ROUNDS, _REMEMBERED = 15, 3  # of the search; and its points that correct a step
_STRIDE = 1.5  # the most that a round moves a coordinate
_ARRIVED = 1.5  # a step in posterior sds
_ROUGH_GAIN = 10.0
_CANDIDATES, _OUTERMOST = 400, 0.998
_LAPLACE_DRAWS = 100
_NO_SURPRISE, _TOO_SURPRISING = 0.5, 2.0  # errors of the gradient, a posterior sd being the unit


class Point(NamedTuple):
    """Vectors are `theta`, and then the family's shape."""

    vector: Array
    nudged: Array  # (directions, size) after a small step along each
    slopes: Array  # (directions,) of the true log-likelihood
    cavity: Gaussians


@dataclass(frozen=True, eq=False)
class Emulator:
    priors: FamilyPriors
    whittle: Whittle
    pooled: Pooled
    correction: Correction

    @classmethod
    def of(cls, priors: FamilyPriors, whittle: Whittle, shape: Array) -> "Emulator":
        """Not yet corrected. `shape` is as in `Pooled`."""
        ordinates = whittle.likelihood.ordinates
        pooled = Pooled(ordinates.count.astype(float), ordinates.gram[:, 0, 0].copy(), shape)
        return cls(priors, whittle, pooled, Correction.none(pooled))

    def build(self) -> None:
        """Add the priors and the Potential to the model in context."""
        theta, shape = self.priors.vectors()
        vector, data = pt.concatenate([theta, shape[None]]), (*self.whittle.data, *self.correction)
        pm.Potential("likelihood", log_likelihood(self.whittle.corrected, vector, *data))

    def density(self) -> Density:
        with pm.Model(model=None) as model:
            self.build()
        return Density(model)

    def straighten(self, density: Density, x: Array) -> Shear | None:
        """The covariance's shear follows a ridge, which weak data do not have."""
        shear = self.priors.covariance.straighten(density, x, self.whittle.likelihood)
        if shear is None or _laplace_height(density, x) > _laplace_height(
            Density(density.model, shear), x
        ):
            return None
        return shear

    def corrected(self, points: Sequence[Point]) -> "Emulator":
        truths = []
        for point in points:
            logs = self._logs(point.vector)
            tangents = np.array([self._logs(other) - logs for other in point.nudged]) / _STEP
            truths.append(Truth(logs, tangents.T, point.slopes))
        return replace(self, correction=fit_correction(self.pooled, truths))

    def missed(self, point: Point) -> Array:
        """The true slopes less its own."""
        gradient = self.whittle.corrected(point.vector, *self.whittle.data, *self.correction)[1]
        return point.slopes - (point.nudged - point.vector) @ gradient / _STEP

    def places(self, vectors: Sequence[Array] | Array) -> Array:
        """Coordinates in which a distance of one is about the least that the data can tell."""
        return np.array([self.pooled.scales * self._logs(vector) for vector in vectors])

    def _logs(self, vector: Array) -> Array:
        expected = self.whittle.likelihood.expected(vector[:-1])
        return np.log(np.maximum(np.append(expected, vector[-1]), 1e-300))


class Search(NamedTuple):
    """Where it ended."""

    layout: Layout
    propagation: Propagation
    emulator: Emulator
    points: list[Point]
    mode: Array  # unconstrained
    settled: Settled  # at the last point


class Design(NamedTuple):
    emulator: Emulator
    points: list[Point]
    mode: Array
    problems: tuple[str, ...]


class Emulation:
    def __init__(self, data: Latent, priors: FamilyPriors, layout: Layout) -> None:
        self.data, self.priors, self._layout = data, priors, layout

    def family(self, vector: Array) -> Family:
        unit = float(np.abs(self.data.rows.y).mean())
        return self.priors.family(float(vector[-2]), float(vector[-1]), unit)

    def settle(self, vector: Array) -> Settled:
        """From what the points of the design suggest."""
        search, design = self.search, self.design
        cavity = _likely_cavity(design.emulator, design.points, vector)
        return search.propagation.settle(self._model(search.layout, vector), cavity)

    @cached_property
    def search(self) -> Search:
        """Each round climbs the likelihood of the last pseudo-data, with its gradient put right."""
        with pm.Model(model=None) as model:
            self.priors.vectors()
        prior, layout, points = Density(model), self._layout, list[Point]()
        x, size = prior.start, len(self.data.x)
        vector = vectors_of(prior.values(x))
        sill = layout.kernel(vector[:-1]).variance(layout.points)
        cavity = Gaussians(np.full(size, self.data.level), sill)
        with bar("Finding the mode", None) as meter, progress_bars(False):
            for _ in range(_ROUNDS):
                data = self.data._replace(points=layout.points, detail=layout.detail)
                propagation = Propagation(data, self._model(layout, vector), cavity)
                point, settled = self._evaluate(propagation, layout, prior, x, cavity, _ROUGH_GAIN)
                points, cavity = [*points[1 - _REMEMBERED :], point], settled.cavity
                emulator, suited = self._emulator(layout, point.vector, settled)
                emulator = emulator.corrected(points)
                log_density, before = emulator.density().log_density(), x
                with np.errstate(all="ignore"):
                    x = climb(log_density, [x], rough=True, reach=_STRIDE)
                    step = matrix_power(curvature_at(log_density, x), 0.5) @ (x - before)
                found = Search(layout, propagation, emulator, points, x, settled)
                meter.update()
                if np.linalg.norm(step) < _ARRIVED and len(points) > 1:
                    break
                layout, vector = suited, vectors_of(prior.values(x))
        return found

    @cached_property
    def design(self) -> Design:
        layout, propagation, emulator, points, x, _ = self.search
        if not len(x):
            return Design(emulator, points, x, ())
        batch, most = _effort(len(self.data.x))
        surprises, rng = list[float](), np.random.default_rng(0)
        with bar("Exploring the posterior", None) as meter, progress_bars(False):
            density = emulator.density()
            near = _likely_cavity(emulator, points, vectors_of(density.values(x)))
            point, settled = self._evaluate(propagation, layout, density, x, near)
            points, converged = [point], settled.converged  # those of the search are too rough
            while len(surprises) < most:
                peak = find_peak(emulator.density(), start=x, straighten=emulator.straighten)
                x = peak.density.shear(peak.mode.point)[0]
                for u in _least_known(peak, emulator, points, batch, rng):
                    near = _likely_cavity(emulator, points, vectors_of(peak.density.values(u)))
                    point, settled = self._evaluate(propagation, layout, peak.density, u, near)
                    surprises.append(_surprise(emulator, point, peak))
                    points, converged = [*points, point], converged and settled.converged
                    meter.update()
                emulator = emulator.corrected(points)
                surprise = np.sqrt(np.mean(np.square(surprises[-max(batch, 2) :])))
                if len(surprises) > 1 and surprise < _NO_SURPRISE:
                    break
        return Design(emulator, points, x, _problems(surprise, converged))

    def _model(self, layout: Layout, vector: Array) -> Model:
        return Model(layout.kernel(vector[:-1]), self.family(vector))

    def _evaluate(
        self,
        propagation: Propagation,
        layout: Layout,
        density: Density,
        u: Array,
        cavity: Gaussians,
        gain: float = np.inf,
    ) -> tuple[Point, Settled]:
        vectors = vectors_of(density.values(u + _STEP * np.eye(len(u) + 1, len(u), -1)))
        here, *nearby = map(partial(self._model, layout), vectors)
        settled = propagation.settle(here, cavity, nearby, gain)
        return Point(vectors[0], vectors[1:], settled.changes / _STEP, settled.cavity), settled

    def _emulator(self, layout: Layout, vector: Array, settled: Settled) -> tuple[Emulator, Layout]:
        """Of these pseudo-data, and the layout that suits them."""
        columns, noise = self.pseudo_data(vector, settled)
        suited = layout.suited(vector[:-1], noise)
        shape = np.array([np.log(vector[-1]), settled.shape_information])
        return Emulator.of(self.priors, suited.whittle(columns, noise), shape), suited

    def pseudo_data(self, vector: Array, settled: Settled) -> tuple[Array, Noise]:
        """Residuals as a column, and their noise, for a Whittle likelihood.

        An outlier that tells the field nothing has a wild pseudo-value. It gives way to the value
        itself, with the variance that gives it the same score.
        """
        family, (mean, variance), tilt = self.family(vector), settled.cavity, settled.tilt
        values, noise = tilt.pseudo
        if not family.log_concave:
            values = self.data.rows.y
            with np.errstate(all="ignore"):
                implied = np.nan_to_num((values - mean) / tilt.score - variance)
            noise = np.clip(implied, family.noise / 2, 1e6 * family.noise)
        residuals = values - self.data.x @ settled.coefficients
        return residuals[:, None], split_noise(family, noise)


def split_noise(family: Family, variance: Array) -> Noise:
    """The pseudo-data's variances, as they change with the family's nugget or dispersion."""
    share = variance / family.noise if family.noise else np.ones(len(variance))
    share = np.minimum(share, 1) if family.noise_adds else share
    return Noise(share, np.maximum(variance - share * family.noise, 0) * family.noise_adds)


def vectors_of(values: dict[str, Array]) -> Array:
    return np.concatenate([values["theta"], values["shape"][..., None]], axis=-1)


def _effort(rows: int) -> tuple[int, int]:
    """The points between two corrections, and the most in all. More data give a plainer shape."""
    return (6, 48) if rows <= 1000 else (3, 21) if rows <= 8000 else (1, 12)


def _laplace_height(density: Density, mode: Array) -> float:
    """The mean log density of Laplace draws, which is the higher the better they fit."""
    log_density = density.log_density()
    root = matrix_power(curvature_at(log_density, mode), -0.5)
    draws = mode + np.random.default_rng(0).standard_normal((_LAPLACE_DRAWS, len(mode))) @ root
    return float(np.mean([max(log_density(u)[0], -1e100) for u in draws]))


def _surprise(emulator: Emulator, point: Point, peak: Peak) -> float:
    return float(np.linalg.norm(emulator.missed(point) @ peak.mode.root))


def _likely_cavity(emulator: Emulator, points: Sequence[Point], vector: Array) -> Gaussians:
    """Ordinary kriging of the points' cavities, with a power variogram."""
    places = emulator.places([vector, *(point.vector for point in points)])
    system = np.pad(cdist(places, places) ** 1.5, (0, 1), constant_values=1)
    system[-1, -1] = 0
    weights = np.linalg.lstsq(system[1:, 1:], system[1:, 0])[0][:-1]
    mean, logs = sum(w * point.cavity.unbounded for w, point in zip(weights, points, strict=True))
    return Gaussians(mean, np.exp(logs))


def _least_known(
    peak: Peak, emulator: Emulator, points: Sequence[Point], count: int, rng: np.random.Generator
) -> list[Array]:
    """Plausible points, each as far as can be from all those before it."""
    mode, size = peak.mode, len(peak.mode.point)
    reach = rng.uniform(0.3, 2.0, (_CANDIDATES, 1)) * rng.standard_normal((_CANDIDATES, size))
    candidates = np.vstack([mode.point, mode.point + reach @ mode.root])
    with np.errstate(all="ignore"):
        heights = np.array([peak.log_density(u)[0] for u in candidates])
    candidates = candidates[heights >= heights[0] - chi2.ppf(_OUTERMOST, size) / 2]
    places = emulator.places(vectors_of(peak.density.values(candidates)))
    distance = cdist(places, emulator.places([point.vector for point in points])).min(axis=1)
    chosen = []
    for _ in range(count):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, cdist(places, places[chosen[-1:]])[:, 0])
    return list(candidates[chosen])


def _problems(surprise: float, converged: bool) -> tuple[str, ...]:
    problems = []
    if not converged:
        problems.append(
            "Expectation propagation did not settle for some plausible parameters, so their "
            "intervals are unreliable. Fix a parameter, or give tighter priors."
        )
    if surprise > _TOO_SURPRISING:
        problems.append(
            "The likelihood is too irregular to interpolate well, so the parameters' intervals are "
            "rough. Fix a parameter, or give tighter priors."
        )
    return tuple(problems)
