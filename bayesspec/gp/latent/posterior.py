"""What a fit keeps of a latent field, and its predictions on the scale of the response.

Kriging the pseudo-data gives eta ~ N(m, v) at a target. The response then has the distribution
integral p(y | eta) N(eta; m, v) d eta, which `families.predictive` finds by quadrature.
"""

from collections.abc import Callable

import numpy as np

from bayesspec.data import scales
from bayesspec.families.base import Family, Rows
from bayesspec.families.choice import FAMILIES
from bayesspec.families.damping import Damping
from bayesspec.families.predictive import Expectation, Observation
from bayesspec.gp.kriging.predictor import Kriging, Moments
from bayesspec.gp.kriging.sites import Sites
from bayesspec.results.left_out import LeftOut
from bayesspec.results.predictive import TAIL, Mixture, Wanted
from bayesspec.results.support import Support
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record
from bayesspec.runtime.threads import chunks, parallel_map

_TARGETS_A_TASK = 2048
_QUANTILES = {"lower": TAIL, "upper": 1 - TAIL, "median": 0.5}


@record("latent_posterior")
class LatentPosterior:
    """Arrays have an entry for each row of the data, along their last axis."""

    family_name: str
    parameters: Array  # the family's, averaged over the posterior
    share: Array  # with the next, the `Noise` of the pseudo-data
    known: Array
    # For each parameter set, the values that kriging with that noise takes to its posterior mean.
    pseudo_values: Array
    cavity_mean: Array  # these two are for the first set
    cavity_variance: Array

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name](*map(float, self.parameters))

    def left_out(self, rows: Rows, transform: str | None) -> LeftOut:
        """A cavity is a row's latent value given all the others."""
        family, variance = self.family, self.cavity_variance + rows.known
        is_gaussian = family.name == "gaussian"
        variance = variance + (family.noise if is_gaussian else family.nugget)
        rows = rows._replace(y=scales.backward(rows.y, transform))
        predicted = Mixture.equal(self.cavity_mean[None], variance[None])
        return LeftOut(rows, predicted, transform, None if is_gaussian else family)

    def at_sites(self, sites: Sites) -> Array:
        """The `pseudo_values`, shape (parameter sets, sites)."""
        values = np.empty((len(self.pseudo_values), len(sites.points)))
        values[:, sites.place] = self.pseudo_values
        return values


def predict_response(
    family: Family,
    support: Support,
    kriging: Kriging,
    points: Array,
    design: Callable[[Array], Array],
    rows: Rows,
    further: tuple[Array, Array],
    wanted: Wanted,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """The summaries take the latent value as Gaussian, with its moments over the parameter sets.

    `rows` has the targets' sizes and known errors, and any values to score. `further` has the
    variance and some draws of more noise on the link's scale, such as a new group's effect.
    """
    mean, variance = np.empty((2, len(points)))
    paths, is_empty = np.empty((wanted.draws, len(points))), rows.size == 0
    size, (added, shocks) = np.where(is_empty, 1, rows.size), further

    def keep(some: Array, found: Moments) -> None:
        mean[some], variance[some] = Mixture.equal(found.means, found.variances).moments()
        paths[:, some] = found.draws

    def summarise(part: slice) -> dict[str, Array]:
        law = new.at(part)
        expected = Expectation(family, mean[part], variance[part], size[part], added[part])
        if not wanted.noise and family.link.name == "log":
            nugget = family.nugget + added[part]
            found = support.expected("log", mean[part], variance[part], nugget, law.size)
            paths[:, part] = found.back(paths[:, part])
            return found.summaries(wanted.limit)
        return _summaries(law if wanted.noise else expected, expected, rows.y[part], wanted)

    kriging.predict(points, design, False, wanted.draws, rng, keep)
    total = variance + family.nugget + added + rows.known
    new = Observation.of(family, mean, total, size, support.tail)
    parts = chunks(len(points), _TARGETS_A_TASK) or [slice(0)]
    each = list(parallel_map(summarise, parts, "Summarising"))
    found = {name: np.concatenate([part[name] for part in each]) for name in each[0]}
    if wanted.draws and wanted.noise:
        found["draws"] = observe(family, paths + shocks, size, rows.known, rng, new.damping)
    elif wanted.draws:
        nugget = family.nugget + added
        found["draws"] = paths if new.damping else size * family.link.rate(paths, nugget)
    for name, values in found.items():
        if name in ("mean", "draws", *_QUANTILES):
            np.clip(values, *support.ends, out=values)
        # Without trials or exposure, a value is surely zero.
        is_above = name == "exceedance" and wanted.limit is not None and wanted.limit < 0
        values[..., is_empty] = np.nan if name == "pit" else is_above
    return found


def _summaries(
    law: Observation | Expectation, expected: Expectation, observed: Array, wanted: Wanted
) -> dict[str, Array]:
    first, second = law.moments()
    found = {"mean": first, "sd": np.sqrt(second)}
    found |= {name: law.quantile(share) for name, share in _QUANTILES.items()}
    if (limit := wanted.limit) is not None:
        found["exceedance"] = law.exceedance(limit)
        # For one trial, a limit between 0 and 1 can only be about the probability.
        if law.family.link.name == "logit" and 0 < limit < 1 and (single := law.size == 1).any():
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
    """NaN where a value is missing. The `pit` of a count or a zero is the middle of its `step`."""
    family, seen = predicted.family, ~np.isnan(observed)
    law, y = predicted.at(seen), observed[seen]
    before, cdf = law.before(y), law.cdf(y)
    found = {
        "crps": law.crps(y),
        "pit": (before + cdf) / 2,
        "step": cdf - before,
        "log_score": -law.log_density(y),
    }
    if family.name == "bernoulli":
        found["brier"] = (mean[seen] - y) ** 2
    scores = {name: np.full(len(observed), np.nan) for name in found}
    for name, values in found.items():
        scores[name][seen] = values
    return scores
