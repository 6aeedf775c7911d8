"""From the moments of kriging to what `predict` returns, with a local scale if there is one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from bayesspec.data import scales
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.predictor import Kriging, Moments
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.scale.local import LocalScale, Surroundings
from bayesspec.gp.scale.shape import LIMIT, Shape
from bayesspec.results.predictive import SUMMARIES, TAIL, Mixture, Wanted
from bayesspec.results.support import Support
from bayesspec.runtime.arrays import Array

_SCALE_MAPS = ("scale", "scale_lower", "scale_upper")


class ErrorShapes(Protocol):
    """A local scale of any model: it gives the shape of the error at each target."""

    def shape(self, targets: Array, moments: Moments, /) -> Shape: ...


class ScaleField(NamedTuple):
    surroundings: Surroundings
    coefficients: Array

    @classmethod
    def of(cls, scale: LocalScale, sites: Sites, kernel: Kernel, beta: Array) -> "ScaleField":
        residuals = sites.columns @ np.append(-beta, 1)
        around = Surroundings(sites.points, kernel, residuals, scale.errors, scale.variances)
        return cls(around, scale.coefficients)

    def shape(self, points: Array, moments: Moments) -> Shape:
        residual, variance = (
            moments.means[0] - moments.trend,
            moments.variances[0] + moments.nuggets[0],
        )
        return self.surroundings.features(points, residual, variance).shape(self.coefficients)


class VariableScales(NamedTuple):
    """A local scale for each of several variables. Points end in their two labels."""

    fields: Sequence[ScaleField]
    variable_of: Callable[[Array], Array]

    def shape(self, points: Array, moments: Moments) -> Shape:
        found, variable = np.empty((3, len(points))), self.variable_of(points)
        for j in np.unique(variable):
            rows = variable == j
            at_rows = Moments(*(part[..., rows] for part in moments))
            found[:, rows] = self.fields[j].shape(points[rows, :-2], at_rows)
        return Shape(*found)


class Outputs:
    """Collects the results in `found`, some targets at a time. Any variables take turns."""

    def __init__(
        self,
        points: Array,
        scale: ErrorShapes | None,
        transform: str | None,
        supports: Sequence[Support],
        wanted: Wanted,
        rng: np.random.Generator,
    ) -> None:
        self._wanted, noise, draws = wanted, wanted.noise, wanted.draws
        self._points, self._scale, self._transform, self._noise = points, scale, transform, noise
        self._supports = supports or [Support()]
        # How many the kriging must make. With a local scale, a second one gives each its x.
        self.gaussian_draws, self._rng = draws if scale is None else 2 * draws, rng
        self._errors: tuple[Array, Array] | None = None
        self._further: tuple[Array, Array] | None = None
        self._observed: Array | None = None
        self.found = {name: np.empty(len(points)) for name in (*SUMMARIES, "median")}
        if wanted.limit is not None:
            self.found["exceedance"] = np.empty(len(points))
        if draws:
            self.found["draws"] = np.empty((draws, len(points)))

    def add_errors(self, sds: Array) -> None:
        """Give the targets known errors, on the data's scale."""
        self._errors = sds, self._rng.standard_normal((self.gaussian_draws, len(sds)))

    def add_noise(self, variance: Array, draws: Array) -> None:
        """Give a new reading at the targets further noise, on the model's scale."""
        self._further = variance, draws

    def score(self, observed: Array) -> None:
        """Find the `crps`, the `pit` and the `log_score` of these values too."""
        self._observed = observed
        names = "crps", "pit", "pit_step", "log_score"
        self.found |= {name: np.empty(len(observed)) for name in names}

    def add(self, rows: Array, moments: Moments) -> None:
        variances, draws = moments.variances + moments.nuggets, moments.draws
        if self._errors is not None:
            sds, shocks = self._errors
            typical = scales.backward(moments.means[0], self._transform)
            known = scales.forward_variance(typical, sds[rows], self._transform)
            variances, draws = variances + known, draws + np.sqrt(known) * shocks[:, rows]
        if self._further is not None:
            variances = variances + self._further[0][rows]
            draws = draws + self._noise * self._further[1][:, rows]
        new = Mixture.equal(moments.means, variances)
        field = None if self._noise else new._replace(variances=moments.variances)
        if self._scale is not None:
            shape = self._scale.shape(self._points[rows], moments)
            new, field, draws = self._reshaped(shape, new, field, draws)
        for j, support in enumerate(self._supports):
            own = rows % len(self._supports) == j if len(self._supports) > 1 else np.s_[:]
            law = support.predictive(self._transform, new.at(own), field and field.at(own))
            found = law.summaries(self._wanted)
            if self._observed is not None:
                found |= law.scores(self._observed[rows[own]])
            if "draws" in self.found:
                found["draws"] = law.back(draws[:, own])
            for name, values in found.items():
                self.found[name][..., rows[own]] = values

    def _reshaped(
        self, shape: Shape, new: Mixture, field: Mixture | None, draws: Array
    ) -> tuple[Mixture, Mixture | None, Array]:
        mean, variance = new.moments()
        shape = shape.suited(self._transform, variance)
        new = shape.mixture(mean, variance)
        if field is not None:
            total, variance = variance, field.moments()[1]
            shape = shape.of_a_part(variance / np.maximum(total, 1e-300))
            field = shape.mixture(mean, variance)
        sd = np.sqrt(variance)
        errors, x = np.split((draws - mean) / np.maximum(sd, 1e-150), 2)
        shift, spread = shape.given(np.clip(x, -LIMIT, LIMIT))
        return new, field, mean + sd * (shift + spread * errors)


def scale_maps(kriging: Kriging, points: Array, field: ErrorShapes) -> dict[str, Array]:
    """The local scale, and the 95% range that the tails give it."""
    found = {name: np.empty(len(points)) for name in _SCALE_MAPS}

    def add(rows: Array, moments: Moments) -> None:
        scale, tails, _ = field.shape(points[rows], moments)
        reach = -ndtri(TAIL) * np.abs(tails)
        for name, log in zip(_SCALE_MAPS, (0, -reach - tails**2, reach - tails**2), strict=True):
            found[name][rows] = scale * np.exp(log)

    kriging.predict(points, None, False, 0, np.random.default_rng(0), add)
    return found
