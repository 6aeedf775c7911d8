"""Held-out scores of covariance="auto", with its defaults, beside GPBoost's on twelve real sets.

GPBoost's scores are cached in best_map_peer.csv: delete a row to have it found again. A run of all
the sets writes the tables of docs/validation/auto.md.
"""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import bayesspec as bs
from bayesspec.results.fit import held_out
from bayesspec.results.scores import scores
from examples.support import map_sets
from examples.support.peers import GPBoost
from examples.support.report import options, publish, show

CACHE = Path(__file__).with_name("best_map_peer.csv")
KEYS = ["data", "held out"]
RASTERS = {"terrain", "satellite", "cloud", "walker"}
COVERAGES = ["50% coverage", "95% coverage", "GPBoost's 95% coverage"]


def peer_scores(data, scheme):
    """20 neighbours to fit and 60 to predict, with the likelier of nu = 0.5 and 1.5."""
    points = map_sets.euclidean(data)
    axes = [f"axis{j}" for j in range(points.shape[1])]
    table, found, truth = data.table.assign(**dict(zip(axes, points.T, strict=True))), [], []
    for test in map_sets.held_out(data, scheme):
        fits = [GPBoost(table[~test], data.value, axes, data.covariates, nu) for nu in (0.5, 1.5)]
        found.append(max(fits, key=lambda fit: fit.log_likelihood).predict(table[test], 60))
        truth.append(table[data.value].to_numpy(float)[test])
    return scores(xr.concat(found, "site"), np.concatenate(truth))


def our_scores(name, scheme, folder, method):
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # counted instead
    data, tables, warned = map_sets.read(name, folder), [], []
    for test in map_sets.held_out(data, scheme):
        model = bs.MaternField(
            data.table[~test],
            data.value,
            data.coords,
            covariates=data.covariates,
            covariance="auto",
        )
        fit = getattr(model, method)(seed=1, progressbar=False)
        tables.append(held_out(fit, data.table[test])[data.value].table)
        warned += fit.warnings
    table = pd.concat(tables)
    found = {
        "rmse": np.sqrt(np.mean((table["observed"] - table["mean"]) ** 2)),
        "crps": table["crps"].mean(),
        "50% coverage": table["pit"].between(0.25, 0.75).mean(),
        "95% coverage": table["pit"].between(0.025, 0.975).mean(),
    }
    print(name, scheme, {key: round(float(v), 4) for key, v in found.items()}, *warned, flush=True)
    return found


def cached_peer(jobs, folder):
    cache = pd.read_csv(CACHE).set_index(KEYS)
    for name, scheme in jobs:
        if (name, scheme) not in cache.index:
            found = peer_scores(map_sets.read(name, folder), scheme)
            cache.loc[(name, scheme), :] = [found[column] for column in cache]
            cache.to_csv(CACHE, float_format="%.6g")
    return cache.loc[jobs]


def summary(table):
    groups = {"scattered sites": set(map_sets.READERS) - RASTERS, "thinned rasters": RASTERS}
    groups["confirmation"] = {reader.__name__ for reader in map_sets.CONFIRMATION}
    for (group, names), scheme in product(groups.items(), map_sets.SCHEMES):
        own = table[(table["held out"] == scheme) & table["data"].isin(names)]
        ratios = np.exp(np.log(own[["RMSE ratio", "CRPS ratio"]]).mean())
        means = own[COVERAGES].mean()
        yield {
            "sets": group,
            "held out": scheme,
            **ratios,
            "worst CRPS": own["CRPS ratio"].max(),
            **means,
        }


if __name__ == "__main__":
    args = options(__doc__, data=True, sets=list(map_sets.READERS), method="sample")
    jobs = list(product(args.sets, map_sets.SCHEMES))
    peer = cached_peer(jobs, args.data)
    os.environ["BAYESSPEC_THREADS"] = "1"  # a process for each core instead
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        runs = [pool.submit(our_scores, *job, args.data, args.method) for job in jobs]
        ours = pd.DataFrame([run.result() for run in runs], peer.index)
    ratios = {f"{name.upper()} ratio": ours[name] / peer[name] for name in ("rmse", "crps")}
    table = pd.DataFrame(ratios).join(ours.assign(**{COVERAGES[-1]: peer["coverage"]})[COVERAGES])
    table = table.reset_index()
    if args.sets == list(map_sets.READERS) and args.method == "sample":
        publish("best map, summary", list(summary(table)))
        publish("best map, sets", table)
    else:
        show(list(summary(table)))
        show(table)
