"""The covariates of a learned mean as a matrix of numbers without gaps.

A number is standardised, and a gap in it takes the mean. A class has an indicator for each of its
common levels. Where the fitted rows have gaps in a covariate, an indicator marks those too.
"""

from dataclasses import replace

import numpy as np

from bayesspec.data.design import LEAST_OF_A_KIND, MAX_COLUMNS, Design
from bayesspec.data.formula.coding import NUMERIC
from bayesspec.data.observations import Observations
from bayesspec.models.field.inputs import Inputs
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

_GAP = -2  # in place of a level
_ROWS_EACH = 5  # for least squares


@record("features")
class FeatureCoding:
    """Each array has an entry for every feature."""

    variable: Array  # its column of z
    level: Array  # that it indicates, or else `NUMERIC` or `_GAP`
    centre: Array
    spread: Array
    low: Array  # with the next, its standardised range in the fitted rows
    high: Array

    @classmethod
    def of(cls, design: Design, z: Array, variables: tuple[int, ...]) -> "FeatureCoding":
        """Without those that are constant in `z`."""
        pairs = [(j, level) for j in variables for level in _levels(z[:, j], design.levels[j])]
        variable, level = np.array(pairs, int).reshape(-1, 2).T
        raw = _raw(z, variable, level)
        varies = np.nanmin(raw, axis=0) < np.nanmax(raw, axis=0)
        raw = raw[:, varies]
        centre, spread = np.nanmean(raw, axis=0), np.nanstd(raw, axis=0)
        ends = (np.array([np.nanmin(raw, axis=0), np.nanmax(raw, axis=0)]) - centre) / spread
        return cls(variable[varies], level[varies], centre, spread, *ends)

    def __len__(self) -> int:
        return len(self.variable)

    def matrix(self, z: Array, reach: float = 1) -> Array:
        """Values are cut off outside the fitted range, at `reach` times its width."""
        room = reach * (self.high - self.low)
        return np.nan_to_num(self._standardised(z)).clip(self.low - room, self.high + room)

    def numbers(self, matrix: Array, variables: int) -> Array:
        """The numeric features of a `matrix`, in the columns that their variables have in z."""
        found, numeric = np.zeros((len(matrix), variables)), self.level == NUMERIC
        found[:, self.variable[numeric]] = matrix[:, numeric]
        return found

    def beyond(self, z: Array) -> tuple[Array, Array]:
        """How many sds each variable lies outside its range: up to the cut, and past that."""
        inside, cut = self.matrix(z, reach=0), self.matrix(z)
        past = np.nan_to_num(self._standardised(z)) - cut
        return self.numbers(cut - inside, z.shape[1]), self.numbers(past, z.shape[1])

    def unknown(self, z: Array) -> Array:
        """Where z has a level or a gap that no feature stands for."""
        found = np.zeros(z.shape, bool)
        for j in np.unique(self.variable):
            levels, own = self.level[self.variable == j], z[:, j]
            # With no indicator of a level, it is a number, or a flag that is either set or blank.
            is_known = np.isin(own, levels[levels >= 0]) if levels.max() >= 0 else np.isfinite(own)
            found[:, j] = ~(is_known | (np.isnan(own) & (_GAP in levels)))
        return found

    def as_unknown(self, z: Array, j: int) -> Array:
        """With a gap in the number j, or a new level of that class."""
        found = z.copy()
        found[:, j] = np.nan if NUMERIC in self.level[self.variable == j] else -1
        return found

    def _standardised(self, z: Array) -> Array:
        return (_raw(z, self.variable, self.level) - self.centre) / self.spread


@record("covariate_lines")
class CovariateLines:
    """The block of a straight line in each feature. The slopes share one normal prior."""

    features: FeatureCoding
    prior_sd: float

    label = "covariates"

    @property
    def size(self) -> int:
        return len(self.features)

    def columns(self, x: Array, inputs: Inputs) -> Array:
        assert inputs.z is not None
        return self.features.matrix(inputs.z)


def with_lines(o: Observations) -> Observations:
    """Whose least squares take in those lines too, if there are rows enough. It is for scaling."""
    if o.z is None or not 0 < len(features := line_features(o.design, o.z)) < len(o.y) / _ROWS_EACH:
        return o
    return replace(o, x=np.hstack([o.x, features.matrix(o.z)]))


def line_features(design: Design, z: Array) -> FeatureCoding:
    """Of the learned covariates that no term of a formula uses."""
    alone = tuple(j for j in design.learned if design.variables[j] in design.gappy)
    return FeatureCoding.of(design, z, alone)


def _levels(column: Array, names: tuple[str, ...] | None) -> list[int]:
    seen = column[~np.isnan(column)]
    gaps = [_GAP] * int(len(column) - len(seen) >= LEAST_OF_A_KIND)
    if names is None:
        return [NUMERIC, *gaps] if len(seen) else []
    counts = np.bincount(seen.astype(int))
    common = np.argsort(-counts, kind="stable")[:MAX_COLUMNS]
    return [*np.sort(common[counts[common] >= LEAST_OF_A_KIND]), *gaps]


def _raw(z: Array, variable: Array, level: Array) -> Array:
    """A level that is new or missing has NaN in every indicator, and so is an average one."""
    own = z[:, variable]
    indicators = np.where(level == _GAP, np.isnan(own), np.where(own >= 0, own == level, np.nan))
    return np.where(level == NUMERIC, own, indicators)
