"""Many series, grouped by their spectra."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from scipy.spatial.distance import pdist, squareform

from bayesspec.inference.priors import Priors
from bayesspec.models.base import Model, announce
from bayesspec.models.clusters import classical as clustering
from bayesspec.models.clusters import likelihood as mixture
from bayesspec.models.clusters import search
from bayesspec.models.clusters.bands import Bands
from bayesspec.models.clusters.data import read_series
from bayesspec.models.clusters.fit import CentreRule, ClusterFit, mean_spectra
from bayesspec.models.clusters.form import MixtureForm, parameter_vector
from bayesspec.models.clusters.same_spectrum import (
    Outcome,
    canonical_order,
    require_settings,
    run_test,
)
from bayesspec.models.clusters.smoothing import Smoother, by_length
from bayesspec.models.clusters.source import SeriesSource
from bayesspec.results.estimates import classical_estimates
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number, require_choice, require_count
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import one_blas_thread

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
    """

    _form: MixtureForm

    def __init__(
        self,
        series: Any,
        *,
        n_clusters: int | None = None,
        shape_only: bool = False,
        name: Any = None,
        time: Any = None,
        value: Any = None,
        bands: int = 24,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        require_count("bands", bands, 4)
        self._series = read_series(series, name, time, value)
        count = len(self._series.names)
        if count < 2:
            raise ValueError("Clustering needs two or more series.")
        if n_clusters is not None:
            require_count("n_clusters", n_clusters, 1)
            if n_clusters > count:
                raise ValueError(f"n_clusters is {n_clusters}, but there are only {count} series.")
        self._count = None if n_clusters is None else int(n_clusters)
        self._bands = Bands.learn(self._series.rows, bands, bool(shape_only))
        chosen = Priors(search.DEFAULTS, priors, may_be_zero=("level_sd", "shape_sd"))
        self._form = MixtureForm(self._series, self._bands, self._count, chosen)

    def __repr__(self) -> str:
        return f"<SeriesClusters of {self._series.describe()}>"

    def smoothed_periodogram(self, bandwidth: float | None = None) -> xr.DataArray:
        """Each series' estimated spectrum. The attribute `bandwidth` is as given, or chosen."""
        smoother, logs = self._smoothed(bandwidth)
        coords = {"series": self._series.index.to_numpy(), "frequency": smoother.frequency}
        return xr.DataArray(
            np.exp(logs), coords, list(coords), attrs={"bandwidth": smoother.bandwidth}
        )

    def distances(self, bandwidth: float | None = None, *, condensed: bool = False) -> Any:
        """The distances of Deb (2018, eq. 4.5), as a square data frame.

        `condensed=True` gives the vector that `scipy.cluster.hierarchy.linkage` takes.
        """
        if len(self._series.names) > _MOST_PAIRED:
            raise ValueError(f"Distances between all pairs take up to {_MOST_PAIRED:,} series.")
        smoother, logs = self._smoothed(bandwidth)
        found = pdist(logs * np.sqrt(smoother.weights))
        return found if condensed else pd.DataFrame(squareform(found), *[self._series.index] * 2)

    def classical(
        self,
        *,
        assign: str = "increase",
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
        null, bandwidth, simulations, seed
            As for `same_spectrum_test`, which Algorithm 2 repeats. The published null is "paper".
        alpha
            The level of those tests.
        """
        require_choice("assign", assign, ("increase", "total"))
        require_settings(null, simulations)
        if not is_number(alpha) or not 1 / (simulations + 1) < alpha < 1:
            raise ValueError(f"alpha must lie between 1 / (simulations + 1) and 1, not {alpha!r}.")
        rows, rng = self._series.rows, np.random.default_rng(0 if seed is None else seed)
        order, (smoother, logs) = canonical_order(rows), self._smoothed(bandwidth)

        def test(members: Array) -> Outcome:
            own = [rows[i] for i in order[members]]
            return run_test(
                own, null, bandwidth, smoother.shape_only, simulations, alpha, rng, True
            )

        tests = None
        if self._count is None:
            with progress_bars(progressbar), one_blas_thread():
                found, passed = clustering.peel(len(rows), test, alpha)
            tests = np.array(
                [(t.smoother.bandwidth, t.p_value) if t else (np.nan,) * 2 for t in passed]
            )
        else:
            points = logs[order] * np.sqrt(smoother.weights)
            found = clustering.assign_to_farthest(points, self._count, assign == "total")
        by_size = np.argsort(-np.bincount(found), kind="stable")
        labels = np.argsort(by_size)[found][np.argsort(order)]
        spectra = mean_spectra(logs, labels)
        weights = xr.DataArray(np.bincount(labels) / len(labels), {"cluster": range(len(by_size))})
        fit = ClusterFit(
            classical_estimates(xr.Dataset({"weight": weights})),
            self._series,
            CentreRule(smoother, spectra[0]),
            np.eye(len(by_size))[None, labels],
            smoother.frequency,
            self._form.densities(spectra, smoother.weights / (2 * np.pi), spectra[0]),
            None if tests is None else tests[by_size],
        )
        return announce(fit)

    @property
    def frequencies(self) -> Array:
        """The centres of the mixture's bands, in cycles per time step."""
        return self._bands.frequency

    def loglik(  # type: ignore[override]
        self,
        *,
        weights: Any,
        log_spectra: Any,
        level_sd: Any,
        shape_sd: Any,
        shape_decay: Any = 1.0,
        calibrate: bool = True,
    ) -> Any:
        """The log-likelihood, up to a constant, as a PyTensor scalar for your own `pm.Potential`.

        `log_spectra` has a row for each of the `weights`, and a column for each of `frequencies`.
        The mixture needs no calibration, so `calibrate` changes nothing.
        """
        coefficients = self._bands.coefficients(pt.as_tensor(log_spectra))
        theta = parameter_vector([level_sd, shape_sd, shape_decay], weights, coefficients)
        return mixture.mixture_potential(self._form.ordinates, theta)

    def _smoothed(self, bandwidth: float | None) -> tuple[Smoother, Array]:
        groups = by_length(self._series.rows)
        smoother = Smoother.choose(groups, bandwidth, self._bands.shape_only)
        return smoother, smoother.log_spectra(groups)

    def _source(self) -> SeriesSource:
        return SeriesSource(type(self), {}, self._series)
