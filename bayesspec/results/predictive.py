"""A predictive distribution that is a mixture of Gaussians on the model's scale."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from bayesspec.runtime.arrays import Array
from bayesspec.runtime.limits import require_memory
from bayesspec.runtime.messages import is_number, require_choice, require_count

TAIL = 0.025
_HIGHEST_LEVEL = 0.99  # some limits are quantiles of under a thousand points
SUMMARIES = ("mean", "sd", "lower", "upper")


class Wanted(NamedTuple):
    """What `predict` was asked for. `scored` is whether the targets hold values to score."""

    noise: bool = True
    draws: int = 0
    limit: float | None = None
    scored: bool = False
    part: str | None = None  # "mean" or "field"
    link: bool = False  # whether it stays on the link scale
    level: float = 0.95  # of the interval from `lower` to `upper`

    @classmethod
    def checked(
        cls,
        noise: bool,
        draws: int,
        limit: float | None,
        level: float = 0.95,
        part: str | None = None,
        link: bool = False,
    ) -> "Wanted":
        """A part has no noise, and is on the link scale, where the two parts add up."""
        if part is not None:
            require_choice("part", part, ("mean", "field"))
        require_count("draws", draws, 0)
        if limit is not None and not (is_number(limit) and np.isfinite(limit)):
            raise ValueError(f"limit must be a finite number, not {limit!r}.")
        if not (is_number(level) and 0 < level <= _HIGHEST_LEVEL):
            raise ValueError(f"level must be above 0 and at most {_HIGHEST_LEVEL}, not {level!r}.")
        noise, link = bool(noise) and not part, bool(link or part)
        return cls(noise, int(draws), limit, False, part, link, float(level))

    @property
    def quantiles(self) -> dict[str, float]:
        """The probability below each."""
        tail = round((1 - self.level) / 2, 12)
        return {"lower": tail, "upper": 1 - tail, "median": 0.5}

    def noted_in(self, found: xr.Dataset) -> xr.Dataset:
        """Attributes for pictures and files: any limit, the level, and the scale of a link."""
        for own in (found["lower"], found["upper"]) if self.level != 0.95 else ():
            own.attrs["level"] = self.level
            if "long_name" in own.attrs:
                words = own.attrs["long_name"].removesuffix("95% limit")
                own.attrs["long_name"] = f"{words}{100 * self.level:g}% limit"
        for own in found.values() if self.link else ():
            own.attrs = {k: v for k, v in own.attrs.items() if k not in ("units", "standard_name")}
            if "long_name" in own.attrs:
                scale = f"{self.part} part" if self.part else "link"
                own.attrs["long_name"] = f"{scale} of {own.attrs['long_name']}"
        if self.limit is not None:
            found["exceedance"].attrs["limit"] = float(self.limit)
        return found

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

    def moments(self) -> tuple[Array, Array]:
        return self.pooled(self.means, self.variances)

    def pooled(self, means: Array, variances: Array) -> tuple[Array, Array]:
        """The mean and the variance of anything whose components have these."""
        mean = self.average(means)
        with np.errstate(over="ignore"):
            return mean, self.average(variances) + self.average((means - mean) ** 2)

    def at(self, targets: Array | slice) -> "Mixture":
        return Mixture(self.means[:, targets], self.variances[:, targets], self.weights)

    def quantile(self, share: float) -> Array:
        if share > 0.5:
            return -self._quantile(-self.means, 1 - share)
        return self._quantile(self.means, share)

    def cdf(self, values: Array) -> Array:
        """`values` may have further axes before that of the targets."""
        each = zip(self.weights, self.means, self._sds, strict=True)
        with np.errstate(over="ignore"):
            return np.minimum(sum(w * ndtr((values - mean) / sd) for w, mean, sd in each), 1)

    def above(self, values: Array) -> Array:
        return self._replace(means=-self.means).cdf(-values)

    def log_density(self, values: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            z = np.clip((values - self.means) / self._sds, -1e100, 1e100)
            logs = np.log(self.weights[:, None] / (np.sqrt(2 * np.pi) * self._sds)) - z * z / 2
            return np.logaddexp.reduce(logs, axis=0)

    def crps(self, values: Array) -> Array:
        """E|y - value| - E|y - y'| / 2, for independent draws y and y'."""
        sds = self._sds
        apart = _mean_distance(self.means[:, None] - self.means, np.hypot(sds[:, None], sds))
        return self.average(_mean_distance(self.means - values, sds) - self.average(apart) / 2)

    def average(self, values: Array) -> Array:
        """Over the components. Its rounding, unlike a matrix product's, ignores the batch."""
        return np.asarray(
            sum(weight * row for weight, row in zip(self.weights, values, strict=True))
        )

    @property
    def _sds(self) -> Array:
        return np.sqrt(np.maximum(self.variances, 1e-300))

    def _quantile(self, means: Array, share: float) -> Array:
        """Newton's method inside a bracket. Each target stops by itself, whatever its batch.

        The steps are taken on the cdf's normal score, which is nearly straight.
        """
        sds = np.sqrt(self.variances)
        each = means + ndtri(share) * sds
        low, high, x = each.min(axis=0), each.max(axis=0), self.average(each)
        active = np.flatnonzero(high > low)
        for _ in range(60):
            if not len(active):
                break
            sd = np.maximum(sds[:, active], 1e-12 * (high - low)[active] + 1e-300)
            z = np.clip((x[active] - means[:, active]) / sd, -30, 30)
            below = self.average(ndtr(z))
            excess, score = below - share, ndtri(below)
            density = self.average(np.exp(-z * z / 2) / sd)
            high[active] = np.where(excess > 0, x[active], high[active])
            low[active] = np.where(excess > 0, low[active], x[active])
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                step = x[active] - (score - ndtri(share)) * np.exp(-(score**2) / 2) / density
            inside = (step >= low[active]) & (step <= high[active])
            x[active] = np.where(inside, step, (low[active] + high[active]) / 2)
            # A step from this near leaves an error of about the square.
            active = active[np.abs(excess) > np.where(inside, 2e-4, 1e-6)]
        return x


def randomised_pit(before: Any, cdf: Any, side: Any) -> Array:
    """A uniform draw between the cdf just `before` each value and at it. The same every time.

    At a detection limit, whose `side` is as in `Rows`, the range goes on to 0 or to 1.
    """
    low, high = np.where(side < 0, 0, before), np.where(side > 0, 1, cdf)
    return low + (high - low) * np.random.default_rng(0).random(len(low))


def _mean_distance(mean: Array, sd: Array) -> Array:
    """E|z| for Gaussian z."""
    ratio = np.clip(mean / sd, -40, 40)
    return mean * (2 * ndtr(ratio) - 1) + sd * np.sqrt(2 / np.pi) * np.exp(-(ratio**2) / 2)
