"""The kinds of block, and those that a design calls for."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesspec.data.observations import Observations
from bayesspec.models.field.inputs import Inputs
from bayesspec.models.field.learned.features import CovariateLines, line_features
from bayesspec.models.field.terms.groups import GroupEffect
from bayesspec.models.field.terms.smooths import Smooth
from bayesspec.models.field.varying.priors import PRIOR_VARIATION
from bayesspec.models.field.varying.splines import SplineGrid
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record


@record("varying_coefficient")
class VaryingCoefficient:
    """The block of a covariate times a basis of surfaces (Matsuda 2013, eq. 9)."""

    column: int  # of X
    grid: SplineGrid
    root: Array  # (splines, size) from the block's coefficients to those of the splines

    prior_sd = PRIOR_VARIATION  # in residual sds

    @property
    def size(self) -> int:
        return self.root.shape[1]

    def basis(self, points: Array) -> Array:
        return self.grid.evaluate(self.root, points)

    def columns(self, x: Array, inputs: Inputs) -> Array:
        return x[:, [self.column]] * self.basis(inputs.space)


@record("ridge")
class SharedPrior:
    """One prior for some standardised columns of X itself, which are collinear or very many."""

    members: tuple[int, ...]
    prior_sd: float

    size, label = 0, "beta"

    def columns(self, x: Array, inputs: Inputs) -> Array:
        return x[:, :0]


Block = VaryingCoefficient | SharedPrior | CovariateLines | Smooth | GroupEffect


class Columns(NamedTuple):
    """A design matrix whose last columns, those of the groups, are sparse."""

    dense: Array
    groups: sparse.csr_array

    def toarray(self) -> Array:
        return (
            np.hstack([self.dense, self.groups.toarray()]) if self.groups.shape[1] else self.dense
        )

    def at(self, rows: Array) -> "Columns":
        return Columns(self.dense[rows], self.groups[rows])

    def times(self, coefficients: Array) -> Array:
        first, rest = np.split(coefficients, [self.dense.shape[1]])
        return self.dense @ first + self.groups @ rest


def formula_blocks(o: Observations, unit: float) -> list[Block]:
    """The groups come last. `unit` is the size of the variation that there is to explain."""
    design, found = o.design, list[Block]()
    if design.penalised:
        found.append(SharedPrior(design.penalised, unit / len(design.penalised) ** 0.5))
    if o.z is not None:
        if count := len(features := line_features(design, o.z)):
            found.append(CovariateLines(features, unit / count**0.5))
        found += [Smooth.of(t, design, o.z, unit) for t in design.terms if t.kind == "smooth"]
        found += [GroupEffect.of(t, o.z, unit) for t in design.terms if t.kind == "group"]
    return found
