"""The mean of a field, as blocks of columns.

    mean = X beta + sum_k Z_k b_k,   b_k ~ N(0, (s_k sd)^2 I),   s_k ~ Exponential

beta has a flat prior, and sd is that of the residuals. Given the covariance V, the data enter only
through the Gram matrix of [X, Z, y] under V^-1, which so gives the posterior of each scale s_k.
Each of several variables has coefficients and scales of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayesspec.data.observations import Observations
from bayesspec.gp.kriging.gls import solve_gls
from bayesspec.inference.gaussian import dense_factor
from bayesspec.models.field.inputs import Inputs
from bayesspec.models.field.varying.priors import PRIOR_VARIATION
from bayesspec.models.field.varying.splines import SplineGrid
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

_SCALE_DRAWS = 128
_SCALES = np.geomspace(1e-3, 10, 41)
_FLAT, _PINNED = 1e-6, 1e14  # precisions, in residual sds


@record("varying_coefficient")
class VaryingCoefficient:
    """The block of a covariate times a basis of surfaces (Matsuda 2013, eq. 9)."""

    column: int  # of X
    grid: SplineGrid
    root: Array  # (splines, size) from the block's coefficients to those of the splines

    @property
    def size(self) -> int:
        return self.root.shape[1]

    def basis(self, points: Array) -> Array:
        return self.grid.evaluate(self.root, points)

    def columns(self, x: Array, inputs: Inputs) -> Array:
        return x[:, [self.column]] * self.basis(inputs.space)


class BlockPlace(NamedTuple):
    """Where one variable's coefficients of a block lie among them all."""

    block: VaryingCoefficient
    columns: slice
    fixed: int  # the coefficient about which they vary
    unit: float  # that variable's residual sd


class Regression(NamedTuple):
    """A row for each Gram matrix, in turn, and further rows for further draws of `scales`."""

    coefficients: Array
    roots: Array  # of their covariance
    scales: Array | None


@record("mean")
class Mean:
    width: int  # of X
    variables: int = 1
    blocks: tuple[VaryingCoefficient, ...] = ()
    units: tuple[float, ...] = ()  # with blocks, each variable's residual sd

    @property
    def size(self) -> int:
        """The number of one variable's coefficients."""
        return self.width + sum(block.size for block in self.blocks)

    @property
    def places(self) -> list[BlockPlace]:
        found = []
        for j, unit in enumerate(self.units):
            stop = j * self.size + self.width
            for block in self.blocks:
                columns = slice(stop, stop := stop + block.size)
                found.append(BlockPlace(block, columns, j * self.size + block.column, unit))
        return found

    def labels(self, o: Observations) -> list[str]:
        """Of the `places`, as in a summary."""
        prefixes = [f"{name}, " for name in o.value] if o.several else [""]
        return [f"beta[{p}{o.design.names[b.column]}]" for p in prefixes for b in self.blocks]

    def matrix(self, x: Array, inputs: Inputs) -> Array:
        """[X, Z], in the columns of each row's variable."""
        if self.blocks:
            x = np.hstack([x, *(block.columns(x, inputs) for block in self.blocks)])
        if inputs.variable is None:
            return x
        chosen = np.eye(self.variables)[inputs.variable]
        return (chosen[:, :, None] * x[:, None, :]).reshape(len(x), self.variables * self.size)

    def reported(self, o: Observations) -> Array:
        """From the coefficients to a summary's. A varying one is its mean over the sites."""
        means = [
            np.outer(block.basis(o.points).mean(axis=0), np.eye(self.width)[block.column])
            for block in self.blocks
        ]
        one = o.design.coefficients(np.vstack([np.eye(self.width), *means]))
        return np.kron(np.eye(self.variables), one)

    def precision(self, scales: Array | float) -> Array:
        """The prior's, of each coefficient."""
        found, places = np.zeros(self.variables * self.size), self.places
        for place, scale in zip(places, scales + np.zeros(len(places)), strict=True):
            found[place.columns] = (place.unit * scale) ** -2.0
        return found

    def regression(self, grams: Array, rng: np.random.Generator | None = None) -> Regression:
        """GLS. The scales follow the first Gram matrix, and without `rng` stay at their mode."""
        if not self.blocks:
            return Regression(*solve_gls(grams), None)
        scales = None
        if self.blocks[0].grid.complete:
            count = 1 if rng is None else _SCALE_DRAWS
            scales = self._scale_draws(grams[0], count, np.random.default_rng(rng))
            priors = [self.precision(row) for row in scales]
        else:
            priors = [self._published_precision()] * len(grams)
        grams = grams[np.arange(len(priors)) % len(grams)]
        grams[:, :-1, :-1] += [np.diag(prior) for prior in priors]
        return Regression(*solve_gls(grams), scales)

    def modal_precision(self, gram: Array) -> Array:
        return self.precision(self._scale_draws(gram, 1, np.random.default_rng(0))[0])

    def _published_precision(self) -> Array:
        """Plain GLS on the splines alone. The slight ridge serves splines that cover no site."""
        found = self.precision(_FLAT**-0.5)
        for place in self.places:
            found[place.fixed] = _PINNED / place.unit**2
        return found

    def _scale_draws(self, gram: Array, count: int, rng: np.random.Generator) -> Array:
        """Shape (count, places), with the mode first.

        Each comes from its posterior on a grid, given the others' modes.
        """
        sizes = np.array([place.block.size for place in self.places])

        def log_posterior(scales: Array) -> float:
            factor = dense_factor(gram[:-1, :-1] + np.diag(self.precision(scales)))
            explained = solve_triangular(factor, gram[:-1, -1], lower=True)
            evidence = explained @ explained / 2 - np.log(np.diag(factor)).sum()
            return evidence + (1 - sizes) @ np.log(scales) - scales.sum() / PRIOR_VARIATION

        size, step = len(sizes), np.log(_SCALES[1] / _SCALES[0])
        edges = np.log(_SCALES[0]) + (np.arange(len(_SCALES) + 1) - 0.5) * step
        mode, draws = np.full(size, PRIOR_VARIATION), np.empty((count, size))
        for j in list(range(size)) * min(size, 2):
            chosen = np.arange(size) == j
            logs = np.array([log_posterior(np.where(chosen, scale, mode)) for scale in _SCALES])
            mode[j] = _SCALES[logs.argmax()]
            cumulative = np.cumsum(np.append(0, np.exp(logs - logs.max())))
            draws[:, j] = np.exp(np.interp(rng.random(count) * cumulative[-1], cumulative, edges))
        draws[0] = mode
        return draws
