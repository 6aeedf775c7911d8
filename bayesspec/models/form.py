"""What a model tells the inference: its PyMC graph, how to climb it, and how to read the result."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import pymc as pm

from bayesspec.inference.density import Density, Shear
from bayesspec.inference.posterior import Peak, Solution, find_peak
from bayesspec.inference.units import Units
from bayesspec.results.fit import Fit
from bayesspec.runtime.arrays import Array

F = TypeVar("F", bound=Fit)


class Form(ABC, Generic[F]):
    _restarts = 0  # further starts for the optimiser, where there may be several modes

    @cached_property
    def pymc(self) -> pm.Model:
        """An ordinary `pm.Model` whose likelihood, not calibrated, is a `pm.Potential`."""
        with pm.Model(model=None) as model:
            self._build()
        return model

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
        """Add the priors, the vector "theta" and the Potential to the `pm.Model` in context."""

    def _start(self, density: Density) -> Array:
        """Where the optimiser begins."""
        return density.start

    def _straighten(self, density: Density, x: Array) -> Shear | None:
        """Better coordinates about the mode `x`, if the posterior has a known curved ridge."""
        return None

    def _score_moments(self, density: Density, x: Array) -> tuple[Array, Array] | None:
        """The likelihood's curvature and its score's covariance, or None if it is exact."""
        return None

    def _units(self) -> Units:
        """The log-likelihood's terms, where the data fall into independent units."""
        raise ValueError(
            "This form of the model has no log-likelihood term for each unit. Use "
            "bayesspec.cross_validate instead."
        )

    @abstractmethod
    def _result(self, solution: Solution, rng: np.random.Generator) -> F: ...
