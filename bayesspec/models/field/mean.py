"""The mean of a field, as blocks of columns.

    mean = offset + g + X beta + sum_k Z_k b_k,   b_k ~ N(0, s_k^2 I),   s_k ~ Exponential

g is any learned function, and beta has a flat prior. A smooth, a group effect and a varying
coefficient are each a block. Given the covariance V, the data enter only through the Gram matrix of
[X, Z, y] under V^-1. Each of several variables has coefficients and scales s of its own.

Two sets of columns are in use. The fit works with [X, Z]. Predictions use `matrix`, which ends in
the offset plus g, and the terms of g's error. It holds thousands of groups as a few combinations.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesspec.data.observations import Observations
from bayesspec.gp.kriging.gls import solve_gls
from bayesspec.models.field.inputs import Inputs
from bayesspec.models.field.learned.learner import Learner
from bayesspec.models.field.terms.blocks import Block, Columns, SharedPrior, VaryingCoefficient
from bayesspec.models.field.terms.groups import GroupEffect
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

_FLAT, _PINNED = 1e-6, 1e14  # precisions, in residual sds
_MOST_COLUMNS, _MOST_ENTRIES = 300, 3e6  # of a mean that is not large


class BlockPlace(NamedTuple):
    """Where one variable's coefficients of a block lie among them all."""

    block: Block
    columns: Array
    start: int  # of that variable's coefficients
    unit: float  # of its scale: that variable's residual sd for a varying coefficient, or else 1


class Regression(NamedTuple):
    """Of the columns of `Mean.matrix`, with a row for each parameter set."""

    coefficients: Array
    roots: Array  # of their covariance


