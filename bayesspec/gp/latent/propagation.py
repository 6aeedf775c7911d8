"""Expectation propagation (Rasmussen and Williams 2006, sections 3.6 and 5.5.2).

Each row is replaced by a Gaussian pseudo-observation, which tells the field what the row does. A
row's cavity is the distribution of its latent value given all the other rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesspec.families.base import Family, Rows
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.latent.mixing import Mixing
from bayesspec.gp.latent.precision import CellPrecision, DensePrecision, Solved
from bayesspec.gp.parts import Noise
from bayesspec.inference.gaussian import solve_gram
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks, parallel_map

_ROWS_A_TASK = 2048
_LEAST_SHRINKAGE = 1e-5  # of a cavity's variance by its row
_LEAST_INFORMATION = 0.02  # over the squared score, where the density is not log-concave
_MOST_SWEEPS = 60
# Roots of the sum over rows of their squared changes, in sds. A gradient needs more than a map.
_SETTLED, _SETTLED_MAP, _UNSETTLED = 0.08, 0.3, 3.0


class Gaussians(NamedTuple):
    """One for each row."""

    mean: Array
    variance: Array

    @property
    def unbounded(self) -> Array:
        return np.array([self.mean, np.log(self.variance)])


class Tilt(NamedTuple):
    """The log of each row's probability under its cavity, and its derivatives in that mean."""

    log_mass: Array
    score: Array
    information: Array  # minus the second
    pseudo: Gaussians


class Latent(NamedTuple):
    """The data of a latent field."""

    points: Array
    x: Array
    rows: Rows
    level: float  # a rough intercept
    prior: Array  # the precision of each coefficient
    dense: bool
    detail: int = 1  # as for `Sites`

    def sites(self, pseudo: Gaussians) -> Sites:
        noise = Noise(np.zeros(len(self.x)), pseudo.variance)
        return Sites(self.points, self.x, pseudo.mean - self.level, noise, detail=self.detail)


class Model(NamedTuple):
    """One set of parameters."""

    kernel: Kernel
    family: Family


class Settled(NamedTuple):
    cavity: Gaussians
    tilt: Tilt
    coefficients: Array
    root: Array  # of their covariance
    field: Array  # its posterior mean at each row
    pull: Array  # at each row's site: the inverse covariance of the field times that mean
    changes: Array  # in the log marginal likelihood, towards each of some nearby models
    converged: bool


def tilt(family: Family, rows: Rows, cavity: Gaussians) -> Tilt:
    def some(part: slice) -> tuple[Array, Array, Array]:
        return family.tilted(rows.at(part), cavity.mean[part], variance[part])

    variance = cavity.variance + family.nugget
    parts = chunks(len(variance), _ROWS_A_TASK)
    found = parallel_map(some, parts) if len(parts) > 1 else map(some, parts)
    log_mass, mean, left = map(np.concatenate, zip(*found, strict=True))
    score, left = (mean - cavity.mean) / variance, np.minimum(left / variance, 1 - _LEAST_SHRINKAGE)
    if not family.log_concave:
        left = np.minimum(left, np.maximum(1 - _LEAST_INFORMATION * score**2 * variance, 0.5))
    information = (1 - left) / variance
    pseudo = Gaussians(cavity.mean + score / information, left / information + family.nugget)
    return Tilt(log_mass, score, information, pseudo)


