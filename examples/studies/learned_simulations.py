"""The learned mean on simulated data: its cost where a line is true, and its coverage.

Half of the covariates are smooth over the map, so that trees could draw the field from them.
"""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesspec as bs
from bayesspec.results.fit import held_out
from examples.support.covariate_fields import XY, curved, observed, straight, survey
from examples.support.report import options, publish, show


def fitted(table, mean, family="gaussian", value="z"):
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    rows, covariates = table[table["kind"] == "fitted"], list(table.filter(regex=r"^c\d"))
    model = bs.MaternField(rows, value, XY, covariates=covariates, mean=mean, family=family)
    return model.map(progressbar=False)


def line_is_true(rows, covariates, seed):
    table = survey(rows, covariates, rng := np.random.default_rng([seed, rows, covariates]))
    table = observed(table, straight(table) + table["field"], "gaussian", rng)
    found = {}
    for mean in ("learned", "linear"):
        scores = held_out(fitted(table, mean), table)["z"].table["crps"]
        found[mean] = scores.groupby(table["kind"]).mean()[["random", "blocks", "beyond"]]
    return found["learned"] / found["linear"]


def coverage(family, rows, seed):
    table = survey(rows, 10, rng := np.random.default_rng([seed, rows]))
    table = observed(table, curved(table) + table["field"], family, rng)
    fit, table = fitted(table, "learned", family), table[table["kind"] != "fitted"]
    scores = held_out(fit, table)["z"].table.set_axis(table.index)
    pit = scores["pit"] + scores.get("pit_step", 0) * rng.uniform(-0.5, 0.5, len(table))
    latent = fit.predict(table, noise=False, link=True).to_dataframe()
    found = {"50%": pit.between(0.25, 0.75), "95%": pit.between(0.025, 0.975)}
    found["95%, without noise"] = table["eta"].between(latent["lower"], latent["upper"])
    found["RMSE, without noise"] = (table["eta"] - latent["mean"]) ** 2
    means = pd.DataFrame(found).groupby(table["kind"]).mean()
    return means.assign(**{"RMSE, without noise": means["RMSE, without noise"] ** 0.5})


def treatment(rows, seed):
    """Its true effect is 1, and it is likelier where c0 is far from zero."""
    table = survey(rows, 6, rng := np.random.default_rng([seed, rows]))
    table["treated"] = rng.binomial(1, expit(table["c0"] ** 2 - 1))
    table = observed(table, table["treated"] + curved(table) + table["field"], "gaussian", rng)
    found = {}
    for mean in ("learned", "linear"):
        row = fitted(table, mean, value="z ~ treated").summary().loc["beta[treated]"]
        found[mean] = {"estimate": row["estimate"], "95%": float(row["lower"] < 1 < row["upper"])}
    return pd.DataFrame(found).T.rename_axis("mean")


STUDIES = {
    "line": (line_is_true, {"rows": [150, 1000], "covariates": [3, 20]}),
    "coverage": (coverage, {"family": ["gaussian", "poisson", "bernoulli"], "rows": [300, 2000]}),
    "treatment": (treatment, {"rows": [300, 2000]}),
}

if __name__ == "__main__":
    args = options(__doc__, studies=list(STUDIES), replicates=20, first_seed=100)
    seeds = range(args.first_seed, args.first_seed + args.replicates)
    os.environ["BAYESSPEC_THREADS"] = "1"  # a process for each core instead
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in args.studies:
            study, settings = STUDIES[name]
            cases = product(*settings.values(), seeds)
            runs = {case: pool.submit(study, *case) for case in cases}
            found = pd.concat(
                {c: run.result() for c, run in runs.items()}, names=[*settings, "seed"]
            )
            means = found.groupby(found.index.droplevel("seed").names, sort=False).mean()
            table = (means.unstack(sort=False) if means.ndim == 1 else means).reset_index()
            if args.replicates >= 20:
                publish(f"learned {name}", table)
            else:
                show(table)
