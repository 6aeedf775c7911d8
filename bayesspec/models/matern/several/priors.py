"""Covariance matrices between variables: a variance for each, and their correlations."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.priors import Prior, Priors, exponential, log_normal, normal
from bayesspec.runtime.arrays import Array


class Coregion:
    """A matrix for each nested component, and last one for the nugget."""

    def __init__(self, variables: Sequence[Any], components: int) -> None:
        self._variables = [str(name) for name in variables]
        self._terms = [(f"sill[{c}, {{}}]", f"correlation[{c}]") for c in range(components)]
        if components == 1:
            self._terms = [("sill[{}]", "correlation")]
        self._terms.append(("nugget[{}]", "nugget_correlation"))

    def defaults(self, variances: Sequence[float]) -> dict[str, Prior]:
        size, found = len(variances), {}
        for variance_name, correlation_name in self._terms:
            for name, variance in zip(self._variables, variances, strict=True):
                found[variance_name.format(name)] = (
                    exponential(variance / 2)
                    if variance_name.startswith("nugget")
                    else log_normal(variance / (len(self._terms) - 1), 1.5)
                )
            found[correlation_name] = normal(0, 1, (size * (size - 1) // 2,))
        return found

    def matrices(self, priors: Priors) -> Any:
        """Add the variables to the model in context.

        A correlation matrix is the Gram matrix of the normalised rows of a unit lower triangle,
        whose other entries are the `correlation` variable.
        """
        size = len(self._variables)
        rows, columns = np.tril_indices(size, -1)
        place = np.eye(size * size)[rows * size + columns]
        variances = pt.stack(
            [priors.variable(v.format(n)) for v, _ in self._terms for n in self._variables]
        )
        entries = pt.stack([priors.variable(name) for _, name in self._terms])
        lower = np.eye(size) + (entries @ place).reshape((-1, size, size))
        scale = pt.sqrt(variances.reshape((-1, size)) / (lower**2).sum(axis=-1))
        root = lower * scale[..., None]
        return (root[:, :, None, :] * root[:, None, :, :]).sum(axis=-1)

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        """The entries of `matrices`' lower triangle, from draws of a term's correlations."""
        size, pairs = len(self._variables), combinations(self._variables, 2)
        opening = f"{name[:-1]}, " if name.endswith("]") else f"{name}["
        rows = [f"{opening}{', '.join(pair)}]" for pair in pairs]
        given = np.stack([draws[row] for row in rows], axis=-1) if rows[0] in draws else draws[name]
        matrices = np.tile(np.eye(size), (*draws.shape, 1, 1))
        above = np.triu_indices(size, 1)
        matrices[..., above[1], above[0]] = given.reshape(*draws.shape, -1)
        try:
            lower = np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            raise ValueError(f"Some draws of {name!r} are no valid correlations.") from None
        lower /= np.diagonal(lower, axis1=-2, axis2=-1)[..., None]
        return lower[..., *np.tril_indices(size, -1)]

    def dataset(self, matrices: Array) -> xr.Dataset:
        """Named results from matrices of shape (terms, a, a) or (chains, draws, terms, a, a)."""
        lead = ["chain", "draw"][: matrices.ndim - 3]
        variances = np.diagonal(matrices, axis1=-2, axis2=-1)
        i, j = np.triu_indices(len(self._variables), 1)
        correlations = matrices[..., i, j] / np.sqrt(variances[..., i] * variances[..., j] + 1e-300)
        found = xr.Dataset(
            {
                "sill": ([*lead, "component", "variable"], variances[..., :-1, :]),
                "correlation": ([*lead, "component", "pair"], correlations[..., :-1, :]),
                "nugget": ([*lead, "variable"], variances[..., -1, :]),
                "nugget_correlation": ([*lead, "pair"], correlations[..., -1, :]),
            },
            {
                "variable": self._variables,
                "pair": [", ".join(pair) for pair in combinations(self._variables, 2)],
            },
        )
        return found.squeeze("component") if len(self._terms) == 2 else found