class Propagation:
    """For models near a `typical` one, whose cavities are about `cavity`."""

    def __init__(self, data: Latent, typical: Model, cavity: Gaussians) -> None:
        self.data = data
        self._precision: DensePrecision | CellPrecision = DensePrecision()
        if not data.dense:
            sites = data.sites(tilt(typical.family, data.rows, cavity).pseudo)
            self._precision = CellPrecision(sites, typical.kernel)

    def settle(
        self, model: Model, cavity: Gaussians, nearby: Sequence[Model] = (), gain: float = np.inf
    ) -> Settled:
        """Update all the rows at once, from `cavity`, until they change little.

        It also stops once the change has shrunk by the factor `gain`.
        """
        data, mixing, changes = self.data, Mixing(), [np.inf]
        while True:
            converged = changes[-1] < _SETTLED
            enough = converged or (len(changes) > 2 and changes[-1] < changes[1] / gain)
            last = enough or len(changes) >= _MOST_SWEEPS
            kernels = [model.kernel, *(other.kernel for other in nearby)] if last and nearby else []
            given, pseudo = cavity, tilt(model.family, data.rows, cavity).pseudo
            sites = data.sites(pseudo)
            solved = self._precision.solve(sites, model.kernel, kernels)
            if not np.isfinite(solved.gram).all():
                raise ValueError(
                    "Expectation propagation overflowed at parameters that the fit tried. Fix a "
                    "parameter, or give tighter priors."
                )
            cavity, coefficients, root = _cavities(data, sites, solved, pseudo)
            found = tilt(model.family, data.rows, cavity)
            changes.append(_change(cavity, pseudo, found))
            if last or (not nearby and changes[-1] < _SETTLED_MAP):
                break
            if changes[-1] > 1.5 * changes[-2]:
                mixing.restart()
            shrinkage = found.information * cavity.variance
            weights = np.array([shrinkage / np.sqrt(cavity.variance), shrinkage / 2])
            mean, logs = mixing.next(given.unbounded, cavity.unbounded, weights)
            cavity = Gaussians(mean, np.exp(logs))

        contrast = np.append(-coefficients, 1)
        pull = solved.weighted @ contrast
        field = sites.columns @ contrast - sites.noise.known * pull
        by_family = _family_changes(data.rows, model.family, nearby, cavity, found)
        by_kernel = _kernel_changes(solved, contrast, root)
        coefficients[0] += data.level
        return Settled(
            cavity,
            found,
            coefficients,
            root,
            field[sites.place],
            pull[sites.place],
            by_family + by_kernel,
            changes[-1] < _UNSETTLED,
        )


def _cavities(
    data: Latent, sites: Sites, solved: Solved, pseudo: Gaussians
) -> tuple[Gaussians, Array, Array]:
    """With the coefficients about the level, and a root of their covariance."""
    place, noise = sites.place, pseudo.variance
    weighted, diagonal, gram = solved.weighted[place], solved.diagonal[place], solved.gram.copy()
    if len(sites.repeat_points):  # a repeat adds its departure from its site's mean
        share = 1 / (noise * np.bincount(place, 1 / noise)[place])
        repeated = np.bincount(place)[place] > 1
        within = sites.repeat_columns / noise[repeated, None]
        gram += within.T @ sites.repeat_columns
        weighted *= share[:, None]
        weighted[repeated] += within
        diagonal = share**2 * diagonal + repeated * (1 - share) / noise
    gram[:-1, :-1] += np.diag(data.prior)
    coefficients, root = solve_gram(gram)
    explained = ((weighted[:, :-1] @ root) ** 2).sum(axis=1)
    total = 1 / np.maximum(diagonal - explained, 1e-4 * diagonal)
    mean = pseudo.mean - total * (weighted @ np.append(-coefficients, 1))
    return Gaussians(mean, np.maximum(total - noise, 1e-9 * total)), coefficients, root


def _change(cavity: Gaussians, pseudo: Gaussians, found: Tilt) -> float:
    """How far the rows' scores and their information are from those of their pseudo-data."""
    total = cavity.variance + pseudo.variance
    shift = found.score - (pseudo.mean - cavity.mean) / total
    sharpening = found.information - 1 / total
    return float(np.sqrt(cavity.variance @ shift**2 + cavity.variance**2 @ sharpening**2 / 2))


def _kernel_changes(solved: Solved, contrast: Array, root: Array) -> Array:
    """To first order they are those of the pseudo-data's restricted likelihood."""
    if not len(solved.traces):
        return np.zeros(0)
    weights = np.outer(contrast, contrast)
    weights[:-1, :-1] += root @ root.T
    values = (np.tensordot(solved.products, weights) - solved.traces) / 2
    return values[1:] - values[0]


def _family_changes(
    rows: Rows, family: Family, nearby: Sequence[Model], cavity: Gaussians, here: Tilt
) -> Array:
    """To first order the cavities stay where they are."""
    changes = np.zeros(len(nearby))
    for k, (_, other) in enumerate(nearby):
        if other != family:
            changes[k] = (tilt(other, rows, cavity).log_mass - here.log_mass).sum()
    return changes
