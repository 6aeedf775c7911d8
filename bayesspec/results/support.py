"""Predictions on the data's scale, within what the data support: their bounds, and their tail."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesspec.data.bounds import Bound
from bayesspec.families.damping import Damping, Tail
from bayesspec.results.back_transforms import BackTransform, Bounded, Exponential, Squared
from bayesspec.results.predictive import Mixture, Wanted
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

_REACHES = np.sinh(np.linspace(-4.5, 4.5, 481)) / 2  # of the CRPS's quadrature, in sds
_TINY = 1e-300


class Predictive(NamedTuple):
    """A mixture on the model's scale, and the way back to the data's."""

    mixture: Mixture
    back: BackTransform = Bounded()

    def moments(self) -> tuple[Array, Array]:
        return self.mixture.pooled(*self.back.moments(self.mixture.means, self.mixture.variances))

    def summaries(self, wanted: Wanted) -> dict[str, Array]:
        """`mean`, `sd`, `lower`, `upper` and `median`, and any `exceedance`."""
        mean, variance = self.moments()
        found = {"mean": mean, "sd": np.sqrt(np.minimum(variance, np.finfo(float).max))}
        for name, share in wanted.quantiles.items():
            found[name] = self.back(self.mixture.quantile(share))
        if wanted.limit is not None:
            found["exceedance"] = self.exceedance(np.full(len(mean), float(wanted.limit)))
        return found

    def exceedance(self, limits: Array) -> Array:
        above = self.mixture.above(self.back.inverse(limits)[0])
        return np.where(self.back.atoms(limits) > 0, 0, above)

    def scores(self, observed: Array) -> dict[str, Array]:
        """Each value's `crps` and `log_score`, with its `pit`."""
        crps = self._crps(observed, self.back.inverse(observed)[0])
        return {"crps": crps, **self.pit(observed), "log_score": -self.log_density(observed)}

    def pit(self, observed: Array) -> dict[str, Array]:
        """The cdf at each value. Where that jumps by a `pit_step`, the `pit` is in its middle."""
        cdf, atoms = self.mixture.cdf(self.back.inverse(observed)[0]), self.back.atoms(observed)
        low, high = np.where(atoms < 0, 0, cdf), np.where(atoms > 0, 1, cdf)
        return {"pit": (low + high) / 2, "pit_step": high - low}

    def log_density(self, observed: Array) -> Array:
        """Or the log probability, at a value that has one of its own."""
        (u, log_slope), atoms = self.back.inverse(observed), self.back.atoms(observed)
        logs = np.where(np.abs(u) > 1e149, -np.inf, self.mixture.log_density(u) - log_slope)
        if not atoms.any():
            return logs
        chance = np.where(atoms < 0, self.mixture.cdf(u), self.mixture.above(u))
        return np.where(atoms == 0, logs, np.log(np.maximum(chance, 1e-300)))

    def _crps(self, observed: Array, u: Array) -> Array:
        """The integral of the squared difference between the cdf and that of the value alone."""
        if isinstance(self.back, Bounded) and not self.back.bounds:
            return self.mixture.crps(observed)
        mean, variance = self.mixture.moments()
        levels = mean + np.sqrt(variance) * _REACHES[:, None]
        u = np.clip(u, levels[0], levels[-1])
        levels = np.sort(np.vstack([levels, u]), axis=0)
        middles, values = (levels[1:] + levels[:-1]) / 2, self.back(levels)
        below = self.mixture.cdf(middles)
        apart = np.where(middles > u, np.maximum(1 - below - 1e-15, 0), below)
        return (apart**2 * np.diff(values, axis=0)).sum(axis=0) + np.abs(self.back(u) - observed)


@record("support")
class Support:
    """Of one variable."""

    tail: Tail = Tail()  # under a log
    bounds: tuple[tuple[float, float, float], ...] = ()  # without a transform, each as a `Bound`

    @property
    def ends(self) -> tuple[float, float]:
        found = {side: value for value, side, _ in self.bounds}
        return found.get(1, -np.inf), found.get(-1, np.inf)

    def predictive(
        self, transform: str | None, new: Mixture, field: Mixture | None = None
    ) -> Predictive:
        """Of a `new` reading or, given the `field` without its noise, of the expected reading.

        The two have the same mean.
        """
        if transform is None and not self.bounds:
            return Predictive(field or new)
        (mean, variance), bounds = new.moments(), tuple(Bound(*own) for own in self.bounds)
        back: BackTransform = Squared()
        if transform == "log":
            back = Exponential(self.tail.damping(mean, variance))
        elif transform is None:
            back = Bounded.with_mean(bounds, new, mean)
        if field is None:
            return Predictive(new, back)
        nugget = np.maximum(variance - field.moments()[1], 0)
        expected = Predictive(new, back).moments()[0]
        if transform == "sqrt":
            gaussian = Predictive(field, Squared(nugget)).moments()[0]
            return Predictive(field, Squared(nugget, (expected + _TINY) / (gaussian + _TINY)))
        if not isinstance(back, Exponential):
            return Predictive(field, Bounded.with_mean(bounds, field, expected))
        # Averaging over the noise is like lowering the threshold, and leaves a factor.
        lowered = Damping(mean, back.damping.threshold - nugget / 2)
        factor = expected / field.average(lowered.moment(1, field.means, field.variances))
        return Predictive(field, Exponential(lowered, factor))

    def expected(
        self,
        transform: str | None,
        mean: Array,
        variance: Array,
        nugget: Array | float,
        size: Array | float = 1.0,
    ) -> Predictive:
        """That of the expected reading for a Gaussian field, and under a log for some exposure."""
        new, field = (Mixture.equal(mean[None], (variance + own)[None]) for own in (nugget, 0))
        mixture, back = self.predictive(transform, new, field)
        if isinstance(back, Exponential):
            back = back._replace(factor=size * back.factor)
        return Predictive(mixture, back)


def support_of(supports: Sequence[Support], variable: int = 0) -> Support:
    """A fit may have learned none."""
    return supports[variable] if supports else Support()
