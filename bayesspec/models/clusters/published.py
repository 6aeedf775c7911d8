"""The graph of a `SeriesClusters` with the published likelihood, and the fit that it leads to."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import softmax

from bayesspec.inference.density import Density
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.posterior import Solution
from bayesspec.inference.priors import as_data
from bayesspec.models.clusters.criterion import ClusterCriterion, standard_errors
from bayesspec.models.clusters.data import SeriesSet
from bayesspec.models.clusters.fit import CentreRule, ClusterFit, mean_densities, mean_spectra
from bayesspec.models.clusters.procedure import Clustering, Settings, run_algorithm
from bayesspec.models.clusters.simulate import gaussian_series
from bayesspec.models.clusters.source import SeriesSource
from bayesspec.models.form import Draw, Form
from bayesspec.results.estimates import Estimates, estimates_of
from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.messages import listing

_MOST_PARAMETERS = 1500
_LOG_ODDS_SD = 2.0
_LEAST_PRIOR_SD = 2.0  # of a log spectrum
_BIASED = (
    "The published spectra are means of log smoothed periodograms, which flatten peaks and lie a "
    "little low. Their intervals leave that out, and take the partition as known, so they often "
    "miss the true spectra. The default likelihood allows for both."
)


def partition_fit(
    estimates: Estimates, series: SeriesSet, partition: Clustering, spectra: Array
) -> ClusterFit:
    """Each series is certainly in its cluster. `spectra` has the log spectra, then their limits."""
    smoother, _, labels, tests = partition
    return ClusterFit(
        estimates,
        series,
        CentreRule(smoother, spectra[0]),
        np.eye(len(spectra[0]))[None, labels],
        smoother.frequency,
        mean_densities(spectra, smoother),
        tests,
    )


@dataclass(eq=False)
class PartitionForm(Form[ClusterFit]):
    """The partition is held at the algorithm's. The weights have its multinomial likelihood.

    The free variables are `log_spectra`, and later clusters' `log_odds` against the first.
    """

    series: SeriesSet
    count: int | None  # of clusters, or None to find it
    shape_only: bool
    bands: int
    bandwidth: float | None

    @cached_property
    def partition(self) -> Clustering:
        rng, settings = np.random.default_rng(0), Settings(self.bandwidth)
        return run_algorithm(self.series.rows, self.count, self.shape_only, settings, rng)

    @cached_property
    def criterion(self) -> ClusterCriterion:
        clusters = self.partition.labels.max() + 1
        nodes = min(self.bands + 1, self.partition.logs.shape[1])
        if clusters * nodes > _MOST_PARAMETERS:
            raise ValueError(
                f"{clusters} clusters by {nodes} frequencies are more than {_MOST_PARAMETERS:,} "
                "parameters. Give fewer bands or n_clusters, or use classical()."
            )
        return ClusterCriterion.of(self.partition, self.bands)

    @property
    def frequency(self) -> Array:
        return self.partition.smoother.frequency[self.criterion.nodes]

    def build(self) -> None:
        criterion = self.criterion
        logs, count = self.partition.logs[:, criterion.nodes], len(criterion.sizes)
        centre = np.tile(logs.mean(axis=0), (count, 1))
        sd = np.tile(np.maximum(2 * logs.std(axis=0), _LEAST_PRIOR_SD), (count, 1))
        log_odds = as_data(np.zeros(1))
        if count > 1:
            later = pm.Normal("log_odds", as_data(np.zeros(count - 1)), _LOG_ODDS_SD)
            log_odds = pt.concatenate([log_odds, later])
        log_spectra = pm.Normal("log_spectra", as_data(centre), as_data(sd))
        pm.Deterministic("theta", pt.concatenate([log_odds, log_spectra.ravel()]))
        log_weights = log_odds - pt.log(pt.sum(pt.exp(log_odds)))
        of_weights = pt.sum(as_data(criterion.sizes) * log_weights)
        of_spectra = -as_data(criterion.scale / 2) * criterion.total(log_spectra)
        pm.Potential("likelihood", of_weights + of_spectra)

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array]:
        c = self.criterion
        multinomial = (np.diag(c.sizes) - np.outer(c.sizes, c.sizes) / c.sizes.sum())[1:, 1:]
        precision = c.scale * c.weights
        scores = precision[:, :, None] * c.covariances * precision[:, None]
        return block_diag(multinomial, np.diag(precision.ravel())), block_diag(multinomial, *scores)

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        if name == "log_odds" and name not in draws:
            return np.log(draws["weight"][..., 1:] / draws["weight"][..., :1])
        return draws[name]

    def simulate(
        self, values: dict[str, Array], source: SeriesSource, rng: np.random.Generator
    ) -> Draw:
        """Each series stays in its cluster."""
        logs = values["log_spectra"][self.partition.labels]
        found = [
            gaussian_series(self.frequency, own, len(row), rng)
            for own, row in zip(logs, self.series.rows, strict=True)
        ]
        return np.concatenate(found) + 0 * self.series.values, {}

    def result(self, solution: Solution, rng: np.random.Generator) -> ClusterFit:
        mode, draws = solution.at_mode(), solution.draws()
        drawn = np.concatenate(draws["log_spectra"])
        centre = drawn.mean(axis=0) if solution.method == "sample" else mode["log_spectra"]
        means = mean_spectra(self.partition.logs, self.partition.labels)[0]
        limits = np.quantile(drawn, [TAIL, 1 - TAIL], axis=0)
        spectra = self._everywhere(np.array([centre, *limits]), means)
        problems = [_BIASED, *self._misplaced(means)]
        named = self._dataset(draws), self._dataset(mode)
        estimates = estimates_of(solution, *named, ["log_spectra"], problems)
        return partition_fit(estimates, self.series, self.partition, spectra)

    def _everywhere(self, curves: Array, means: Array) -> Array:
        """From the grid to every frequency. Between nodes a curve's distance from its cluster's
        mean is linear, in standard errors."""
        nodes, errors = self.criterion.nodes, standard_errors(self.partition)
        distances, every = (curves - means[:, nodes]) / errors[:, nodes], np.arange(means.shape[1])
        return means + errors * np.apply_along_axis(
            lambda distance: np.interp(every, nodes, distance), -1, distances
        )

    def _misplaced(self, means: Array) -> list[str]:
        smoother, logs, labels, _ = self.partition
        nearest = cdist(logs, means, w=smoother.weights).argmin(axis=1)
        if not len(names := self.series.index[nearest != labels]):
            return []
        return [
            f"The algorithm left the series {listing(names.tolist(), 5)} nearer to another "
            "cluster's mean than to their own, so the partition is in doubt."
        ]

    def _dataset(self, values: dict[str, Array]) -> xr.Dataset:
        theta, count = values["theta"], len(self.criterion.sizes)
        lead = ["chain", "draw"][: theta.ndim - 1]
        return xr.Dataset(
            {
                "weight": ([*lead, "cluster"], softmax(theta[..., :count], axis=-1)),
                "log_spectra": ([*lead, "cluster", "frequency"], values["log_spectra"]),
            },
            {"cluster": np.arange(count), "frequency": self.frequency},
        )
