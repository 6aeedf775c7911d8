"""Many series, grouped by their spectra."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from scipy.spatial.distance import pdist, squareform

from bayesspec.inference.priors import Priors
from bayesspec.models.base import Model
from bayesspec.models.clusters import likelihood as mixture
from bayesspec.models.clusters import search
from bayesspec.models.clusters.bands import SeriesBands
from bayesspec.models.clusters.data import read_series
from bayesspec.models.clusters.fit import ClusterFit, mean_spectra
from bayesspec.models.clusters.form import MixtureForm, parameter_vector
from bayesspec.models.clusters.procedure import Settings, run_algorithm
from bayesspec.models.clusters.published import PartitionForm, partition_fit
from bayesspec.models.clusters.same_spectrum import require_settings
from bayesspec.models.clusters.smoothing import Smoother, by_length, require_bandwidth
from bayesspec.models.clusters.source import SeriesSource
from bayesspec.models.published import fixed_bandwidth
from bayesspec.results.estimates import classical_estimates
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number, read_switch, require_choice, require_count
from bayesspec.runtime.progress import progress_bars

if TYPE_CHECKING:
    from bayesspec.runtime.types import ManySeries, Name, PriorsLike, TensorLike, TensorVariable

_MOST_PAIRED = 20_000


class SeriesClusters(Model[ClusterFit]):
    """Independent stationary series in clusters, each with a smooth spectrum.

    Parameters
    ----------
    series
        An array or a data frame with a series a row, a data frame with dates as its index and a
        series a column, a long data frame, a `DataArray`, or a list or dict of series. They may
        differ in length, and NaN is a gap.
    n_clusters
        By default it is found.
    shape_only
        Compare the shapes of the spectra, and ignore each series' variance.
    name, time, value
        The columns of a long data frame. For a wide one, `name` alone is the column of names and
        `time` alone that of times. For a `DataArray`, `time` is the dimension.
    bands
        The mixture resolves spectra in this many equal bands of frequency.
    priors
        For "level_sd", "shape_sd" or "shape_decay", as for `MaternField`.
    likelihood
        "published" is eq. (4.6) of Deb (2018) about each cluster's log spectrum, at the edges of
        the bands. It holds the partition of `classical()`, which is also its maximum. Its `priors`
        can only fix the "bandwidth".

    References
    ----------
    Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time series,
    chapter 4. PhD thesis, University of Chicago.

    Examples
    --------
    >>> series = bs.example_data("series")
    >>> model = bs.SeriesClusters(series)
    >>> model.map().n_clusters
    3
    """

    _form: MixtureForm | PartitionForm

    def __init__(
        self,
        series: "ManySeries",
        *,
        n_clusters: int | None = None,
        shape_only: bool = False,
        name: "Name | None" = None,
        time: "Name | None" = None,
        value: "Name | None" = None,
        bands: int = 24,
        priors: "PriorsLike | None" = None,
        likelihood: str = "mixture",
    ) -> None:
        require_choice("likelihood", likelihood, ("mixture", "published"))
        require_count("bands", bands, 4)
        shape_only = read_switch("shape_only", shape_only, False)
        self._given = read_series(series, name, time, value)
        count = len(self._given.names)
        if count < 2:
            raise ValueError("Clustering needs two or more series.")
        if n_clusters is not None:
            require_count("n_clusters", n_clusters, 1)
            if n_clusters > count:
                raise ValueError(f"n_clusters is {n_clusters}, but there are only {count} series.")
        self._count = None if n_clusters is None else int(n_clusters)
        self._series = self._given.without_copies(max(self._count or 0, 2))
        self._bands = SeriesBands.learn(self._series.rows, bands, shape_only)
        if likelihood == "published":
            bandwidth = fixed_bandwidth(priors)
            require_bandwidth(bandwidth)
            self._form = PartitionForm(self._series, self._count, shape_only, bands, bandwidth)
            return
        chosen = Priors(search.DEFAULTS, priors, may_be_zero=("level_sd", "shape_sd"))
        self._form = MixtureForm(self._series, self._bands, self._count, chosen)

    def __repr__(self) -> str:
        return f"<SeriesClusters of {self._series.describe()}>"

    def smoothed_periodogram(self, bandwidth: float | None = None) -> xr.DataArray:
        """Each series' estimated spectrum. The attribute `bandwidth` is as given, or chosen.

        Parameters
        ----------
        bandwidth
            d, for a window that reaches length ** d frequencies to each side. By default it is
            chosen by generalised cross-validation.

        Returns
        -------
        xarray.DataArray
            A row for each series.

        References
        ----------
        Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time
        series, chapter 4. PhD thesis, University of Chicago.

        Examples
        --------
        >>> model.smoothed_periodogram(0.4).dims
        ('series', 'frequency')
        """
        smoother, logs = self._smoothed(bandwidth)
        coords = {"series": self._given.index.to_numpy(), "frequency": smoother.frequency}
        return xr.DataArray(
            np.exp(logs), coords, list(coords), attrs={"bandwidth": smoother.bandwidth}
        )

    def distances(
        self, bandwidth: float | None = None, *, condensed: bool = False
    ) -> pd.DataFrame | Array:
        """The distances of Deb (2018, eq. 4.5), as a square data frame.

        `condensed=True` gives the vector that `scipy.cluster.hierarchy.linkage` takes.

        Parameters
        ----------
        bandwidth
            As for `smoothed_periodogram`.
        condensed
            Whether to give just the upper triangle, as a vector.

        Returns
        -------
        pandas.DataFrame or numpy.ndarray
            Labelled by the names of the series, unless it is condensed.

        References
        ----------
        Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time
        series, chapter 4. PhD thesis, University of Chicago.

        Examples
        --------
        >>> model.distances().shape, model.distances(condensed=True).shape
        ((30, 30), (435,))
        """
        if len(self._given.names) > _MOST_PAIRED:
            raise ValueError(f"Distances between all pairs take up to {_MOST_PAIRED:,} series.")
        smoother, logs = self._smoothed(bandwidth)
        found = pdist(logs * np.sqrt(smoother.weights))
        return found if condensed else pd.DataFrame(squareform(found), *[self._given.index] * 2)

    def classical(
        self,
        *,
        assign: str = "increase",
        order: str = "values",
        null: str = "bootstrap",
        alpha: float = 0.05,
        bandwidth: float | None = None,
        simulations: int = 199,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> ClusterFit:
        """Algorithm 1 of Deb (2018, section 4.4) if `n_clusters` was given, and else Algorithm 2.

        Parameters
        ----------
        assign
            In Algorithm 1, a series joins the cluster with the least "increase" in its sum of
            squares or, as published, with the least "total".
        order
            Series enter in an order that their "values" fix or, as published, in that of the
            "input". The first is Algorithm 1's first centre.
        null, bandwidth, simulations, seed
            As for `same_spectrum_test`, which Algorithm 2 repeats. The published null is "paper",
            which has almost no power, and so seldom splits anything.
        alpha
            The significance level of those tests.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        ClusterFit
            Its memberships are 0 or 1.

        References
        ----------
        Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time
        series, chapter 4. PhD thesis, University of Chicago.

        Examples
        --------
        >>> bs.SeriesClusters(series, n_clusters=3).classical().clusters["size"].tolist()
        [10, 10, 10]
        """
        require_choice("assign", assign, ("increase", "total"))
        require_choice("order", order, ("values", "input"))
        require_settings(null, simulations)
        if not is_number(alpha) or not 1 / (simulations + 1) < alpha < 1:
            raise ValueError(f"alpha must lie between 1 / (simulations + 1) and 1, not {alpha!r}.")
        if bandwidth is None and isinstance(self._form, PartitionForm):
            bandwidth = self._form.bandwidth
        settings = Settings(bandwidth, assign, order, null, alpha, simulations)
        rng = np.random.default_rng(0 if seed is None else seed)
        with progress_bars(progressbar):
            partition = run_algorithm(
                self._series.rows, self._count, self._bands.shape_only, settings, rng
            )
        sizes = np.bincount(partition.labels)
        weights = xr.DataArray(sizes / sizes.sum(), {"cluster": range(len(sizes))})
        estimates = classical_estimates(xr.Dataset({"weight": weights}))
        spectra = mean_spectra(partition.logs, partition.labels)
        return self._announce(partition_fit(estimates, self._series, partition, spectra))

    @property
    def frequencies(self) -> Array:
        """The centres of the mixture's bands, or the published grid, in cycles per time step."""
        if isinstance(self._form, PartitionForm):
            return self._form.frequency
        return self._bands.frequency

    def loglik(  # type: ignore[override]
        self,
        *,
        weights: "TensorLike",
        log_spectra: "TensorLike",
        level_sd: "TensorLike",
        shape_sd: "TensorLike",
        shape_decay: "TensorLike" = 1.0,
        calibrate: bool = True,
    ) -> "TensorVariable":
        """The log-likelihood, up to a constant, as a PyTensor scalar for your own `pm.Potential`.

        `log_spectra` has a row for each of the `weights`, and a column for each of `frequencies`.
        The mixture needs no calibration, so `calibrate` changes nothing.

        The published criterion is calibrated. It has no departures, so give both sds as 0.

        Parameters
        ----------
        weights, log_spectra
            Each cluster's share, and its log spectral density.
        level_sd, shape_sd, shape_decay
            Of each series' departure from its cluster, as in `summary()`.
        calibrate
            Whether to widen the published criterion as `sample` does.

        Returns
        -------
        pytensor.tensor.TensorVariable
            A scalar, with a gradient in the parameters.

        Examples
        --------
        >>> with pm.Model():
        ...     logs = pm.Normal("logs", shape=(3, len(model.frequencies)))
        ...     known = {"weights": np.ones(3) / 3, "level_sd": 0.1, "shape_sd": 0.1}
        ...     term = model.loglik(log_spectra=logs, **known)
        ...     _ = pm.Potential("series", term)
        """
        if isinstance(self._form, PartitionForm):
            if not all(is_number(sd) and sd == 0 for sd in (level_sd, shape_sd)):
                raise ValueError("The published loglik takes level_sd=0 and shape_sd=0.")
            given, logs = {"log_spectra": log_spectra}, pt.log(pt.as_tensor(weights))
            if len(self._form.criterion.sizes) > 1:
                given["log_odds"] = logs[1:] - logs[0]
            return super().loglik(calibrate=calibrate, **given)
        coefficients = self._bands.coefficients(pt.as_tensor(log_spectra))
        theta = parameter_vector([level_sd, shape_sd, shape_decay], weights, coefficients)
        return mixture.mixture_potential(self._form.ordinates, theta)

    def _smoothed(self, bandwidth: float | None) -> tuple[Smoother, Array]:
        groups = by_length(self._given.rows)
        smoother = Smoother.choose(groups, bandwidth, self._bands.shape_only)
        return smoother, smoother.log_spectra(groups)

    def _source(self) -> SeriesSource:
        return SeriesSource(type(self), {}, self._series)
