"""From the covariance parameters to a `MaternFit`: the regression, and the names of everything."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.kriging.gls import normal_equations, solve_gls
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.kriging.solver import DENSE_SITES
from bayesspec.gp.parts import CovarianceModel
from bayesspec.gp.scale.learning import learn_scale
from bayesspec.gp.scale.local import LocalScale
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.inference.density import each_draw
from bayesspec.inference.gaussian import coefficient_draws, in_turn
from bayesspec.inference.posterior import Solution, ensemble_size, laplace_size
from bayesspec.models.matern.covariance import FieldCovariance, field_sites
from bayesspec.models.matern.fit import Ensemble, MaternFit
from bayesspec.models.matern.problem import Problem
from bayesspec.models.matern.varying import coefficients as varying
from bayesspec.models.matern.varying.surfaces import Surfaces
from bayesspec.models.matern.varying.variation import Variation
from bayesspec.results.estimates import Estimates, classical_estimates, estimates_of
from bayesspec.runtime.arrays import Array

CURVES = 200  # draws behind a plot's band
_SURFACE_DRAWS = 1000
_SCALE_DRAWS = 128
_DENSE_VALUES = 1200  # cokriging gains more from distant sites, so it stays dense for longer


class Regression(NamedTuple):
    """A row for each kernel, in turn, and further rows for further draws of `scales`."""

    coefficients: Array
    roots: Array
    scales: Array | None


class Members(NamedTuple):
    """What kriging needs of the parameter sets that predictions average over."""

    sites: Sites
    kernels: Sequence[Kernel]


class FitParts(NamedTuple):
    estimates: Estimates
    ensemble: Ensemble
    regression: Regression
    scale: LocalScale | None


def regress(
    sites: Sites,
    kernels: Sequence[Kernel],
    dense: bool,
    surfaces: Surfaces | None,
    sd: float,
    rng: np.random.Generator | None = None,
) -> Regression:
    """GLS, where varying coefficients have their smoothing prior or, as published, none."""
    grams = normal_equations(sites, kernels, dense)
    columns, scales = grams.shape[-1] - 1, None
    if surfaces is not None and surfaces.columns:
        if surfaces.grid.complete:
            count = 1 if rng is None else _SCALE_DRAWS
            scales = varying.scale_draws(surfaces, grams[0], sd, count, np.random.default_rng(rng))
            penalties = np.array([varying.penalty(surfaces, columns, sd * row) for row in scales])
        else:
            penalties = np.array([varying.published_penalty(surfaces, columns, sd)] * len(grams))
        grams = grams[np.arange(len(penalties)) % len(grams)]
        grams[:, :-1, :-1] += penalties
    return Regression(*solve_gls(grams), scales)


def assemble(
    problem: Problem,
    solution: Solution,
    spectrum: Spectrum,
    rng: np.random.Generator,
    surfaces: Surfaces | None = None,
    frequencies: Array | None = None,
) -> MaternFit:
    """`frequencies`, where each component is best known, come with `surfaces`."""
    o = problem.observations

    def members(chosen: dict[str, Array]) -> Members:
        kernels = [FieldCovariance.of(v, surfaces).kernel(o.label_unit) for v in each_draw(chosen)]
        return Members(field_sites(o, surfaces, chosen["theta"][0]), kernels)

    parts = assemble_from(problem, problem.priors, solution, members, rng, surfaces)
    variation = None
    if surfaces is not None and frequencies is not None:
        draws = _surface_draws(solution, surfaces, parts.regression, rng)
        variation = Variation(surfaces, *draws, frequencies, _residual_sd(problem))
    return MaternFit(
        parts.estimates,
        o,
        problem.covariance,
        problem.likelihood,
        parts.ensemble,
        _curves(solution),
        spectrum,
        variation,
        parts.scale,
    )


def assemble_from(
    problem: Problem,
    priors: CovarianceModel,
    solution: Solution,
    members: Callable[[dict[str, Array]], Members],
    rng: np.random.Generator,
    surfaces: Surfaces | None = None,
) -> FitParts:
    """`members` takes the graph's variables at a few draws."""
    o = problem.observations
    laplace = laplace_size(len(o.y)) if surfaces is None else 0
    weighed, count, weights = solution.regression_sets(ensemble_size(len(o.y)), laplace)
    chosen = {name: rows[:count].copy() for name, rows in weighed.items()}
    sd = _residual_sd(problem)  # first, so that its copies of the data are not beside the sites
    sites, kernels = members(weighed)
    most_dense = _DENSE_VALUES if o.several else DENSE_SITES
    dense = problem.likelihood == "exact" or len(sites.points) <= most_dense
    regression = regress(sites, kernels, dense, surfaces, sd, rng)
    ensemble = Ensemble(
        parameters=chosen["theta"],
        coefficients=regression.coefficients[:count].copy(),
        roots=regression.roots[:count].copy(),
        dense=dense,
        splines=chosen.get("splines"),
        coregion=chosen.get("coregion"),
    )
    estimates = _estimates(problem, priors, solution, surfaces, regression, weights, rng)
    scale = (
        learn_scale(sites, kernels[0], regression.coefficients[0]) if problem.automatic else None
    )
    return FitParts(estimates, ensemble, regression, scale)


