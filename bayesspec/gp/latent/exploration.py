"""Where in the posterior to run EP next, and when to stop.

New points are a maximin design (Johnson, Moore and Ylvisaker 1990) among plausible Laplace draws.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from bayesspec.gp.latent.emulator import Emulator, GradientPoint, vectors_of
from bayesspec.gp.latent.propagation import Gaussians
from bayesspec.inference.posterior import Optimum
from bayesspec.runtime.arrays import Array

_CANDIDATES, _OUTERMOST = 400, 0.998
_TOO_SURPRISING = 2.0


class Effort(NamedTuple):
    """A surprise is the error of the emulator's gradient at a new point, in posterior sds.

    New points lie far out, so errors where the draws fall are a few times smaller.
    """

    batch: int  # the points between two corrections
    most: int
    surprise: float  # small enough to stop
    reach: float = 2.0  # the most by which Laplace's draws are widened, to propose points

    @classmethod
    def of(cls, rows: int) -> "Effort":
        """More data give a plainer shape, lighter tails, and dearer points."""
        if rows <= 500:
            return cls(6, 48, 0.5, 4.0)
        if rows <= 1000:
            return cls(6, 48, 0.5)
        return cls(3, 30, 0.5) if rows <= 8000 else cls(1, 16, 1.2)

    def is_calm(self, surprises: Sequence[float]) -> bool:
        recent = np.sqrt(np.mean(np.square(surprises[-max(self.batch, 2) :] or [0])))
        return len(surprises) > 3 and recent < self.surprise and not _is_irregular(surprises)

    def suffices(self, surprises: Sequence[float]) -> bool:
        return len(surprises) >= self.most or self.is_calm(surprises)


def likely_cavity(emulator: Emulator, points: Sequence[GradientPoint], vector: Array) -> Gaussians:
    """Ordinary kriging of the points' cavities, with a power variogram."""
    places = emulator.places([vector, *(point.vector for point in points)])
    system = np.pad(cdist(places, places) ** 1.5, (0, 1), constant_values=1)
    system[-1, -1] = 0
    weights = np.linalg.lstsq(system[1:, 1:], system[1:, 0])[0][:-1]
    parts = (w * point.cavity.unbounded for w, point in zip(weights, points, strict=True))
    mean, logs = reduce(np.add, parts)
    return Gaussians(mean, np.exp(logs))


def least_known(
    optimum: Optimum,
    emulator: Emulator,
    points: Sequence[GradientPoint],
    effort: Effort,
    rng: np.random.Generator,
) -> list[Array]:
    """Plausible points, each as far as can be from all those before it."""
    mode, size = optimum.mode, len(optimum.mode.point)
    reach = rng.uniform(0.3, effort.reach, (_CANDIDATES, 1)) * rng.standard_normal(
        (_CANDIDATES, size)
    )
    candidates = np.vstack([mode.point, mode.point + reach @ mode.root])
    with np.errstate(all="ignore"):
        log_p = np.array([optimum.log_density(u)[0] for u in candidates])
    candidates = candidates[log_p >= log_p[0] - chi2.ppf(_OUTERMOST, size) / 2]
    places = emulator.places(vectors_of(optimum.density.values(candidates)))
    distance = cdist(places, emulator.places([point.vector for point in points])).min(axis=1)
    chosen = []
    for _ in range(effort.batch):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, cdist(places, places[chosen[-1:]])[:, 0])
    return list(candidates[chosen])


def problems_of(surprises: Sequence[float], converged: bool, advice: str) -> tuple[str, ...]:
    problems = []
    if not converged:
        problems.append(
            "Expectation propagation did not converge for some plausible parameters, so their "
            f"intervals are unreliable. {advice}"
        )
    if _is_irregular(surprises):
        problems.append(
            "The likelihood is too irregular to interpolate well, so the parameters' intervals are "
            f"rough. {advice}"
        )
    return tuple(problems)


def _is_irregular(surprises: Sequence[float]) -> bool:
    return bool(np.median(surprises[-4:]) > _TOO_SURPRISING)
