"""Maps of the parameters that vary, and whether they really do."""

import html
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from bayesspec.data.observations import Observations
from bayesspec.gp.covariance.anisotropy import ratio_and_angle
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.models.field.mean import BlockPlace, Mean
from bayesspec.models.field.terms.blocks import VaryingCoefficient
from bayesspec.models.field.varying.priors import PRIOR_VARIATION
from bayesspec.models.field.varying.splines import SplineGrid
from bayesspec.models.field.varying.surfaces import Surfaces
from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record
from bayesspec.runtime.threads import chunks, parallel_map
from bayesspec.runtime.turns import in_turn

_NEGLIGIBLE = 0.1  # an sd over the sites, of a log parameter or in residual sds
_PROBABILITY, _BAYES_FACTOR = 0.95, 10.0
_FURTHEST = 5.0  # in sds, that a normal tail is followed
_SITES = 400
_ROUGHNESS = "short-range variance"


def _share_above(spreads: Array) -> float:
    return float((spreads > _NEGLIGIBLE).sum() + 0.5) / (len(spreads) + 1)


@in_turn
@dataclass(frozen=True, repr=False)
class Nonstationarity:
    """What `nonstationarity()` returns. Print it to read it.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log", varying=["sill"])
    >>> verdict = model.map().nonstationarity()
    >>> bool(verdict)
    False
    """

    table: pd.DataFrame

    @property
    def varying(self) -> tuple[str, ...]:
        """The parameters that the data show to vary."""
        return tuple(self.table.index[self.table["varies"]])

    def __bool__(self) -> bool:
        return bool(self.varying)

    def _verdict(self) -> str:
        if not self.varying:
            return "No evidence that the field is nonstationary."
        return f"The field is nonstationary in: {', '.join(self.varying)}."

    def __repr__(self) -> str:
        return f"{self._verdict()}\n{self.table.to_string(float_format='{:.3g}'.format)}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.3g}".format)
        return f"<div><p><b>{html.escape(self._verdict())}</b></p>{table}</div>"


@record("variation")
class Variation:
    """Draws of the surfaces, after the mode in row 0."""

    theta: Array  # (draws, width)
    splines: Array  # (draws, surfaces, splines)
    coefficients: Array  # (draws, columns of the mean), or no columns if none of them varies
    frequencies: Array  # where each component is best known
    shared: Array | None = None  # (loadings, surfaces, shapes), as in `Smoothing`


