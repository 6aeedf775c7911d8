"""Two series that were read at different instants: their relation and their delay."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesspec.data import scales
from bayesspec.inference.density import Density
from bayesspec.inference.mode import matrix_power
from bayesspec.inference.posterior import Solution, thin
from bayesspec.inference.priors import Priors, as_data
from bayesspec.inference.units import Units
from bayesspec.models.asynchronous import likelihood as model
from bayesspec.models.asynchronous import search
from bayesspec.models.asynchronous.classical import LEAST_PAIRS, KernelCurve, explained_by_delay
from bayesspec.models.asynchronous.data import duration, read_delay, read_readings
from bayesspec.models.asynchronous.delay_scan import DelayScan, Located, locate
from bayesspec.models.asynchronous.fit import AsyncFit, SplineCurve, describe
from bayesspec.models.asynchronous.simulate import related_pair
from bayesspec.models.asynchronous.source import PairSource
from bayesspec.models.asynchronous.terms import Terms
from bayesspec.models.base import OneForm, announce
from bayesspec.models.sources import remember
from bayesspec.results.estimates import classical_estimates, estimates_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice, require_count, require_positive
from bayesspec.runtime.threads import one_blas_thread, parallel_map

_YEAR = 365.25
_MEMBERS = 100
_MAY_BE_ZERO = ("x_noise", "noise", "curvature")
_NAMES = (*search.UNITS, "", "", "slope", "delay")


class AsyncRegression(OneForm[AsyncFit]):
    """y(t) = g(x(t - delay)) + error, for a smooth g.

    Parameters
    ----------
    x, y
        pandas Series indexed by dates or numbers, in any order, with repeats and NaN.
    delay
        None for no delay, a number or a `Timedelta` to fix it, or a (low, high) pair to estimate
        it. It is positive if y follows x. With dates, numbers and results are in days.
    x_error, y_error
        Measurement standard deviations on the data's scale: a number, or one for each reading.
    transform
        "log" or "sqrt" for both series, or a pair such as `(None, "log")`.
    autocorrelated
        Whether the error has a part that is correlated in time.
    drift
        Whether the level and the slope of g change slowly with time.
    spread
        Whether y follows an exponentially weighted past of x, so that the delay is a mean lag. By
        default it does if the delay is estimated and the evidence for a spread is strong.
    season
        A period, or True for a year, to give both series a seasonal term.
    knots
        Of the spline, spread evenly over the readings of x.
    priors
        For the positive parameters, as for `MaternField`.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        delay: Any = None,
        x_error: Any = None,
        y_error: Any = None,
        transform: str | tuple[str | None, str | None] | None = None,
        autocorrelated: bool = True,
        drift: bool = False,
        spread: bool | None = None,
        season: Any = None,
        knots: int = 16,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self._arguments = remember(locals(), "x", "y", "x_error", "y_error")
        require_count("knots", knots, 4)
        pair = transform if isinstance(transform, tuple | list) else (transform, transform)
        if len(pair) != 2:
            raise ValueError(f"transform must be one name, or a pair for x and y, not {pair!r}.")
        self._x, self._y = (
            read_readings(x, "x", x_error, pair[0]),
            read_readings(y, "y", y_error, pair[1]),
        )
        self._delays, period = read_delay(delay, self._x, self._y), None
        if season is True and not self._x.axis.dates:
            raise ValueError("season=True is a year, which needs dates. Give the period instead.")
        if season is not None and season is not False:
            period = _YEAR if season is True else duration(season, self._x.axis, "season")
            require_positive("season", period)
        self._terms = Terms.learn(self._x, self._y, knots, period)
        require_choice("spread", spread, (True, False, None))
        if spread is None and isinstance(priors, Mapping) and "spread" in priors:
            spread = True
        self._may_spread = spread is None
        used = {"drift": drift, "season": period, "spread": spread}
        used |= dict.fromkeys(("error_sd", "error_timescale"), autocorrelated)
        defaults = search.default_priors(self._x, self._y)
        self._asked = [name for name in defaults if used.get(name, True)]
        Priors({name: defaults[name] for name in self._asked}, priors, _MAY_BE_ZERO)  # checks names
        self._priors = Priors(defaults, priors, _MAY_BE_ZERO)
        self._full = search.Relation.of(self._x, self._y, self._terms, self._priors, self._delays)

    def __repr__(self) -> str:
        return f"<AsyncRegression of {describe(self._x, self._y)}>"

    def classical(
        self,
        *,
        bandwidth: float | None = None,
        local_linear: bool = False,
        max_gap: Any = None,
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
            Fit a line about each x instead of a level, which removes the bias at the ends.
        max_gap
            The longest gap between two readings to interpolate across.
        seed
            Accepted as by `map` and `sample`. Nothing here is random.
        """
        x, y, (delay, high), scan = self._x, self._y, self._delays, None
        gap = np.finfo(float).max if max_gap is None else duration(max_gap, x.axis, "max_gap")
        if bandwidth is not None:
            require_positive("bandwidth", bandwidth)
        if delay < high:
            scan = DelayScan(*explained_by_delay(x, y, self._delays, gap))
            delay = float(scan.delay[np.nanargmax(scan.score)])
        curve = KernelCurve(x, y, delay, float(gap), bool(local_linear), float(bandwidth or 1))
        if min(len(curve.y_at_x[0]), len(curve.x_at_y[0])) < LEAST_PAIRS:
            raise ValueError("Too few points lie within gaps of max_gap or less. Raise it.")
        with one_blas_thread():
            curve = curve if bandwidth else curve.with_best_bandwidth()
            found = {"bandwidth": curve.bandwidth, "noise": np.sqrt(np.mean(curve.residuals**2))}
        at_end = scan is not None and delay in self._delays
        estimates = classical_estimates(
            xr.Dataset({"delay": delay} | found if scan else found),
            problems=["The estimate of 'delay' is on a bound. Widen its range."] * at_end,
        )
        return announce(
            AsyncFit(estimates, x, y, delay, curve, *curve.x_at_y, curve.residuals, scan)
        )

    def loglik(self, *, slope: Any, **parameters: Any) -> Any:
        """The log-likelihood, up to a constant, as a PyTensor scalar for your own `pm.Potential`.

        Give the `slope`, every parameter that has a prior, and `delay` if it is estimated. The
        curved part of g stays linearised at this model's mode.
        """
        wanted = self._names + ["delay"] * (self._delays[0] < self._delays[1])
        if set(parameters) != set(wanted):
            raise TypeError(f"loglik takes slope, {', '.join(wanted)}.")
        return model.relation_potential(
            self._found.mode.data, self._vector(parameters | {"slope": slope})
        )

    @cached_property
    def _found(self) -> Located:
        unused = [j for j, name in enumerate(search.UNITS) if name not in self._asked]
        with one_blas_thread(), np.errstate(all="ignore"):
            return locate(self._full.without(*unused), self._full if self._may_spread else None)

    @property
    def _names(self) -> list[str]:
        """Of the positive parameters in use."""
        spreads = self._found.relation.median[model.SPREAD] > 0
        return [n for n in search.UNITS if n in self._asked or (n == "spread" and spreads)]

    def _vector(self, given: Mapping[str, Any]) -> Any:
        """Standardised, from values in the data's units."""
        units, rest = search.units_of(self._terms), self._found.mode.theta
        values = [given.get(n, as_data(v)) for n, v in zip(_NAMES, rest * units, strict=True)]
        return pt.stack([pt.cast(value, "float64") for value in values]) / as_data(units)

    def _build(self) -> None:
        given = {name: self._priors.variable(name) for name in self._names}
        unit = as_data(search.units_of(self._terms)[model.SLOPE])
        given["slope"] = pm.Normal("standard_slope", 0, search.SLOPE_SD) * unit
        if self._delays[0] < self._delays[1]:
            given["delay"] = pm.Uniform("delay", *map(as_data, self._delays))
        theta = pm.Deterministic("theta", self._vector(given))
        pm.Potential("likelihood", model.relation_potential(self._found.mode.data, theta))

    def _start(self, density: Density) -> Array:
        return density.locate("theta", self._found.mode.theta)

    def _units(self) -> Units:
        data, unit = self._found.mode.data, np.log(self._terms.scales[1])
        return Units(
            "reading",
            np.arange(len(data.bend)),
            lambda theta, _: model.reading_terms(theta, data) - unit,
        )

    def _source(self) -> PairSource:
        return PairSource(type(self), self._arguments, self._x, self._y)

    def _simulate(
        self, values: dict[str, Array], source: PairSource, rng: np.random.Generator
    ) -> tuple[Array, dict[str, float]]:
        t, data = self._terms, self._full.x_alone()
        data.variance[len(self._x.time) :] = self._y.variance / t.scales[1] ** 2
        both = zip(related_pair(t, values["theta"], data, rng), (self._x, self._y), strict=True)
        found = [
            scales.backward(t.centres[j] + t.scales[j] * v, s.transform)
            for j, (v, s) in enumerate(both)
        ]
        return np.concatenate(found), {"slope": np.nan}  # it is a mean over the x that was drawn

    def _result(self, solution: Solution, rng: np.random.Generator) -> AsyncFit:
        (_, found, scan), t = self._found, self._terms
        mode, theta = solution.at_mode()["theta"], solution.draws()["theta"]
        flat, units = theta.reshape(-1, model.SIZE), search.units_of(t)
        delay = float(mode[model.DELAY] * units[model.DELAY])
        if scan is not None and solution.method == "map":
            scanned = scan.draws(solution.peak, flat[:, model.DELAY], delay)
            flat[:, model.DELAY] = scanned / units[model.DELAY]
        with np.errstate(all="ignore"):
            mean, root, trends = self._effects(flat, solution.points.reshape(len(flat), -1), rng)
            answers = search.answers(self._full, self._found.relation, found)
        shown = [*self._names, "slope", *["delay"] * (scan is not None)]

        def named(theta: Array, trend: Any) -> xr.Dataset:
            lead = ["chain", "draw"][: theta.ndim - 1]
            rows = {
                n: (lead, (theta * units)[..., _NAMES.index(n)])
                for n in sorted(shown, key=lambda n: n not in ("delay", "slope"))
            }
            return xr.Dataset(rows | {"x_trend": (lead, trend * t.scales[0])})

        posterior = named(flat.reshape(theta.shape), trends.reshape(theta.shape[:-1]))
        rivals = scan.rivals(posterior["delay"].to_numpy()) if scan else []
        estimates = estimates_of(solution, posterior, named(mode, trends.mean()), problems=rivals)
        noise = (
            np.median(flat[:, model.NOISE] ** 2 + flat[:, model.ERROR_SD] ** 2) * t.scales[1] ** 2
        )
        curve = SplineCurve(
            t, "drift" in self._names, mean, root, float(noise + self._y.variance.mean()), answers
        )
        latent = model.smooth_y(mode, self._found.relation.x_alone()).mean
        there, residuals = (
            t.centres[0] + t.scales[0] * latent,
            model.smooth_y(mode, found.data).error,
        )
        return AsyncFit(
            estimates, self._x, self._y, delay, curve, np.arange(len(there)), there, residuals, scan
        )

    def _effects(
        self, theta: Array, points: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The mean and covariance root of the slope and y's effects, and draws of x's trend.

        The effects are solved for at some of the draws. Regressing their means on the parameters
        carries that to all the draws.
        """
        found, own = self._found.mode, 2 + 2 * len(self._terms.harmonics)
        chosen = thin(np.arange(len(theta)), _MEMBERS)

        def solve(row: Array) -> tuple[Array, Array]:
            data = self._found.relation.linearise(row, found.effects)[1]
            mean, root = model.effects_of(row, data, model.solve(row, data))
            root = np.vstack([0 * root[0], root[own:], root[1]])
            return np.concatenate([row[[model.SLOPE]], mean[own:], mean[[1]]]), root @ root.T

        means, covariances = map(
            np.array, zip(*parallel_map(solve, list(theta[chosen]), "Effects"), strict=True)
        )
        design = np.column_stack([np.ones(len(points)), points - points.mean(axis=0)])
        design = design[:, : 1 if len(chosen) < 3 * design.shape[1] else None]
        fitted = design @ np.linalg.lstsq(design[chosen], means)[0]
        within = covariances.mean(axis=0) + np.cov((means - fitted[chosen]).T, ddof=design.shape[1])
        trends = fitted[:, -1] + np.sqrt(within[-1, -1]) * rng.standard_normal(len(fitted))
        total = (within + np.cov(fitted.T))[:-1, :-1]
        return fitted.mean(axis=0)[:-1], matrix_power(total, 0.5, floor=0), trends