@record("mean")
class Mean:
    width: int  # of X
    variables: int = 1
    blocks: tuple[Block, ...] = ()
    units: tuple[float, ...] = ()  # unless it is plain, each variable's residual sd
    offsets: tuple[int, ...] = ()  # the variables of a formula that add up to one
    through_origin: bool = False
    reduction: Array | None = None  # in a large fit, from [X, Z] to the columns of `matrix`
    learner: Learner | None = None

    @property
    def known(self) -> int:
        """How many columns end the `matrix`, with coefficients that the data do not inform."""
        return int(bool(self.offsets)) if self.learner is None else 1 + self.learner.errors

    @property
    def size(self) -> int:
        """The number of one variable's coefficients."""
        return self.width + sum(block.size for block in self.blocks)

    @property
    def group_size(self) -> int:
        return sum(block.size for block in self.blocks if isinstance(block, GroupEffect))

    def is_large(self, rows: int) -> bool:
        """Whether it is solved once, and not for every parameter set."""
        many = self.size > _MOST_COLUMNS or (self.group_size and rows * self.size > _MOST_ENTRIES)
        return bool(many and self.has_scales and self.variables == 1)

    @property
    def has_scales(self) -> bool:
        """The published splines have no prior."""
        return any(not isinstance(b, VaryingCoefficient) or b.grid.complete for b in self.blocks)

    @property
    def places(self) -> list[BlockPlace]:
        found = []
        for j, unit in enumerate(self.units):
            start, stop = j * self.size, j * self.size + self.width
            for block in self.blocks:
                own = np.arange(stop, stop := stop + block.size)
                own = np.array(block.members) if isinstance(block, SharedPrior) else own
                varies = isinstance(block, VaryingCoefficient)
                found.append(BlockPlace(block, own, start, unit if varies else 1.0))
        return found

    def scale_names(self, o: Observations) -> list[str]:
        """Of the `places`, as in a summary."""
        return [
            f"variation[beta[{prefix}{o.design.names[block.column]}]]"
            if isinstance(block, VaryingCoefficient)
            else f"sd[{block.label}]"
            for prefix in ([f"{name}, " for name in o.value] if o.several else [""])
            for block in self.blocks
        ]

    def columns(self, x: Array, inputs: Inputs) -> Columns:
        """[X, Z], in the columns of each row's variable."""
        each = [block.columns(x, inputs) for block in self.blocks]
        groups = [sparse.csr_array((len(x), 0)), *filter(sparse.issparse, each)]
        if each:
            x = np.hstack([x, *each[: len(each) + 1 - len(groups)]])
        if inputs.variable is not None:
            chosen = np.eye(self.variables)[inputs.variable]
            x = (chosen[:, :, None] * x[:, None, :]).reshape(len(x), self.variables * self.size)
        return Columns(x, sparse.hstack(groups, "csr") if len(groups) > 1 else groups[0])

    def matrix(self, x: Array, inputs: Inputs) -> Array:
        columns = self.columns(x, inputs)
        found = columns.toarray() if self.reduction is None else columns.times(self.reduction)
        if not self.known or inputs.z is None:
            return found
        known = np.zeros((len(x), self.known))
        if inputs.learned is not None:
            known[:, : inputs.learned.shape[1]] = inputs.learned
        known[:, 0] += inputs.z[:, list(self.offsets)].sum(axis=1)
        return np.hstack([found, known])

    def expanded(self, coefficients: Array, count: int) -> Array:
        """The first `count` coefficients of [X, Z], from those of `matrix` along the last axis."""
        if self.reduction is None:
            return coefficients[..., :count]
        return coefficients[..., : self.reduction.shape[1]] @ self.reduction[:count].T

    def reported(self, o: Observations) -> Array:
        """From the coefficients to a summary's. A varying one is its mean over the sites."""
        means = [
            np.outer(block.basis(o.points).mean(axis=0), np.eye(self.width)[block.column])
            for block in self.blocks
            if isinstance(block, VaryingCoefficient)
        ]
        one = o.design.coefficients(np.vstack([np.eye(self.width), *means]))
        found = np.kron(np.eye(self.variables), one)
        count = self.variables * self.size if self.reduction is None else self.reduction.shape[1]
        return self.expanded(np.eye(count + self.known), len(found)) @ found

    def precision(self, scales: Array | float) -> Array:
        """The prior's, of each coefficient of [X, Z]."""
        found, places = np.zeros(self.variables * self.size), self.places
        for place, scale in zip(places, scales + np.zeros(len(places)), strict=True):
            found[place.columns] = (place.unit * scale) ** -2.0
            if isinstance(place.block, VaryingCoefficient) and not self.has_scales:
                # Plain GLS on the splines alone. The slight ridge serves those that cover no site.
                found[place.columns] = _FLAT / place.unit**2
                found[place.start + place.block.column] = _PINNED / place.unit**2
        if self.through_origin:
            found[0] = _PINNED / self.units[0] ** 2
        return found

    def less_offset(self, grams: Array) -> Array:
        """From the Gram matrices of `matrix` and y to those of [X, Z] and y less the offset."""
        if not self.known:
            return grams
        change = np.delete(np.eye(self.size + self.known + 1), np.s_[self.size : -1], axis=1)
        change[self.size, -1] = -1
        return change.T @ grams @ change

    def regression(self, grams: Array, scales: Array | None = None) -> Regression:
        """GLS, from the Gram matrices of [X, Z] and the `scales` that go with each."""
        rows = np.ones(len(grams)) if scales is None else scales
        priors = [np.diag(np.append(self.precision(row), 0)) for row in rows]
        return self._with_offset(*solve_gls(grams + priors))

    def reduced(self, estimate: Array, root: Array, sets: int) -> tuple["Mean", Regression]:
        """Whose columns are the `estimate`'s fit, and those of a `root` of its covariance."""
        unit = np.eye(1 + root.shape[1])
        roots = np.tile(unit * (1 - unit[0]), (sets, 1, 1))
        found = replace(self, reduction=np.column_stack([estimate, root]))
        return found, self._with_offset(np.tile(unit[0], (sets, 1)), roots)

    def for_residuals(self, regression: Regression) -> Array:
        """Coefficients whose residuals have the covariance V, as checks and local scales assume.

        Groups and smooths fit the rows too closely for that, so with them it is a posterior draw.
        """
        estimate, root = regression.coefficients[0], regression.roots[0]
        if all(isinstance(block, VaryingCoefficient) for block in self.blocks):
            return estimate
        return estimate + root @ np.random.default_rng(0).standard_normal(len(root))

    def unseen(
        self, inputs: Inputs, scales: Array | None, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The variance of the effects of new levels at some targets, and joint draws of them."""
        variance, found = np.zeros(len(inputs.space)), np.zeros((draws, len(inputs.space)))
        for k, block in enumerate(self.blocks):
            if isinstance(block, GroupEffect) and scales is not None:
                loading, effect = block.unseen(inputs)
                sds = loading * np.sqrt(np.mean(scales[:, k] ** 2))
                variance += sds**2
                found += sds * rng.standard_normal((draws, effect.max(initial=0) + 1))[:, effect]
        return variance, found

    def prior_draw(
        self, x: Array, inputs: Inputs, scales: Array, rng: np.random.Generator
    ) -> Array:
        """New smooths, surfaces and group effects, added up at these rows."""
        sds = np.zeros(self.variables * self.size)
        for place, scale in zip(self.places, scales, strict=True):
            sds[place.columns] = 0 if isinstance(place.block, SharedPrior) else place.unit * scale
        return self.columns(x, inputs).times(sds * rng.standard_normal(len(sds)))

    def _with_offset(self, coefficients: Array, roots: Array) -> Regression:
        """Its coefficient is one, and those of a learner's errors are standard normals."""
        if not (count := self.known):
            return Regression(coefficients, roots)
        coefficients = np.pad(coefficients, ((0, 0), (0, count)))
        roots = np.pad(roots, ((0, 0), (0, count), (0, count)))
        coefficients[:, -count], roots[:, -count:, -count:] = 1, np.diag(np.arange(count) > 0)
        return Regression(coefficients, roots)
