"""A monitoring network: stations observed over time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt

from bayesspec.data.collinearity import require_full_rank
from bayesspec.data.geo.sources import read_places
from bayesspec.gp.covariance.priors import MAX_NU
from bayesspec.gp.covariance.spec import Matern
from bayesspec.inference.priors import Priors
from bayesspec.models.base import Model
from bayesspec.models.panel import classical as published
from bayesspec.models.panel import likelihood as model
from bayesspec.models.panel.anchored import WhittleForm
from bayesspec.models.panel.choices import can_couple, choose_likelihood, require_filterable
from bayesspec.models.panel.complete import suits_grid
from bayesspec.models.panel.data import read_panel
from bayesspec.models.panel.fit import PanelFit, panel_fit
from bayesspec.models.panel.form import PanelForm
from bayesspec.models.panel.mean import PanelMean
from bayesspec.models.panel.priors import DRIFT, NAMES, default_priors, panel_dataset
from bayesspec.models.panel.published import PublishedForm
from bayesspec.models.panel.steps import run_steps
from bayesspec.models.published import refuse
from bayesspec.models.sources import TableSource, snapshot
from bayesspec.results.estimates import classical_estimates
from bayesspec.results.hypothesis import HypothesisTest
from bayesspec.runtime.messages import read_switch, require_choice, require_positive
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesspec.runtime.types import (
        CRS,
        Covariates,
        Name,
        PriorsLike,
        TableLike,
        TensorLike,
        TensorVariable,
    )


class StationPanel(Model[PanelFit]):
    """Station means, covariates, seasons and regional trends, plus a space-time field and noise.

    Parameters
    ----------
    data
        A long data frame, with a row for each station and time. It may have holes.
    value, coords, time, station
        Column names. Times are dates or numbers. A GeoDataFrame needs no `coords`.
    covariates, transform, lonlat, crs, priors, error
        As for `MaternField`.
    covariance
        `Matern()` makes the field a Matérn in space. By default it is exponential.
    period
        Aggregate to "D", "W", "M" or another pandas period, or to a length of numeric time.
    aggregate
        A rule for the value or a covariate: "mean" (the default), "median", "min", "max" or "sum".
    min_share
        The least share of its readings that a period needs, or it is left out. By default that is
        1 for a sum, 0.8 for an extreme of the value, and otherwise 0.
    seasons
        "auto" is months for dates and none for numbers. Otherwise None, or a column's name.
    regions
        A number of k-means clusters, a column's name, or a mapping from station to region. The
        default is the square root of the number of stations.
    trends
        "regional", "common", or None for no trend.
    intercepts
        "spatial", the default, gives the stations' means a spatial prior. "centred" is the
        published model, which subtracts each station's mean and gives the trends no prior.
    coupled
        Whether the field is correlated across regions too. By default it is, where affordable.
    drift
        Whether each station also wanders slowly by itself. By default it does, unless the
        intercepts are "centred".
    likelihood
        "auto" is "whittle" for a long panel with a regular step, and otherwise "exact".
        "published" is a criterion whose maximum is `classical()`. Its intercepts are centred, and
        it has no drift and no coupling.
    threshold
        For the published likelihood, as for `classical`.

    References
    ----------
    Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time series,
    chapter 3. PhD thesis, University of Chicago.

    Examples
    --------
    >>> stations = bs.example_data("stations")
    >>> model = bs.StationPanel(
    ...     stations, "pm10", ("x", "y"), "date", "station", transform="sqrt", regions="region"
    ... )
    >>> list(model.map().summary().filter(like="trend[", axis=0).index)
    ['trend[east]', 'trend[west]']
    """

    _form: PanelForm | PublishedForm

    def __init__(
        self,
        data: "TableLike",
        value: "Name",
        coords: "Sequence[Name] | None" = None,
        time: "Name | None" = None,
        station: "Name | None" = None,
        *,
        covariates: "Covariates" = (),
        transform: str | None = None,
        lonlat: bool | None = None,
        priors: "PriorsLike | None" = None,
        covariance: Matern | None = None,
        error: "Name | None" = None,
        period: str | float | None = None,
        aggregate: Mapping[Any, str] | None = None,
        min_share: float | None = None,
        seasons: "Name | None" = "auto",
        regions: "int | Name | Mapping[Name, Name] | None" = None,
        trends: str | None = "regional",
        intercepts: str | None = None,
        coupled: bool | None = None,
        drift: bool | None = None,
        likelihood: str = "auto",
        threshold: float | None = None,
        crs: "CRS | None" = None,
    ) -> None:
        if time is None or station is None:
            raise TypeError("Give time and station, the names of two columns.")
        require_choice("trends", trends, ("regional", "common", None))
        require_choice("intercepts", intercepts, (None, "spatial", "centred"))
        require_choice("likelihood", likelihood, ("auto", "whittle", "exact", "published"))
        drift, coupled = read_switch("drift", drift, None), read_switch("coupled", coupled, None)
        _require_matern(covariance)
        if likelihood == "published":
            spatial = intercepts == "spatial"
            refuse({'intercepts="spatial"': spatial, "coupled=True": coupled, "drift=True": drift})
            refuse({"covariance=": covariance is not None, "error=": error is not None})
            intercepts = "centred"
        elif threshold is not None:
            raise ValueError(
                'This likelihood has no weights. Pass likelihood="published" too, or give '
                "threshold to classical()."
            )
        plain, georeference = read_places(
            data, value, coords, covariates, lonlat, crs, transform, time
        )
        plain["covariates"].require_fixed()
        data = plain.pop("data")
        reading = snapshot(**plain, time=time, station=station)
        reading |= snapshot(period=period, aggregate=aggregate, seasons=seasons, regions=regions)
        reading["error"] = error
        panel, table = read_panel(data, **reading, min_share=min_share, georeference=georeference)
        reading["min_share"] = None if period is None else 0  # studies refit the whole periods
        self._arguments = reading | snapshot(data=table, trends=trends, intercepts=intercepts)
        self._arguments |= snapshot(
            coupled=coupled, drift=drift, priors=priors, covariance=covariance
        )
        self._arguments |= snapshot(likelihood=likelihood, threshold=threshold, crs=crs)
        mean = PanelMean(panel, trends, intercepts == "centred", bool(coupled))
        likelihood = choose_likelihood(mean, likelihood, coupled)
        if coupled is None:
            mean = replace(mean, coupled=can_couple(mean, likelihood))
        if not suits_grid(mean):
            require_filterable(mean)
        free_nu = covariance is not None and covariance.nu is None
        defaults = default_priors(mean, not mean.centred if drift is None else drift, free_nu)
        all_known = bool(panel.known_variances().all())
        chosen = Priors(defaults, priors, may_be_zero=["nugget"] if all_known else [])
        if chosen.fixed.get("nu", 0) > MAX_NU:
            raise ValueError(f"nu must be at most {MAX_NU:g}, not {chosen.fixed['nu']:g}.")
        if likelihood == "published":
            self._form = PublishedForm(mean, defaults, chosen, threshold)
            self._form.require_usable(priors or {})
        else:
            form = WhittleForm if likelihood == "whittle" else PanelForm
            nu = 0.0 if covariance is None or covariance.nu is None else covariance.nu
            self._form = form(mean, defaults, chosen, nu, coupled is None and not mean.coupled)
        _require_identified(mean)

    def __repr__(self) -> str:
        return f"<StationPanel of {self._form.mean.describe()}>"

    def classical(
        self,
        *,
        threshold: float | None = None,
        space_decays: Sequence[float] | None = None,
        time_decays: Sequence[float] | None = None,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> PanelFit:
        """The weighted GLS of Deb (2018, section 3.3), which predicts by eq. (3.8).

        Parameters
        ----------
        threshold
            Values from this up, in the data's units, get more weight. The paper's is 35, a limit on
            PM2.5 in µg/m³. By default it is the model's own, and without one the weights are equal.
        space_decays, time_decays
            The grids to cross-validate. By default they are the paper's, scaled to the network's
            size, or a value fixed in `priors`.
        seed
            Accepted as by `map` and `sample`. Nothing here is random.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        PanelFit
            Its linear effects have the intervals of Theorem 3.1.

        References
        ----------
        Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time
        series, chapter 3. PhD thesis, University of Chicago.

        Examples
        --------
        >>> model.classical(space_decays=[0.01], time_decays=[0.7]).method
        'classical'
        """
        form, mean = self._form, replace(self._as_published("classical()"), centred=True)
        _require_identified(mean)
        if isinstance(form, PublishedForm) and threshold is None:
            threshold = form.threshold
        with progress_bars(progressbar), one_blas_thread():
            theta, effects, _, problems = run_steps(
                mean, threshold, form.priors.fixed, space_decays, time_decays
            )
        point = panel_dataset(mean, NAMES[:3], theta, effects.mean)
        errors = np.linalg.norm(effects.root, axis=1)
        sds = panel_dataset(mean, (), theta, errors).drop_vars("nugget")
        estimates = classical_estimates(point, sds if len(sds) else None, problems=problems)
        return self._announce(
            panel_fit(estimates, mean, theta[None], effects.mean[None], effects.root[None], None)
        )

    def interaction_test(
        self, null: str = "zero", *, decays: tuple[float, float] | None = None
    ) -> HypothesisTest:
        """The Lagrange multiplier test for regional trends, with `statistic` and `p_value`.

        Parameters
        ----------
        null
            "zero" is the paper's: no region has a trend. "equal" is no interaction: all regions
            share one.
        decays
            The space and time decays, to estimate the null's variances by the paper's steps.
            By default all its variances and decays are at their posterior mode. As in the
            paper, the stations do not drift. The steps couple regions only if `coupled=True`.

        Returns
        -------
        HypothesisTest
            A small `p_value` is evidence against the null.

        References
        ----------
        Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time
        series, chapter 3. PhD thesis, University of Chicago.

        Examples
        --------
        >>> model.interaction_test("equal", decays=(0.01, 0.7)).p_value < 0.01
        True
        """
        require_choice("null", null, ("zero", "equal"))
        if null == "equal" and len(self._form.mean.panel.regions) < 2:
            raise ValueError("One region has one trend. Give regions=2 or more.")
        form, trends = self._form, None if null == "zero" else "common"
        with one_blas_thread():
            if decays is None:
                restricted = replace(form.mean, trends=trends)
                still = {k: v for k, v in form.defaults.items() if k not in DRIFT}
                if isinstance(form, PublishedForm):
                    form = PanelForm(form.mean, form.defaults, form.priors)
                optimum = replace(form, mean=restricted, defaults=still).optimum(False, False)
                theta = optimum.density.values(optimum.mode.point)["theta"]
                return published.score_test(restricted, theta)
            restricted = replace(self._as_published("decays="), trends=trends)
            if np.shape(decays) != (2,):
                raise ValueError(f"decays must be a (space, time) pair, not {decays!r}.")
            for decay in decays:
                require_positive("A decay", decay)
            found = published.estimate(replace(restricted, centred=True), decays, tolerance=1e-2)
            return published.score_test(restricted, found.theta)

    def loglik(self, *, calibrate: bool = True, **parameters: "TensorLike") -> "TensorVariable":
        """The log-likelihood, up to a constant, as a PyTensor scalar for your own `pm.Potential`.

        Give every parameter that has a prior. `nugget` is a scalar, or has an entry a season.
        Leave out both `drift_sill` and `drift_decay` for no drift.

        The Whittle likelihood serves only for its own model, with no parameter fixed. Otherwise
        the likelihood is exact, and `calibrate` changes nothing.

        The published criterion takes the free variables of `pymc` instead, and is calibrated.

        Parameters
        ----------
        calibrate
            Whether to widen it as `sample` does, about this model's own mode.
        parameters
            By their names in `summary()`.

        Returns
        -------
        pytensor.tensor.TensorVariable
            A scalar, with a gradient in the parameters.

        Examples
        --------
        >>> known = {"space_decay": 0.01, "time_decay": 0.7, "nugget": 0.1, "trend_sd": 1}
        >>> known |= {"station_sill": 0.1, "station_decay": 0.01, "station_nugget": 0.1}
        >>> with pm.Model():
        ...     _ = pm.Potential("pm10", model.loglik(sill=pm.LogNormal("sill"), **known))
        """
        if isinstance(self._form, PublishedForm):
            return super().loglik(calibrate=calibrate, **parameters)
        names = self._form.defaults.keys()
        if set(parameters) not in (set(names), names - set(DRIFT)):
            raise TypeError(f"loglik takes {', '.join(names)}.")
        all_free = set(parameters) == names and not self._form.priors.fixed
        if isinstance(self._form, WhittleForm) and all_free:
            nuggets = pt.as_tensor(parameters["nugget"]) * np.ones(
                len(self._form.mean.panel.seasons)
            )
            return super().loglik(calibrate=calibrate, **parameters | {"nugget": nuggets})
        return model.panel_potential(self._form.mean, self._form.vector(parameters))

    def _as_published(self, what: str) -> PanelMean:
        """For the paper's steps, whose regions are independent unless coupling was asked for."""
        for name in ("covariance", "error"):
            if self._arguments[name] is not None:
                raise ValueError(f"{what} follows the paper, which has no {name}=. Leave one out.")
        mean = replace(self._form.mean, coupled=bool(self._arguments["coupled"]))
        require_filterable(mean)
        return mean

    def _source(self) -> TableSource:
        return TableSource.of(type(self), self._arguments, self._form.mean.panel, None)


def _require_matern(covariance: Any) -> None:
    if covariance is not None and (not isinstance(covariance, Matern) or covariance.anisotropic):
        raise ValueError(
            f"A panel's covariance is one isotropic Matern(), or None, not {covariance!r}."
        )


def _require_identified(mean: PanelMean) -> None:
    """Of the effects that have flat priors."""
    first = 0 if mean.centred else mean.regional_count
    columns = mean.columns()[:, first:-1]
    names = mean.names[first:]
    if empty := [name for name, c in zip(names, columns.T, strict=True) if np.abs(c).max() < 1e-9]:
        raise ValueError(
            f"{empty[0]} does not change at any station, so centring removes it. Leave it out, or "
            'use map() or sample() with intercepts="spatial".'
        )
    if len(columns) <= len(names):
        raise ValueError("Too few points for the seasons, trends and covariates. Try seasons=None.")
    if names:
        require_full_rank(columns, names)
