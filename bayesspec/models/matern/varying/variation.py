"""Maps of the parameters that vary, and whether they really do."""

import html
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from bayesspec.data.design import Design
from bayesspec.gp.covariance.anisotropy import ratio_and_angle
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.models.matern.varying.coefficients import PRIOR_VARIATION
from bayesspec.models.matern.varying.surfaces import Surfaces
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

    surfaces: Surfaces
    theta: Array  # (draws, width)
    splines: Array  # (draws, surfaces, splines)
    coefficients: Array  # (draws, columns of the extended design)
    frequencies: Array  # where each component is best known
    sd: float  # of the residuals

    def maps(self, points: Array, design: Design, method: str) -> dict[str, Array]:
        def summarise(rows: slice) -> dict[str, Array]:
            found = {}
            for name, draws in self._named(points[rows], design):
                lower, middle, upper = np.quantile(draws[1:], [TAIL, 0.5, 1 - TAIL], axis=0)
                if len(draws) == 2:  # a classical estimate without standard errors
                    lower = upper = np.full_like(lower, np.nan)
                found[name] = middle if method == "sample" else draws[0]
                found |= {f"{name}_lower": lower, f"{name}_upper": upper}
            return found

        pieces = list(parallel_map(summarise, chunks(len(points), 512) or [slice(0)], "Mapping"))
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

    def published_coefficients(self, design: Design) -> xr.Dataset:
        """Those that multiply the paper's basis, in each parameter's own units."""
        surfaces, shape = self.surfaces, self.surfaces.grid.shape
        levels = self.theta[0, list(surfaces.entries), None]
        found = dict(zip(surfaces.names, levels * np.exp(self.splines[0]), strict=True))
        for j, own in zip(surfaces.columns, self._wiggles(design)[0], strict=True):
            found[f"beta[{design.names[j]}]"] = own / design.spread[j - 1]
        return xr.Dataset(
            {name: (("p", "q"), values.reshape(shape)) for name, values in found.items()},
            {"p": np.arange(shape[0]), "q": np.arange(shape[1])},
        )

    def verdict(self, sites: Array, design: Design) -> Nonstationarity:
        """Compare each surface's sd over the sites with what the default prior expects."""
        points = sites[:: len(sites) // _SITES + 1]
        rng, surfaces = np.random.default_rng(0), self.surfaces
        count, each = len(self.theta), surfaces.root.shape[1]

        def prior(draws: int, number: int) -> Array:
            scales = rng.exponential(PRIOR_VARIATION, (draws, number, 1))
            return scales * rng.standard_normal((draws, number, each))

        weights = prior(count, len(surfaces.entries))
        wiggles = self.sd * prior(count, len(surfaces.columns))
        if surfaces.shared is not None:
            loadings = rng.standard_normal((count, len(surfaces.shared)))
            weights += np.tensordot(loadings, surfaces.shared, 1)
        before = self._spreads(points, design, weights @ surfaces.root.T, wiggles)
        rows = {}
        for name, spread in self._spreads(
            points, design, self.splines, self._wiggles(design)
        ).items():
            above, expected = _share_above(spread[1:]), _share_above(before[name][1:])
            if spread[1:].min() > _NEGLIGIBLE:  # the draws cannot show how rare less would be
                distance = (spread[1:].mean() - _NEGLIGIBLE) / (spread[1:].std() + 1e-12)
                above = max(above, float(ndtr(min(distance, _FURTHEST))))
            factor = above / (1 - above) * (1 - expected) / expected
            varies = above > _PROBABILITY and factor > _BAYES_FACTOR
            rows[name] = [*np.quantile(spread[1:], [0.5, TAIL, 1 - TAIL]), above, factor, varies]
        columns = ["variation", "lower", "upper", "probability", "bayes_factor", "varies"]
        return Nonstationarity(pd.DataFrame.from_dict(rows, orient="index", columns=columns))

    def _wiggles(self, design: Design) -> Array:
        shape = len(self.coefficients), len(self.surfaces.columns), self.surfaces.root.shape[1]
        return self.coefficients[:, len(design.names) :].reshape(shape)

    def _locals(self, points: Array, splines: Array) -> Array:
        """Shape (draws, points, width)."""
        basis = self.surfaces.grid.basis(points)
        return self.surfaces.apply(
            self.theta[:, None], splines.mT, lambda c: basis @ c, self.theta.shape[1]
        )

    def _named(self, points: Array, design: Design) -> Iterator[tuple[str, Array]]:
        surfaces, local = self.surfaces, self._locals(points, self.splines)
        for name, entry in zip(surfaces.names, surfaces.entries, strict=True):
            if not name.startswith("anisotropy"):
                yield name, local[..., entry]
            elif entry == surfaces.entries[surfaces.names.index(name)]:  # the first of its two
                vectors = local[..., entry : entry + 2]
                ratio, angle = ratio_and_angle(vectors, vectors[0])
                yield name.replace("anisotropy", "ratio"), ratio
                yield name.replace("anisotropy", "angle"), angle
        basis = surfaces.grid.evaluate(surfaces.root, points)
        for j, wiggles in zip(surfaces.columns, self._wiggles(design).swapaxes(0, 1), strict=True):
            slope = self.coefficients[:, [j]] + wiggles @ basis.T
            yield f"beta[{design.names[j]}]", slope / design.spread[j - 1]

    def _spreads(
        self, points: Array, design: Design, splines: Array, wiggles: Array
    ) -> dict[str, Array]:
        surfaces, local = self.surfaces, self._locals(points, splines)
        variances: dict[str, Array] = {}
        for name, entry in zip(surfaces.names, surfaces.entries, strict=True):
            values = (
                local[..., entry] if name.startswith("anisotropy") else np.log(local[..., entry])
            )
            variances[name] = variances.get(name, 0) + values.var(axis=1)
        # Sill, range and nu trade off, so the data may show that one varies but not which.
        if sum(name.partition("[")[0] in ("sill", "range", "nu") for name in variances) > 1:
            p = Parameters.unpack(local)
            q = (self.frequencies * p.range) ** 2 / (4 * p.nu)
            logs = np.log(p.sill * p.range**2) - (p.nu + 1) * np.log1p(q)
            variances[_ROUGHNESS] = logs.var(axis=1).max(axis=-1)
        basis = surfaces.grid.evaluate(surfaces.root, points)
        for j, own in zip(surfaces.columns, wiggles.swapaxes(0, 1), strict=True):
            variances[f"beta[{design.names[j]}]"] = (own @ basis.T).var(axis=1) / self.sd**2
        return {name: np.sqrt(variance) for name, variance in variances.items()}