class SurfaceDraws(NamedTuple):
    """What varies in a fit: the `surfaces` of the covariance, and the blocks of the `mean`."""

    draws: Variation
    surfaces: Surfaces | None
    mean: Mean
    observations: Observations

    def maps(self, points: Array, method: str) -> dict[str, Array]:
        def summarise(rows: slice) -> dict[str, Array]:
            found = {}
            for name, draws in chain(self._parameters(points[rows]), self._slopes(points[rows])):
                lower, middle, upper = np.quantile(draws[1:], [TAIL, 0.5, 1 - TAIL], axis=0)
                if len(draws) == 2:  # a classical estimate without standard errors
                    lower = upper = np.full_like(lower, np.nan)
                found[name] = middle if method == "sample" else draws[0]
                found |= {f"{name}_lower": lower, f"{name}_upper": upper}
            return found

        pieces = list(parallel_map(summarise, chunks(len(points), 512) or [slice(0)], "Mapping"))
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

    def published_coefficients(self) -> xr.Dataset:
        """Those that multiply the paper's basis, in each parameter's own units."""
        found, draws, shape = dict[str, Array](), self.draws, self.grid.shape
        if self.surfaces is not None:
            levels = draws.theta[0, list(self.surfaces.entries), None]
            found |= dict(zip(self.surfaces.names, levels * np.exp(draws.splines[0]), strict=True))
        for name, (block, place) in self._places.items():
            found[name] = draws.coefficients[0, place.columns] / self._spread(block)
        return xr.Dataset(
            {name: (("p", "q"), values.reshape(shape)) for name, values in found.items()},
            {"p": np.arange(shape[0]), "q": np.arange(shape[1])},
        )

    def verdict(self) -> Nonstationarity:
        """Compare each surface's sd over the sites with what the default prior expects."""
        points = self.observations.points[:: len(self.observations.points) // _SITES + 1]
        rng, draws, surfaces = np.random.default_rng(0), self.draws, self.surfaces
        count, each = len(draws.theta), self._first.root.shape[1]

        def prior(number: int) -> Array:
            scales = rng.exponential(PRIOR_VARIATION, (count, number, 1))
            return scales * rng.standard_normal((count, number, each))

        splines, slopes = prior(draws.splines.shape[1]), prior(len(self._places)).swapaxes(0, 1)
        if draws.shared is not None:
            loadings = rng.standard_normal((count, len(draws.shared)))
            splines += np.tensordot(loadings, draws.shared, 1)
        before = self._sds(points, splines @ surfaces.root.T if surfaces else splines, slopes)
        fitted = [draws.coefficients[:, p.columns] / p.unit for _, p in self._places.values()]
        rows = {}
        for name, spread in self._sds(points, draws.splines, fitted).items():
            above, expected = _share_above(spread[1:]), _share_above(before[name][1:])
            if spread[1:].min() > _NEGLIGIBLE:  # the draws cannot show how rare less would be
                distance = (spread[1:].mean() - _NEGLIGIBLE) / (spread[1:].std() + 1e-12)
                above = max(above, float(ndtr(min(distance, _FURTHEST))))
            factor = above / (1 - above) * (1 - expected) / expected
            varies = above > _PROBABILITY and factor > _BAYES_FACTOR
            rows[name] = [*np.quantile(spread[1:], [0.5, TAIL, 1 - TAIL]), above, factor, varies]
        columns = ["variation", "lower", "upper", "probability", "bayes_factor", "varies"]
        return Nonstationarity(pd.DataFrame.from_dict(rows, orient="index", columns=columns))

    @property
    def grid(self) -> SplineGrid:
        return self._first.grid

    @property
    def _first(self) -> Surfaces | VaryingCoefficient:
        return self.surfaces or next(iter(self._places.values()))[0]

    @property
    def _places(self) -> dict[str, tuple[VaryingCoefficient, BlockPlace]]:
        """By names such as "beta[depth]"."""
        each = zip(self.mean.scale_names(self.observations), self.mean.places, strict=True)
        return {
            name.removeprefix("variation[")[:-1]: (place.block, place)
            for name, place in each
            if isinstance(place.block, VaryingCoefficient)
        }

    def _spread(self, block: VaryingCoefficient) -> float:
        return self.observations.design.spread[block.column - 1]

    def _locals(self, surfaces: Surfaces, points: Array, splines: Array) -> Array:
        """Shape (draws, points, width)."""
        basis, theta = surfaces.grid.basis(points), self.draws.theta
        return surfaces.apply(theta[:, None], splines.mT, lambda c: basis @ c, theta.shape[1])

    def _parameters(self, points: Array) -> Iterator[tuple[str, Array]]:
        if (surfaces := self.surfaces) is None:
            return
        local = self._locals(surfaces, points, self.draws.splines)
        for name, entry in zip(surfaces.names, surfaces.entries, strict=True):
            if not name.startswith("anisotropy"):
                yield name, local[..., entry]
            elif entry == surfaces.entries[surfaces.names.index(name)]:  # the first of its two
                vectors = local[..., entry : entry + 2]
                ratio, angle = ratio_and_angle(vectors, vectors[0])
                yield name.replace("anisotropy", "ratio"), ratio
                yield name.replace("anisotropy", "angle"), angle

    def _slopes(self, points: Array) -> Iterator[tuple[str, Array]]:
        beta = self.draws.coefficients
        for name, (block, place) in self._places.items():
            slope = (
                beta[:, [place.start + block.column]]
                + beta[:, place.columns] @ block.basis(points).T
            )
            yield name, slope / self._spread(block)

    def _sds(self, points: Array, splines: Array, slopes: Iterable[Array]) -> dict[str, Array]:
        """Of each surface over the points, for each draw. `slopes` are in residual sds."""
        variances: dict[str, Array] = {}
        if (surfaces := self.surfaces) is not None:
            local = self._locals(surfaces, points, splines)
            for name, entry in zip(surfaces.names, surfaces.entries, strict=True):
                values = local[..., entry]
                values = values if name.startswith("anisotropy") else np.log(values)
                variances[name] = variances.get(name, 0) + values.var(axis=1)
        # Sill, range and nu trade off, so the data may show that one varies but not which.
        if sum(name.partition("[")[0] in ("sill", "range", "nu") for name in variances) > 1:
            p = Parameters.unpack(local)
            q = (self.draws.frequencies * p.range) ** 2 / (4 * p.nu)
            logs = np.log(p.sill * p.range**2) - (p.nu + 1) * np.log1p(q)
            variances[_ROUGHNESS] = logs.var(axis=1).max(axis=-1)
        for (name, (block, _)), weights in zip(self._places.items(), slopes, strict=True):
            variances[name] = (weights @ block.basis(points).T).var(axis=1)
        return {name: np.sqrt(variance) for name, variance in variances.items()}
