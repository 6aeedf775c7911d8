"""The learned function g, and its error, at any target.

The sites are dealt into K folds, and g_k is a weighted sum of learners that were trained without
fold k. At a fitted site g is the g_k of its own fold, so the field and the noise are fitted to
honest errors. Elsewhere it is the mean of the K. Beyond a covariate's range it goes on as its best
straight line. Its error is a sum of terms, each times a standard normal that all targets share:

- one for each fold, in g_k - g, as in a jackknife;
- one for covariates that lie outside their fitted range, or have a gap or a level that is new.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from bayesspec.data.geometry import Frame, diameter
from bayesspec.data.observations import Observations
from bayesspec.gp.kriging.neighbours import scrambled
from bayesspec.models.field.inputs import Inputs
from bayesspec.models.field.learned.features import FeatureCoding
from bayesspec.models.field.learned.kernel_ridge import KernelRidge
from bayesspec.models.field.learned.trees import Trees
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.records import record
from bayesspec.runtime.threads import chunks, parallel_map

Member = Trees | KernelRidge

_SAME_SITE = 1e-9  # of the region's diameter
_TARGETS_A_TASK = 4096
_BACKGROUND = 60  # rows, for a partial dependence
# The slope of a parabola at the ends of evenly spread values, in its sds for each of theirs.
_STEEPNESS = 3.9
# A jackknife sees no bias. With this factor in its variance, intervals without the noise have about
# their nominal coverage in the Gaussian simulations of examples/studies/learned_simulations.py.
_WITH_BIAS = 2.0


@record("learner_inputs")
class LearnerInputs:
    """The features, and then the coordinates."""

    features: FeatureCoding
    frame: Frame
    unit: float  # of length

    def matrix(self, z: Array, places: Array) -> Array:
        """In single precision, so that rounding seldom moves a row across a split."""
        return np.hstack([self.features.matrix(z, reach=0), places]).astype(np.float32)

    def places(self, o: Observations, points: Array) -> Array:
        """In the frame that it learned in, where the choices of "auto" may give `o` another."""
        return self.frame.points(o.frame.coordinates(points)) / self.unit


@record("learner")
class Learner:
    inputs: LearnerInputs
    members: tuple[tuple[Member, ...], ...]  # for each fold
    weights: Array  # of each member
    centres: Array  # that each fold's weighted sum is taken from
    sites: Array  # as from `places`
    folds: Array  # of each site
    projection: Array  # of the sum on the columns of x, which is left to their own coefficients
    # These have an entry for each variable of z, which is zero if it is not learned.
    importance: Array  # the sd that it gives the whole mean
    slopes: Array  # of the sum's best straight line in it, for one of its sds
    bends: Array  # the sd that it gives the sum, about that line
    if_unknown: Array  # the sd of the mean's error, at a gap or a level that the fit never saw
    white_share: float = 0.0  # of the jackknife's variance, that the field does not take up
    row_error: float = 0.0  # the variance of g's error at a fitted row

    @classmethod
    def zero(cls, o: Observations, first: Array, folds: Array) -> "Learner":
        """That has learned nothing yet. `first` is a row of each site, and `folds` its fold."""
        assert o.z is not None
        features, count = FeatureCoding.of(o.design, o.z, o.design.learned), folds.max() + 1
        inputs = LearnerInputs(features, o.frame, float(o.points.std(axis=0).max()))
        sums, sites = (
            (((),) * count, np.zeros(0), np.zeros(count)),
            inputs.places(o, o.points[first]),
        )
        none = np.zeros(o.z.shape[1])
        return cls(inputs, *sums, sites, folds, np.zeros(o.x.shape[1]), none, none, none, none)

    @property
    def errors(self) -> int:
        """How many terms its error has."""
        return len(self.members) + 1

    @property
    def jackknife(self) -> float:
        """The factor of the terms g_k - g."""
        return (_WITH_BIAS * (1 - 1 / len(self.members))) ** 0.5

    def times(self, factor: float) -> "Learner":
        sizes = "weights", "centres", "projection", "importance", "slopes", "bends", "if_unknown"
        scaled: dict[str, Any] = {name: factor * getattr(self, name) for name in sizes}
        return replace(self, row_error=factor**2 * self.row_error, **scaled)

    def at_rows(self, o: Observations) -> Array:
        assert o.z is not None
        places = self.inputs.places(o, o.points)
        found = self.out_of_fold(self.inputs.matrix(o.z, places), self._folds_at(places))
        return found - o.x @ self.projection

    def added_to(self, o: Observations, values: Array) -> Observations:
        """`values` are from `at_rows`. Their error is known, so that the nugget is noise alone."""
        known = self.row_error + (np.zeros(len(o.y)) if o.known is None else o.known)
        return replace(o, learned=values, known=known if known.any() else None)

    def at_targets(self, o: Observations, inputs: Inputs) -> Array:
        """A column for g, and one for each term of its error."""
        z, places = inputs.z, self.inputs.places(o, inputs.space)
        assert z is not None

        def some(part: slice) -> Array:
            each, fold = self.each_fold(z[part], places[part]), self._folds_at(places[part])
            own = np.where(fold >= 0, each[np.arange(len(fold)), fold], each.mean(axis=1))
            return self._columns(o, z[part], own, each, self.white_share)

        parts = chunks(len(z), _TARGETS_A_TASK) or [slice(0)]
        return np.vstack(list(parallel_map(some, parts, "Learned mean")))

    def partial_dependence(self, o: Observations, z: Array, given: list[int]) -> Array:
        """As `at_targets`, averaged over some fitted rows that take z's `given` variables."""
        assert o.z is not None
        rows = scrambled(len(o.y))[:_BACKGROUND]
        fitted, places = o.z[rows], self.inputs.places(o, o.points[rows])

        def average(part: slice) -> Array:
            varied = np.tile(fitted, (count := len(z[part]), 1, 1))
            varied[..., given] = z[part, None, given]
            each = self.each_fold(np.vstack(list(varied)), np.tile(places, (count, 1)))
            return each.reshape(count, len(rows), -1).mean(axis=1)

        parts = chunks(len(z), _TARGETS_A_TASK // _BACKGROUND)
        each = np.vstack(list(parallel_map(average, parts)))
        return self._columns(o, z, each.mean(axis=1), each, 1.0)

    def each_fold(self, z: Array, places: Array) -> Array:
        """The g_k, as columns."""
        matrix = self.inputs.matrix(z, places)
        return np.column_stack([self._of_fold(k, matrix) for k in range(len(self.members))])

    def _columns(self, o: Observations, z: Array, sums: Array, each: Array, share: float) -> Array:
        """Those of `at_targets`. `each` is from `each_fold`, and `share` is of the jackknife."""
        features = self.inputs.features
        followed, cut_off = features.beyond(z)
        g = sums + followed @ self.slopes - o.design.matrix_of(z) @ self.projection
        novel = (_STEEPNESS * (followed + cut_off)) ** 2 @ self.bends**2
        novel += cut_off**2 @ self.importance**2 + features.unknown(z) @ self.if_unknown**2
        apart = share**0.5 * self.jackknife * (each - each.mean(axis=1, keepdims=True))
        return np.column_stack([g, apart, np.sqrt(novel)])

    def out_of_fold(self, matrix: Array, folds: Array) -> Array:
        found = np.empty(len(matrix))

        def fill(k: int) -> None:
            found[folds == k] = self._of_fold(k, matrix[folds == k])

        list(parallel_map(fill, range(len(self.members))))
        return found

    def _of_fold(self, k: int, matrix: Array) -> Array:
        found = np.full(len(matrix), -self.centres[k])
        for part in chunks(len(matrix), _TARGETS_A_TASK):
            for weight, member in zip(self.weights, self.members[k], strict=True):
                found[part] += weight * member(matrix[part])
        return found

    def _folds_at(self, places: Array) -> Array:
        """-1 where there is no site."""
        reach = _SAME_SITE * diameter(self.sites)
        return np.append(self.folds, -1)[self._search.query(places, 1, 0, 2, reach)[1]]

    @cached_property
    def _search(self) -> cKDTree:
        return cKDTree(self.sites, balanced_tree=False)
