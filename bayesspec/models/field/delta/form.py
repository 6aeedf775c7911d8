"""The form of a delta model. Its parts share no parameter, so their log densities add up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
from scipy.linalg import block_diag

from bayesspec.data.observations import Observations
from bayesspec.inference.density import Density
from bayesspec.inference.extension import SideBySide, SumOfParts
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.mode import Mode
from bayesspec.inference.posterior import Optimum, Solution
from bayesspec.inference.units import Units
from bayesspec.models.field.delta.fit import DeltaFit
from bayesspec.models.field.delta.parts import PARTS, SEPARATOR, within
from bayesspec.models.field.family import FamilyObservation
from bayesspec.models.field.form import FieldForm
from bayesspec.models.field.inputs import Inputs, source_order
from bayesspec.models.form import Draw, Form
from bayesspec.results.fit import with_supports
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property


@dataclass(frozen=True)
class _JointOptimum(Optimum):
    parts: tuple[Optimum, ...] = field(kw_only=True)


class DeltaForm(Form[DeltaFit]):
    def __init__(self, observations: Observations, parts: Sequence[FieldForm]) -> None:
        self._observations, self._parts = observations, dict(zip(PARTS, parts, strict=True))

    @cached_property
    def local(self) -> "DeltaForm":
        return DeltaForm(self._observations, [form.local for form in self._parts.values()])

    def build(self) -> None:
        for name, form in self._parts.items():
            with pm.Model(name):
                form.build()

    def optimum(self, flat: bool, calibrate: bool) -> Optimum:
        first, second = (form.optimum(flat, calibrate) for form in self._parts.values())
        size, modes = len(first.mode.point), (first.mode, second.mode)
        maps = first.density.reparameterisation, second.density.reparameterisation
        mode = Mode(
            np.concatenate([own.point for own in modes]),
            block_diag(*(own.curvature for own in modes)),
            all(own.converged for own in modes),
        )
        return _JointOptimum(
            Density(self.pymc, SideBySide(*maps, size)),
            SumOfParts(first.log_density, second.log_density, size),
            mode,
            None,
            tuple(
                f"In the {part}: {words}"
                for part, own in zip(PARTS, (first, second), strict=True)
                for words in own.problems
            ),
            parts=(first, second),
        )

    def units(self) -> Units:
        """A positive row has a term from each part."""
        presence, amount = (form.units() for form in self._parts.values())
        assert presence is not None
        assert amount is not None
        positive = self._observations.y[source_order(self._observations)] > 0

        def terms(solution: Solution) -> Array:
            each = zip((presence, amount), self._split(solution), strict=True)
            found, more = (units.of_solution(own) for units, own in each)  # type: ignore[misc]
            found[..., positive] += more
            return found

        return presence._replace(of_solution=terms)

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        part, _, own = name.partition(SEPARATOR)
        return self._parts[part].free_variable(own, draws.under(part + SEPARATOR))

    def result(self, solution: Solution, rng: np.random.Generator) -> DeltaFit:
        each = zip(self._parts.values(), self._split(solution), strict=True)
        fits = [with_supports(form.result(own, rng)) for form, own in each]
        return DeltaFit.of(self._observations, *fits)

    def simulate(self, values: dict[str, Array], source: Any, rng: np.random.Generator) -> Draw:
        y, truth = np.ones(len(self._observations.y)), dict[str, float]()
        for part, form in self._parts.items():
            assert isinstance(form.observation, FamilyObservation)
            rows = self._at_every_row(form)
            own, effects = form.observation.simulate_at(rows, within(values, part), rng)
            y *= own
            truth |= {part + SEPARATOR + name: value for name, value in effects.items()}
        return y, truth

    def _at_every_row(self, form: FieldForm) -> Observations:
        """A part's observations. The amounts lack those rows that are zero."""
        own, whole, learner = form.problem.observations, self._observations, form.problem.learner
        if len(own.y) == len(whole.y):
            return own
        points = own.frame.points(whole.frame.coordinates(whole.points))
        found = replace(whole, frame=own.frame, points=points)
        if learner is None:
            return found
        return replace(found, learned=learner.at_targets(own, Inputs.of(found))[:, 0])

    def _split(self, solution: Solution) -> Iterator[Solution]:
        whole, mapped = solution.optimum, solution.reparameterised
        for k, (name, form) in enumerate(self._parts.items()):
            own = np.flatnonzero([label.startswith(name) for label in whole.density.labels])
            if isinstance(whole, _JointOptimum):
                optimum = whole.parts[k]
            else:  # the draws were made elsewhere
                density, curvature = Density(form.pymc), whole.mode.curvature[np.ix_(own, own)]
                mode = Mode(whole.mode.point[own], curvature, whole.mode.converged)
                optimum = Optimum(density, density.log_density(), mode, None, ())
            yield replace(
                solution,
                optimum=optimum,
                points=solution.points[..., own],
                reparameterised=None if mapped is None else mapped[..., own],
            )
