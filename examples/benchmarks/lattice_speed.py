"""LatticeField against GPBoost and debiased-spatial-whittle, and its own growth with the grid.

Every timing follows a small warm-up fit in the same process, so none includes compilation.
--peer-python is an interpreter that has debiased-spatial-whittle. --parts gpboost has the satellite
image, which --stride thins for a quick trial.
"""

import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import bayesspec as bs
from bayesspec.results.scores import scores
from examples.studies.lattice_heaton import held_out
from examples.support.grids import gaps, heaton, matern_grid
from examples.support.peers import GPBoost
from examples.support.report import options, publish, show, timed


def against_gpboost(folder, stride):
    """Both sides predict the test cells."""
    train, test = (grid[::stride, ::stride] for grid in heaton(folder, "satellite"))
    known, targets = held_out(train), held_out(test)

    def ours(grid, **settings):
        return bs.LatticeField(grid, covariance="auto").sample(progressbar=False, **settings)

    def theirs(table):
        return GPBoost(table, "truth", ("x", "y"), covariates=("x", "y"), nu=0.5)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.BayesspecWarning)
        ours(train[-40:, :40], draws=10, tune=10, seed=1).predict(progressbar=False)
    theirs(known[-1000:])
    rows = []
    for name, fit, quietly in (
        ("LatticeField.sample()", lambda: ours(train, seed=1), {"progressbar": False}),
        ("GPBoost", lambda: theirs(known), {}),
    ):
        fitted, fitting = timed(fit)
        found, predicting = timed(fitted.predict, targets, **quietly)
        score = scores(found, targets["truth"].to_numpy())
        rows.append(
            {"method": name, "fit, s": fitting, "predict, s": predicting}
            | {"total, s": fitting + predicting}
            | {key: score[key] for key in ("rmse", "crps", "coverage")}
        )
    show(rows, 2)
    print(f"GPBoost takes {rows[1]['total, s'] / rows[0]['total, s']:.1f} times as long.\n")


def cloudy(side):
    rng = np.random.default_rng(1)
    grid = matern_grid((side, side), rng, length=20.0, nu=0.5, nugget=0.1)
    return np.where(gaps("cloud", grid.shape, rng), np.nan, grid)


def mode(grid, likelihood):
    model = bs.LatticeField(grid, covariance=bs.Matern(0.5), likelihood=likelihood)
    return model.map(progressbar=False).summary()["estimate"][["sill", "range", "nugget"]]


def against_whittle(side, python):
    """The truth is sill 1, range 20 and nugget 0.1. A cloud hides 30% of the cells."""
    rows, grids = [], {n: cloudy(n) for n in (round(side / 10**0.5), side)}
    for likelihood in ("auto", "pooled"):
        mode(cloudy(64), likelihood)
        for n, grid in grids.items():
            found, seconds = timed(mode, grid, likelihood)
            rows.append({"method": f"map(), {likelihood}", "side": n, "seconds": seconds, **found})
    if python:
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "grid.npy", grids[side])
            script = Path(__file__).with_name("lattice_peer.py")
            output = subprocess.check_output([python, script, path], text=True)
        found = json.loads(output.splitlines()[-1])
        rows.append({"method": "debiased-spatial-whittle", "side": side, **found})
    publish("lattice speed", rows, 2)


if __name__ == "__main__":
    args = options(__doc__, data=True, parts=["whittle"], peer_python="", side=1024, stride=1)
    if "whittle" in args.parts:
        against_whittle(args.side, args.peer_python)
    if "gpboost" in args.parts:
        against_gpboost(args.data, args.stride)
