"""What a fit holds on request beside its draws: log-likelihood terms, and replicates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesspec.inference.density import each_draw
from bayesspec.inference.posterior import Solution
from bayesspec.inference.units import Units
from bayesspec.models.form import Form
from bayesspec.models.sources import Source
from bayesspec.results.fit import F, with_log_likelihood, with_replicates
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.limits import require_memory
from bayesspec.runtime.messages import require_count
from bayesspec.runtime.threads import parallel_map

_MOST_TERMS = 100_000_000
_REPLICATES = 200


@dataclass(frozen=True)
class Extras:
    form: Form[Any]
    units: Units | None
    source: Source | None  # to replicate
    replicates: int

    @classmethod
    def checked(
        cls,
        form: Form[Any],
        source_of: Callable[[], Source],
        draws: int,
        log_likelihood: bool,
        posterior_predictive: bool | int,
    ) -> "Extras":
        """What cannot be had is an error now, before the long work."""
        count = posterior_predictive
        if isinstance(count, bool):
            count = _REPLICATES if count else 0
        require_count("posterior_predictive", count, 0)
        source = source_of() if count else None
        if source is not None:
            needed = 16 * count * source.observed().size
            require_memory(needed, "So many replicates", "Give a smaller posterior_predictive")
        return cls(form, _checked_units(form, draws) if log_likelihood else None, source, count)

    def added_to(self, fit: F, solution: Solution, rng: np.random.Generator) -> F:
        if self.units is not None:
            fit = with_log_likelihood(fit, self.units, _terms(self.units, solution, rng))
        if self.source is not None:
            fit = with_replicates(fit, *self._replicates(solution, rng))
        return fit

    def _replicates(self, solution: Solution, rng: np.random.Generator) -> tuple[Array, Array]:
        """Shape (chains, draws, data), and the numbers of those evenly spaced draws."""
        chains, draws, _ = solution.points.shape
        chosen = np.unique(np.linspace(0, draws - 1, -(-self.replicates // chains)).astype(int))
        points = np.vstack(list(solution.points[:, chosen]))
        values = each_draw(solution.optimum.density.values(points))
        streams = rng.spawn(len(points))

        def replicate(k: int) -> Array:
            return self.form.simulate(values[k], self.source, streams[k])[0]

        found = list(parallel_map(replicate, range(len(points)), "Replicates"))
        return np.reshape(found, (chains, len(chosen), -1)), chosen


def _checked_units(form: Form[Any], draws: int) -> Units:
    units = form.units()
    if units is None:
        raise ValueError(
            "This form of the model has no log-likelihood term for each unit. Use "
            "bayesspec.cross_validate instead."
        )
    if draws * len(units.labels) > _MOST_TERMS:
        raise ValueError(
            f"{draws:,} draws of {len(units.labels):,} terms are more than {_MOST_TERMS:,}. "
            "Use fewer draws, or bayesspec.cross_validate."
        )
    return units


def _terms(units: Units, solution: Solution, rng: np.random.Generator) -> Array:
    """Shape (chains, draws, units)."""
    if units.of_solution is not None:
        return units.of_solution(solution)
    theta, each = solution.draws()["theta"], units.terms
    assert each is not None
    rows = theta.reshape(-1, theta.shape[-1])
    jobs = list(zip(rows, rng.spawn(len(rows)), strict=True))
    terms = list(parallel_map(lambda job: each(*job), jobs, "Log-likelihood"))
    return np.reshape(terms, (*theta.shape[:2], -1))
