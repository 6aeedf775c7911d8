"""Learning the local scale from the training data, by holding out sites and patches."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.neighbours import scrambled
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.kriging.solver import solver_for
from bayesspec.gp.kriging.tree import Tree, grow
from bayesspec.gp.scale import local
from bayesspec.gp.scale.local import Features, LocalScale, Surroundings
from bayesspec.gp.scale.shape import NODES, WEIGHTS, Shape
from bayesspec.results.left_out import LeftOut
from bayesspec.results.predictive import Mixture
from bayesspec.runtime.arrays import Array

MOST_SITES, _PART = 32_000, 4000  # larger data lend some parts of about this many sites
LEAST_SITES = 24
_FOLDS = 8
_PATCHES = (12, 100, 800)  # the most sites in each kind
OVERLAP = 0.3  # an error in a patch of n sites counts for n to minus this power
_SDS = np.concatenate([local.SCALE_SDS, local.TAILS_SDS, local.SKEW_SDS])


class _Trial(NamedTuple):
    """An entry for each site that was held out."""

    site: Array
    patch: Array  # the most sites that were held out with it
    mean: Array  # this and the next are the Gaussian model's
    variance: Array
    scale: Array  # this and the next two are its `Features`
    tails: Array
    skew: Array


def learn_scale(sites: Sites, kernel: Kernel, beta: Array) -> LocalScale:
    """`beta` holds the regression's coefficients."""
    residuals = sites.columns @ np.append(-beta, 1)
    errors, variances = _local_errors(sites, kernel, residuals)
    if len(residuals) < LEAST_SITES:
        return LocalScale(errors, variances, np.zeros(len(_SDS)), np.zeros(0, int), np.zeros(0))
    rows = _some_rows(sites, kernel)
    patches = held_patches(_tree(sites, kernel, rows))
    trials = [_try(sites, kernel, residuals, rows, patch) for patch in patches]
    trial = _Trial(*map(np.concatenate, zip(*trials, strict=True)))
    features = Features(trial.scale, trial.tails, trial.skew)
    error = (residuals[trial.site] - trial.mean) / np.sqrt(trial.variance)
    coefficients = most_probable(features, error, trial.patch**-OVERLAP)
    shape, alone = features.shape(coefficients), trial.patch == 1
    mean, sd = shape.given(NODES[:, None])
    scores = ndtri(np.clip(WEIGHTS @ ndtr((error - mean) / sd), 1e-9, 1 - 1e-9))
    predicted = np.array([trial.mean, trial.variance, *shape])[:, alone]
    return LocalScale(errors, variances, coefficients, trial.site[alone], scores[alone], predicted)


def left_out_sites(
    sites: Sites, kernel: Kernel, beta: Array, scale: LocalScale | None, transform: str | None
) -> LeftOut:
    """Some or all of the sites, each predicted from others."""
    values, residuals = sites.columns[:, -1], sites.columns @ np.append(-beta, 1)
    if scale is not None and scale.predicted is not None:
        rows, (mean, variance, *shape) = scale.tested, scale.predicted
        predicted = Shape(*shape).suited(transform, variance).mixture(mean, variance)
    else:
        rows = _some_rows(sites, kernel)
        some = _of_residuals(sites, residuals, rows)
        errors, variance = solver_for(len(rows)).leave_one_out(some, kernel, some.columns[:, 0])
        rows = rows[np.argsort(some.place)]
        predicted = Mixture.equal((residuals[rows] - errors * variance**0.5)[None], variance[None])
    predicted = predicted._replace(means=predicted.means + (values - residuals)[rows])
    return LeftOut.of(values[rows], predicted, transform, sites.points[rows])


def _some_rows(sites: Sites, kernel: Kernel) -> Array:
    rows = np.arange(len(sites.points))
    return some_parts(_tree(sites, kernel, rows)) if len(rows) > MOST_SITES else rows


def _of_residuals(sites: Sites, residuals: Array, rows: Array) -> Sites:
    no_columns = np.empty((len(rows), 0))
    return Sites(
        sites.points[rows], no_columns, residuals[rows], sites.noise.at(rows), detail=sites.detail
    )


def _local_errors(sites: Sites, kernel: Kernel, residuals: Array) -> tuple[Array, Array]:
    errors, variances = solver_for(len(residuals)).leave_one_out(sites, kernel, residuals)
    latent = np.maximum(variances - sites.noise_variance(kernel), 0)
    return errors, latent + kernel.noise(sites.points)


