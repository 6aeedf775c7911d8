"""Expectation propagation, or EP (Rasmussen and Williams 2006, sections 3.6 and 5.5.2).

    eta = offset + X beta + f,   f ~ N(0, K),   y_i ~ p(y_i | eta_i)

Each row's p is replaced by a Gaussian pseudo-observation z_i ~ N(eta_i, v_i). Its cavity N(m_i,
s_i) is the distribution of eta_i given the other rows' pseudo-data. With Z_i(m_i) the integral of p
under the cavity, g_i = d log Z_i / d m_i its score and h_i = -d g_i / d m_i its information, a
sweep sets

    z_i = m_i + g_i / h_i,   v_i = 1 / h_i - s_i.

The evidence, or marginal likelihood, is the pseudo-data's Gaussian likelihood times the product of
Z_i / N(z_i; m_i, s_i + v_i). At convergence the gradient of its log in K's parameters is that of
the first factor, and in the family's parameters it is that of sum_i log Z_i.
"""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from bayesspec.families.base import Family, Rows
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.precision import PrecisionProducts
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.kriging.solver import Solver
from bayesspec.gp.latent.anderson import AndersonAcceleration
from bayesspec.gp.parts import Noise
from bayesspec.inference.gaussian import solve_gram
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks, parallel_map

_ROWS_A_TASK = 2048
_LEAST_SHRINKAGE = 1e-5  # of a cavity's variance by its row
_LEAST_INFORMATION = 0.02  # over the squared score, where the density is not log-concave
_MOST_SWEEPS = 60
# Roots of the sum over rows of their squared changes, in sds. A gradient needs more than a map,
# and the slope in a term's scale needs most, since there every row errs in the same direction.
_SCALE_TOLERANCE, _TOLERANCE, _MAP_TOLERANCE, _DIVERGED = 0.02, 0.08, 0.3, 3.0


class Gaussians(NamedTuple):
    """One for each row."""

    mean: Array
    variance: Array

    @property
    def unbounded(self) -> Array:
        return np.array([self.mean, np.log(self.variance)])


class TiltedRows(NamedTuple):
    """The log of each row's probability under its cavity, and its derivatives in that mean."""

    log_mass: Array
    score: Array
    information: Array  # minus the second
    pseudo: Gaussians


class LatentData(NamedTuple):
    """The data of a latent field."""

    points: Array
    x: Array
    rows: Rows
    level: float  # a rough intercept
    prior: Array  # the precision of each coefficient
    solver: Solver
    offset: Array  # in each row's eta
    detail: int = 1  # as for `Sites`

    def at(self, rows: Array) -> "LatentData":
        own = {name: getattr(self, name)[rows] for name in ("points", "x", "offset")}
        return self._replace(rows=self.rows.at(rows), **own)

    def sites(self, pseudo: Gaussians) -> Sites:
        noise = Noise(np.zeros(len(self.x)), pseudo.variance)
        y = pseudo.mean - self.level - self.offset
        return Sites(self.points, self.x, y, noise, detail=self.detail)


class ParameterSet(NamedTuple):
    """One set of parameters."""

    kernel: Kernel
    family: Family


class EPState(NamedTuple):
    cavity: Gaussians
    tilt: TiltedRows
    gram: Array  # of the pseudo-data's GLS about the level, without the coefficients' prior
    coefficients: Array
    factor: Array  # the Cholesky factor of their covariance
    field: Array  # its posterior mean at each row
    solved_mean: Array  # K^-1 times that mean, at each row's site
    log_evidence: float  # up to a constant
    changes: Array  # in that, towards each of some nearby models
    mismatch: float  # between the rows and their pseudo-data, as from `_mismatch`

    @property
    def converged(self) -> bool:
        return self.mismatch < _DIVERGED


def tilt(family: Family, rows: Rows, cavity: Gaussians) -> TiltedRows:
    def some(part: slice) -> tuple[Array, Array, Array]:
        return family.tilted(rows.at(part), cavity.mean[part], variance[part])

    added = family.nugget + rows.known
    variance = cavity.variance + added
    parts = chunks(len(variance), _ROWS_A_TASK)
    found = parallel_map(some, parts) if len(parts) > 1 else map(some, parts)
    log_mass, mean, left = map(np.concatenate, zip(*found, strict=True))
    score, left = (mean - cavity.mean) / variance, np.minimum(left / variance, 1 - _LEAST_SHRINKAGE)
    if not family.log_concave:
        left = np.minimum(left, np.maximum(1 - _LEAST_INFORMATION * score**2 * variance, 0.5))
    information = (1 - left) / variance
    pseudo = Gaussians(cavity.mean + score / information, left / information + added)
    return TiltedRows(log_mass, score, information, pseudo)


