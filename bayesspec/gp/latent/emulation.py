"""Making an `Emulator` that follows expectation propagation wherever the posterior lies.

A search finds the mode, and reduces the pseudo-data there to bands. Then the true gradient is found
at points all over the posterior, each correcting the bands' likelihood, until none surprises.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesspec.families.base import Family
from bayesspec.gp.kriging.neighbours import scrambled
from bayesspec.gp.latent.emulator import STEP, Emulator, Point, vectors_of
from bayesspec.gp.latent.exploration import Effort, least_known, likely_cavity, problems_of
from bayesspec.gp.latent.false_peaks import fence_off, fence_problems
from bayesspec.gp.latent.layout import Layout
from bayesspec.gp.latent.own import OwnTerm
from bayesspec.gp.latent.priors import FamilyPriors
from bayesspec.gp.latent.propagation import Gaussians, Latent, Model, Propagation, Settled
from bayesspec.gp.parts import Noise
from bayesspec.inference.density import Density, LogDensity
from bayesspec.inference.mode import climb, curvature_at, matrix_power
from bayesspec.inference.posterior import Peak, find_peak
from bayesspec.inference.rivals import along_line, rival_modes
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.progress import bar, progress_bars

_ROUNDS = 30  # of the search
_SETBACK = 1.0  # in the log posterior, that a step may be
_STRIDE = 1.5  # the most that a round moves a coordinate
_LEAP = 3.0  # likewise, towards a doubtful peak
_ARRIVED = 1.5  # a step in posterior sds
_ROUGH_GAIN = 10.0
_SAME_MODE = 1.0  # the most by which a coordinate differs between two searches that end alike
_TO_A_PEAK = 4  # the true gradients on the way to a further peak of the emulator
_MANY_ROWS, _THINNING = 20_000, 5
_LEAST_CONTRAST = 100  # of the thinned rows, that differ from the usual value
_MOVED = 8.0  # how far the mode may lie from where the pseudo-data were reduced, among `places`
_NEAR = 12.0  # likewise, from the best point, another that corrects a step


class Search(NamedTuple):
    """Where it ended."""

    layout: Layout
    propagation: Propagation
    emulator: Emulator
    points: list[Point]
    mode: Array  # unconstrained
    settled: Settled  # at the last point
    problems: tuple[str, ...] = ()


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
        """With many rows it starts at the mode of a random few: from far off it would overshoot."""
        prior = self.priors.density()
        if (fewer := self._thinned()) is not None:
            return self._search_from(prior, fewer.search.mode)
        start, steps = climb(prior.log_density(), [prior.start]), self._layout.second_start
        first = self._search_from(prior, start)
        if not steps or not set(steps) <= set(prior.labels):
            return first
        shift = np.array([steps.get(label, 0.0) for label in prior.labels])
        return self._higher(prior, first, self._search_from(prior, start + shift))

    def _search_from(self, prior: Density, x: Array) -> Search:
        """Each round climbs the likelihood of the best pseudo-data, with its gradient put right.

        A step that went down, by the true gradients at its ends, is tried again shorter.
        """
        layout, others, size, reach = self._layout, list[Point](), len(self.data.x), _STRIDE
        sill = layout.kernel(vectors_of(prior.values(x))[:-1]).variance(layout.points)
        cavity = Gaussians(np.full(size, self.data.level), sill)
        best: Search | None = None
        best_slope = np.zeros(len(x))
        with bar("Finding the mode", None) as meter, progress_bars(False):
            for _ in range(_ROUNDS):
                data = self.data._replace(points=layout.points, detail=layout.detail)
                typical = self._model(layout, vectors_of(prior.values(x)))
                propagation = Propagation(data, typical, cavity)
                point, settled = self._evaluate(propagation, layout, prior, x, cavity, _ROUGH_GAIN)
                slope = point.slopes + prior.log_density()(x)[1]
                if best is None or (best_slope + slope) @ (x - best.mode) / 2 > -_SETBACK:
                    others += best.points if best else []
                    emulator, suited = self._emulator(layout, point.vector, settled)
                    best = Search(layout, propagation, emulator, [point], x, settled)
                    layout, cavity, best_slope = suited, settled.cavity, slope
                    reach = min(1.5 * reach, _STRIDE)
                else:
                    others.append(point)
                    reach = float(np.abs(x - best.mode).max()) / 2
                points = [*_nearest(best.emulator, others, best.points[0]), *best.points]
                emulator = best.emulator.corrected(points)
                log_density = emulator.density().log_density()
                with np.errstate(all="ignore"):
                    x = climb(log_density, [best.mode], rough=True, reach=reach)
                    step = matrix_power(curvature_at(log_density, x), 0.5) @ (x - best.mode)
                meter.update()
                if np.linalg.norm(step) < _ARRIVED and others:
                    break
        assert best is not None
        return best._replace(emulator=emulator, points=points, mode=x)

    @cached_property
    def design(self) -> Design:
        """Where there may be several modes, the emulator may have false ones too."""
        design = self._explore()
        if not self._layout.second_start or not len(design.mode):
            return design
        emulator, peaks = fence_off(design.emulator, design.mode, design.points)
        problems = design.problems
        if not self.search.problems:  # which would be a rival mode already
            line_to = partial(self._true_line, design.mode)
            problems += fence_problems(self.priors.density(), design.mode, peaks, line_to)
        return design._replace(emulator=emulator, problems=problems)

    def _explore(self) -> Design:
        """If the points run out while the peak is astray, an earlier emulator serves, and warns."""
        layout, propagation, emulator, rough, x, *_ = self.search
        if not len(x):
            return Design(emulator, rough, x, ())
        effort, rng, reduced_at = Effort.of(len(self.data.x)), np.random.default_rng(0), rough[-1]
        points, surprises, converged = list[Point](), list[float](), list[bool]()

        def visit(peak: Peak, u: Array, density: Density | None = None) -> Settled:
            density = density or peak.density
            near = likely_cavity(emulator, points or rough, vectors_of(density.values(u)))
            point, settled = self._evaluate(propagation, layout, density, u, near)
            points.append(point)
            surprises.append(float(np.linalg.norm(emulator.missed(point) @ peak.mode.root)))
            converged.append(settled.converged)
            meter.update()
            return settled

        sound = emulator  # the last whose peak lay near `reduced_at`
        with bar("Exploring the posterior", None) as meter, progress_bars(False):
            while not effort.suffices(surprises):
                peak, moved = _peak_from(emulator, x, reduced_at)
                found, centre = peak.density.shear(peak.mode.point)[0], peak.mode.point
                if not np.isfinite(moved):
                    break
                if moved <= _MOVED:
                    x, sound = found, emulator
                    if not points:
                        visit(peak, centre)
                    for u in least_known(peak, emulator, points, effort, rng):
                        visit(peak, u)
                else:  # the mode moves there only if the true gradient does not point back
                    step, plain = np.clip(found - x, -_LEAP, _LEAP), emulator.density()
                    settled = visit(peak, x + step, plain)
                    slope = points[-1].slopes + plain.log_density(likelihood=False)(x + step)[1]
                    if slope @ step / 2 > -_SETBACK:
                        x, reduced_at = x + step, points[-1]
                        emulator = self._emulator(layout, reduced_at.vector, settled)[0]
                        sound = emulator.corrected([reduced_at])
                    else:
                        surprises[-1] = np.inf
                # Too few points for the dimensions would leave false peaks between them.
                emulator = emulator.corrected(points if len(points) > len(x) else rough + points)
            if effort.is_calm(surprises) or _peak_from(emulator, x, reduced_at)[1] <= _MOVED:
                return Design(emulator, points, x, problems_of(surprises, all(converged)))
        return Design(sound, points or rough, x, problems_of([np.inf], all(converged)))

    def _thinned(self) -> "Emulation | None":
        """Of a random few rows, if there are many and those still tell enough."""
        data = self.data
        if len(data.x) <= _MANY_ROWS:
            return None
        kept = np.sort(scrambled(len(data.x))[: len(data.x) // _THINNING])
        rows, layout = data.rows.at(kept), self._layout.at(kept)
        if (rows.y != np.median(rows.y)).sum() < _LEAST_CONTRAST:
            return None
        fewer = data._replace(points=layout.points, x=data.x[kept], rows=rows)
        return Emulation(fewer, self.priors, layout)

    def _higher(self, prior: Density, first: Search, second: Search) -> Search:
        """By the true gradients between their modes. It warns if the other is a rival."""
        if np.abs(second.mode - first.mode).max() < _SAME_MODE:
            return first
        line = along_line(self._true_gradient(prior, first), first.mode, second.mode)
        lower, higher = sorted([first, second], key=lambda search: line(search.mode)[0])
        return higher._replace(problems=rival_modes(prior, line, higher.mode, [lower.mode]))

    def _true_line(self, mode: Array, peak: Array) -> LogDensity:
        gradient = self._true_gradient(self.priors.density(), self.search)
        return along_line(gradient, mode, peak, _TO_A_PEAK)

    def _true_gradient(self, prior: Density, search: Search) -> Callable[[Array], Array]:
        """Of the log posterior. Each call starts from the cavities of the one before."""
        cavity = search.settled.cavity

        def gradient(x: Array) -> Array:
            nonlocal cavity
            point, _ = self._evaluate(search.propagation, search.layout, prior, x, cavity)
            cavity = point.cavity
            return point.slopes + prior.log_density()(x)[1]

        return gradient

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
        own = OwnTerm.of(self.family(vector), self.data.rows, settled)
        return Emulator.of(self.priors, suited.whittle(columns, noise), own), suited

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


def _distances(emulator: Emulator, vector: Array, points: list[Point]) -> Array:
    places = emulator.places([vector, *(point.vector for point in points)])
    return np.linalg.norm(places[1:] - places[0], axis=1)


def _peak_from(emulator: Emulator, start: Array, point: Point) -> tuple[Peak, float]:
    """With its distance from `point`."""
    peak = find_peak(emulator.density(), start=start, straighten=emulator.straighten)
    vector = vectors_of(peak.density.values(peak.mode.point))
    return peak, float(_distances(emulator, vector, [point])[0])


def _nearest(emulator: Emulator, others: list[Point], best: Point) -> list[Point]:
    """Those that can correct a step from the best. Far ones would only spoil it."""
    distances = _distances(emulator, best.vector, others)
    near = distances <= max(_NEAR, distances.min(initial=np.inf))
    return [point for point, kept in zip(others, near, strict=True) if kept]


def split_noise(family: Family, variance: Array) -> Noise:
    """The pseudo-data's variances, as they change with the family's nugget or dispersion."""
    share = variance / family.noise if family.noise else np.ones(len(variance))
    share = np.minimum(share, 1) if family.noise_adds else share
    return Noise(share, np.maximum(variance - share * family.noise, 0) * family.noise_adds)
