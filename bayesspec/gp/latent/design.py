"""A small design about the mode, from which the emulator takes its curvature and its tails.

Each batch of points is a maximin design (Johnson, Moore and Ylvisaker 1990) among draws from the
emulator. The first is among Laplace draws, which is enough for `map`. For `sample`, the further
ones are among a short run of NUTS, until the emulator has foretold the evidence at a whole batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from bayesspec.gp.latent.emulator import Emulator, GradientPoint, vectors_of
from bayesspec.gp.latent.evidence import Evidence
from bayesspec.gp.latent.layout import LatentLayout
from bayesspec.gp.latent.priors import FamilyPriors
from bayesspec.gp.latent.propagation import EPState, Gaussians, LatentData
from bayesspec.gp.latent.search import ModeSearch, find_mode
from bayesspec.inference.density import Density
from bayesspec.inference.nuts import run_nuts
from bayesspec.inference.posterior import Optimum, find_optimum, fixing_advice
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.progress import bar, progress_bars
from bayesspec.runtime.threads import one_blas_thread

_CANDIDATES, _WIDEST, _OUTERMOST = 200, 2.0, 0.98  # draws; the most of their sd; their level
_MOST_BATCHES = 8
_SHAPE_SCALE = 30.0  # a log shape moves the cavities about as much as so many sds of the bands
# Root mean squares of the emulator's errors at a new batch, in the log evidence. Those points lie
# far out, and are then fitted, so the errors that remain where draws fall are several times less.
_SMALL_ERROR, _GROSS_ERROR = 1.5, 8.0
_FAR = 4.0  # sds, over which the evidence may drift


class EmulatedEvidence(NamedTuple):
    evidence: Evidence
    emulator: Emulator
    points: list[GradientPoint]
    mode: Array  # unconstrained
    error: float = 0.0  # at the last batch, less what the drift may explain
    problems: tuple[str, ...] = ()

    def run_ep(self, vector: Array, prior: Array, for_scales: bool = False) -> EPState:
        """For predictions, under this `prior` for the coefficients."""
        evidence = self.evidence.with_prior(prior)
        cavity = likely_cavity(self.emulator, self.points, vector)
        return evidence.propagation.converge(evidence.model(vector), cavity, for_scales)


@dataclass(frozen=True, eq=False)
class Emulation:
    """Each stage is made when it is first needed. The fields are the arguments of `find_mode`."""

    data: LatentData
    priors: FamilyPriors
    layout: LatentLayout
    precision: Callable[[Array], Array]
    pilot: ModeSearch | None

    @cached_property
    def search(self) -> ModeSearch:
        with one_blas_thread():
            return find_mode(self.data, self.priors, self.layout, self.precision, self.pilot)

    @cached_property
    def local(self) -> EmulatedEvidence:
        with one_blas_thread():
            return _local_design(self.search)

    @cached_property
    def full(self) -> EmulatedEvidence:
        with one_blas_thread():
            return _full_design(self.local)


def _local_design(search: ModeSearch) -> EmulatedEvidence:
    design = EmulatedEvidence(search.evidence, search.emulator, search.points, search.mode)
    if not len(design.mode):
        return design
    optimum, rng = _optimum(design), np.random.default_rng(0)
    if not search.converged:
        design = _with_problem(design, optimum, "The search for the mode did not converge")
    mode, shape = optimum.mode, (_CANDIDATES, len(design.mode))
    steps = rng.uniform(0.3, _WIDEST, (_CANDIDATES, 1)) * rng.standard_normal(shape)
    draws = np.vstack([mode.point, mode.point + steps @ mode.root])
    with np.errstate(all="ignore"):
        log_p = np.array([optimum.log_density(u)[0] for u in draws])
    plausible = log_p >= log_p[0] - chi2.ppf(_OUTERMOST, len(design.mode)) / 2
    return _with_batch(design, optimum, draws[plausible])


def _full_design(design: EmulatedEvidence) -> EmulatedEvidence:
    """From the local `design`. More data give a plainer shape, and dearer points."""
    rows, rng = len(design.evidence.data.x), np.random.default_rng(0)
    least = 0 if not len(design.mode) or rows > 20_000 else 1 if rows > 1000 else 2
    sample = partial(
        run_nuts, draws=_CANDIDATES // 2, tune=60, chains=2, target_accept=0.8, rng=rng
    )
    with bar("Exploring the posterior", None) as meter, progress_bars(False):
        for batch in range(_MOST_BATCHES):
            if batch >= least and design.error < _SMALL_ERROR:
                return design
            optimum = _optimum(design)
            draws = sample(optimum.log_density, optimum.mode)[0]
            design = _with_batch(design, optimum, np.vstack(list(draws)))
            meter.update()
    if design.error < _GROSS_ERROR:
        return design
    return _with_problem(design, optimum, "The likelihood could not be approximated well")


def likely_cavity(emulator: Emulator, points: Sequence[GradientPoint], vector: Array) -> Gaussians:
    """Ordinary kriging of the points' cavities, with a power variogram."""
    vectors = [vector, *(point.vector for point in points)]
    shapes = _SHAPE_SCALE * np.log(np.array(vectors)[:, -1:])
    places = np.hstack([emulator.band_places(vectors), shapes])
    system = np.pad(cdist(places, places) ** 1.5, (0, 1), constant_values=1)
    system[-1, -1] = 0
    weights = np.linalg.lstsq(system[1:, 1:], system[1:, 0])[0][:-1]
    parts = (w * point.cavity.unbounded for w, point in zip(weights, points, strict=True))
    mean, logs = reduce(np.add, parts)
    return Gaussians(mean, np.exp(logs))


