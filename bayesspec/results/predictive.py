"""A predictive distribution that is a mixture of Gaussians on the model's scale."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bayesspec.data import scales
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.limits import require_memory
from bayesspec.runtime.messages import is_number, require_count

TAIL = 0.025
SUMMARIES = ("mean", "sd", "lower", "upper")
_REACHES = np.sinh(np.linspace(-4.5, 4.5, 481)) / 2  # of a score's quadrature, in sds


class Wanted(NamedTuple):
    """What `predict` was asked for. `scored` is whether the targets hold values to score."""

    noise: bool = True
    draws: int = 0
    limit: float | None = None
    scored: bool = False

    @classmethod
    def checked(cls, noise: bool, draws: int, limit: float | None) -> "Wanted":
        require_count("draws", draws, 0)
        if limit is not None and not (is_number(limit) and np.isfinite(limit)):
            raise ValueError(f"limit must be a finite number, not {limit!r}.")
        return cls(bool(noise), int(draws), limit)

    def require_room(self, places: int, copies: int = 2) -> None:
        """For joint draws at so many `places`, of which the work holds some `copies` at once."""
        require_memory(8 * copies * self.draws * places, "So many joint draws", "Ask for fewer")


class Mixture(NamedTuple):
    means: Array  # (components, targets), as are the variances
    variances: Array
    weights: Array  # (components,)

    @classmethod
    def equal(cls, means: Array, variances: Array) -> "Mixture":
        return cls(means, variances, np.full(len(means), 1 / len(means)))

    def moments(self, transform: str | None) -> tuple[Array, Array]:
        """The mean and the variance, on the data's scale."""
        first, second = scales.backward_moments(self.means, self.variances, transform)
        mean = self._average(first)
        with np.errstate(over="ignore"):
            return mean, self._average(second) + self._average((first - mean) ** 2)

    def summaries(self, transform: str | None, limit: float | None = None) -> dict[str, Array]:
        """`mean`, `sd`, `lower`, `upper` and `median` on the data's scale, and any `exceedance`."""
        mean, variance = self.moments(transform)
        found = {
            "mean": mean,
            "sd": np.sqrt(np.minimum(variance, np.finfo(float).max)),
            "lower": scales.backward(self._quantile(self.means, TAIL), transform),
            "upper": scales.backward(-self._quantile(-self.means, TAIL), transform),
            "median": scales.backward(self._quantile(self.means, 0.5), transform),
        }
        if limit is not None:
            level = -np.inf
            if transform is None or limit > 0 or (limit == 0 and transform == "sqrt"):
                level = scales.forward(np.array([float(limit)]), transform, "limit")[0]
            with np.errstate(over="ignore"):
                z = (self.means - level) / (np.sqrt(self.variances) + 1e-300)
            found["exceedance"] = np.minimum(self._average(ndtr(z)), 1)
        return found

    def scores(self, observed: Array, transform: str | None) -> dict[str, Array]:
        """Each value's `crps` and `log_score` on the data's scale, and `pit`, its cdf."""
        sds = np.sqrt(np.maximum(self.variances, 1e-300))
        if transform is None:
            apart = _mean_distance(self.means[:, None] - self.means, np.hypot(sds[:, None], sds))
            crps = self._average(
                _mean_distance(self.means - observed, sds) - self._average(apart) / 2
            )
            pit = self._average(ndtr((observed - self.means) / sds))
            return {"crps": crps, "pit": pit, "log_score": -self._log_density(observed, sds)}
        mean, variance = self.moments(None)
        own = scales.forward(np.maximum(observed, 1e-300), transform, "a held-out value")
        levels = np.sort(np.vstack([mean + np.sqrt(variance) * _REACHES[:, None], own]), axis=0)
        middles = (levels[1:] + levels[:-1]) / 2
        below = sum(
            w * ndtr((middles - m) / s)
            for w, m, s in zip(self.weights, self.means, sds, strict=True)
        )
        widths = np.diff(scales.backward(levels, transform), axis=0)
        crps = (np.where(middles > own, np.maximum(1 - below - 1e-15, 0), below) ** 2 * widths).sum(
            axis=0
        )
        pit = self._average(ndtr((own - self.means) / sds))
        with np.errstate(divide="ignore"):
            log = self._log_density(own, sds) - (own if transform == "log" else np.log(2 * own))
            # A negative root counts as zero, which so has a probability of its own.
            at_zero = -np.inf if transform == "log" else np.log(pit)
        log = np.where(observed == 0, at_zero, np.where(observed < 0, -np.inf, log))
        return {"crps": crps + np.maximum(-observed, 0), "pit": pit, "log_score": -log}

    def _log_density(self, values: Array, sds: Array) -> Array:
        z = np.clip((values - self.means) / sds, -1e100, 1e100)
        logs = np.log(self.weights)[:, None] - z * z / 2 - np.log(np.sqrt(2 * np.pi) * sds)
        with np.errstate(invalid="ignore"):
            return np.logaddexp.reduce(logs, axis=0)

    def _average(self, values: Array) -> Array:
        """Over the components. Its rounding, unlike a matrix product's, ignores the batch."""
        return np.asarray(
            sum(weight * row for weight, row in zip(self.weights, values, strict=True))
        )

    def _quantile(self, means: Array, share: float) -> Array:
        """Newton's method inside a bracket. Each target stops by itself, whatever its batch.

        The steps are taken on the cdf's normal score, which is nearly straight.
        """
        sds = np.sqrt(self.variances)
        each = means + ndtri(share) * sds
        low, high, x = each.min(axis=0), each.max(axis=0), self._average(each)
        active = np.flatnonzero(high > low)
        for _ in range(60):
            if not len(active):
                break
            sd = np.maximum(sds[:, active], 1e-12 * (high - low)[active] + 1e-300)
            z = np.clip((x[active] - means[:, active]) / sd, -30, 30)
            below = self._average(ndtr(z))
            excess, score = below - share, ndtri(below)
            density = self._average(np.exp(-z * z / 2) / sd)
            high[active] = np.where(excess > 0, x[active], high[active])
            low[active] = np.where(excess > 0, low[active], x[active])
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                step = x[active] - (score - ndtri(share)) * np.exp(-(score**2) / 2) / density
            inside = (step >= low[active]) & (step <= high[active])
            x[active] = np.where(inside, step, (low[active] + high[active]) / 2)
            # A step from this near leaves an error of about the square.
            active = active[np.abs(excess) > np.where(inside, 2e-4, 1e-6)]
        return x


def summarise(
    means: Array, variances: Array, transform: str | None, limit: float | None = None
) -> dict[str, Array]:
    """Those of an equal mixture."""
    return Mixture.equal(means, variances).summaries(transform, limit)


def _mean_distance(mean: Array, sd: Array) -> Array:
    """E|z| for Gaussian z."""
    ratio = np.clip(mean / sd, -40, 40)
    return mean * (2 * ndtr(ratio) - 1) + sd * np.sqrt(2 / np.pi) * np.exp(-(ratio**2) / 2)
