"""Two series that were read at different instants: their relation and their delay."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.inference.priors import Priors
from bayesspec.models.asynchronous import search
from bayesspec.models.asynchronous.data import duration, read_delay, read_readings
from bayesspec.models.asynchronous.fit import AsyncFit, describe
from bayesspec.models.asynchronous.form import RelationForm
from bayesspec.models.asynchronous.procedure import ANY_GAP, run_procedure
from bayesspec.models.asynchronous.published import KernelForm
from bayesspec.models.asynchronous.source import PairSource
from bayesspec.models.asynchronous.terms import RegressionTerms
from bayesspec.models.base import Model
from bayesspec.models.published import fixed_bandwidth, refuse
from bayesspec.models.sources import snapshot
from bayesspec.results.estimates import classical_estimates
from bayesspec.runtime.messages import read_switch, require_choice, require_count, require_positive
from bayesspec.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike, Duration, PriorsLike, TensorLike, TensorVariable

_YEAR = 365.25
_MAY_BE_ZERO = ("x_noise", "noise", "curvature")


class AsyncRegression(Model[AsyncFit]):
    """y(t) = g(x(t - delay)) + error, for a smooth g.

    Parameters
    ----------
    x, y
        pandas Series indexed by dates or numbers, in any order, with repeats and NaN.
    delay
        None for no delay, a number or a `Timedelta` to fix it, or a (low, high) pair to estimate
        it. It is positive if y follows x. With dates, numbers and results are in days.
    x_error, y_error
        Measurement standard deviations in the data's units: a number, or one for each reading.
    transform
        "log" or "sqrt" for both series, or a pair such as `(None, "log")`.
    autocorrelated
        Whether the error has a part that is correlated in time. By default it has, unless the
        likelihood is the published one.
    drift
        Whether the intercept and the slope of g change slowly with time.
    spread
        Whether y follows an exponentially weighted past of x, so that the delay is a mean lag. By
        default it does if the delay is estimated and the evidence for a spread is strong.
    season
        A period, or True for a year, to give both series a seasonal term.
    knots
        Of the spline, spread evenly over the readings of x.
    priors
        For the positive parameters, as for `MaternField`.
    likelihood
        "published" is the kernel-weighted criterion whose maximum is `classical()`, for g at the
        knots. It takes x as exact, has no terms in time, and holds the delay and the bandwidth at
        those of `classical()`. Its `priors` can only fix the "bandwidth".

    References
    ----------
    Brillinger, D. R. (2003). An analysis of a bivariate time series in which the components are
    sampled at different instants. IMS Lecture Notes-Monograph Series 42.

    Examples
    --------
    >>> gauges = bs.example_data("gauges")
    >>> x, y = gauges["upstream"].dropna(), gauges["downstream"].dropna()
    >>> model = bs.AsyncRegression(x, y, delay=(-30, 30), transform="log")
    >>> round(model.map().summary()["estimate"]["delay"])
    3
    """

    _form: RelationForm | KernelForm

    def __init__(
        self,
        x: pd.Series,
        y: pd.Series,
        *,
        delay: "Duration | tuple[Duration, Duration] | None" = None,
        x_error: "ArrayLike | None" = None,
        y_error: "ArrayLike | None" = None,
        transform: str | tuple[str | None, str | None] | None = None,
        autocorrelated: bool | None = None,
        drift: bool = False,
        spread: bool | None = None,
        season: "bool | Duration | None" = None,
        knots: int = 16,
        priors: "PriorsLike | None" = None,
        likelihood: str = "kalman",
    ) -> None:
        require_choice("likelihood", likelihood, ("kalman", "published"))
        drift, spread = read_switch("drift", drift, False), read_switch("spread", spread, None)
        autocorrelated = read_switch("autocorrelated", autocorrelated, likelihood != "published")
        self._arguments = snapshot(delay=delay, transform=transform, knots=knots, priors=priors)
        self._arguments |= snapshot(autocorrelated=autocorrelated, drift=drift)
        self._arguments |= snapshot(spread=spread, season=season, likelihood=likelihood)
        require_count("knots", knots, 4)
        pair = transform if isinstance(transform, tuple | list) else (transform, transform)
        if len(pair) != 2:
            raise ValueError(f"transform must be one name, or a pair for x and y, not {pair!r}.")
        self._x = read_readings(x, "x", x_error, pair[0])
        self._y = read_readings(y, "y", y_error, pair[1])
        self._delays, period = read_delay(delay, self._x, self._y), None
        if likelihood == "published":
            refuse(
                {
                    "x_error": self._x.variance.any(),
                    "autocorrelated=True": autocorrelated,
                    "drift=True": drift,
                    "spread=True": spread,
                    "season": season is not None and season is not False,
                }
            )
            self._form = KernelForm(self._x, self._y, self._delays, fixed_bandwidth(priors), knots)
            return
        if season is True and not self._x.axis.dates:
            raise ValueError("season=True is a year, which needs dates. Give the period instead.")
        if season is not None and season is not False:
            period = _YEAR if season is True else duration(season, self._x.axis, "season")
            require_positive("season", period)
        terms = RegressionTerms.learn(self._x, self._y, knots, period)
        if spread is None and isinstance(priors, Mapping) and "spread" in priors:
            spread = True
        used = {"drift": drift, "season": period, "spread": spread}
        used |= dict.fromkeys(("error_sd", "error_timescale"), autocorrelated)
        defaults = search.default_priors(self._x, self._y)
        asked = [name for name in defaults if used.get(name, True)]
        Priors({name: defaults[name] for name in asked}, priors, _MAY_BE_ZERO)  # checks the names
        chosen = Priors(defaults, priors, _MAY_BE_ZERO)
        full = search.Relation.of(self._x, self._y, terms, chosen, self._delays)
        self._form = RelationForm(full, asked, spread is None, chosen, self._delays)

    def __repr__(self) -> str:
        return f"<AsyncRegression of {describe(self._x, self._y)}>"

    def classical(
        self,
        *,
        bandwidth: float | None = None,
        local_linear: bool = False,
        max_gap: "Duration | None" = None,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> AsyncFit:
        """The kernel estimate of Brillinger (2003, eq. 3.4), with the bands of eq. (A.4).

        It has no drift, season or autocorrelation, and takes x as exact.

        Parameters
        ----------
        bandwidth
            The sd of the Gaussian kernel, on the transformed scale of x. By default it is
            cross-validated.
        local_linear
            Fit a line about each x instead of a constant, which removes the bias at the ends.
        max_gap
            The longest interval between two readings to interpolate across.
        seed, progressbar
            As for `sample`. This procedure is quick and not random.

        Returns
        -------
        AsyncFit
            Its `predict` is the kernel estimate.

        References
        ----------
        Brillinger, D. R. (2003). An analysis of a bivariate time series in which the components are
        sampled at different instants. IMS Lecture Notes-Monograph Series 42.

        Examples
        --------
        >>> model.classical(max_gap=30).method
        'classical'
        """
        x, y = self._x, self._y
        gap = ANY_GAP if max_gap is None else duration(max_gap, x.axis, "max_gap")
        if bandwidth is not None:
            require_positive("bandwidth", bandwidth)
        elif isinstance(self._form, KernelForm):
            bandwidth = self._form.bandwidth
        curve, scan, problems = run_procedure(
            x, y, self._delays, bandwidth, bool(local_linear), gap
        )
        with one_blas_thread():
            found = {"bandwidth": curve.bandwidth, "noise": np.sqrt(np.mean(curve.residuals**2))}
        if scan is not None:
            found = {"delay": curve.delay} | found
        estimates = classical_estimates(xr.Dataset(found), problems=problems)
        return self._announce(
            AsyncFit(estimates, x, y, curve.delay, curve, *curve.x_at_y, curve.residuals, scan)
        )

    def loglik(  # type: ignore[override]
        self, *, slope: "TensorLike | None", calibrate: bool = True, **parameters: "TensorLike"
    ) -> "TensorVariable":
        """The log-likelihood, up to a constant, as a PyTensor scalar for your own `pm.Potential`.

        Give the `slope`, every parameter that has a prior, and `delay` if it is estimated. The
        curved part of g stays linearised at this model's mode. The filter needs no calibration, so
        `calibrate` changes nothing.

        The published criterion has no slope, and is calibrated. Give it `slope=None` and the free
        variables of `pymc`.

        Parameters
        ----------
        slope
            The mean slope of g, on the transformed scales.
        calibrate
            Whether to widen the published criterion as `sample` does.
        parameters
            The others, by their names in `summary()`.

        Returns
        -------
        pytensor.tensor.TensorVariable
            A scalar, with a gradient in the parameters.

        Examples
        --------
        >>> plain = bs.AsyncRegression(x, y, transform="log", autocorrelated=False)
        >>> known = {"x_sd": 0.45, "x_timescale": 10, "x_damping": 1, "x_noise": 0.01}
        >>> with pm.Model():
        ...     term = plain.loglik(slope=pm.Normal("slope"), noise=0.1, curvature=0.1, **known)
        ...     _ = pm.Potential("relation", term)
        """
        form = self._form
        if isinstance(form, KernelForm):
            if slope is not None:
                raise TypeError("The published loglik takes slope=None, noise and standard_g.")
            return super().loglik(calibrate=calibrate, **parameters)
        wanted = [name for name in form.names if name != "slope"]
        if set(parameters) != set(wanted):
            raise TypeError(f"loglik takes slope, {', '.join(wanted)}.")
        return form.potential(form.vector(parameters | {"slope": slope}))

    def _source(self) -> PairSource:
        return PairSource(type(self), self._arguments, self._x, self._y)
