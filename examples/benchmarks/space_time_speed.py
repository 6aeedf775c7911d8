"""MaternField with a time against GPBoost's space-time Matérn, and how its cost grows."""

import warnings

import numpy as np
import pandas as pd

import bayesspec as bs
from bayesspec.results.scores import scores
from examples.support.events import READERS, make_events
from examples.support.peers import GPBoostInTime
from examples.support.report import options, publish, timed


def posterior(table, value, coords, time, **arguments):
    model = bs.MaternField(table, value, coords, time=time, covariance=bs.Matern(), **arguments)
    return model.sample(seed=1, progressbar=False)


def against_peer(name, folder):
    train, test, value, coords, time, more = READERS[name](folder)
    fit, seconds = timed(posterior, train, value, coords, time, **more)
    peer, peer_seconds = timed(GPBoostInTime, train, value, coords, time)
    ours = scores(fit.predict(test, progressbar=False), test[value])
    theirs = scores(peer.predict(test), test[value])
    row = {"data": name, "rows": f"{len(train):,}"}
    for score in ("rmse", "crps", "coverage"):
        row |= {score: ours[score], f"GPBoost's {score}": theirs[score]}
    row |= {"seconds": f"{seconds:.0f}", "times faster": f"{peer_seconds / seconds:.1f}"}
    print(row, fit, sep="\n", flush=True)
    return row


def large_field(n, rng, waves=400):
    """Random waves with a Matérn's spectrum, nu = 1.5: some change, and some last."""
    events = make_events("moving", n, rng)
    points, z = events.to_numpy(np.float32), 0.3 * rng.normal(size=n)
    for sill, ranges in ((1.0, [0.05, 0.05, 8]), (0.5, [0.1, 0.1, np.inf])):
        frequencies = 6**0.5 * rng.normal(size=(waves, 3)) / rng.chisquare(3, (waves, 1)) ** 0.5
        for frequency in (frequencies / ranges).astype(np.float32):
            z += (2 * sill / waves) ** 0.5 * np.cos(points @ frequency + 2 * np.pi * rng.random())
    return events.assign(z=z)


def growth(sizes):
    rng = np.random.default_rng(1)
    seconds = pd.Series(
        [timed(posterior, large_field(n, rng), "z", ("x", "y"), "t")[1] for n in sizes]
    )
    return [
        {"rows": f"{n:,}", "seconds": own, "over the first": own / seconds[0]}
        for n, own in zip(sizes, seconds, strict=True)
    ]


if __name__ == "__main__":
    args = options(
        __doc__, data=True, parts=["growth", "peer"], sets=list(READERS), sizes=[50_000, 500_000]
    )
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # a fit prints its own
    posterior(large_field(3000, np.random.default_rng(0)), "z", ("x", "y"), "t")  # compiles
    if "growth" in args.parts:
        publish("space-time growth", growth(args.sizes), 1)
    if "peer" in args.parts:
        rows = []
        for name in args.sets:  # GPBoost is slow, so each row is written when it is known
            rows.append(against_peer(name, args.data))
            publish("space-time peer", rows)
