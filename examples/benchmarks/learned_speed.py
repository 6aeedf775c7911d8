"""Fit and predict with mean="learned", beside one untuned fit of GPBoost with trees.

The rows are Lucas County's houses, with eleven covariates. Growth is timed on simulated rows too.
"""

import warnings

import numpy as np

import bayesspec as bs
from examples.support import covariate_sets, tree_peers
from examples.support.fields import large_field
from examples.support.report import options, publish, timed


def simulated(rows):
    table, names = large_field(rows, 0), [f"c{j}" for j in range(10)]
    table[names] = x = np.random.default_rng(0).uniform(-2, 2, (rows, 10))
    table["z"] += x[:, 0] ** 2 / 2 + np.sin(2 * x[:, 1]) + x[:, 2] * np.sign(x[:, 3]) / 2
    return covariate_sets.Task(table, "z", ("x", "y"), names)


def ours(task, rows):
    """The seconds and the RMSE. A quarter as many rows again are predicted."""
    train, test = task.table[:rows], task.table[rows : rows + rows // 4]

    def work():
        options = {"covariates": task.covariates, "mean": "learned"}
        fit = bs.MaternField(train, task.value, task.coords, **options).sample(seed=1)
        return fit.predict(test)["mean"].to_numpy()

    mean, seconds = timed(work)
    print(rows, round(seconds, 1), flush=True)
    return seconds, np.sqrt(np.mean((mean - test[task.value]) ** 2))


def peer(task, rows):
    every = tree_peers.Rows.of(task)
    train, test = every.at(np.s_[:rows]), every.at(np.s_[rows : rows + rows // 4])
    (mean, _), seconds = timed(lambda: tree_peers.GPBoostTrees(train).predict(test))
    return seconds, np.sqrt(np.mean((mean - test.y) ** 2))


if __name__ == "__main__":
    args = options(__doc__, data=True, rows=20_000)
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    houses, rows = covariate_sets.lucas(args.data), args.rows
    houses = houses._replace(table=houses.table.sample(frac=1, random_state=0))
    many = simulated(10 * rows + 10 * rows // 4)
    for task in (houses, many):  # to compile
        ours(task, rows // 4)
    (seconds, error), (peer_seconds, peer_error) = ours(houses, rows), peer(houses, rows)
    ratios = {
        f"GPBoost's time over ours, for {rows:,} houses": peer_seconds / seconds,
        "Our RMSE over GPBoost's": error / peer_error,
        "Our time over that for a tenth of the houses": seconds / ours(houses, rows // 10)[0],
        f"Our time for {10 * rows:,} simulated rows, over that for a tenth of them": (
            ours(many, 10 * rows)[0] / ours(many, rows)[0]
        ),
    }
    print(seconds, peer_seconds)
    publish("learned speed", [{"": key, "ratio": value} for key, value in ratios.items()], 2)