def _optimum(design: EmulatedEvidence) -> Optimum:
    emulator = design.emulator
    return find_optimum(
        emulator.density(), start=design.mode, reparameterise=emulator.reparameterise
    )


def _with_batch(design: EmulatedEvidence, optimum: Optimum, draws: Array) -> EmulatedEvidence:
    """With EP's results at those `draws` that lie furthest from its points, and from each other."""
    evidence, emulator, points, *_ = design
    density, errors = Density(optimum.density.model), []
    emulated, points = density.log_density(prior=False), list(points)
    best = _highest(density, points)
    x = np.array([optimum.density.reparameterisation(u)[0] for u in draws])
    vectors = vectors_of(density.values(x))
    places = emulator.places(x, vectors)
    known = emulator.places([point.x for point in points], [point.vector for point in points])
    distance = cdist(places, known).min(axis=1)
    for _ in range(6 if len(evidence.data.x) <= 1000 else 3):
        k = int(distance.argmax())
        distance = np.minimum(distance, np.linalg.norm(places - places[k], axis=1))
        point, state = evidence.at(density, x[k], likely_cavity(emulator, points, vectors[k]))
        if not state.converged:
            trouble = "Expectation propagation did not converge for some plausible parameters"
            design = _with_problem(design, optimum, trouble)
            continue
        points.append(point)
        rise = point.log_evidence - best.log_evidence
        errors.append(emulated(point.x)[0] - emulated(best.x)[0] - rise)
    error = float(np.sqrt(np.mean(np.square(errors or [0])))) - _FAR * emulator.drift
    emulator = emulator.fitted(points, _highest(density, points))
    mode = optimum.density.reparameterisation(optimum.mode.point)[0]
    return design._replace(emulator=emulator, points=points, mode=mode, error=error)


def _highest(density: Density, points: Sequence[GradientPoint]) -> GradientPoint:
    log_prior = density.log_density(likelihood=False)
    return max(points, key=lambda point: point.log_evidence + log_prior(point.x)[0])


def _with_problem(design: EmulatedEvidence, optimum: Optimum, trouble: str) -> EmulatedEvidence:
    advice = fixing_advice(optimum.density, optimum.mode)
    words = f"{trouble}, so the parameters' intervals are unreliable. {advice}"
    return design._replace(problems=design.problems or (words,))
