"""The two Bayesian ways to fit, for every model."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import pymc as pm

from bayesspec.inference.density import Density, Shear
from bayesspec.inference.nuts import run_nuts
from bayesspec.inference.posterior import Peak, Solution, find_peak, laplace_points
from bayesspec.results.fit import Fit
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number, require_count, warn
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import one_blas_thread

F = TypeVar("F", bound=Fit)


class Model(ABC, Generic[F]):
    """A model checks its input in `__init__`, and leaves all long work to `_build`."""

    _restarts = 0  # further starts for the optimiser, where there may be several modes

    @cached_property
    def pymc(self) -> pm.Model:
        """An ordinary `pm.Model` whose likelihood, not calibrated, is a `pm.Potential`."""
        with pm.Model(model=None) as model:
            self._build()
        return model

    def map(
        self,
        flat: bool = False,
        *,
        calibrate: bool = True,
        seed: int | np.random.Generator | None = None,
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
        """
        rng = np.random.default_rng(0 if seed is None else seed)
        with progress_bars(progressbar), one_blas_thread():
            peak = self._peak(flat, calibrate)
            solution = Solution("map", peak, laplace_points(peak.mode, rng))
            return announce(self._result(solution, rng))

    def sample(
        self,
        draws: int = 1000,
        tune: int = 400,
        chains: int = 4,
        seed: int | np.random.Generator | None = None,
        *,
        calibrate: bool = True,
        target_accept: float = 0.9,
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
            Raise it towards 1 to remove divergences, at some cost in time.
        """
        require_count("draws", draws, 8)
        require_count("tune", tune, 10)
        require_count("chains", chains, 1)
        if not is_number(target_accept) or not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        rng = np.random.default_rng(seed)
        with progress_bars(progressbar), one_blas_thread():
            peak = self._peak(False, calibrate)
            if not len(peak.mode.point):
                raise ValueError(
                    "Every parameter is fixed, so there is nothing to sample. Use map()."
                )
            points, stats = run_nuts(
                peak.log_density,
                peak.mode,
                draws=int(draws),
                tune=int(tune),
                chains=int(chains),
                target_accept=target_accept,
                rng=rng,
            )
            return announce(self._result(Solution("sample", peak, points, stats), rng))

    def _peak(self, flat: bool, calibrate: bool) -> Peak:
        density = Density(self.pymc)
        return find_peak(
            density,
            flat=flat,
            start=self._start(density),
            restarts=self._restarts,
            straighten=self._straighten,
            moments=self._score_moments if calibrate else None,
        )

    @abstractmethod
    def _build(self) -> None:
        """Add the priors and the Potential to the `pm.Model` in context."""

    def _start(self, density: Density) -> Array:
        """Where the optimiser begins."""
        return density.start

    def _straighten(self, density: Density, x: Array) -> Shear | None:
        """Better coordinates about the mode `x`, if the posterior has a known curved ridge."""
        return None

    def _score_moments(self, density: Density, x: Array) -> tuple[Array, Array] | None:
        """The likelihood's curvature and its score's covariance, or None if it is exact."""
        return None

    @abstractmethod
    def _result(self, solution: Solution, rng: np.random.Generator) -> F: ...


def announce(fit: F) -> F:
    for problem in fit.warnings:
        warn(problem)
    return fit
