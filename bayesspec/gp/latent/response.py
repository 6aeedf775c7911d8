"""Predictions of a latent field on the scale of the response.

Kriging the pseudo-data gives eta ~ N(m, v) at a target. The response then has the distribution
integral p(y | eta) N(eta; m, v) d eta, which `families.predictive` finds by quadrature. Under a
delta family that is the amount, and an independent field gives the probability of presence.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayesspec.families.base import Family, Rows
from bayesspec.families.damping import Damping
from bayesspec.families.predictive import Expectation, Observation
from bayesspec.gp.kriging.predictor import Kriging, Moments
from bayesspec.results.predictive import Mixture, Wanted
from bayesspec.results.support import Predictive, Support
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks, parallel_map

_TARGETS_A_TASK = 2048


# Fibonacci's lattice of 610 points in the square, as two standard normals.
_LATTICE = ndtri((np.outer([1, 377], np.arange(610)) % 610 + 0.5) / 610)[..., None]


class LatentTargets(NamedTuple):
    """A latent field at some targets, which lie along the last axis of each array."""

    family: Family
    support: Support
    rows: Rows  # their sizes and known errors, and any values to score
    mean: Array
    variance: Array
    paths: Array  # joint draws
    further: Array  # the variance of more noise on the link scale, such as a new group's effect
    shocks: Array  # and draws of that

    def expectation(self, part: slice, size: Array) -> Expectation:
        return Expectation(
            self.family, self.mean[part], self.variance[part], size, self.further[part]
        )


def latent_moments(
    kriging: Kriging,
    points: Array,
    design: Callable[[Array], Array],
    draws: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """The mean and the variance over the parameter sets, and some joint draws."""
    (mean, variance), paths = np.empty((2, len(points))), np.empty((draws, len(points)))

    def keep(some: Array, found: Moments) -> None:
        mean[some], variance[some] = Mixture.equal(found.means, found.variances).moments()
        paths[:, some] = found.draws

    kriging.predict(points, design, False, draws, rng, keep)
    return mean, variance, paths


def predict_response(
    latent: LatentTargets,
    wanted: Wanted,
    rng: np.random.Generator,
    presence: LatentTargets | None = None,
) -> dict[str, Array]:
    """The summaries take the latent value as Gaussian. The draws overwrite its `paths`."""
    family, support, rows, mean, variance, paths, further, shocks = latent
    is_empty, nugget = rows.size == 0, family.nugget + further
    size = np.where(is_empty, 1, rows.size)
    new = Observation.of(family, mean, variance + nugget + rows.known, size, support.tail)

    def summarise(part: slice) -> dict[str, Array]:
        law, expected = new.at(part), latent.expectation(part, size[part])
        chance = presence and presence.expectation(part, presence.rows.size[part])
        if wanted.noise or family.link.name != "log":
            law = law._replace(presence=chance.moments()[0]) if chance else law
            return _summaries(law if wanted.noise else expected, expected, rows.y[part], wanted)
        found = support.expected("log", mean[part], variance[part], nugget[part], law.size)
        paths[:, part] = found.back(paths[:, part])
        return _product(found, chance, wanted) if chance else found.summaries(wanted)

    parts = chunks(len(mean), _TARGETS_A_TASK) or [slice(0)]
    each = list(parallel_map(summarise, parts, "Summarising"))
    found = {name: np.concatenate([part[name] for part in each]) for name in each[0]}
    if wanted.draws and wanted.noise:
        found["draws"] = observe(family, paths + shocks, size, rows.known, rng, new.damping)
    elif wanted.draws:
        found["draws"] = paths if new.damping else size * family.link.rate(paths, nugget)
    if wanted.draws and presence:
        found["draws"] *= predict_response(presence, wanted, rng)["draws"]
    for name, values in found.items():
        if name in ("mean", "draws", *wanted.quantiles):
            np.clip(values, *support.ends, out=values)
        # Without trials or exposure, a value is surely zero.
        is_above = name == "exceedance" and wanted.limit is not None and wanted.limit < 0
        values[..., is_empty] = np.nan if name == "pit" else is_above
    return found


def _product(amount: Predictive, chance: Expectation, wanted: Wanted) -> dict[str, Array]:
    """The summaries of an expected amount times an independent probability."""
    (first, spread), (p, p_spread) = amount.moments(), chance.moments()
    found = {"mean": first * p, "sd": np.sqrt(spread * (p**2 + p_spread) + first**2 * p_spread)}
    mean, variance = amount.mixture.moments()
    values = amount.back(mean + np.sqrt(variance) * _LATTICE[0]) * chance.at_normal(_LATTICE[1])
    quantiles = np.quantile(values, list(wanted.quantiles.values()), axis=0, method="hazen")
    found |= dict(zip(wanted.quantiles, quantiles, strict=True))
    if wanted.limit is not None:
        found["exceedance"] = (values > wanted.limit).mean(axis=0)
    return found


def _summaries(
    law: Observation | Expectation, expected: Expectation, observed: Array, wanted: Wanted
) -> dict[str, Array]:
    first, second = law.moments()
    found = {"mean": first, "sd": np.sqrt(second)}
    found |= {name: law.quantile(share) for name, share in wanted.quantiles.items()}
    if (limit := wanted.limit) is not None:
        found["exceedance"] = law.exceedance(limit)
        # For one trial, a limit between 0 and 1 can only be about the probability.
        if (
            law.family.name in ("bernoulli", "binomial")
            and 0 < limit < 1
            and (single := law.size == 1).any()
        ):
            found["exceedance"][single] = expected.exceedance(limit)[single]
    if wanted.scored and isinstance(law, Observation):
        found |= _scores(law, observed, first)
    return found


def observe(
    family: Family,
    field: Array,
    size: Array,
    known: Array,
    rng: np.random.Generator,
    damping: Damping | None = None,
) -> Array:
    """Draws of the response, where the smooth field with its mean is `field`."""
    if family.nugget or known.any():
        field = field + np.sqrt(family.nugget + known) * rng.standard_normal(field.shape)
    return family.draw(damping.log_rate(field) if damping else field, size, rng)


def _scores(predicted: Observation, observed: Array, mean: Array) -> dict[str, Array]:
    """NaN where a value is missing."""
    family, seen = predicted.family, ~np.isnan(observed)
    law, y = predicted.at(seen), observed[seen]
    found = {"crps": law.crps(y), **law.pit(y), "log_score": -law.log_density(y)}
    if family.name == "bernoulli":
        found["brier"] = (mean[seen] - y) ** 2
    scores = {name: np.full(len(observed), np.nan) for name in found}
    for name, values in found.items():
        scores[name][seen] = values
    return scores
