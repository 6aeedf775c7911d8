"""Held-out scores of mean="learned", with its defaults, beside four tuned peers on twelve tasks.

The peers' scores are cached in learned_map_peers.csv: delete a row to have it found again. A run of
all the tasks writes the tables of docs/validation/learned-mean.md.
"""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import bayesspec as bs
from bayesspec.results.fit import held_out
from examples.support import covariate_sets, map_sets, tree_peers
from examples.support.report import options, publish, show

CACHE = Path(__file__).with_name("learned_map_peers.csv")
KEYS = ["task", "held out", "peer"]
COVERAGES = ["50% coverage", "95% coverage"]


def peer_scores(task, scheme, peer):
    rows, found = tree_peers.Rows.of(task), []
    for test in covariate_sets.held_out(task, scheme):
        train = rows.at(~test)
        inner = map_sets.held_out(task._replace(table=task.table[~test]), scheme)[0]
        split = train.at(~inner), train.at(inner)
        predicted = tree_peers.PEERS[peer](train, rows.at(test), split)
        found.append(tree_peers.losses(rows.at(test), *predicted))
    squares, scores = np.hstack(found)
    return np.sqrt(squares.mean()), scores.mean()


def cached_peers(jobs, folder):
    cache = pd.read_csv(CACHE).set_index(KEYS)
    for (name, scheme), peer in product(jobs, tree_peers.PEERS):
        if (name, scheme, peer) not in cache.index:
            found = peer_scores(covariate_sets.read(name, folder), scheme, peer)
            cache.loc[(name, scheme, peer), :] = found
            cache.to_csv(CACHE, float_format="%.6g")
    return cache


def our_scores(name, scheme, folder, method):
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    task, tables = covariate_sets.read(name, folder), []
    settings = {"covariates": task.covariates, "family": task.family, "exposure": task.exposure}
    settings["mean"] = "learned"
    for test in covariate_sets.held_out(task, scheme):
        model = bs.MaternField(task.table[~test], task.value, task.coords, **settings)
        fit = getattr(model, method)(seed=1, progressbar=False)
        tables.append(held_out(fit, task.table[test])[task.value].table)
    table = pd.concat(tables)
    assert table.notna().all(axis=None)
    # For a count, the PIT is drawn within its step.
    pit = table["pit"] + table.get("pit_step", 0) * np.random.default_rng(0).uniform(
        -0.5, 0.5, len(table)
    )
    return {
        "rmse": np.sqrt(np.mean((table["observed"] - table["mean"]) ** 2)),
        "score": table["log_score" if task.family == "bernoulli" else "crps"].mean(),
        "50% coverage": pit.between(0.25, 0.75).mean(),
        "95% coverage": pit.between(0.025, 0.975).mean(),
    }


def summary(table):
    halves = {"development": covariate_sets.DEVELOPMENT}
    halves["confirmation"] = covariate_sets.CONFIRMATION
    halves["all"] = covariate_sets.DEVELOPMENT + covariate_sets.CONFIRMATION
    for scheme, (half, readers) in product(map_sets.SCHEMES, halves.items()):
        names = [reader.__name__ for reader in readers]
        own = table[(table["held out"] == scheme) & table["task"].isin(names)]
        yield {
            "held out": scheme,
            "tasks": half,
            **np.exp(np.log(own[["RMSE ratio", "score ratio"]]).mean()),
            "worst RMSE": own["RMSE ratio"].max(),
            **own[COVERAGES].mean(),
            "least 95%": own["95% coverage"].min(),
        }


def against_each(ours, peers):
    for scheme, peer in product(map_sets.SCHEMES, tree_peers.PEERS):
        theirs = peers.xs((scheme, peer), level=KEYS[1:])
        ratios = (ours.xs(scheme, level="held out")[theirs.columns] / theirs).dropna()
        rmse, score = np.exp(np.log(ratios).mean())
        wins = f"{(ratios['rmse'] < 1).sum()} of {len(ratios)}"
        row = {"held out": scheme, "peer": peer, "RMSE ratio": rmse, "score ratio": score}
        yield row | {"lower RMSE in": wins}


if __name__ == "__main__":
    args = options(__doc__, data=True, tasks=list(covariate_sets.READERS), method="sample")
    jobs = list(product(args.tasks, map_sets.SCHEMES))
    peers = cached_peers(jobs, args.data)
    os.environ["BAYESSPEC_THREADS"] = "1"  # a process for each core instead
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        runs = [pool.submit(our_scores, *job, args.data, args.method) for job in jobs]
        index = pd.MultiIndex.from_tuples(jobs, names=KEYS[:2])
        ours = pd.DataFrame([run.result() for run in runs], index)
    best = peers.groupby(KEYS[:2]).min().loc[jobs]
    table = {
        "RMSE ratio": ours["rmse"] / best["rmse"],
        "score ratio": ours["score"] / best["score"],
    }
    table["best RMSE"] = peers["rmse"].unstack("peer").loc[jobs].idxmin(axis=1)
    tables = {"tasks": (table := pd.DataFrame(table).join(ours[COVERAGES]).reset_index())}
    tables |= {"summary": list(summary(table)), "peers": list(against_each(ours, peers))}
    for name, rows in tables.items():
        if args.tasks == list(covariate_sets.READERS) and args.method == "sample":
            publish(f"learned map, {name}", rows)
        else:
            show(rows)
