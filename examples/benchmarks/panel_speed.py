"""StationPanel's default posterior beside the filter's, and the filter beside dense blocks."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.spatial.distance import cdist
from scipy.special import softmax

import bayesspec as bs
from bayesspec.inference.density import Density
from bayesspec.inference.rows import rows_of
from bayesspec.models.base import form_of
from bayesspec.models.panel.likelihood import effects_at
from bayesspec.models.panel.priors import panel_dataset
from bayesspec.runtime.threads import parallel_map
from examples.support import panels
from examples.support.report import gradient_seconds, options, publish, timed

FILTER = {"likelihood": "exact", "coupled": False}


def model_of(table, **settings):
    return bs.StationPanel(
        table, *panels.COLUMNS, covariates=["a", "b"], regions="region", **settings
    )


def sampled(model, *sizes):
    fit, seconds = timed(model.sample, *sizes, seed=1, progressbar=False)
    ess = fit.summary()["ess"]
    return fit, {
        "draws": fit.idata.sample_stats["lp"].size,
        "seconds": seconds,
        "least ESS a second": ess.min() / seconds,
        "median ESS a second": ess.median() / seconds,
    }


def distance_from_exact(model, fit, count):
    """Of each mean, in sds, from the same model's under the exact likelihood. Also the share of
    `count` draws that their importance weights are worth.

    Weighting the fit's own draws gives the shift with far less noise than a second chain would.
    """
    form, density, summary = form_of(model), Density(form_of(model).pymc), fit.summary()
    levels = fit.idata.sample_stats["lp"].to_numpy().ravel()
    free = [fit.idata.posterior[name].to_numpy().reshape(len(levels), -1) for name in form.defaults]
    chosen = np.linspace(0, len(levels) - 1, count).astype(int)
    points = np.log(np.hstack(free))[chosen]
    thetas, log_prior = density.values(points)["theta"], density.log_density(likelihood=False)
    effects = list(parallel_map(lambda theta: effects_at(form.mean, theta), list(thetas)))
    exact = [e.log_likelihood + log_prior(x)[0] for e, x in zip(effects, points, strict=True)]
    weights, means = softmax(exact - levels[chosen]), np.array([e.mean for e in effects])
    named = panel_dataset(form.mean, tuple(form.defaults), thetas[None], means[None])
    named["beta"][..., 0] += form.mean.centres[0, -1]
    names, draws = rows_of(named)
    draws = pd.DataFrame(draws[:, 0], names)
    linear = draws.index.str.match("beta|season|mean_trend|trend\\[")
    ours = draws.mean(axis=1).mask(linear, summary["estimate"])
    return (ours - draws @ weights).abs() / summary["sd"], 1 / (weights @ weights) / count


def posteriors(args):
    rng = np.random.default_rng(1)
    small = panels.network(16, 104, rng, coupled=True)[0]
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # of the short chains
    for settings in ({}, FILTER):  # compiles
        model_of(small, **settings).sample(20, 50, 2, progressbar=False)
    table = panels.network(args.stations, args.weeks, rng, 0.2, coupled=True)[0]
    model = model_of(table)
    fit, ours = sampled(model)
    print(fit, flush=True)
    theirs = sampled(model_of(table, **FILTER), args.draws, args.draws // 2, 2)[1]
    rows = [{"model": "default", **ours}, {"model": "exact, regions independent", **theirs}]
    publish("panel speed", rows, digits=1)
    distances, worth = distance_from_exact(model, fit, args.weighted)
    row = {
        "times the least ESS a second": round(
            ours["least ESS a second"] / theirs["least ESS a second"]
        ),
        "times the median": round(ours["median ESS a second"] / theirs["median ESS a second"]),
        "largest distance of a mean, in sds": distances.max(),
        "median distance": distances.median(),
        "the weights' efficiency": worth,
    }
    publish("panel against exact", [row], digits=2)


def dense_gradient(table):
    """One region at a time through one compiled graph, with the mean taken as known."""
    logs, lags, apart, month, z = (
        pt.dvector(),
        pt.dmatrix(),
        pt.dmatrix(),
        pt.lvector(),
        pt.dvector(),
    )
    theta = pt.exp(logs)
    matrix = theta[0] * pt.exp(-theta[1] * lags - theta[2] * apart) + pt.diag(theta[3:][month])
    logp = pm.logp(pm.MvNormal.dist(pt.zeros_like(z), matrix), z)
    function = pytensor.function([logs, lags, apart, month, z], [logp, pytensor.grad(logp, logs)])

    def seconds(block):
        weeks = ((block["date"] - block["date"].min()).dt.days / 7).to_numpy()[:, None]
        sites, months = block[["x", "y"]], block["date"].dt.month.to_numpy(np.int64) - 1
        data = cdist(sites, sites), cdist(weeks, weeks), months, block["z"].to_numpy(copy=True)
        return timed(function, np.log([1, 0.01, 1, *[0.5] * 12]), *data)[1]

    seconds(table[:50])
    return sum(seconds(block) for _, block in table.groupby("region"))


def gradients(args):
    tables = [
        panels.network(args.stations, weeks, np.random.default_rng(1))[0]
        for weeks in (args.weeks, 10 * args.weeks)
    ]
    ours, longer = (gradient_seconds(model_of(table, **FILTER)) for table in tables)
    row = {
        "a gradient, ms": round(1e3 * ours),
        "dense blocks, times as long": int(dense_gradient(tables[0]) / ours // 100 * 100),
        "ten times the weeks, times as long": longer / ours,
    }
    publish("panel filter", [row], digits=1)


if __name__ == "__main__":
    args = options(__doc__, parts=["posteriors"], stations=66, weeks=522, draws=150, weighted=300)
    for part in args.parts:
        {"posteriors": posteriors, "gradients": gradients}[part](args)
