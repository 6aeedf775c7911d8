"""The fit of a `SeriesClusters`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

from bayesspec.models.clusters import likelihood as mixture
from bayesspec.models.clusters.bands import BandOrdinates, SeriesBands
from bayesspec.models.clusters.data import SeriesSet, read_series
from bayesspec.models.clusters.same_spectrum import run_test
from bayesspec.models.clusters.smoothing import Smoother, by_length
from bayesspec.results import plots
from bayesspec.results.check import Check, Finding, worst_of, worst_table
from bayesspec.results.fit import Fit
from bayesspec.results.observed import Observed
from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.messages import listing
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.records import record
from bayesspec.runtime.threads import parallel_map

if TYPE_CHECKING:
    from bayesspec.runtime.types import Axes, ManySeries, Name

_MOST_PAIRED = 10_000
_MOST_SHOWN = 10  # clusters in a plot
_RARE = 1e-3


@record("mixture_rule")
class MixtureRule:
    """Assigns series by their posterior probabilities."""

    bands: SeriesBands
    theta: Array  # draws of the parameter vector

    def assign(self, series: SeriesSet) -> tuple[Array, Array]:
        """Membership of shape (draws, series, clusters), and distances to the mean spectra."""
        o = self.bands.ordinates(series.rows)
        gaps = mixture.terms_of(self.theta.mean(axis=0), o).gaps[..., self.bands.shape_only :]
        return self.membership(o), np.linalg.norm(gaps, axis=-1)

    def membership(self, o: BandOrdinates) -> Array:
        found = parallel_map(
            lambda v: mixture.terms_of(v, o).membership, list(self.theta), "Assigning"
        )
        return np.array(list(found))

    def findings(self, series: SeriesSet, labels: Array) -> list[Finding]:
        o = self.bands.ordinates(series.rows)
        terms = mixture.terms_of(self.theta.mean(axis=0), o)
        gaps = terms.gaps[np.arange(len(labels)), labels]
        errors = (gaps * np.sqrt(o.size[:, None] * (1 - terms.shrinkage)))[:, 1:]
        count, size = errors.shape
        squares = (errors**2).sum(axis=1)
        typical = max(np.median(squares) / stats.chi2.median(size), 1)
        # Half the freedom, for the long left tail of a log ordinate.
        odd = stats.chi2.sf(squares / typical / 2, size / 2) < _RARE
        words = (
            f"The series {listing(series.index[odd].tolist(), 5)} fit no cluster well. Look at "
            "them for trends, jumps or outliers, or give a larger n_clusters."
        )
        p_value = stats.binom.sf(odd.sum() - 1, count, _RARE)
        findings = [Finding("atypical series", odd.mean(), p_value, odd.mean() > 0.01, words)]
        for k in np.flatnonzero(np.bincount(labels) >= 5):
            own = errors[labels == k] / np.sqrt(typical)
            largest, edge = np.linalg.norm(own, 2), np.sqrt(len(own)) + np.sqrt(size)
            words = (
                f"The series of cluster {k} vary along one direction far more than the model "
                "allows. They may be a continuum, or need a larger n_clusters."
            )
            p_value = np.exp(-(max(largest - edge, 0) ** 2) / 2)  # a Gaussian matrix's bound
            ratio = largest / edge
            findings.append(Finding(f"cluster {k}", ratio, p_value, ratio > 1.5, words))
        return findings


@record("centre_rule")
class CentreRule:
    """Assigns series to the nearest mean of smoothed log periodograms."""

    smoother: Smoother
    centres: Array

    def assign(self, series: SeriesSet) -> tuple[Array, Array]:
        logs = self.smoother.log_spectra(by_length(series.rows))
        distances = cdist(logs, self.centres, w=self.smoother.weights / (2 * np.pi))
        return np.eye(len(self.centres))[None, distances.argmin(axis=1)], distances

    def findings(self, series: SeriesSet, labels: Array) -> list[Finding]:
        findings, rng = [], np.random.default_rng(0)
        for k in np.flatnonzero(np.bincount(labels) > 1):
            rows = [series.rows[i] for i in np.flatnonzero(labels == k)]
            found = run_test(
                rows, "bootstrap", None, self.smoother.shape_only, 499, 0.01, rng, True
            )
            size = np.sqrt(found.deviations.mean() / len(rows) / (2 * np.pi))
            words = (
                f"The series of cluster {k} do not share one spectrum. Use more clusters, or "
                "the default map(), which lets the series of a cluster differ."
            )
            findings.append(Finding(f"cluster {k}", size, found.p_value, True, words))
        return findings


@record("cluster_fit")
class ClusterFit(Fit):
    """The result of fitting a `SeriesClusters`. Clusters are numbered from 0, the largest.

    Examples
    --------
    >>> series = bs.example_data("series")
    >>> fit = bs.SeriesClusters(series).map()
    >>> fit.clusters["size"].tolist()
    [10, 10, 10]
    """

    _series: SeriesSet
    _rule: MixtureRule | CentreRule
    _membership: Array  # (draws, series, clusters)
    _frequency: Array
    _spectra: Array  # (3, clusters, frequencies): the estimate, and the lower and upper limits
    _tests: Array | None = None  # (clusters, 2): the bandwidth and the significance

    @property
    def n_clusters(self) -> int:
        """The number of clusters, as given or found."""
        return self._membership.shape[-1]

    @property
    def labels(self) -> pd.Series:
        """Each series' most probable cluster, by name."""
        names, rows = self._series.as_given
        return pd.Series(self._labels[rows], names, name="cluster")

    @property
    def membership(self) -> pd.DataFrame:
        """Each cluster's probability, a row for each series. After `classical` it is 0 or 1."""
        names, rows = self._series.as_given
        return pd.DataFrame(self._membership.mean(axis=0)[rows], names, self._clusters)

    @property
    def co_clustering(self) -> pd.DataFrame:
        """The probability that two series belong together."""
        if len(self._series.names) > _MOST_PAIRED:
            raise ValueError(f"This matrix takes up to {_MOST_PAIRED:,} series. Use membership.")
        names, rows = self._series.as_given
        return pd.DataFrame(self._together(slice(None))[np.ix_(rows, rows)], names, names)

    @property
    def clusters(self) -> pd.DataFrame:
        """Each cluster's `size` and, from Algorithm 2, its `bandwidth` and `significance`."""
        sizes = np.bincount(self.labels, minlength=self.n_clusters)
        table = pd.DataFrame({"size": sizes}, self._clusters)
        if self._tests is not None:
            table[["bandwidth", "significance"]] = self._tests
        return table

    def spectra(self) -> xr.Dataset:
        """Each cluster's spectral density `estimate`, with pointwise 95% `lower` and `upper`.

        `frequency` is in cycles per time step, and white noise has its variance as its density.

        Returns
        -------
        xarray.Dataset
            Along `cluster` and `frequency`.

        Examples
        --------
        >>> list(fit.spectra())
        ['estimate', 'lower', 'upper']
        """
        names, dims = ("estimate", "lower", "upper"), ("cluster", "frequency")
        return xr.Dataset(
            {name: (dims, v.copy()) for name, v in zip(names, self._spectra, strict=True)},
            {"cluster": self._clusters, "frequency": self._frequency.copy()},
        )

    def predict(  # type: ignore[override]
        self,
        new: "ManySeries",
        *,
        name: "Name | None" = None,
        time: "Name | None" = None,
        value: "Name | None" = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Assign new series, given in any form that the model takes.

        The result has each one's `label`, its `membership`, and its `distance` from each cluster:
        the root mean square difference of log spectra. A series unlike all still gets a label.

        Parameters
        ----------
        new
            The series.
        name, time, value
            As for `SeriesClusters`.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        xarray.Dataset
            Along the series and the clusters.

        Examples
        --------
        >>> found = fit.predict(series.loc[["slow 0", "cycle 0"]])
        >>> found["membership"].shape
        (2, 3)
        """
        series = read_series(new, name, time, value, self._series.step)
        with progress_bars(progressbar):
            draws, distances = self._rule.assign(series)
        membership, dims = draws.mean(axis=0), ("series", "cluster")
        return xr.Dataset(
            {
                "label": ("series", membership.argmax(axis=1)),
                "membership": (dims, membership),
                "distance": (dims, distances),
            },
            {"series": series.index.to_numpy(), "cluster": self._clusters},
        )

    def check(self) -> Check:
        """Look for series that fit no cluster, and for clusters that are not uniform.

        Returns
        -------
        Check
            Print it to read it. `ok` says whether all is well.

        Examples
        --------
        >>> fit.check().ok
        True
        """
        labels = self._labels
        distances = self._rule.assign(self._series)[1][np.arange(len(labels)), labels]
        errors = np.maximum(distances - distances.mean(), 0) / (distances.std() or 1)
        rows = worst_of(errors)
        columns = {"cluster": labels[rows], "distance": distances[rows]}
        worst = worst_table(columns, errors[rows], self._series.index[rows])
        return Check(tuple(self._rule.findings(self._series, labels)), worst)

    def plot_spectra(self, *, ax: "Axes | None" = None) -> "Axes":
        """The spectra of the ten largest clusters, with 95% bands.

        Parameters
        ----------
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = fit.plot_spectra()
        """
        ax = axes(ax)
        for k, size in enumerate(self.clusters["size"][:_MOST_SHOWN]):
            plots.interval(ax, self._frequency, self._spectra[:, k], f"cluster {k} ({size})")
        ax.set(yscale="log", xlabel="frequency (cycles per step)", ylabel="spectral density")
        ax.legend()
        return ax

    def plot_co_clustering(self, *, ax: "Axes | None" = None) -> "Axes":
        """The probability that two series belong together, in order of cluster.

        Parameters
        ----------
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = fit.plot_co_clustering()
        """
        ax, membership = axes(ax), self._membership.mean(axis=0)
        order = np.lexsort([-membership.max(axis=1), membership.argmax(axis=1)])
        order = order[:: len(order) // 1000 + 1]
        image = ax.imshow(self._together(order), vmin=0, vmax=1, cmap="Blues", interpolation="none")
        if len(order) <= 30:
            names = self._series.index[order].astype(str)
            ax.set_xticks(range(len(order)), names, rotation=90, parse_math=False)
            ax.set_yticks(range(len(order)), names, parse_math=False)
        ax.set(xlabel="series, by cluster")
        plots.colour_bar(ax, image, "probability of the same cluster")
        return ax

    @property
    def _labels(self) -> Array:
        return self._membership.mean(axis=0).argmax(axis=1)

    @cached_property
    def _clusters(self) -> pd.Index:
        return pd.Index(np.arange(self.n_clusters), name="cluster")

    def _together(self, rows: Array | slice) -> Array:
        wide = np.hstack(list(self._membership[:, rows]))
        together = np.minimum(wide @ wide.T / len(self._membership), 1)
        np.fill_diagonal(together, 1)
        return together

    def _observed(self) -> Observed:
        return Observed(self._series.values, {"value": np.s_[:]})

    def _describe(self) -> str:
        return f"SeriesClusters of {self._series.describe()}: {self.n_clusters} clusters"


def mean_spectra(logs: Array, labels: Array) -> Array:
    """Of each cluster's log spectra, with Student's limits where it has several series."""
    groups = pd.DataFrame(logs).groupby(labels)
    reach = stats.t.ppf(1 - TAIL, groups.size() - 1)[:, None] * groups.sem().to_numpy()
    return groups.mean().to_numpy() + np.array([np.zeros_like(reach), -reach, reach])


def mean_densities(spectra: Array, smoother: Smoother) -> Array:
    """Of the logs that `mean_spectra` gives. For the shape alone, each has a variance of one."""
    if smoother.shape_only:
        spectra = spectra - np.log(np.exp(spectra[0]) @ smoother.weights / (2 * np.pi))[:, None]
    return np.exp(spectra)
