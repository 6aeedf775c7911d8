"""The two Bayesian ways to fit, for every model."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, Generic

import numpy as np
import pymc as pm

from bayesspec.inference.nuts import run_nuts
from bayesspec.inference.posterior import LAPLACE_DRAWS, Solution, laplace_points
from bayesspec.inference.units import Units
from bayesspec.models.form import Form
from bayesspec.models.sources import Source
from bayesspec.results.fit import F, with_log_likelihood
from bayesspec.runtime.executors import using
from bayesspec.runtime.messages import is_number, require_count, warn
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import one_blas_thread, parallel_map

_MOST_TERMS = 100_000_000
_USUAL_ACCEPT, _CAREFUL_ACCEPT = 0.9, 0.99


class Model(ABC, Generic[F]):
    """A model checks its input in `__init__`, and leaves all long work to its form."""

    _form: Form[F]

    @property
    def pymc(self) -> pm.Model:
        """An ordinary `pm.Model` whose likelihood, not calibrated, is a `pm.Potential`."""
        return self._form.pymc

    def map(
        self,
        flat: bool = False,
        *,
        calibrate: bool = True,
        seed: int | np.random.Generator | None = None,
        log_likelihood: bool = False,
        executor: Any = None,
        progressbar: bool = True,
    ) -> F:
        """The posterior mode on the unconstrained scale, with Laplace intervals.

        Parameters
        ----------
        flat
            Leave the priors out, which maximises the likelihood.
        calibrate
            Widen the intervals for the dependence that the likelihood ignores.
        seed
            For the quasi-random Laplace draws. Without one, the result is still repeatable.
        log_likelihood, executor
            As for `sample`.
        """
        rng = np.random.default_rng(0 if seed is None else seed)
        with progress_bars(progressbar), one_blas_thread(), using(executor):
            units = self._checked_units(LAPLACE_DRAWS) if log_likelihood else None
            peak = self._form.peak(flat, calibrate)
            solution = Solution("map", peak, laplace_points(peak.mode, rng))
            return self._finish(solution, units, rng)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 400,
        chains: int = 4,
        seed: int | np.random.Generator | None = None,
        *,
        calibrate: bool = True,
        target_accept: float = 0.9,
        log_likelihood: bool = False,
        executor: Any = None,
        progressbar: bool = True,
    ) -> F:
        """The posterior, by NUTS in coordinates whitened at the mode.

        Parameters
        ----------
        draws, tune
            The kept and the warm-up iterations of each chain.
        calibrate
            Widen the posterior for the dependence that the likelihood ignores.
        target_accept
            Raise it towards 1 to remove divergences, at some cost in time. From 0.9 up, a
            stationary field's chain that diverges is run once more, at 0.99.
        log_likelihood
            Add a term for each independent unit of the data to `idata`, for `az.loo`.
        executor
            A `concurrent.futures.Executor` or a Dask client, to reduce and calibrate tiles on.
        """
        require_count("draws", draws, 8)
        require_count("tune", tune, 10)
        require_count("chains", chains, 1)
        if not is_number(target_accept) or not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        rng = np.random.default_rng(seed)
        with progress_bars(progressbar), one_blas_thread(), using(executor):
            units = self._checked_units(draws * chains) if log_likelihood else None
            peak = self._form.peak(False, calibrate)
            if not len(peak.mode.point):
                raise ValueError(
                    "Every parameter is fixed, so there is nothing to sample. Use map()."
                )
            run = partial(
                run_nuts, peak.log_density, peak.mode, draws=int(draws), tune=int(tune), rng=rng
            )
            points, stats = run(chains=int(chains), target_accept=target_accept)
            again = np.flatnonzero(stats["diverging"].any("draw"))
            if (
                len(again)
                and self._form.retries
                and _USUAL_ACCEPT <= target_accept < _CAREFUL_ACCEPT
            ):
                points[again], careful = run(chains=len(again), target_accept=_CAREFUL_ACCEPT)
                stats[{"chain": again}] = careful
            return self._finish(Solution("sample", peak, points, stats), units, rng)

    def _checked_units(self, draws: int) -> Units:
        units = self._form.units()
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

    def _finish(self, solution: Solution, units: Units | None, rng: np.random.Generator) -> F:
        fit = self._form.result(solution, rng)
        if units is not None:
            theta = solution.draws()["theta"]
            rows = theta.reshape(-1, theta.shape[-1])
            jobs = list(zip(rows, rng.spawn(len(rows)), strict=True))
            terms = list(parallel_map(lambda job: units.terms(*job), jobs, "Log-likelihood"))
            fit = with_log_likelihood(fit, units, np.reshape(terms, (*theta.shape[:2], -1)))
        return announce(fit)

    @abstractmethod
    def _source(self) -> Source:
        """For studies, which refit the model on other data."""


def form_of(model: Model[F]) -> Form[F]:
    return model._form


def source_of(model: Model[F]) -> Source:
    return model._source()


def announce(fit: F) -> F:
    for problem in fit.warnings:
        warn(problem)
    return fit
