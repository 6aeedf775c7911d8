"""Kriging by groups in space and time, against exact kriging under the same known parameters.

The errors are expected ones, from the weights and a dense covariance by SciPy's Bessel function.
"""

import numpy as np
import pandas as pd

import bayesspec as bs
from examples.support.events import covariance, make_events
from examples.support.report import options, publish
from examples.support.weights import grouped_weights, squared_errors

CHANGING = {"sill": 1.0, "range": 0.3, "nu": 1.0, "time_range": 8.0, "nugget": 0.1}
LASTING = {
    "none": {"lasting_sill": 0},
    "broad": {"lasting_sill": 0.5, "lasting_range": 0.15},
    "local": {"lasting_sill": 0.5, "lasting_range": 0.02},
}
TARGETS = 200  # of each kind


def weights_of_rows(train, targets, truth):
    """The weight of each training row for each target, and the variances that bayesspec states."""
    model = bs.MaternField(train, "z", ("x", "y"), time="t", priors=truth, covariance=bs.Matern())
    fit = model.map(progressbar=False)
    field, points = fit._field, fit._covariance.points(fit._locate(targets, ())[1])
    weights, stated = grouped_weights(field.sites, field.kernels[0], points)
    return weights[:, field.sites.place[np.argsort(fit._observations.rows)]], stated


def against_exact(pattern, lasting, n, rng):
    events = make_events(pattern, n + TARGETS, rng)
    train, gaps = events[:n].assign(z=rng.normal(size=n)), events[n:]
    targets = pd.concat([gaps, gaps.assign(t=events["t"].max() + 4)], ignore_index=True)
    truth = CHANGING | LASTING[lasting]
    weights, stated = weights_of_rows(train, targets, truth)

    matrix = covariance(pd.concat([train, targets]), {"lasting_range": 1.0} | truth)
    prior = truth["sill"] + truth["lasting_sill"]
    ours, best = squared_errors(weights, matrix[:n, :n], matrix[n:, :n], prior)
    among, ahead = np.sqrt(ours.reshape(2, -1).mean(axis=1) / best.reshape(2, -1).mean(axis=1))
    return {
        "events": pattern,
        "lasting part": lasting,
        "held-out rows": among,
        "forecasts": ahead,
        "the worst target": np.sqrt(np.max(ours / best)),
        "stated sd / true": np.sqrt(stated.mean() / ours.mean()),
    }


if __name__ == "__main__":
    args = options(__doc__, n=3000, seed=7)
    rng = np.random.default_rng(args.seed)
    rows = [against_exact(p, own, args.n, rng) for p in ("moving", "stations") for own in LASTING]
    publish("space-time groups", rows)
