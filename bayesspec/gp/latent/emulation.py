"""Making an `Emulator` that follows expectation propagation wherever the posterior lies.

A search finds the mode, and reduces the pseudo-data there to bands. Then the true gradient is found
at points all over the posterior, each correcting the bands' likelihood, until none surprises.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy.spatial.distance import pdist

from bayesspec.families.base import Family
from bayesspec.gp.latent.emulator import STEP, Emulator, Point, vectors_of
from bayesspec.gp.latent.exploration import Effort, least_known, likely_cavity, problems_of
from bayesspec.gp.latent.layout import Layout
from bayesspec.gp.latent.priors import FamilyPriors
from bayesspec.gp.latent.propagation import Gaussians, Latent, Model, Propagation, Settled
from bayesspec.gp.parts import Noise
from bayesspec.inference.density import Density
from bayesspec.inference.mode import climb, curvature_at, matrix_power
from bayesspec.inference.posterior import Peak, find_peak
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.progress import bar, progress_bars

_ROUNDS, _REMEMBERED = 15, 3  # of the search; and its points that correct a step
_STRIDE = 1.5  # the most that a round moves a coordinate
_ARRIVED = 1.5  # a step in posterior sds
_ROUGH_GAIN = 10.0
_MOVED = 8.0  # how far the mode may lie from where the pseudo-data were reduced, among `places`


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
        cavity = likely_cavity(design.emulator, design.points, vector)
        return search.propagation.settle(self._model(search.layout, vector), cavity)

    @cached_property
    def search(self) -> Search:
        """Each round climbs the likelihood of the last pseudo-data, with its gradient put right."""
        with pm.Model(model=None) as model:
            self.priors.vectors()
        prior, layout, points = Density(model), self._layout, list[Point]()
        x, size = climb(prior.log_density(), [prior.start]), len(self.data.x)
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
        layout, propagation, emulator, rough, x, _ = self.search
        if not len(x):
            return Design(emulator, rough, x, ())
        effort, rng, reduced_at = Effort.of(len(self.data.x)), np.random.default_rng(0), rough[-1]
        points, surprises, converged = list[Point](), list[float](), list[bool]()

        def visit(peak: Peak, u: Array) -> Settled:
            near = likely_cavity(emulator, points or rough, vectors_of(peak.density.values(u)))
            point, settled = self._evaluate(propagation, layout, peak.density, u, near)
            points.append(point)
            surprises.append(float(np.linalg.norm(emulator.missed(point) @ peak.mode.root)))
            converged.append(settled.converged)
            meter.update()
            return settled

        with bar("Exploring the posterior", None) as meter, progress_bars(False):
            while not effort.suffices(surprises):
                peak = find_peak(emulator.density(), start=x, straighten=emulator.straighten)
                x, centre = peak.density.shear(peak.mode.point)[0], peak.mode.point
                vector = vectors_of(peak.density.values(centre))
                if pdist(emulator.places([vector, reduced_at.vector]))[0] > _MOVED:
                    emulator = self._emulator(layout, vector, visit(peak, centre))[0]
                    reduced_at = points[-1]
                else:
                    if not points:
                        visit(peak, centre)
                    for u in least_known(peak, emulator, points, effort, rng):
                        visit(peak, u)
                emulator = emulator.corrected(points)
        return Design(emulator, points, x, problems_of(surprises, all(converged)))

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
        vectors = vectors_of(density.values(u + STEP * np.eye(len(u) + 1, len(u), -1)))
        here, *nearby = map(partial(self._model, layout), vectors)
        settled = propagation.settle(here, cavity, nearby, gain)
        return Point(vectors[0], vectors[1:], settled.changes / STEP, settled.cavity), settled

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
