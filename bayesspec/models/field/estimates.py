"""The named results of a field: its covariance's parameters, and its coefficients."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayesspec.inference.gaussian import coefficient_draws, in_turn
from bayesspec.inference.posterior import Optimum, Solution
from bayesspec.models.field.observed import Conditioned
from bayesspec.models.field.problem import Problem
from bayesspec.results.estimates import Estimates, classical_estimates, estimates_of
from bayesspec.runtime.arrays import Array

_STEP = 1e-5


def field_estimates(
    problem: Problem,
    solution: Solution,
    found: Conditioned,
    weights: Array,
    rng: np.random.Generator,
) -> Estimates:
    """`weights` are each draw's, on the rows of the regression."""
    (coefficients, roots), design = found.regression, problem.observations.design
    to_beta, mode = found.mean.reported(problem.observations), solution.at_mode()

    def named(values: dict[str, Array], beta: Array, weights: Array) -> xr.Dataset:
        parameters = problem.priors.dataset(values, mode["theta"])
        reported = beta @ to_beta
        reported += (found.widening - 1) * (reported - weights @ coefficients @ to_beta)
        return _with_mean(problem, parameters, values, reported)

    at_mode = named(mode, coefficients[0], in_turn((), len(roots)))
    if solution.method == "classical":
        errors = np.linalg.norm(roots[0].T @ to_beta, axis=0).reshape(at_mode["beta"].shape)
        return _classical(problem, solution.optimum, at_mode, at_mode["beta"].copy(data=errors))
    draws = named(solution.draws(), coefficient_draws(coefficients, roots, weights, rng), weights)
    estimates = estimates_of(solution, draws, at_mode, problem.priors.hidden, found.problems)
    if not design.unidentified:
        return estimates
    rows = [f"beta[{design.names[j]}]" for j in design.unidentified]
    identified = ~estimates.summary["parameter"].isin(rows)
    return replace(estimates, summary=estimates.summary.assign(identified=identified))


def _classical(
    problem: Problem, optimum: Optimum, at_mode: xr.Dataset, beta_sd: xr.DataArray
) -> Estimates:
    """A periodogram's standard errors are by the delta method. Those of windows are unknown."""
    sd = xr.Dataset()
    if "periodogram" in problem.options:
        x, steps = optimum.mode.point, _STEP * np.array([optimum.mode.root, -optimum.mode.root])
        sides = problem.priors.dataset(
            optimum.density.values(x + steps), optimum.density.values(x)["theta"]
        )
        sd = ((sides.diff("chain") / (2 * _STEP)) ** 2).sum(["chain", "draw"]) ** 0.5
    found = classical_estimates(at_mode, sd.assign(beta=beta_sd), problems=optimum.problems)
    return replace(found, summary=found.summary.isel(parameter=found.summary["sd"].to_numpy() != 0))


def _with_mean(
    problem: Problem, found: xr.Dataset, values: dict[str, Array], beta: Array
) -> xr.Dataset:
    """With the sizes of all the surfaces and terms, and the coefficients."""
    o, lead = problem.observations, ["chain", "draw"][: beta.ndim - 1]
    sizes = {n: values[key] for n in problem.varying if (key := f"variation[{n}]") in values}
    sds = dict[str, Array]()
    for k, name in enumerate(problem.mean.scale_names(o) if "scales" in values else ()):
        stem, _, label = name[:-1].partition("[")
        (sds if stem == "sd" else sizes)[label] = values["scales"][..., k]
    for stem, dim, own in (("variation", "surface", sizes), ("sd", "term", sds)):
        if own:
            found[stem] = ([*lead, dim], np.stack(list(own.values()), axis=-1))
            found = found.assign_coords({dim: list(own)})
    if o.several:
        lead, beta = [*lead, "variable"], beta.reshape(*beta.shape[:-1], len(o.value), -1)
    found["beta"] = ([*lead, "covariate"], beta)
    return found.assign_coords(covariate=o.design.names)