class Propagation:
    """For models near a `typical` one, whose cavities are about `cavity`."""

    def __init__(self, data: LatentData, typical: ParameterSet, cavity: Gaussians) -> None:
        self.data = data
        sites = data.sites(tilt(typical.family, data.rows, cavity).pseudo)
        self._precision = data.solver.precision(sites, typical.kernel)

    def with_prior(self, prior: Array) -> "Propagation":
        found = copy(self)
        found.data = self.data._replace(prior=prior)
        return found

    def converge(self, model: ParameterSet, cavity: Gaussians, for_scales: bool = False) -> EPState:
        """For predictions. If the accelerated updates circle, it goes on with short plain ones."""
        state = self.run_ep(model, cavity, for_scales=for_scales)
        if state.mismatch < _MAP_TOLERANCE:
            return state
        again = self.run_ep(model, state.cavity, damped=True)
        return min(state, again, key=lambda found: found.mismatch)

    def run_ep(
        self,
        model: ParameterSet,
        cavity: Gaussians,
        nearby: Sequence[ParameterSet] = (),
        gain: float = np.inf,
        damped: bool = False,
        for_scales: bool = False,
    ) -> EPState:
        """Update all the rows at once, from `cavity`, until they change little.

        It also stops once the change has shrunk by the factor `gain`.
        """
        data, anderson, changes = self.data, AndersonAcceleration(damped), [np.inf]
        tolerance = _SCALE_TOLERANCE if for_scales else _MAP_TOLERANCE
        while True:
            converged = changes[-1] < min(tolerance, _TOLERANCE)
            enough = converged or (len(changes) > 2 and changes[-1] < changes[1] / gain)
            last = enough or len(changes) >= _MOST_SWEEPS
            kernels = [model.kernel, *(other.kernel for other in nearby)] if last and nearby else []
            given, pseudo = cavity, tilt(model.family, data.rows, cavity).pseudo
            sites = data.sites(pseudo)
            solved = self._precision.solve(sites, model.kernel, kernels)
            if not np.isfinite(solved.gram).all():
                raise ValueError(
                    "Expectation propagation overflowed at parameters that the fit tried. Give "
                    '"sill" and "range" tighter priors.'
                )
            cavity, gram, coefficients, factor = _cavities(data, sites, solved, pseudo)
            found = tilt(model.family, data.rows, cavity)
            changes.append(_mismatch(cavity, pseudo, found))
            if last or (not nearby and changes[-1] < tolerance):
                break
            if changes[-1] > 1.5 * changes[-2]:
                anderson.restart()
            shrinkage = found.information * cavity.variance
            weights = np.array([shrinkage / np.sqrt(cavity.variance), shrinkage / 2])
            mean, logs = anderson.next(given.unbounded, cavity.unbounded, weights)
            cavity = Gaussians(mean, np.exp(logs))

        contrast = np.append(-coefficients, 1)
        solved_mean = solved.weighted @ contrast
        field = sites.columns @ contrast - sites.noise.known * solved_mean
        families = [other.family for other in nearby]
        by_family = family_changes(data.rows, model.family, families, cavity, found).sum(axis=1)
        by_kernel = _kernel_changes(solved, contrast, factor)
        log_determinant = (  # of the rows' covariance, where repeats share a site
            solved.log_determinant + np.log(pseudo.variance).sum() - np.log(sites.noise.known).sum()
        )
        gaussian = _restricted_likelihood(gram, coefficients, factor, data.prior, log_determinant)
        coefficients[0] += data.level
        return EPState(
            cavity,
            found,
            gram,
            coefficients,
            factor,
            field[sites.place],
            solved_mean[sites.place],
            gaussian + _log_corrections(cavity, pseudo, found).sum(),
            by_family + by_kernel,
            changes[-1],
        )


def _cavities(
    data: LatentData, sites: Sites, solved: PrecisionProducts, pseudo: Gaussians
) -> tuple[Gaussians, Array, Array, Array]:
    """With the Gram matrix, the coefficients about the level, and a factor of their covariance."""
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
    coefficients, factor = solve_gram(gram + np.diag(np.append(data.prior, 0)))
    explained = ((weighted[:, :-1] @ factor) ** 2).sum(axis=1)
    total = 1 / np.maximum(diagonal - explained, 1e-4 * diagonal)
    mean = pseudo.mean - total * (weighted @ np.append(-coefficients, 1))
    return Gaussians(mean, np.maximum(total - noise, 1e-9 * total)), gram, coefficients, factor


def _restricted_likelihood(
    gram: Array, coefficients: Array, factor: Array, prior: Array, log_determinant: float
) -> float:
    """The evidence's first factor, as a log: the coefficients are integrated out."""
    contrast = np.append(-coefficients, 1)
    squares = contrast @ gram @ contrast + prior @ coefficients**2
    narrowing = 2 * np.log(np.diag(factor)).sum() + np.log(prior[prior > 0]).sum()
    return float(narrowing - squares - log_determinant) / 2


def _log_corrections(cavity: Gaussians, pseudo: Gaussians, found: TiltedRows) -> Array:
    """Its other factors: log Z_i - log N(z_i; m_i, s_i + v_i), up to a constant."""
    total = cavity.variance + pseudo.variance
    return found.log_mass + (np.log(total) + (pseudo.mean - cavity.mean) ** 2 / total) / 2


def _mismatch(cavity: Gaussians, pseudo: Gaussians, found: TiltedRows) -> float:
    """How far the rows' scores and their information are from those of their pseudo-data."""
    total = cavity.variance + pseudo.variance
    shift = found.score - (pseudo.mean - cavity.mean) / total
    sharpening = found.information - 1 / total
    return float(np.sqrt(cavity.variance @ shift**2 + cavity.variance**2 @ sharpening**2 / 2))


def _kernel_changes(solved: PrecisionProducts, contrast: Array, factor: Array) -> Array:
    """To first order they are those of the pseudo-data's restricted likelihood."""
    if not len(solved.traces):
        return np.zeros(0)
    weights = np.outer(contrast, contrast)
    weights[:-1, :-1] += factor @ factor.T
    values = (np.tensordot(solved.products, weights) - solved.traces) / 2
    return values[1:] - values[0]


def family_changes(
    rows: Rows, family: Family, others: Sequence[Family], cavity: Gaussians, here: TiltedRows
) -> Array:
    """Of each log Z_i, shape (others, rows). To first order the cavities stay where they are."""
    changes = np.zeros((len(others), len(rows.y)))
    for row, other in zip(changes, others, strict=True):
        if other != family:
            row[:] = tilt(other, rows, cavity).log_mass - here.log_mass
    return changes
