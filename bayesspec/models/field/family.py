"""The observation model of a family, or of censored values.

Expectation propagation (EP) replaces each row by a Gaussian pseudo-observation of its latent value.
Those give the regression and the kriging, and an emulator of EP's evidence is the likelihood.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import logit

from bayesspec.data import scales
from bayesspec.data.censoring import censor
from bayesspec.data.observations import Observations
from bayesspec.families.base import Family, Rows
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.kriging.solver import DENSE_SITES, solver_for
from bayesspec.gp.latent.design import EmulatedEvidence, Emulation
from bayesspec.gp.latent.emulator import vectors_of
from bayesspec.gp.latent.evidence import split_noise
from bayesspec.gp.latent.layout import LatentLayout, SpaceLayout
from bayesspec.gp.latent.posterior import LatentPosterior
from bayesspec.gp.latent.priors import FamilyPriors
from bayesspec.gp.latent.propagation import EPState, LatentData, Propagation
from bayesspec.gp.latent.response import observe
from bayesspec.gp.latent.search import ModeSearch
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.inference.density import Density, Reparameterisation
from bayesspec.inference.posterior import Solution, ensemble_size
from bayesspec.inference.units import Units
from bayesspec.models.field.inputs import Inputs, source_order
from bayesspec.models.field.learned.gls import Pilot
from bayesspec.models.field.likelihood import FieldLikelihood
from bayesspec.models.field.observed import Conditioned, ObservedField
from bayesspec.models.field.problem import Problem, variance_of
from bayesspec.models.field.space_time.layout import EventLayout
from bayesspec.models.field.terms.coefficients import (
    BlockOrdinates,
    CoefficientPosterior,
    fit_scales,
)
from bayesspec.models.field.terms.likelihood import TermsLikelihood
from bayesspec.models.field.terms.working import WorkingData
from bayesspec.models.form import Draw
from bayesspec.results.check import row_labels
from bayesspec.results.predictive import Mixture
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing

_SLOPE_SD = 5.0  # of a slope's prior, for a covariate's sd, in the latent field's typical sds
_UNBOUNDED = 0.1  # the share of that prior's variance that a coefficient keeps
_FACTOR_SD = 0.5  # of the prior about 1, for the size of a learned function
_SECOND_SCALE = 0.4  # a step in its log
_MOST_FAILED = 0.25  # the share of the parameter sets that predictions can do without


class EmulatedLikelihood(FieldLikelihood):
    def __init__(self, emulated: EmulatedEvidence) -> None:
        super().__init__(emulated.emulator.priors)
        self._emulator, self._mode = emulated.emulator, emulated.mode

    def build(self) -> None:
        self._emulator.build()

    def start(self) -> Array:
        return self._mode

    def reparameterise(self, density: Density, x: Array) -> Reparameterisation | None:
        return self._emulator.reparameterise(density, x)

    def spectrum(self, solution: Solution, curves: dict[str, Array]) -> Spectrum:
        bands = self._emulator.bands
        expected = np.array([bands.expected(theta) for theta in curves["theta"]])
        return Spectrum.from_bands(*bands.bands(), bands.ordinates.gram[:, 0, 0], expected)


class FamilyObservation:
    def __init__(self, problem: Problem, pilot: ModeSearch | None = None) -> None:
        """The search for the mode starts from that of a `pilot`, which has the same data."""
        assert isinstance(problem.priors, FamilyPriors)
        self.problem, o, mean = problem, problem.observations, problem.mean
        self.priors = problem.priors
        family, rows = problem.priors.family, o.family_rows()
        vector = np.zeros(2) if problem.covariance.any_anisotropic else None
        layout: LatentLayout = SpaceLayout(o.points, vector)
        if o.timeline is not None:
            speed = pilot.evidence.layout.speed if pilot else o.timeline.even_speed(o.points)
            layout = EventLayout(o.points, o.timeline, problem.structure, speed, vector)
        # The intercept's prior is flat. The slopes' is wide, and keeps them finite.
        scale = 4 * max(rows.y.var(), variance_of(o)) if family.link.name == "identity" else 1.0
        self._slope_prior = np.zeros(mean.size)
        self._slope_prior[1 : mean.width] = 1 / (scale * _SLOPE_SD**2)
        offset = o.offset + np.zeros(len(o.y))
        self.data = LatentData(
            layout.points,
            mean.columns(o.x, Inputs.of(o)).toarray(),
            rows,
            0.0 if mean.through_origin else _rough_level(family, rows) - offset.mean(),
            self._prior(problem.scale_priors.typical),
            solver_for(len(o.y), np.inf if problem.likelihood == "exact" else DENSE_SITES),
            offset,
        )
        self.emulation = Emulation(self.data, self.priors, layout, self._best_prior, pilot)
        self._is_local = False

    @property
    def search(self) -> ModeSearch:
        return self.emulation.search

    @property
    def emulated(self) -> EmulatedEvidence:
        return self.emulation.local if self._is_local else self.emulation.full

    def local(self) -> Self:
        """Whose emulator is right only about the mode."""
        found = copy(self)
        found._is_local = True
        return found

    def likelihood(self, problem: Problem) -> FieldLikelihood:
        """The emulator holds the scales that the search for its mode ended with."""
        emulated, o, mean = self.emulated, problem.observations, problem.mean
        field = EmulatedLikelihood(emulated)
        if not mean.blocks:
            return field
        point, prior = emulated.mode, emulated.evidence.data.prior
        vector = vectors_of(self.priors.density().values(point))
        state = emulated.run_ep(vector, prior, for_scales=True)
        own = [(prior - self._slope_prior)[p.columns[0]] ** -0.5 / p.unit for p in mean.places]
        posterior = CoefficientPosterior(mean, self._with_slope_prior(state.gram), np.array(own))
        posterior.ordinates = list(self._tempered(posterior, vector))
        data = self._working(problem, vector, state)
        return TermsLikelihood(field, mean.scale_names(o), data, posterior, point)

    def pilot(self) -> Pilot:
        """At the mode."""
        evidence, _, _, best, state, *_ = self.search
        vector, prior = best.vector, evidence.data.prior
        data = self._working(self.problem, vector, state)
        return data.pilot(evidence.model(vector).kernel, vector[-2], state.coefficients, prior)

    def best_factor(self, learned: Array, error: float) -> float:
        """For a learner's values, whose error has this variance.

        It saw the pseudo-data of a fit without it, and those understate a strong effect.
        """
        evidence, _, _, best, state, *_ = self.search
        data, model = evidence.data, evidence.model(best.vector)
        data = data._replace(
            x=np.column_stack([data.x, learned]),
            prior=np.append(data.prior, _FACTOR_SD**-2),
            offset=data.offset + learned,
            rows=data.rows._replace(known=data.rows.known + error),
        )
        found = Propagation(data, model, state.cavity).converge(model, state.cavity)
        return max(1 + float(found.coefficients[-1]), 0) if found.converged else 1.0

    def units(self) -> Units:
        """Each row's probability given all the others, which is its mass under its cavity.

        EP runs at a few parameter sets, between which the other draws are interpolated.
        """
        o, order = self.problem.observations, source_order(self.problem.observations)
        labels = row_labels(o.rows, o.labels, order)
        readings = scales.backward(o.y, o.transform)
        stretch = np.log(scales.forward_variance(readings, np.ones(1), o.transform)) / 2

        def terms(solution: Solution) -> Array:
            sets, weights = solution.typical_draws(ensemble_size(len(o.y)))
            masses = np.array([state.tilt.log_mass for state in self._states(sets)])
            return weights @ (masses + stretch * (o.family_rows().side == 0))[:, order]

        return Units("row", np.arange(len(o.y)) if labels is None else labels, of_solution=terms)

    def pseudo_data(self) -> tuple[Array, Noise]:
        """At the mode: a column of residuals, and its noise."""
        return self.search.evidence.pseudo_data(self.search.best.vector, self.search.state)

    def laplace_sets(self, count: int) -> int:
        return count // 2  # since each takes a run of EP

    def kriging_speed(self, problem: Problem, typical: dict[str, Array]) -> float:
        return self.search.evidence.layout.speed

    def condition(
        self, observed: ObservedField, kept: int, rng: np.random.Generator
    ) -> Conditioned:
        data, mean = self.data, observed.mean
        states = self._states(observed.sets)
        usable, problems = _converged_sets([state.converged for state in states])
        sets = {name: rows[usable] for name, rows in observed.sets.items()}
        states, first = [states[k] for k in usable], states[0]
        if mean.is_large(len(data.x)):
            gram = self._with_slope_prior(first.gram)
            root = CoefficientPosterior(mean, gram, sets["scales"][0]).root
            mean, regression = mean.reduced(first.coefficients, root, len(states))
        else:
            grams = np.array([self._with_slope_prior(state.gram) for state in states])
            regression = mean.regression(grams, sets.get("scales"))
            regression.coefficients[:, 0] += data.level
        problems += self.emulated.problems
        problems += self._separation(first.factor)
        latent = self._posterior(vectors_of(sets)[:kept], states[:kept])
        return Conditioned(sets, data.solver, mean, regression, (), latent, problems)

    def simulate(
        self, problem: Problem, values: dict[str, Array], source: Any, rng: np.random.Generator
    ) -> Draw:
        return self.simulate_at(problem.observations, values, rng)

    def simulate_at(
        self, o: Observations, values: dict[str, Array], rng: np.random.Generator
    ) -> Draw:
        """The fixed terms are the fitted ones, and the others are drawn anew.

        A value beyond its row's limit becomes that limit.
        """
        problem, rows, beta = (
            self.problem,
            o.family_rows(),
            self.search.state.coefficients[: o.x.shape[1]],
        )
        covariance = problem.field_covariance(self.search.evidence.layout.speed)
        smooth = covariance.draw(
            {"theta": np.append(values["theta"][:-1], 0)}, Inputs.of(o), 1, rng
        )
        eta = o.offset + o.x @ beta + smooth[:, 0]
        if "scales" in values:
            eta += problem.mean.prior_draw(o.x, Inputs.of(o), values["scales"], rng)
        y = observe(self.priors.family_at(vectors_of(values)), eta, rows.size, rows.known, rng)
        y = scales.backward(censor(y, rows.y, rows.side)[0], o.transform)
        truth = zip(o.design.names, o.design.coefficients(beta), strict=True)
        return y[source_order(o)], {f"beta[{name}]": value for name, value in truth}

    def _working(self, problem: Problem, vector: Array, state: EPState) -> WorkingData:
        """The pseudo-data."""
        covariance = problem.field_covariance(self.search.evidence.layout.speed)
        data = WorkingData.of(problem.observations, problem.mean, covariance)
        residuals, noise = self.search.evidence.pseudo_data(vector, state)
        return replace(
            data, y=residuals[:, 0] + data.columns.times(state.coefficients), noise=noise
        )

    def _with_slope_prior(self, gram: Array) -> Array:
        return gram + np.diag(np.append(self._slope_prior, 0))

    def _prior(self, scales: Array) -> Array:
        return self._slope_prior + self.problem.mean.precision(scales)

    def _best_prior(self, gram: Array) -> Array:
        mean, priors = self.problem.mean, self.problem.scale_priors
        if not mean.blocks:
            return self._prior(priors.typical)
        return self._prior(
            fit_scales(mean, self._with_slope_prior(gram), priors).best_scales(priors)
        )

    def _tempered(self, posterior: CoefficientPosterior, vector: Array) -> Iterator[BlockOrdinates]:
        """Pseudo-data follow a scale, so holding them overstates what they say of it.

        One more run of EP gives the true slope at a second value, on the way to the mode.
        """
        each = zip(posterior.ordinates, posterior.sds, strict=True)
        for k, (own, sd) in enumerate(each):
            scales = posterior.scales.copy()
            scales[k] *= np.exp(np.copysign(_SECOND_SCALE, own.slope(sd)))
            state = self.emulated.run_ep(vector, self._prior(scales), for_scales=True)
            there = CoefficientPosterior(posterior.mean, self._with_slope_prior(state.gram), scales)
            yield own.tempered(sd, there.sds[k], there.ordinates[k].slope(there.sds[k]))

    def _states(self, sets: dict[str, Array]) -> list[EPState]:
        vectors = vectors_of(sets)
        each = zip(vectors, sets.get("scales", np.zeros((len(vectors), 0))), strict=True)
        return [self.emulated.run_ep(vector, self._prior(own)) for vector, own in each]

    def _posterior(self, vectors: Array, states: list[EPState]) -> LatentPosterior:
        data, first = self.search.evidence.data, states[0]
        family, average = map(self.priors.family_at, (vectors[0], vectors.mean(axis=0)))
        noise = split_noise(family, first.tilt.pseudo.variance, data.rows.known)
        sites = Sites(data.points, data.x, first.field, noise, nugget=family.noise)
        values = [
            state.field
            + (np.bincount(sites.place, sites.shares * data.offset))[sites.place]
            + (sites.columns[:, :-1] @ state.coefficients)[sites.place]
            + sites.noise.variance(vector[-2])[sites.place] * state.solved_mean
            for vector, state in zip(vectors, states, strict=True)
        ]
        parameters = np.array([average.noise, average.shape, average.unit])
        cavity = Mixture.equal(*np.swapaxes([state.cavity for state in states], 0, 1)).moments()
        return LatentPosterior(family.name, parameters, *noise, np.array(values), *cavity)

    def _separation(self, root: Array) -> tuple[str, ...]:
        o, family = self.problem.observations, self.priors.family
        # Several covariates may separate the values jointly, which leaves them their prior.
        loose = ((root**2).sum(axis=1) * self._slope_prior)[: o.x.shape[1]] > _UNBOUNDED
        loose[1:] |= _separating(family, o.family_rows(), o.x[:, 1:])
        loose[list(o.design.penalised)] = False
        if not loose.any():
            return ()
        return (
            f"The data do not bound the coefficient of "
            f"{listing(np.array(o.design.names)[loose].tolist())}, as happens under perfect "
            "separation: only its prior keeps it finite. Leave it out, or merge its categories.",
        )


def _rough_level(family: type[Family], rows: Rows) -> float:
    """Of the latent field."""
    if family.link.name == "identity":
        return float(np.median(rows.y))
    rate = rows.y.sum() / rows.size.sum()
    return float(np.log(rate) if family.link.name == "log" else logit(rate))


def _converged_sets(converged: list[bool]) -> tuple[Array, tuple[str, ...]]:
    """The parameter sets to use. The first, most central one replaces any at which EP failed."""
    failed = converged.count(False)
    if not converged[0] or failed > _MOST_FAILED * len(converged):
        raise ValueError(
            f"Expectation propagation did not converge at {failed} of the {len(converged)} "
            "parameter sets that predictions need, so they would be wrong. Look for gross "
            'outliers, or give "sill" and "range" tighter priors.'
        )
    note = (
        f"Expectation propagation did not converge at {failed} of {len(converged)} parameter sets, "
        "which predictions leave out."
    )
    return np.arange(len(converged)) * converged, (note,) * bool(failed)


def _separating(family: type[Family], rows: Rows, x: Array) -> Array:
    """The columns with only least values on one side of a threshold, and greatest on the other."""
    above_least = x[~((rows.side < 0) | (family.has_zeros & (rows.y == 0)))]
    below_greatest = x[~((rows.side > 0) | ((family.link.name == "logit") & (rows.y == rows.size)))]
    rising = below_greatest.max(axis=0) <= above_least.min(axis=0)
    return rising | (above_least.max(axis=0) <= below_greatest.min(axis=0))
