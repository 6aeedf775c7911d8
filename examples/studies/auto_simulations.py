"""covariance="auto" on stationary Matérn fields, and kriging by groups against exact kriging.

Fields are dense Gaussian draws under SciPy's Bessel function. It writes its tables into the docs.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.linalg import cholesky
from scipy.spatial.distance import cdist

import bayesspec as bs
from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import isotropic_vector
from bayesspec.gp.kriging.sites import Sites
from bayesspec.results.fit import held_out
from examples.support.fields import make_sites, matern
from examples.support.report import options, publish
from examples.support.weights import grouped_weights, squared_errors

TARGETS = 500


def against_matern(n, nu, fields, rng):
    """Both by map(), on the same fields: sill 1, range 0.15 and nugget 0.1."""
    sites, truth = rng.random((n + TARGETS, 2)), {"sill": 1, "range": 0.15, "nu": nu, "nugget": 0.1}
    factor = cholesky(matern(cdist(sites, sites), nu, 0.15) + 0.1 * np.eye(len(sites)), lower=True)
    tables, hits = {"auto": [], "matern": []}, []
    for _ in range(fields):
        data = pd.DataFrame(sites, columns=["x", "y"]).assign(
            z=factor @ rng.normal(size=len(sites))
        )
        for name, covariance in (("matern", bs.Matern()), ("auto", "auto")):
            fit = bs.MaternField(data[:n], "z", ("x", "y"), covariance=covariance).map(
                progressbar=False
            )
            tables[name].append(held_out(fit, data[n:])["z"].table)
        rows = fit.summary().loc[list(truth)]
        hits.append(pd.Series(truth).between(rows["lower"], rows["upper"]))
    auto, plain = (pd.concat(found) for found in tables.values())
    return {
        "sites": n,
        "true nu": str(nu),
        "fields": fields,
        "CRPS ratio": auto["crps"].mean() / plain["crps"].mean(),
        "coverage": auto["pit"].between(0.025, 0.975).mean(),
        **pd.DataFrame(hits).mean(),
    }


def against_exact(pattern, n, nuggets, rng):
    """The expected squared error of our weights under the true covariance, with no simulation."""
    sites = Sites(make_sites(pattern, n, rng), np.empty((n, 0)), np.zeros(n))
    targets = rng.random((300, 2))
    latent = matern(cdist(sites.points, sites.points), 1.5, 0.25)
    cross = matern(cdist(targets, sites.points), 1.5, 0.25)
    for nugget in nuggets:
        kernel = MaternKernel(isotropic_vector(1, 0.25, 1.5, nugget))
        weights, stated = grouped_weights(sites, kernel, targets)
        ours, best = squared_errors(weights, latent + nugget * np.eye(n), cross, 1)
        yield {
            "sites": pattern,
            "nugget / sill": str(nugget),
            "error / exact": np.sqrt(ours.mean() / best.mean()),
            "stated sd / true": np.sqrt(stated.mean() / ours.mean()),
        }


if __name__ == "__main__":
    args = options(__doc__, parts=["matern", "kriging"], n=5000, seed=1)
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    rng = np.random.default_rng(args.seed)
    if "matern" in args.parts:
        settings = product([(200, 30), (args.n, 6)], [0.5, 1.5, 2.5])
        publish("auto on Matérn fields", [against_matern(n, nu, k, rng) for (n, k), nu in settings])
    if "kriging" in args.parts:
        patterns = ("uniform", "clustered", "flight lines")
        rows = [row for p in patterns for row in against_exact(p, args.n, (0.01, 1, 10), rng)]
        publish("groups against exact kriging", rows)
