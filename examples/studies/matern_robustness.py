"""Coverage of MaternField's 95% intervals under heavy-tailed noise, and for a slow covariate.

Fields are dense Gaussian draws under SciPy's Bessel function. Sites are redrawn every 20 fields.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.linalg import cholesky
from scipy.spatial.distance import cdist

import bayesspec as bs
from examples.support.fields import make_sites, matern
from examples.support.report import options, publish


def fields(pattern, length, args):
    """Each field's sites and latent values, and the generator to go on with."""
    rng = np.random.default_rng([args.seed, len(pattern), int(1000 * length)])
    for replicate in range(args.fields):
        if replicate % 20 == 0:
            sites = make_sites(pattern, args.n, rng)
            covariance = matern(cdist(sites, sites), 1.0, length) + 1e-10 * np.eye(args.n)
            factor = cholesky(covariance, lower=True)
        yield pd.DataFrame(sites, columns=["x", "y"]), factor @ rng.normal(size=args.n), rng


def holds(fit, truth):
    table, truth = fit.summary().loc[list(truth)], pd.Series(truth)
    return (table["lower"] < truth) & (truth < table["upper"])


def heavy_tails(pattern, length, nugget, args):
    truth, hits = {"sill": 1.0, "range": length, "nu": 1.0, "nugget": nugget}, {}
    for table, latent, rng in fields(pattern, length, args):
        noise = np.sqrt(nugget / 2) * rng.standard_t(4, args.n)
        model = bs.MaternField(
            table.assign(z=latent + noise), "z", ("x", "y"), covariance=bs.Matern()
        )
        for label, calibrate in (("map", True), ("map, uncalibrated", False)):
            fit = model.map(calibrate=calibrate, progressbar=False)
            hits.setdefault(label, []).append(holds(fit, truth))
    setting = {"sites": pattern, "true range": str(length), "true nugget": str(nugget)}
    return [setting | {"fit": k, **(100 * pd.DataFrame(v).mean())} for k, v in hits.items()]


def slow_covariate(pattern, length, args):
    truth, hits = {"beta[intercept]": 2.0, "beta[x]": 1.0, "beta[wave]": -1.0}, []
    for table, latent, rng in fields(pattern, length, args):
        table = table.assign(east=table["x"], wave=np.sin(4 * table["y"]))
        table["z"] = 2 + table["x"] - table["wave"] + latent + 0.1**0.5 * rng.normal(size=args.n)
        model = bs.MaternField(
            table, "z", ("east", "y"), covariates=["x", "wave"], covariance=bs.Matern()
        )
        hits.append(holds(model.map(progressbar=False), truth))
    return {"sites": pattern, "true range": str(length), **(100 * pd.DataFrame(hits).mean())}


if __name__ == "__main__":
    args = options(__doc__, n=2000, fields=100, seed=2, parts=["tails", "covariate"])
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    if "tails" in args.parts:
        settings = [("uniform", 0.1, 0.1), ("uniform", 0.1, 1.0), ("clustered", 0.1, 0.1)]
        publish("heavy tails", [row for s in settings for row in heavy_tails(*s, args)], 0)
    if "covariate" in args.parts:
        settings = [("clustered", 0.05), ("clustered", 0.3), ("uniform", 0.1)]
        publish("slow covariate", [slow_covariate(*s, args) for s in settings], 0)
