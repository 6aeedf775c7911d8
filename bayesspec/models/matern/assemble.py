"""From the covariance parameters to a `MaternFit`: the regression, and the names of everything."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesspec.gp.covariance.matern import WIDTH, Kernel
from bayesspec.gp.covariance.priors import matern_dataset
from bayesspec.gp.kriging.gls import normal_equations, solve_gls
from bayesspec.gp.kriging.predictor import DENSE_SITES
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.inference.gaussian import coefficient_draws
from bayesspec.inference.posterior import Solution, ensemble_size
from bayesspec.models.matern.covariance import field_sites
from bayesspec.models.matern.fit import Ensemble, MaternFit, ensemble_kernels
from bayesspec.models.matern.problem import Problem
from bayesspec.models.matern.varying import coefficients as varying
from bayesspec.models.matern.varying.surfaces import Surfaces
from bayesspec.models.matern.varying.variation import Variation
from bayesspec.results.estimates import classical_estimates, estimates_of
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
    return Regression(*solve_gls(sites, kernels, dense, grams), scales)


def assemble(
    problem: Problem,
    solution: Solution,
    spectrum: Spectrum,
    rng: np.random.Generator,
    surfaces: Surfaces | None = None,
    frequencies: Array | None = None,
) -> MaternFit:
    o = problem.observations
    sites = field_sites(o, surfaces)
    dense = problem.likelihood == "exact" or len(sites.points) <= (
        _DENSE_VALUES if o.several else DENSE_SITES
    )
    chosen, nearest = solution.representatives(ensemble_size(len(o.y)))
    sets = chosen["theta"], chosen.get("splines"), chosen.get("coregion")
    sd = float(problem.variables[0].residuals().std())
    kernels = ensemble_kernels(o, surfaces, *sets)
    coefficients, roots, scales = regress(sites, kernels, dense, surfaces, sd, rng)
    if scales is not None:
        nearest = np.arange(nearest.size).reshape(nearest.shape) % len(scales)
    beta = coefficient_draws(coefficients, roots, nearest, rng)

    mode = solution.at_mode()
    to_beta = _coefficient_map(problem, surfaces, coefficients.shape[1])

    def named(values: dict[str, Array], beta: Array, scales: Array | None) -> xr.Dataset:
        return _dataset(problem, values, mode["theta"], beta @ to_beta, scales)

    at_mode = named(mode, coefficients[0], None if scales is None else scales[0])
    if solution.method == "classical":
        errors = np.linalg.norm(roots[0].T @ to_beta, axis=0).reshape(at_mode["beta"].shape)
        sds = at_mode[["beta"]].copy(data={"beta": errors})
        estimates = classical_estimates(at_mode, sds, problems=solution.peak.problems)
    else:
        posterior = named(solution.draws(), beta, None if scales is None else scales[nearest])
        estimates = estimates_of(solution, posterior, at_mode)

    variation = None
    if surfaces is not None and frequencies is not None:
        draws = solution.thinned(_SURFACE_DRAWS)
        count = len(draws["theta"])
        slopes = coefficient_draws(coefficients, roots, np.arange(_SURFACE_DRAWS) % len(roots), rng)
        # Row 0 is the mode, which is the estimate unless there are NUTS draws.
        splines = np.empty((count + 1, 0, surfaces.grid.size))
        if "splines" in mode:
            splines = np.concatenate([mode["splines"][None], draws["splines"]])
        theta = np.vstack([mode["theta"], draws["theta"]])
        slopes = np.vstack([coefficients[0], slopes])[
            :, : coefficients.shape[1] * bool(surfaces.columns)
        ]
        variation = Variation(surfaces, theta, splines, slopes, frequencies, sd)
    used = len(kernels)
    ensemble = Ensemble(sets[0], coefficients[:used].copy(), roots[:used].copy(), dense, *sets[1:])
    curves = solution.thinned(CURVES)
    if "coregion" in curves:  # the band is that of the first variable
        curves["theta"][:, ::WIDTH] *= curves["coregion"][:, :, 0, 0]
    return MaternFit(
        estimates,
        o,
        problem.covariance,
        problem.likelihood,
        ensemble,
        curves["theta"],
        spectrum,
        variation,
    )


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
    problem: Problem, values: dict[str, Array], mode: Array, beta: Array, scales: Array | None
) -> xr.Dataset:
    o, lead = problem.observations, ["chain", "draw"][: beta.ndim - 1]
    found = matern_dataset(problem.covariance, values["theta"], mode)
    if problem.coregion is not None:
        found = problem.coregion.dataset(values["coregion"]).merge(
            found.drop_vars(["sill", "nugget"])
        )
        lead_dims = [*lead, "variable"]
        beta = beta.reshape(*beta.shape[:-1], len(o.value), -1)
    else:
        lead_dims = lead
    sizes = {
        name: values[key] for name in problem.varying if (key := f"variation[{name}]") in values
    }
    if scales is not None:
        labels = [f"beta[{o.design.names[j]}]" for j in problem.varying_columns]
        sizes |= dict(zip(labels, np.moveaxis(scales, -1, 0), strict=True))
    if sizes:
        found["variation"] = ([*lead, "surface"], np.stack(list(sizes.values()), axis=-1))
        found = found.assign_coords(surface=list(sizes))
    found["beta"] = ([*lead_dims, "covariate"], beta)
    return found.assign_coords(covariate=o.design.names)
