"""The priors of a relation, its linearisation, its mode, and the evidence for its forms."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayesspec.inference.density import LogDensity
from bayesspec.inference.mode import optimise, polish
from bayesspec.inference.priors import Prior, Priors, log_normal
from bayesspec.models.asynchronous import likelihood as model
from bayesspec.models.asynchronous.data import Readings
from bayesspec.models.asynchronous.likelihood import CURVATURE, DELAY, DRIFT, SLOPE, Linearised
from bayesspec.models.asynchronous.periodogram import fourier_sums
from bayesspec.models.asynchronous.terms import RegressionTerms, regression_on_x
from bayesspec.runtime.arrays import Array

# In the order of the parameter vector, each with its unit: that of x, y or time, or none.
UNITS = {
    "x_sd": 0,
    "x_timescale": 2,
    "x_damping": None,
    "x_noise": 0,
    "noise": 1,
    "error_sd": 1,
    "error_timescale": 2,
    "spread": 2,
    "curvature": 1,
    "drift": 1,
    "season": 1,
}
SLOPE_SD = 2.0  # standardised, as are the next two
TREND_SD, VAGUE_SD = 2.0, 5.0
_CLOSE = 10.0  # in log density
_ROUNDS = 2  # of linearising


def default_priors(x: Readings, y: Readings) -> dict[str, Prior]:
    """Of every parameter that a model may have."""
    x_sd, y_sd = float(x.value.std()), float(y.value.std())
    return {
        "x_sd": log_normal(x_sd, 0.75),
        "x_timescale": log_normal(x.spacing**0.75 * np.ptp(x.time) ** 0.25, 1.5),
        "x_damping": log_normal(1.0, 1.25),
        "x_noise": log_normal(x_sd / 20, 1.25),
        "noise": log_normal(y_sd / 5, 1.25),
        "error_sd": log_normal(y_sd / 10, 1.25),
        "error_timescale": log_normal(3 * y.spacing, 1.25),
        "spread": log_normal(2 * x.spacing, 1.5),
        "curvature": log_normal(y_sd * 0.15, 1.25),
        "drift": log_normal(y_sd * 0.15, 1.25),
        "season": log_normal(y_sd * 0.15, 1.25),
    }


def units_of(terms: RegressionTerms) -> Array:
    """What takes the standardised parameter vector to the data's units."""
    named = [1.0 if axis is None else terms.scales[axis] for axis in UNITS.values()]
    return np.array([*named, 1, 1, terms.scales[1] / terms.scales[0], terms.scales[2]])


class Found(NamedTuple):
    theta: Array
    data: Linearised
    effects: Array  # their mean, which the next linearisation takes as its pilot
    height: float  # of the log posterior
    evidence: float