def _residual_sd(problem: Problem) -> float:
    return float(problem.variables[0].residuals().std())


def _estimates(
    problem: Problem,
    priors: CovarianceModel,
    solution: Solution,
    surfaces: Surfaces | None,
    regression: Regression,
    weights: Array,
    rng: np.random.Generator,
) -> Estimates:
    """`weights` are each draw's, on the rows of `regression`."""
    coefficients, roots, scales = regression
    if scales is not None:
        weights = in_turn(weights.shape[:-1], len(scales))
    to_beta, mode = _coefficient_map(problem, surfaces, coefficients.shape[1]), solution.at_mode()

    def named(values: dict[str, Array], beta: Array, own_weights: Array) -> xr.Dataset:
        own_scales = None if scales is None else own_weights @ scales
        found = priors.dataset(values, mode["theta"])
        return _dataset(problem, found, values, beta @ to_beta, own_scales)

    at_mode = named(mode, coefficients[0], in_turn((), len(roots)))
    if solution.method == "classical":
        errors = np.linalg.norm(roots[0].T @ to_beta, axis=0).reshape(at_mode["beta"].shape)
        sds = at_mode[["beta"]].copy(data={"beta": errors})
        return classical_estimates(at_mode, sds, problems=solution.peak.problems)
    beta = coefficient_draws(coefficients, roots, weights, rng)
    return estimates_of(solution, named(solution.draws(), beta, weights), at_mode, priors.hidden)


def _surface_draws(
    solution: Solution, surfaces: Surfaces, regression: Regression, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The parameter vectors, the splines and any varying coefficients, with the mode in row 0."""
    mode, draws = solution.at_mode(), solution.thinned(_SURFACE_DRAWS)
    theta = np.vstack([mode["theta"], draws["theta"]])
    splines = np.empty((len(theta), 0, surfaces.grid.size))
    if "splines" in mode:
        splines = np.concatenate([mode["splines"][None], draws["splines"]])
    coefficients, roots, _ = regression
    slopes = coefficient_draws(coefficients, roots, in_turn((_SURFACE_DRAWS,), len(roots)), rng)
    slopes = np.vstack([coefficients[0], slopes])
    return theta, splines, slopes if surfaces.columns else slopes[:, :0]


def _curves(solution: Solution) -> Array:
    """Draws of the parameter vector, with the sills of the first variable if there are several."""
    draws = solution.thinned(CURVES)
    if "coregion" not in draws:
        return draws["theta"]
    first = draws["coregion"][:, :-1, 0, 0]
    return Parameters.unpack(draws["theta"])._replace(sill=first).pack()


def _coefficient_map(problem: Problem, surfaces: Surfaces | None, columns: int) -> Array:
    """From fitted coefficients to reported ones. A varying one is its mean over the sites."""
    o = problem.observations
    size = o.x.shape[1]
    if o.several:
        return np.kron(np.eye(len(o.value)), o.design.coefficients(np.eye(size)))
    average = np.eye(columns, size)
    if surfaces is not None and surfaces.columns:
        means = surfaces.grid.evaluate(surfaces.root, o.points).mean(axis=0)
        average[size:] = np.kron(np.eye(size)[list(surfaces.columns)], means[:, None])
    return o.design.coefficients(average)


def _dataset(
    problem: Problem, found: xr.Dataset, values: dict[str, Array], beta: Array, scales: Array | None
) -> xr.Dataset:
    """The covariance's parameters in `found`, and the others."""
    o, lead = problem.observations, ["chain", "draw"][: beta.ndim - 1]
    beta_dims = [*lead, "covariate"]
    if problem.coregion is not None:
        shapes = found.drop_vars(["sill", "nugget"])
        found = problem.coregion.dataset(values["coregion"]).merge(shapes)
        beta_dims.insert(-1, "variable")
        beta = beta.reshape(*beta.shape[:-1], len(o.value), -1)
    sizes = {
        name: values[key] for name in problem.varying if (key := f"variation[{name}]") in values
    }
    if scales is not None:
        labels = [f"beta[{o.design.names[j]}]" for j in problem.varying_columns]
        sizes |= dict(zip(labels, np.moveaxis(scales, -1, 0), strict=True))
    if sizes:
        found["variation"] = ([*lead, "surface"], np.stack(list(sizes.values()), axis=-1))
        found = found.assign_coords(surface=list(sizes))
    found["beta"] = (beta_dims, beta)
    return found.assign_coords(covariate=o.design.names)
