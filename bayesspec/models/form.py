"""What a model tells the inference: its PyMC graph, how to find its mode, and its result."""

from abc import ABC, abstractmethod
from typing import Any, Generic

import numpy as np
import pymc as pm

from bayesspec.inference.density import Density, Reparameterisation
from bayesspec.inference.exported import likelihood_term
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.posterior import Optimum, Solution, find_optimum
from bayesspec.inference.units import Units
from bayesspec.results.fit import F
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property, state_without

# Simulated values, and the linear effects that went into them by their names in a summary.
Draw = tuple[Array, dict[str, float]]


class Form(ABC, Generic[F]):
    restarts = 0  # further starts for the optimiser, where there may be several modes
    latent: tuple[str, ...] = ()  # free variables that no result determines, which the draws keep

    @cached_property
    def pymc(self) -> pm.Model:
        with pm.Model(model=None) as model:
            self.build()
        return model

    @cached_property
    def calibrated_pymc(self) -> pm.Model:
        optimum = self.optimum(False, True)
        if optimum.adjustment is None:
            return self.pymc
        with pm.Model(model=None) as model:
            self.build()
            while model.potentials:
                del model.named_vars[name := model.potentials.pop().name]
            given = {rv.name: rv for rv in model.free_RVs}
            pm.Potential(name, likelihood_term(self.pymc, given, optimum))
        return model

    def __getstate__(self) -> dict[str, Any]:
        return state_without(self, "pymc", "calibrated_pymc")

    @property
    def local(self) -> "Form[F]":
        """For `map`: one that need be right only about the mode."""
        return self

    def optimum(self, flat: bool, calibrate: bool) -> Optimum:
        density = Density(self.pymc)
        return find_optimum(
            density,
            flat=flat,
            start=self.start(density),
            restarts=self.restarts,
            reparameterise=self.reparameterise,
            moments=self.score_moments if calibrate else None,
        )

    @abstractmethod
    def build(self) -> None:
        """Add the priors, the vector "theta" and the Potential to the `pm.Model` in context."""

    def start(self, density: Density) -> Array:
        """Where the optimiser begins."""
        return density.start

    def reparameterise(self, density: Density, x: Array) -> Reparameterisation | None:
        """Better coordinates about the mode `x`, if the posterior has a known curved ridge."""
        return None

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array] | None:
        """The likelihood's curvature and its score's covariance, or None if it is exact."""
        return None

    def units(self) -> Units | None:
        """The log-likelihood's terms, if the data fall into independent units."""
        return None

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        """Draws of one of the graph's free variables, from those that are named as in a fit."""
        return draws[name]

    @abstractmethod
    def result(self, solution: Solution, rng: np.random.Generator) -> F: ...

    @abstractmethod
    def simulate(self, values: dict[str, Array], source: Any, rng: np.random.Generator) -> Draw:
        """New data like `source.observed()`, from values of the graph's variables."""