@dataclass(frozen=True)
class Relation:
    """One form of the model, in standardised units, with log-normal priors on what is positive."""

    x: Readings
    y: Readings
    terms: RegressionTerms
    median: Array  # of each positive parameter. Zero leaves its term out.
    sigma: Array  # zero fixes it
    delays: tuple[float, float]

    @classmethod
    def of(
        cls,
        x: Readings,
        y: Readings,
        terms: RegressionTerms,
        priors: Priors,
        delays: tuple[float, float],
    ) -> "Relation":
        pairs = np.array([*map(priors.working, UNITS), (TREND_SD, 0), (VAGUE_SD, 0)])
        low, high = np.array(delays) / terms.scales[2]
        return cls(x, y, terms, pairs[:, 0] / units_of(terms)[:SLOPE], pairs[:, 1], (low, high))

    def without(self, *entries: int) -> "Relation":
        kept = ~np.isin(np.arange(SLOPE), entries)
        median = self.median * kept
        median[model.ERROR_TIMESCALE] = self.median[model.ERROR_TIMESCALE]
        return replace(self, median=median, sigma=self.sigma * kept)

    def adding(self, entry: int, full: "Relation") -> "Relation":
        """With the prior that `full` has for one more term."""
        median, sigma = self.median.copy(), self.sigma.copy()
        median[entry], sigma[entry] = full.median[entry], full.sigma[entry]
        return replace(self, median=median, sigma=sigma)

    def x_alone(self, count: int | None = None) -> Linearised:
        """With the first `count` times of y, but none of its values."""
        t, x, times = self.terms, self.x, self.y.time[:count]
        groups = [model.VAGUE, model.X_TREND, *[model.VAGUE] * (2 * len(t.harmonics))]
        return Linearised(
            t.standard(np.append(x.time, times), 2),
            np.append(t.standard(x.value, 0), np.zeros(len(times))),
            np.append(x.variance / t.scales[0] ** 2, np.full(len(times), np.inf)),
            np.zeros(len(times)),
            np.empty((len(times), 0)),
            t.harmonics,
            np.array(groups),
        )

    def linearise(self, theta: Array, effects: Array | None) -> tuple[Array, Linearised]:
        """About x given its own readings, with the slopes of the pilot `effects`.

        With no pilot, a ridge regression gives one, and theta's slope and noise too.
        """
        t, base, theta = self.terms, self.x_alone(), theta.copy()
        count, y = len(self.x.time), t.standard(self.y.value, 1)
        *_, mean, variance = model.smooth_y(theta, base)
        curves, nodes = t.expected_curves(mean, variance)
        parts = t.columns(mean, curves, base.time[count:], bool(self.median[DRIFT]))
        sizes, columns = [part.shape[1] for part in parts], np.hstack(parts)
        groups = np.repeat([model.VAGUE, CURVATURE, DRIFT, model.SEASON], sizes)
        if effects is None:
            design = np.column_stack([mean, columns]) * np.append(SLOPE_SD, self.median[groups])
            weights = 1 / (0.1 + variance)
            gram = design.T * weights @ design + np.eye(design.shape[1])
            fitted = np.linalg.solve(gram, design.T @ (weights * y))
            theta[SLOPE], effects = fitted[0] * SLOPE_SD, fitted[1:] * self.median[groups]
            left = np.average((y - design @ fitted) ** 2, weights=weights**2)
            noises = [model.NOISE, model.ERROR_SD]
            theta[noises] = np.where(self.sigma[noises], np.sqrt(left / 2) + 1e-4, theta[noises])
        _, curved, drifting, _ = np.split(effects[-len(groups) :], np.cumsum(sizes)[:-1])
        bend, left = regression_on_x(nodes @ curved, variance)
        bend += parts[2][:, : sizes[2] // 2] @ drifting[sizes[2] // 2 :]
        base.value[count:] = y + bend * mean
        base.variance[count:] = self.y.variance / t.scales[1] ** 2 + left
        return theta, base._replace(
            bend=bend, columns=columns, groups=np.append(base.groups, groups)
        )

    def pilots(self) -> list[Array]:
        """The parameter vector with x fitted alone, at its mode and at any close second one.

        Sparse readings of a cycle may be a rough path or a smooth one with noise.
        """
        own = replace(self, sigma=self.sigma * (np.arange(SLOPE) <= model.X_NOISE), delays=(0, 0))
        log_density, found = own._log_density(self.x_alone(0)), []
        scales = np.geomspace(self.x.spacing / self.terms.scales[2] / 2, 0.1, 3)
        for start in [*((scale, 2.0) for scale in scales), (self._strongest_cycle(), 0.15)]:
            theta = np.append(self.median, [0, 0])
            theta[[model.X_TIMESCALE, model.X_DAMPING]] = start
            found.append(optimise(log_density, [own._point(theta)], rough=True))
        best, *rest = sorted(found, key=lambda point: -log_density(point)[0])
        least = log_density(best)[0] - _CLOSE
        rivals = [p for p in rest if np.abs(p - best).max() > 1 and log_density(p)[0] > least]
        return [own._theta(point) for point in [best, *rivals[:1]]]

    def _strongest_cycle(self) -> float:
        """Its period over 2 pi."""
        phase, values = self.terms.standard(self.x.time, 2), self.terms.standard(self.x.value, 0)
        power = np.abs(fourier_sums(phase, values[None], len(phase), 1)[0])
        return 1 / (2 * np.pi * (power.argmax() + 1))

    def fit(self, theta: Array, effects: Array | None = None) -> Found:
        """The nearest mode, with Laplace's approximation to the evidence."""
        theta = self._theta(self._point(theta))
        for _ in range(_ROUNDS + (effects is None)):
            theta, data = self.linearise(theta, effects)
            point = optimise(self._log_density(data), [self._point(theta)], rough=True)
            theta = self._theta(point)
            effects = model.effects_of(theta, data, model.solve(theta, data))[0]
        mode = polish(self._log_density(data), point)
        height = self._log_density(data)(mode.point)[0]
        evidence = (
            height
            - np.linalg.slogdet(mode.curvature)[1] / 2
            - np.log(self.sigma[self.sigma > 0]).sum()
        )
        return Found(self._theta(mode.point), data, np.asarray(effects), height, evidence)

    def height_at(self, delay: float, theta: Array, effects: Array | None) -> float:
        """The log posterior density at another delay, with the rest held."""
        theta, data = self.linearise(np.append(theta[:DELAY], delay), effects)
        return model.solve(theta, data).value + self._log_prior(theta)[0]

    @property
    def _searches(self) -> bool:
        return self.delays[0] < self.delays[1]

    def _point(self, theta: Array) -> Array:
        free, (low, high) = self.sigma > 0, self.delays
        positive = np.where(theta[:SLOPE] > 0, theta[:SLOPE], self.median)[free]
        share = (
            [np.clip((theta[DELAY] - low) / (high - low), 1e-3, 1 - 1e-3)] if self._searches else []
        )
        return np.concatenate([np.log(positive), theta[[SLOPE]], logit(share)])

    def _theta(self, point: Array) -> Array:
        free, (low, high) = np.flatnonzero(self.sigma), self.delays
        theta = np.append(self.median, [point[len(free)], low + (high - low) * expit(point[-1])])
        theta[free] = np.exp(point[: len(free)])
        return theta

    def _log_prior(self, theta: Array) -> tuple[float, Array]:
        """Of the logs of the free positive parameters, and of the slope."""
        free = np.flatnonzero(self.sigma)
        sds = np.append(self.sigma[free], SLOPE_SD)
        z = np.append(np.log(theta[free] / self.median[free]), theta[SLOPE]) / sds
        return -z @ z / 2, -z / sds

    def _log_density(self, data: Linearised) -> LogDensity:
        free, width = np.flatnonzero(self.sigma), self.delays[1] - self.delays[0]

        def evaluate(point: Array) -> tuple[float, Array]:
            theta = self._theta(point)
            value, by_theta = model.relation_kernel(theta, *data)
            prior, slope = self._log_prior(theta)
            slope += np.append(by_theta[free] * theta[free], by_theta[SLOPE])
            if self._searches:
                share = expit(point[-1])
                prior += np.log(share * (1 - share))
                slope = np.append(
                    slope, by_theta[DELAY] * width * share * (1 - share) + 1 - 2 * share
                )
            return value + prior, slope

        return evaluate


def answers(full: Relation, fitted: Relation, found: Found) -> Array:
    """The probabilities, from even odds, that g is linear, that it changes, and that x trends.

    `full` has the prior of the drift, which `fitted` may lack. Each form has its own mode.
    """

    def log_odds(entry: int) -> float:
        """For the term, against its absence."""
        if fitted.median[entry]:
            other = fitted.without(entry)
            pilot = found.effects * (found.data.groups != entry)
            pilot = pilot[(found.data.groups != DRIFT) | (entry != DRIFT)]
            return found.evidence - other.fit(found.theta, pilot).evidence
        if not full.median[entry]:
            return -np.inf
        return fitted.adding(entry, full).fit(found.theta).evidence - found.evidence

    return expit([-log_odds(CURVATURE), log_odds(DRIFT), log_odds(model.X_TREND)])