def _tree(sites: Sites, kernel: Kernel, rows: Array) -> Tree:
    return grow(kernel.search_space(sites.points[rows]), np.ones(len(rows)))


def _cell_of(tree: Tree, most: int) -> Array:
    """Each site's cell, with the cells numbered in a scrambled order."""
    spans = tree.spans(tree.cells(most))
    return np.repeat(scrambled(len(spans)), spans[:, 1] - spans[:, 0])[tree.rank]


def some_parts(tree: Tree) -> Array:
    """About `MOST_SITES` of the sites, in compact parts that are spread over the region."""
    part = _cell_of(tree, _PART)
    return np.flatnonzero(part < MOST_SITES / len(part) * (part.max() + 1))


def held_patches(tree: Tree) -> Array:
    """For each fold and site: the size of the patch that it is held out with, or zero."""
    size = len(tree.order)
    folds = np.arange(np.clip(round(0.75 * MOST_SITES / size), 1, _FOLDS))[:, None]
    found = (_cell_of(tree, 1) % _FOLDS == folds).astype(float)
    for most in _PATCHES:
        if most < size / 12:
            found[_cell_of(tree, most) % (2 * _FOLDS) == folds] = most
    return found


def _try(sites: Sites, kernel: Kernel, residuals: Array, rows: Array, patch: Array) -> _Trial:
    """Treat the held-out `rows` as targets, and the others as all the data."""
    kept, held = rows[patch == 0], rows[patch > 0]
    rest = _of_residuals(sites, residuals, kept)
    values, targets = rest.columns[:, 0], sites.points[held]
    surroundings = Surroundings(rest.points, kernel, values, *_local_errors(rest, kernel, values))
    mean, latent = np.empty((2, len(held)))

    def keep(numbers: Array, kriged: list[tuple[Array, Array]]) -> None:
        ((columns, latent[numbers]),) = kriged
        mean[numbers] = columns[:, 0]

    solver_for(len(values)).kriger(rest, [kernel]).krige(targets, [rest.columns], keep)
    variance = latent + sites.noise_variance(kernel)[held] + 1e-12 * kernel.variance(targets)
    features = surroundings.features(targets, mean, latent + kernel.noise(targets))
    return _Trial(held, patch[patch > 0], mean, variance, *features)


def most_probable(features: Features, errors: Array, weights: Array) -> Array:
    """The coefficients' mode, under normal priors about the Gaussian model."""

    def loss(z: Array) -> tuple[float, Array]:
        value, gradient = log_likelihood(z * _SDS, features, errors, weights)
        return z @ z / 2 - value, z - gradient * _SDS

    start = np.zeros(len(_SDS))
    start[len(local.SCALE_SDS)] = 0.7  # without tails the likelihood is stationary in them
    options = {"maxcor": 30, "ftol": 1e-12}
    return (
        minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=[(-8, 8)] * len(start), options=options
        ).x
        * _SDS
    )


def log_likelihood(
    coefficients: Array, features: Features, errors: Array, weights: Array
) -> tuple[float, Array]:
    """Of standardised errors, up to a constant, and its gradient."""
    shape, x = features.shape(coefficients), NODES[:, None]
    mean, sd = shape.given(x)
    z = (errors - mean) / sd
    logs = np.log(WEIGHTS[:, None] / sd) - z**2 / 2
    top = logs.max(axis=0)
    share = np.exp(logs - top)
    total = share.sum(axis=0)
    by_mean, by_log_sd = weights * share / total * np.array([z / sd, z**2 - 1])
    tilted = WEIGHTS[:, None] * sd**2
    by_tails = (by_log_sd * (x - NODES @ tilted / tilted.sum(axis=0))).sum(axis=0)
    by_skew = shape.scale * (NODES @ by_mean) - by_log_sd.sum(axis=0) * shape.skew / (
        1 - shape.skew**2
    )
    by_skew *= local.MOST_SKEW - shape.skew**2 / local.MOST_SKEW
    by_scale = (by_mean * mean + by_log_sd).sum(axis=0)
    parts = by_scale @ features.scale, by_tails @ features.tails, by_skew @ features.skew
    return float(weights @ (top + np.log(total))), np.concatenate(parts)
