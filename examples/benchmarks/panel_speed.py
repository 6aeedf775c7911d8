"""StationPanel's gradient against dense pm.MvNormal blocks, its growth, and a posterior."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.spatial.distance import cdist

import bayesspec as bs
from examples.benchmarks.matern_speed import quality
from examples.support import panels
from examples.support.report import gradient_seconds, options, timed


def network(weeks):
    table, _ = panels.network(66, weeks, np.random.default_rng(1))
    return table, bs.StationPanel(table, *panels.COLUMNS, covariates=["a", "b"], regions="region")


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


if __name__ == "__main__":
    args = options(__doc__, weeks=522, draws=400)
    table, model = network(args.weeks)
    ours, longer = gradient_seconds(model), gradient_seconds(network(10 * args.weeks)[1])
    print(
        f"One gradient: {1e3 * ours:.1f} ms; ten times the weeks: {longer / ours:.1f}x", flush=True
    )
    dense = dense_gradient(table)
    print(f"Dense blocks: {dense:.1f} s, {dense / ours:.0f} times ours", flush=True)
    fit, seconds = timed(model.sample, args.draws, 100, seed=1, progressbar=False)
    print(f"sample(): {seconds:.0f} s ({quality(fit)})")
