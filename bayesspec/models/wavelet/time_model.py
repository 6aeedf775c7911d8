"""Empirical Haar wavelets whose coefficients evolve in time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from bayesspec.data.geo.sources import read_places
from bayesspec.data.tables import as_names
from bayesspec.inference.priors import Prior
from bayesspec.models.base import Model
from bayesspec.models.sources import TableSource, snapshot
from bayesspec.models.wavelet import time_likelihood as haar_kalman
from bayesspec.models.wavelet.covariance import VARYING
from bayesspec.models.wavelet.data import read_surveys
from bayesspec.models.wavelet.fit import WaveletTimeFit
from bayesspec.models.wavelet.lasting.form import LastingForm, obstacle_to_lasting
from bayesspec.models.wavelet.model import (
    read_local_scale,
    read_options,
    typical_level,
)
from bayesspec.models.wavelet.time_form import TimeForm
from bayesspec.runtime.messages import is_number, read_switch, require_choice, require_count, warn
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesspec.runtime.types import CRS, Covariates, Name, PriorsLike, TableLike


class WaveletSpaceTime(Model[WaveletTimeFit]):
    """A mean for each time, a lasting and a changing pattern on Haar's cells, and a nugget.

    What changes at level k has innovations of a variance near scale * (k + 1)^-decay. Its
    persistence and momentum differ by level, and each site has a lasting effect of its own.

    Parameters
    ----------
    data
        A data frame. The sites may differ from time to time, and times may be skipped.
    value, coords, time
        The names of the response, of one or two coordinates, and of the time: numbers or dates,
        at multiples of one step. A GeoDataFrame or a raster needs no `coords`.
    varying
        Which of "scale", "decay" and "persistence" vary over space, by eqs. (13) to (15).
    harmonics
        The most cycles of those surfaces across the region: 2 by default.
    dynamics
        "autoregressive" or "random_walk".
    lasting
        False gives the dynamics of Matsuda (2014, eq. 11): one power law and one persistence for
        all levels, and nothing that lasts. That is also the default with `varying`, with the
        published likelihood, and past 48 times.
    likelihood
        "exact" uses all sites and levels. "published" is eq. (18), and predicts by eq. (19).
    levels
        The finest level p of the published likelihood.
    shifts
        How many shifted partitions predictions average over: 32, or 1 if published.
    local_scale, covariates, transform, lonlat, crs
        As for `WaveletField`.
    priors
        For a row of the summary but beta, such as "persistence" or "lasting_scale", or for the
        coefficients of a surface such as "scale_surface": a number that fixes it, a (low, high)
        95% interval, or a distribution such as `pm.Beta.dist(2, 2)`.

    References
    ----------
    Matsuda, Y. (2014). Wavelet analysis of irregularly spaced data and its spatio-temporal
    extension. DSSR Discussion Paper 30, Tohoku University.

    Examples
    --------
    >>> surveys = bs.example_data("surveys")
    >>> model = bs.WaveletSpaceTime(surveys, "log_price", ("x", "y"), "year")
    >>> forecast = model.map().predict(surveys[:3].assign(year=2024))
    >>> forecast["mean"].shape
    (3,)
    """

    _form: TimeForm | LastingForm

    def __init__(
        self,
        data: "TableLike",
        value: "Name",
        coords: "Sequence[Name] | None" = None,
        time: "Name | None" = None,
        *,
        varying: Sequence[str] = (),
        harmonics: int | None = None,
        dynamics: str = "autoregressive",
        lasting: bool | None = None,
        likelihood: str = "exact",
        levels: int | None = None,
        shifts: int | None = None,
        local_scale: bool | None = None,
        covariates: "Covariates" = (),
        transform: str | None = None,
        lonlat: bool | None = None,
        priors: "PriorsLike | None" = None,
        crs: "CRS | None" = None,
    ) -> None:
        if time is None:
            raise TypeError("Give time, the name of a column.")
        plain, georeference = read_places(
            data, value, coords, covariates, lonlat, crs, transform, time
        )
        plain["covariates"].require_fixed()
        reading = snapshot(**plain, time=time)
        self._arguments = reading | snapshot(
            varying=varying, harmonics=harmonics, dynamics=dynamics, lasting=lasting
        )
        self._arguments |= snapshot(
            likelihood=likelihood,
            levels=levels,
            shifts=shifts,
            local_scale=local_scale,
            priors=priors,
            crs=crs,
        )
        require_choice("dynamics", dynamics, ("autoregressive", "random_walk"))
        walk, varying = dynamics == "random_walk", as_names(varying)
        for name in varying:
            require_choice("varying", name, ("scale", "decay") if walk else VARYING)
        if harmonics is not None:
            haar_kalman.require_harmonics(harmonics, 1)
            if not varying:
                raise ValueError("harmonics shapes the varying parameters. Name some in varying=.")
        published, shifts = read_options(likelihood, levels, shifts)
        local_scale = read_local_scale(local_scale, published)
        if levels is not None:
            require_count("The level p", levels, 1)
        o, surveys, calendar = read_surveys(**reading, georeference=georeference)
        overrides = _with_bounded_priors(self._arguments["priors"])
        obstacle = obstacle_to_lasting(o, surveys, published, bool(varying))
        if read_switch("lasting", lasting, obstacle is None):
            if obstacle is not None:
                raise ValueError(f"lasting=True does not work with {obstacle}. Leave one out.")
            self._form = LastingForm(o, surveys, calendar, walk, shifts, local_scale, overrides)
            return
        if lasting is None and not (published or varying):
            warn(
                f"With {obstacle} the model has no lasting effects, so its forecast intervals may "
                "be much too wide. Fit the latest times, use MaternField with time=, or pass "
                "lasting=False to accept that."
            )
        self._form = TimeForm(
            o,
            surveys,
            calendar,
            walk=walk,
            varying=tuple(name for name in VARYING if name in varying),
            harmonics=int(harmonics or 2) if varying else 0,
            finest=(levels or typical_level(o)) if published else None,
            shifts=shifts,
            local_scale=local_scale,
            overrides=overrides,
        )

    def __repr__(self) -> str:
        form = self._form
        times = f"{len(form.surveys.steps)} times in steps of {form.calendar}"
        return f"<WaveletSpaceTime of {form.observations.describe()}: {times}>"

    def classical(
        self,
        p: int | None = None,
        *,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> WaveletTimeFit:
        """The estimator of eq. (18), with the standard errors of section 4.4 and forecasts (19).

        Parameters
        ----------
        p
            The finest level that is fitted. By default its cells hold about a site each.
        seed
            For the intervals of `parameter_maps`. Without one, the result is still repeatable.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        WaveletTimeFit
            With Wald intervals.

        References
        ----------
        Matsuda, Y. (2014). Wavelet analysis of irregularly spaced data and its spatio-temporal
        extension. DSSR Discussion Paper 30, Tohoku University.

        Examples
        --------
        >>> list(model.classical(p=2).summary().index)
        ['scale', 'decay', 'persistence', 'nugget']
        """
        form = self._form.as_published() if isinstance(self._form, LastingForm) else self._form
        finest = form.finest or typical_level(form.observations)
        require_count("The level p", finest if p is None else p, 1)
        published = replace(form, finest=p or finest, shifts=1)
        with progress_bars(progressbar), one_blas_thread():
            return self._announce(
                published.classical(np.random.default_rng(0 if seed is None else seed))
            )

    def _source(self) -> TableSource:
        o = self._form.observations
        return TableSource.of(type(self), self._arguments, o, o.rows)


def _with_bounded_priors(priors: Any) -> Any:
    if not isinstance(priors, Mapping):
        return priors
    shares = [name for name in ("persistence", "momentum") if name in priors]
    return {**priors, **{name: _bounded(name, priors[name]) for name in shares}}


def _bounded(name: str, given: Any) -> Any:
    """Check a fixed value, and cut the normal prior of an interval off at -1 and 1."""
    pair = isinstance(given, tuple | list) and len(given) == 2 and all(map(is_number, given))
    if (is_number(given) and not abs(given) < 1) or (pair and not -1 <= given[0] < given[1] <= 1):
        mend = ' For a persistence of 1, use dynamics="random_walk".'
        raise ValueError(
            f"The {name} must lie between -1 and 1, low before high, not {given!r}."
            + (mend if name == "persistence" else "")
        )
    if not pair:
        return given
    moments = {"mu": np.mean(given), "sigma": np.ptp(given) / (2 * ndtri(0.975))}
    return Prior("TruncatedNormal", {**moments, "lower": -1, "upper": 1}, positive=False)
