"""Kriging and forecasting with wavelets (Matsuda 2014, eqs. 10 and 19).

A single survey is the case of one time, so both wavelet models predict through this module.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesspec.data.observations import Observations
from bayesspec.models.wavelet import covariance as law
from bayesspec.models.wavelet.covariance import NUGGET
from bayesspec.models.wavelet.data import Surveys
from bayesspec.models.wavelet.haar import HaarTransform
from bayesspec.models.wavelet.kalman import Chains
from bayesspec.models.wavelet.quadtree import DEPTH, Square
from bayesspec.models.wavelet.smoother import by_quadrant, simulate, smooth
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.records import record
from bayesspec.runtime.threads import chunks

_MOST_STATES = 2**22  # numbers in one smoother's output
_PAIR = 4.0  # two lone sites that a level parts differ by twice its coefficient


@record("haar_ensemble")
class HaarEnsemble:
    """The parameter sets that predictions average over, a row for each."""

    theta: Array  # the vector that covariance.py describes or, with lasting effects, `Laws`
    departures: Array
    slopes: Array  # of the standardised covariates
    roots: Array  # of the slopes' covariance
    harmonics: int
    shifts: int
    published: bool
    corrected: bool = False  # whether a published nugget was freed of the finest levels' field
    local_scale: Array | None = None  # its coefficients within the surveyed times, and after them


@dataclass(frozen=True)
class WaveletRequest:
    unit: Array  # (targets, 2)
    x: Array  # (targets, slopes)
    steps: Array  # the distinct ones, rising
    rows: list[Array]  # the targets at each

    def target_steps(self) -> Array:
        found = np.empty(len(self.unit), np.int64)
        for step, rows in zip(self.steps, self.rows, strict=False):  # without targets, no steps
            found[rows] = step
        return found


def centred_transform(
    o: Observations, survey: Array | None, shift: int = 0, common: Array | None = None
) -> HaarTransform:
    """Of the covariates and the centred response."""
    unit, columns = (
        Square.about(o.points).unit(o.points),
        np.column_stack([o.x[:, 1:], o.y - o.y.mean()]),
    )
    return HaarTransform.of(unit, columns, survey, shift=shift, common=common)


class Partition:
    """The data on one quadtree."""

    def __init__(self, o: Observations, surveys: Surveys, ensemble: HaarEnsemble, shift: int):
        several, published = len(surveys.steps) > 1, ensemble.published
        self.ensemble, self.steps = ensemble, surveys.steps
        common = surveys.at_common_sites(o.points) if several and published else None
        self.transform = centred_transform(o, surveys.survey if several else None, shift, common)
        self.tree = self.transform.tree
        self.chains = Chains.of(self.transform, surveys.steps, several and published)
        self.terms = law.block_terms(self.tree, ensemble.harmonics, o.points.shape[1])

    def variances(
        self, theta: Array, departures: Array, blocks: Array, level: Array
    ) -> tuple[Array, Array]:
        """The persistence and the innovation variance at these levels, in these blocks."""
        return law.innovations(
            law.local_parameters(theta, self.terms)[:, blocks], departures, level
        )

    def laws(self, member: int) -> Array:
        theta, departures = self.ensemble.theta[member], self.ensemble.departures[member]
        return law.block_laws(theta, departures, self.terms, self.tree.level)

    def residuals(self, member: int) -> Array:
        return self.chains.values @ np.append(-self.ensemble.slopes[member], 1)

    def errors(self) -> Array:
        """The blocks' standardised one-step errors. A diffuse start has none that is finite."""
        c, nugget = self.chains, self.ensemble.theta[0, NUGGET]
        y, none = self.residuals(0)[None], np.empty(0, np.int64)
        found = smooth(c.first, c.step, c.gap, c.loading, y, self.laws(0), nugget, none)
        return found[2][: c.first[-2]]

    def _basis(self, step: int) -> Array:
        """A survey's own wavelets. At other times, those of all sites, or in (19) the last."""
        survey = int(np.searchsorted(self.steps, step, side="right")) - 1
        own = self.ensemble.published or self.steps[survey] == step
        return self._first_basis if step == 0 else self.transform.basis(survey if own else -1)

    @cached_property
    def _first_basis(self) -> Array:
        return self.transform.basis(0)

    def _states(
        self, member: int, laws: Array, values: Array, steps: Array
    ) -> Iterator[tuple[Array, Array]]:
        c, nugget = self.chains, self.ensemble.theta[member, NUGGET]
        for part in chunks(len(steps), _MOST_STATES // (len(c.first) * (3 * len(values) + 9)) + 1):
            found = smooth(c.first, c.step, c.gap, c.loading, values, laws, nugget, steps[part])
            yield from zip(found[0], found[1], strict=True)

    def _field(self, step: int, means: Array, covariances: Array, slot: Array) -> Array:
        """The sums over blocks of the means and the variance, with the time's own mean."""
        found = self.tree.descend(by_quadrant(self._basis(step), means, covariances))[slot]
        found[:, :-1] += means[-1, 0]
        if not self.ensemble.published:
            found[:, -1] += covariances[-1, 0, 0]
        return found

    def _unresolved(
        self, member: int, request: WaveletRequest, slot: Array, level: Array
    ) -> tuple[Array, Array]:
        """The persistence and innovation variance of the wavelet that a new site would add.

        Outside the square, each doubling of the distance adds one of level 0.
        """
        theta, departures = self.ensemble.theta[member], self.ensemble.departures[member]
        rho, innovation = self.variances(theta, departures, np.maximum(slot // 4, 0), level)
        outside = np.linalg.norm(request.unit - np.clip(request.unit, 0, 1), axis=1)
        innovation = innovation * (level < DEPTH) + theta[law.SCALE] * np.log2(1 + outside)
        in_the_nugget = self.ensemble.published and not self.ensemble.corrected
        return rho, _PAIR * innovation * (not in_the_nugget)

    def predict(
        self, request: WaveletRequest, draws: list[tuple[int, np.random.Generator]]
    ) -> tuple[Array, Array, Array]:
        """Each member's means and variances, and a draw of the error for each member listed."""
        e = self.ensemble
        slot, level, cell = self.tree.locate(request.unit)
        means, variances = np.empty((2, len(e.theta), len(slot)))
        errors = np.empty((len(draws), len(slot)))
        for member, theta in enumerate(e.theta):
            laws, root = self.laws(member), e.roots[member]
            values = np.vstack([(self.chains.values[:, :-1] @ root).T, self.residuals(member)])
            values, leverage = np.ascontiguousarray(values), request.x @ root
            rho, unresolved = self._unresolved(member, request, slot, level)
            states = self._states(member, laws, values, request.steps)
            for step, rows, state in zip(request.steps, request.rows, states, strict=True):
                found = self._field(step, *state, slot[rows])
                leverage[rows] -= found[:, :-2]
                unresolved[rows] *= law.variance_ratio(theta, rho[rows], step)
                means[member, rows], variances[member, rows] = found[:, -2], found[:, -1]
            variances[member] = np.maximum(variances[member], 0) + unresolved
            variances[member] += np.einsum("ij,ij->i", leverage, leverage)
            for i, (chosen, rng) in enumerate(draws):
                if chosen == member:
                    errors[i] = self._error(member, laws, request, slot, rng)
                    errors[i] += leverage @ rng.normal(size=len(root))
                    errors[i] += np.sqrt(unresolved) * _cell_noise(theta, rho, cell, request, rng)
        return means, variances, errors

    def _error(
        self,
        member: int,
        laws: Array,
        request: WaveletRequest,
        slot: Array,
        rng: np.random.Generator,
    ) -> Array:
        """A prior path less its smoothed value: a draw of the posterior's error."""
        c, steps = self.chains, request.steps
        normals = rng.normal(size=(len(c.step) + (len(steps) + 1) * len(c.first), 3))
        y, paths = simulate(c.first, c.step, c.loading, laws, steps, normals)
        y += np.sqrt(self.ensemble.theta[member, NUGGET]) * rng.normal(size=len(y))
        error = np.empty(len(slot))
        for w, (means, covariances) in enumerate(self._states(member, laws, y[None], steps)):
            left, rows = paths[w, ..., None] - means, request.rows[w]
            left[-1] *= not self.ensemble.published
            error[rows] = self._field(steps[w], left, covariances, slot[rows])[:, 0]
        return error


def _cell_noise(
    theta: Array, rho: Array, cell: Array, request: WaveletRequest, rng: np.random.Generator
) -> Array:
    """Standard normals that the targets of one empty cell share, correlated in time."""
    _, chosen, place = np.unique(cell, return_index=True, return_inverse=True)
    rho, noise = rho[chosen], np.empty(len(cell))
    state, before = rng.normal(size=len(rho)), request.steps[0]
    for step, rows in zip(request.steps, request.rows, strict=True):
        growth = law.variance_ratio(theta, rho, step) / law.variance_ratio(theta, rho, before)
        link = rho ** (step - before) / np.sqrt(growth)
        state = link * state + np.sqrt(1 - link**2) * rng.normal(size=len(rho))
        noise[rows], before = state[place[rows]], step
    return noise


def request_at(square: Square, points: Array, x: Array, steps: Array) -> WaveletRequest:
    order = np.argsort(steps, kind="stable")
    distinct, starts = np.unique(steps[order], return_index=True)
    return WaveletRequest(square.unit(points), x[:, 1:], distinct, np.split(order, starts[1:]))
