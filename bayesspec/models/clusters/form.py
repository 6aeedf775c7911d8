"""The mixture of a `SeriesClusters`, and the fit that it leads to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from bayesspec.inference.density import Density
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.posterior import Solution, thin
from bayesspec.inference.priors import Priors, as_data
from bayesspec.inference.units import Units
from bayesspec.models.clusters import likelihood as mixture
from bayesspec.models.clusters import search
from bayesspec.models.clusters.bands import BandOrdinates, SeriesBands
from bayesspec.models.clusters.data import SeriesSet
from bayesspec.models.clusters.fit import ClusterFit, MixtureRule
from bayesspec.models.clusters.simulate import clustered_series
from bayesspec.models.clusters.source import SeriesSource
from bayesspec.models.form import Draw, Form
from bayesspec.results.estimates import estimates_of
from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.messages import warn
from bayesspec.runtime.threads import one_blas_thread

_KEPT_DRAWS = 64
_MOST_MIXED = 40


@dataclass(eq=False)
class MixtureForm(Form[ClusterFit]):
    series: SeriesSet
    bands: SeriesBands
    count: int | None  # of clusters, or None to find it
    priors: Priors

    def _densities(self, logs: Array) -> Array:
        """For the shape alone, each has a variance of one."""
        if self.bands.shape_only:
            logs = logs - np.log(np.exp(logs) @ self.bands.width)[..., None]
        return np.exp(logs)

    @cached_property
    def ordinates(self) -> BandOrdinates:
        return self.bands.ordinates(self.series.rows)

    @cached_property
    def _found(self) -> Array:
        if (self.count or 0) > _MOST_MIXED:
            raise ValueError(f"The mixture takes up to {_MOST_MIXED} clusters. Use classical().")
        with one_blas_thread():
            finder = search.Search(self.ordinates, self.priors, self.bands.shape_only)
            theta = finder.run(self.count)
        if not self.count and len(mixture.split(theta, len(finder.sd))[0]) == search.MOST_FOUND:
            warn(f"The search stops at {search.MOST_FOUND} clusters. Give n_clusters for more.")
        return theta

    def build(self) -> None:
        mean, sd = search.coefficient_prior(self.ordinates)
        count = len(mixture.split(self._found, len(sd))[0])
        # A Dirichlet, as independent gammas whose number is data.
        raw = pm.Gamma("raw_weights", as_data(np.full(count, search.CONCENTRATION)), 1.0)
        flat = pm.Normal("coefficients", as_data(np.tile(mean, count)), as_data(np.tile(sd, count)))
        theta = parameter_vector(
            [self.priors.variable(name) for name in search.DEFAULTS], raw, flat
        )
        theta = pm.Deterministic("theta", theta)
        pm.Potential("likelihood", mixture.mixture_potential(self.ordinates, theta))

    def start(self, density: Density) -> Array:
        return density.locate("theta", self._found)

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        if name in draws or name in search.DEFAULTS:
            return draws[name]
        if name == "raw_weights":
            return draws["weight"]
        return self.bands.coefficients(np.log(draws["spectrum"]))

    def units(self) -> Units:
        o = self.ordinates
        constant = o.size * np.log(2 * np.pi * self.bands.variance)
        labels = self.series.index.astype(str).to_numpy(str)
        return Units("series", labels, lambda theta, _: mixture.terms_of(theta, o).each - constant)

    def simulate(
        self, values: dict[str, Array], source: SeriesSource, rng: np.random.Generator
    ) -> Draw:
        s = self.series
        found = clustered_series(self.bands, values["theta"], np.diff(s.ends, prepend=0), rng)
        return found + 0 * s.values, {}

    def result(self, solution: Solution, rng: np.random.Generator) -> ClusterFit:
        b, mode = self.bands, solution.at_mode()["theta"]
        theta = _relabelled(solution.draws()["theta"], mode, len(b.width), b.shape_only)

        def named(theta: Array) -> xr.Dataset:
            weights, coefficients = mixture.split(theta, len(b.width))
            logs = coefficients @ b.spline[0].T + np.log(b.variance)
            lead, spectra = ["chain", "draw"][: theta.ndim - 1], self._densities(logs)
            return xr.Dataset(
                {
                    "weight": ([*lead, "cluster"], weights),
                    **{name: (lead, theta[..., j]) for j, name in enumerate(search.DEFAULTS)},
                    "spectrum": ([*lead, "cluster", "frequency"], spectra),
                },
                {"cluster": np.arange(weights.shape[-1]), "frequency": b.frequency},
            )

        posterior, at_mode = named(theta), named(mode)
        spectra = (
            posterior["spectrum"].quantile([0.5, TAIL, 1 - TAIL], ["chain", "draw"]).to_numpy()
        )
        flat = theta.reshape(-1, len(mode))
        rule = MixtureRule(b, thin(flat, _KEPT_DRAWS))
        membership = rule.membership(self.ordinates)
        estimates = estimates_of(solution, posterior, at_mode, hidden=["spectrum"])
        return ClusterFit(estimates, self.series, rule, membership, b.frequency, spectra)


def parameter_vector(departures: list[Any], weights: Any, coefficients: Any) -> Any:
    scalars = pt.stack([pt.cast(value, "float64") for value in departures])
    return pt.concatenate([scalars, pt.as_tensor(weights), coefficients.ravel()])


def _relabelled(theta: Array, mode: Array, bands: int, shape_only: bool) -> Array:
    """Each draw with its clusters matched to the mode's: the likelihood ignores their order."""
    shares, centres = mixture.split(mode, bands)
    flat, count = theta.reshape(-1, len(mode)).copy(), len(shares)
    for row, (weights, own) in zip(
        flat, zip(*mixture.split(flat, bands), strict=True), strict=True
    ):
        squares = cdist(centres[:, shape_only:], own[:, shape_only:], "sqeuclidean")
        order = linear_sum_assignment(squares * shares[:, None])[1]
        row[mixture.WEIGHTS + count :] = own[order].ravel()
        row[mixture.WEIGHTS : mixture.WEIGHTS + count] = weights[order]
    return flat.reshape(theta.shape)
