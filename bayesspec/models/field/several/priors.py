"""Covariance matrices between variables: a variance for each, and their correlations.

A correlation matrix has the LKJ(1) prior, which is uniform over all valid ones. Lewandowski,
Kurowicka and Joe (2009, section 2.4) give it as independent partial correlations p. Among a
variables, those given the first k have (1 + p) / 2 ~ Beta(b, b), where b = (a - k) / 2. Then
t = p / sqrt(1 - p^2) is Student's t with 2b degrees of freedom, over sqrt(2b). The graph's variable
is t, which is sampled as Fisher's z = asinh(t).
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import ArcsinhTransform

from bayesspec.gp.latent.priors import MakeCovariance
from bayesspec.gp.parts import ExtendedModel
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.priors import Prior, as_data, exponential, log_normal
from bayesspec.models.field.space_time.priors import has_lasting_part
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number


class _Term(NamedTuple):
    """One matrix. Its variables are named like `sill[0, zinc]` and `correlation[0]`."""

    stem: str
    component: str = ""

    def variance(self, variable: str) -> str:
        return f"{self.stem}[{self.component}{', ' * bool(self.component)}{variable}]"

    @property
    def correlation(self) -> str:
        name = f"{self.stem.removesuffix('sill').removesuffix('_')}_correlation".removeprefix("_")
        return f"{name}[{self.component}]" if self.component else name


_LASTING, _NUGGET = _Term("lasting_sill"), _Term("nugget")


class CoregionalPriors(ExtendedModel):
    """The covariance has unit variances, and a matrix for each of its terms and for its nugget."""

    def __init__(
        self,
        variances: Mapping[Any, float],
        components: int,
        timed: bool,
        overrides: Mapping[str, Any] | None,
        make: MakeCovariance,
    ) -> None:
        """`variances` are those of the data, by variable."""
        self._names, size = [str(name) for name in variances], len(variances)
        # The variables are taken alphabetically, so that their order cannot move even the mode.
        self._order = np.argsort(self._names)
        self._moving = [_Term("sill", str(c) * (components > 1)) for c in range(components)]
        freedom = size - np.tril_indices(size, -1)[1]
        parameters = {"nu": freedom, "sigma": freedom**-0.5}
        lkj = Prior("StudentT", parameters, False, freedom.shape, transform=ArcsinhTransform())
        defaults = {}
        for term in [*self._moving, *[_LASTING] * timed, _NUGGET]:
            for name, variance in zip(self._names, variances.values(), strict=True):
                own = {_NUGGET: exponential(variance / 2), _LASTING: log_normal(variance / 10, 2.0)}
                defaults[term.variance(name)] = own.get(
                    term, log_normal(variance / components, 1.5)
                )
            defaults[term.correlation] = lkj
        super().__init__(make(_with_intervals_of_t(overrides, size), defaults))
        self._terms = [*self._moving, *[_LASTING] * has_lasting_part(self.priors), _NUGGET]

    def variables(self) -> dict[str, Any]:
        """With "coregion", of shape (terms, variables, variables)."""
        found, size = super().variables(), len(self._names)
        names = [term.variance(self._names[j]) for term in self._terms for j in self._order]
        sds = pt.sqrt(pt.stack([self.priors.variable(name) for name in names])).reshape(
            (-1, size, 1)
        )
        rows, columns = np.tril_indices(size, -1)
        t = pt.stack([self._partials(term) for term in self._terms])
        t = (t @ np.eye(size * size)[rows * size + columns]).reshape((-1, size, size))
        # The Cholesky factor has L_ik = p_ik prod_(m < k) sqrt(1 - p_im^2), with p_ii = 1.
        shrinkage = (pt.log1p(t**2)[..., None] * np.tri(size).T).sum(axis=-2)
        factor = sds * (np.eye(size) + t) * pt.exp(-shrinkage / 2)
        factor = (as_data(np.eye(size)[:, self._order])[..., None] * factor[:, None]).sum(axis=-2)
        matrices = (factor[:, :, None, :] * factor[:, None, :, :]).sum(axis=-1)
        return found | {"coregion": pm.Deterministic("coregion", matrices)}

    def dataset(self, values: dict[str, Array], mode: Array) -> xr.Dataset:
        shapes, matrices = self.covariance.dataset(values, mode), values["coregion"]
        lead, (i, j) = ["chain", "draw"][: matrices.ndim - 3], np.triu_indices(len(self._names), 1)
        variances = np.diagonal(matrices, axis1=-2, axis2=-1)
        correlations = matrices[..., i, j] / np.sqrt(variances[..., i] * variances[..., j] + 1e-300)
        pairs = [", ".join(pair) for pair in combinations(self._names, 2)]
        found = xr.Dataset(coords={"variable": self._names, "pair": pairs})
        for stem in dict.fromkeys(term.stem for term in self._terms):
            own = [k for k, term in enumerate(self._terms) if term.stem == stem]
            dims, index = ([*lead, "component"], own) if len(own) > 1 else (lead, own[0])
            # The unit variance is not one on a ladder, where it is the total of the rungs.
            found[stem] = shapes[stem] * xr.DataArray(
                variances[..., index, :], dims=[*dims, "variable"]
            )
            found[_Term(stem).correlation] = ([*dims, "pair"], correlations[..., index, :])
        return found.merge(shapes.drop_vars(list(found), errors="ignore"))

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        if "correlation" not in name.partition("[")[0]:
            return super().free_variable(name, draws)
        size, pairs = len(self._names), combinations(self._names, 2)
        opening = f"{name[:-1]}, " if name.endswith("]") else f"{name}["
        rows = [f"{opening}{', '.join(pair)}]" for pair in pairs]
        given = np.stack([draws[row] for row in rows], axis=-1) if rows[0] in draws else draws[name]
        matrices, (i, j) = np.tile(np.eye(size), (*draws.shape, 1, 1)), np.triu_indices(size, 1)
        matrices[..., i, j] = matrices[..., j, i] = given.reshape(*draws.shape, -1)
        try:
            return _t_of(matrices[..., self._order[:, None], self._order])
        except np.linalg.LinAlgError:
            raise ValueError(f"Some draws of {name!r} are not valid correlations.") from None

    def _partials(self, term: _Term) -> Any:
        """Its t. A number fixes the correlation of every pair."""
        if (fixed := self.priors.fixed.get(term.correlation)) is None:
            return self.priors.variable(term.correlation)
        return as_data(_t_of(fixed + (1 - fixed) * np.eye(len(self._names))))


def _t_of(correlations: Array) -> Array:
    factor = np.linalg.cholesky(correlations)
    rows, columns = np.tril_indices(factor.shape[-1], -1)
    left = np.cumsum(factor[..., ::-1] ** 2, axis=-1)[..., ::-1]
    return factor[..., rows, columns] / np.sqrt(left[..., rows, columns + 1])


def _with_intervals_of_t(overrides: Any, size: int) -> Any:
    """A user's interval is for the partial correlations."""
    found = overrides
    for name, given in overrides.items() if isinstance(overrides, Mapping) else ():
        ends = given if isinstance(given, tuple | list) else [given]
        if "correlation" in str(name).partition("[")[0] and all(map(is_number, ends)):
            least = -1 / (size - 1) if is_number(given) else -1
            if not all(least < end < 1 for end in ends):
                raise ValueError(f"{name} must lie between {least:.3g} and 1, not at {given!r}.")
            if not is_number(given):
                found = {**found, name: tuple(end / (1 - end**2) ** 0.5 for end in ends)}
    return found
