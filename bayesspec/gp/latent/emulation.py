"""Making an `Emulator` that follows EP wherever the posterior lies.

1. `search` alternates a run of EP with a step to the emulator's mode, within a trust region.
2. `exploration` finds EP's gradient at points all over the posterior. Each corrects the emulator,
   until its error at a new point is small.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesspec.families.base import Family
from bayesspec.gp.kriging.neighbours import scrambled
from bayesspec.gp.latent.emulator import STEP, Emulator, GradientPoint, vectors_of
from bayesspec.gp.latent.exploration import Effort, least_known, likely_cavity, problems_of
from bayesspec.gp.latent.false_modes import fence_off, fence_problems
from bayesspec.gp.latent.family_term import FamilyTerm
from bayesspec.gp.latent.layout import LatentLayout
from bayesspec.gp.latent.priors import FamilyPriors
from bayesspec.gp.latent.propagation import (
    EPState,
    Gaussians,
    LatentData,
    ParameterSet,
    Propagation,
)
from bayesspec.gp.parts import Noise
from bayesspec.inference.density import Density, LogDensity
from bayesspec.inference.mode import curvature_at, matrix_power, optimise
from bayesspec.inference.other_modes import along_line, other_mode_problems
from bayesspec.inference.posterior import Optimum, find_optimum, fixing_advice
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.progress import bar, progress_bars

_ROUNDS = 30  # of the search
_SETBACK = 1.0  # in the log posterior, that a step may be
_STRIDE = 1.5  # the most that a round moves a coordinate
_LEAP = 3.0  # likewise, towards a doubtful mode
_ARRIVED = 1.5  # a step in posterior sds
_ROUGH_GAIN = 10.0
_SAME_MODE = 1.0  # the most by which a coordinate differs between two searches that end alike
_TO_A_MODE = 4  # the true gradients on the way to a further mode of the emulator
_MANY_ROWS, _THINNING = 20_000, 5
_LEAST_CONTRAST = 100  # of the thinned rows, that differ from the usual value
_MOVED = 8.0  # how far the mode may lie from where the pseudo-data were reduced, among `places`
_NEAR = 12.0  # likewise, from the best point, another that corrects a step


class ModeSearch(NamedTuple):
    """Where it ended."""

    layout: LatentLayout
    propagation: Propagation
    emulator: Emulator
    points: list[GradientPoint]
    mode: Array  # unconstrained
    state: EPState  # at the last point
    problems: tuple[str, ...] = ()


class Exploration(NamedTuple):
    emulator: Emulator
    points: list[GradientPoint]
    mode: Array
    problems: tuple[str, ...]


class Emulation:
    def __init__(
        self,
        data: LatentData,
        priors: FamilyPriors,
        layout: LatentLayout,
        precision: Callable[[Array], Array],
    ) -> None:
        """`precision` takes a Gram matrix to the coefficients' prior that suits it best."""
        self.data, self.priors, self._layout, self._precision = data, priors, layout, precision

    def family(self, vector: Array) -> Family:
        unit = float(np.abs(self.data.rows.y).mean())
        return self.priors.family(float(vector[-2]), float(vector[-1]), unit)

    def run_ep(self, vector: Array, prior: Array, for_scales: bool = False) -> EPState:
        """For predictions, from the cavities that the points of the design suggest."""
        search, exploration = self.search, self.exploration
        propagation = search.propagation.with_prior(prior)
        cavity = likely_cavity(exploration.emulator, exploration.points, vector)
        return propagation.converge(self._model(search.layout, vector), cavity, for_scales)

    @cached_property
    def search(self) -> ModeSearch:
        """With many rows it starts at the mode of a random few: from far off it would overshoot."""
        prior = self.priors.density()
        if (fewer := self._thinned()) is not None:
            return self._search_from(prior, fewer.search.mode)
        start, steps = optimise(prior.log_density(), [prior.start]), self._layout.second_start
        first = self._search_from(prior, start)
        if not steps or not set(steps) <= set(prior.labels):
            return first
        shift = np.array([steps.get(label, 0.0) for label in prior.labels])
        return self._higher(prior, first, self._search_from(prior, start + shift))

    def _search_from(self, prior: Density, x: Array) -> ModeSearch:
        """Each round maximises the likelihood of the best pseudo-data, with EP's gradient.

        A step that went down, by the true gradients at its ends, is tried again shorter.
        """
        layout, others, reach = self._layout, list[GradientPoint](), _STRIDE
        sill = layout.kernel(vectors_of(prior.values(x))[:-1]).variance(layout.points)
        cavity = Gaussians(self.data.level + self.data.offset, sill)
        best: ModeSearch | None = None
        data = self.data
        best_gradient = np.zeros(len(x))
        with bar("Finding the mode", None) as meter, progress_bars(False):
            for _ in range(_ROUNDS):
                data = data._replace(points=layout.points, detail=layout.detail)
                typical = self._model(layout, vectors_of(prior.values(x)))
                propagation = Propagation(data, typical, cavity)
                point, state = self._evaluate(propagation, layout, prior, x, cavity, _ROUGH_GAIN)
                gradient = point.gradient + prior.log_density()(x)[1]
                if best is None or (best_gradient + gradient) @ (x - best.mode) / 2 > -_SETBACK:
                    others += best.points if best else []
                    emulator, suited = self._emulator(layout, point.vector, state)
                    best = ModeSearch(layout, propagation, emulator, [point], x, state)
                    layout, cavity, best_gradient = suited, state.cavity, gradient
                    data = data._replace(prior=self._precision(state.gram))
                    reach = min(1.5 * reach, _STRIDE)
                else:
                    others.append(point)
                    reach = float(np.abs(x - best.mode).max()) / 2
                points = [*_nearest(best.emulator, others, best.points[0]), *best.points]
                emulator = best.emulator.corrected(points)
                log_density = emulator.density().log_density()
                with np.errstate(all="ignore"):
                    x = optimise(log_density, [best.mode], rough=True, reach=reach)
                    step = matrix_power(curvature_at(log_density, x), 0.5) @ (x - best.mode)
                meter.update()
                if np.linalg.norm(step) < _ARRIVED and others:
                    break
        assert best is not None
        return best._replace(emulator=emulator, points=points, mode=x)

    @cached_property
    def exploration(self) -> Exploration:
        """Where there may be several modes, the emulator may have false ones too."""
        exploration = self._explore()
        if not self._layout.second_start or not len(exploration.mode):
            return exploration
        emulator, others = fence_off(exploration.emulator, exploration.mode, exploration.points)
        problems = exploration.problems
        if not self.search.problems:  # which would be a rival mode already
            line_to = partial(self._true_line, exploration.mode)
            problems += fence_problems(self.priors.density(), exploration.mode, others, line_to)
        return exploration._replace(emulator=emulator, problems=problems)

    def _explore(self) -> Exploration:
        """If the points run out while the mode is astray, an earlier emulator serves, and warns."""
        layout, propagation, emulator, rough, x, *_ = self.search
        if not len(x):
            return Exploration(emulator, rough, x, ())
        effort, rng, reduced_at = Effort.of(len(self.data.x)), np.random.default_rng(0), rough[-1]
        points, surprises, converged = list[GradientPoint](), list[float](), list[bool]()

        def visit(optimum: Optimum, u: Array, density: Density | None = None) -> EPState:
            density = density or optimum.density
            near = likely_cavity(emulator, points or rough, vectors_of(density.values(u)))
            point, state = self._evaluate(propagation, layout, density, u, near)
            points.append(point)
            surprises.append(float(np.linalg.norm(emulator.missed(point) @ optimum.mode.root)))
            converged.append(state.converged)
            meter.update()
            return state

        sound = emulator  # the last whose mode lay near `reduced_at`
        with bar("Exploring the posterior", None) as meter, progress_bars(False):
            while not effort.suffices(surprises):
                optimum, moved = _optimum_from(emulator, x, reduced_at)
                found, centre = (
                    optimum.density.reparameterisation(optimum.mode.point)[0],
                    optimum.mode.point,
                )
                if not np.isfinite(moved):
                    break
                if moved <= _MOVED:
                    x, sound = found, emulator
                    if not points:
                        visit(optimum, centre)
                    for u in least_known(optimum, emulator, points, effort, rng):
                        visit(optimum, u)
                else:  # the mode moves there only if the true gradient does not point back
                    step, plain = np.clip(found - x, -_LEAP, _LEAP), emulator.density()
                    state = visit(optimum, x + step, plain)
                    gradient = (
                        points[-1].gradient + plain.log_density(likelihood=False)(x + step)[1]
                    )
                    if gradient @ step / 2 > -_SETBACK:
                        x, reduced_at = x + step, points[-1]
                        emulator = self._emulator(layout, reduced_at.vector, state)[0]
                        sound = emulator.corrected([reduced_at])
                    else:
                        surprises[-1] = np.inf
                # Too few points for the dimensions would leave false modes between them.
                emulator = emulator.corrected(points if len(points) > len(x) else rough + points)
            advice = fixing_advice(optimum.density, optimum.mode)
            if effort.is_calm(surprises) or _optimum_from(emulator, x, reduced_at)[1] <= _MOVED:
                return Exploration(
                    emulator, points, x, problems_of(surprises, all(converged), advice)
                )
        return Exploration(sound, points or rough, x, problems_of([np.inf], all(converged), advice))

    def _thinned(self) -> "Emulation | None":
        """Of a random few rows, if there are many and those still tell enough."""
        data = self.data
        if len(data.x) <= _MANY_ROWS:
            return None
        kept = np.sort(scrambled(len(data.x))[: len(data.x) // _THINNING])
        rows, layout = data.rows.at(kept), self._layout.at(kept)
        if (rows.y != np.median(rows.y)).sum() < _LEAST_CONTRAST:
            return None
        fewer = data._replace(
            points=layout.points, x=data.x[kept], rows=rows, offset=data.offset[kept]
        )
        return Emulation(fewer, self.priors, layout, self._precision)

    def _higher(self, prior: Density, first: ModeSearch, second: ModeSearch) -> ModeSearch:
        """By the true gradients between their modes. It warns if the other is a rival."""
        if np.abs(second.mode - first.mode).max() < _SAME_MODE:
            return first
        line = along_line(self._true_gradient(prior, first), first.mode, second.mode)
        lower, higher = sorted([first, second], key=lambda search: line(search.mode)[0])
        return higher._replace(problems=other_mode_problems(prior, line, higher.mode, lower.mode))

    def _true_line(self, mode: Array, other: Array) -> LogDensity:
        gradient = self._true_gradient(self.priors.density(), self.search)
        return along_line(gradient, mode, other, _TO_A_MODE)

    def _true_gradient(self, prior: Density, search: ModeSearch) -> Callable[[Array], Array]:
        """Of the log posterior. Each call starts from the cavities of the one before."""
        cavity = search.state.cavity

        def gradient(x: Array) -> Array:
            nonlocal cavity
            point, _ = self._evaluate(search.propagation, search.layout, prior, x, cavity)
            cavity = point.cavity
            return point.gradient + prior.log_density()(x)[1]

        return gradient

    def _model(self, layout: LatentLayout, vector: Array) -> ParameterSet:
        return ParameterSet(layout.kernel(vector[:-1]), self.family(vector))

    def _evaluate(
        self,
        propagation: Propagation,
        layout: LatentLayout,
        density: Density,
        u: Array,
        cavity: Gaussians,
        gain: float = np.inf,
    ) -> tuple[GradientPoint, EPState]:
        vectors = vectors_of(density.values(u + STEP * np.eye(len(u) + 1, len(u), -1)))
        here, *nearby = map(partial(self._model, layout), vectors)
        state = propagation.run_ep(here, cavity, nearby, gain)
        return GradientPoint(vectors[0], vectors[1:], state.changes / STEP, state.cavity), state

    def _emulator(
        self, layout: LatentLayout, vector: Array, state: EPState
    ) -> tuple[Emulator, LatentLayout]:
        """Of these pseudo-data, and the layout that suits them."""
        columns, noise = self.pseudo_data(vector, state)
        suited = layout.suited(vector[:-1], noise)
        family_term = FamilyTerm.of(self.family(vector), self.data.rows, state)
        return Emulator.of(self.priors, suited.whittle(columns, noise), family_term), suited

    def pseudo_data(self, vector: Array, state: EPState) -> tuple[Array, Noise]:
        """Residuals as a column, and their noise, for a Whittle likelihood.

        An outlier that tells the field nothing has a wild pseudo-value. It gives way to the value
        itself, with the variance that gives it the same score.
        """
        family, (mean, variance), tilt = self.family(vector), state.cavity, state.tilt
        rows, (values, noise) = self.data.rows, tilt.pseudo
        if not family.log_concave:
            with np.errstate(all="ignore"):
                implied = np.nan_to_num((rows.y - mean) / tilt.score - variance - rows.known)
            implied = np.clip(implied, family.noise / 2, 1e6 * family.noise) + rows.known
            values, noise = np.where(rows.side == 0, [rows.y, implied], tilt.pseudo)
        residuals = values - self.data.offset - self.data.x @ state.coefficients
        return residuals[:, None], split_noise(family, noise, rows.known)


def _distances(emulator: Emulator, vector: Array, points: list[GradientPoint]) -> Array:
    places = emulator.places([vector, *(point.vector for point in points)])
    return np.linalg.norm(places[1:] - places[0], axis=1)


def _optimum_from(emulator: Emulator, start: Array, point: GradientPoint) -> tuple[Optimum, float]:
    """With its distance from `point`."""
    optimum = find_optimum(emulator.density(), start=start, reparameterise=emulator.reparameterise)
    vector = vectors_of(optimum.density.values(optimum.mode.point))
    return optimum, float(_distances(emulator, vector, [point])[0])


def _nearest(
    emulator: Emulator, others: list[GradientPoint], best: GradientPoint
) -> list[GradientPoint]:
    """Those that can correct a step from the best. Far ones would only spoil it."""
    distances = _distances(emulator, best.vector, others)
    near = distances <= max(_NEAR, distances.min(initial=np.inf))
    return [point for point, kept in zip(others, near, strict=True) if kept]


def split_noise(family: Family, variance: Array, known: Array) -> Noise:
    """The pseudo-data's variances, as they change with the family's nugget or dispersion.

    Their part that is `known` does not.
    """
    variance = np.maximum(variance - known, 0)
    share = variance / family.noise if family.noise else np.ones(len(variance))
    share = np.minimum(share, 1) if family.noise_adds else share
    return Noise(share, known + np.maximum(variance - share * family.noise, 0) * family.noise_adds)
