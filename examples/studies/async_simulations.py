"""AsyncRegression's bands and error, eq. (A.4) of Brillinger (2003), and the whiteness test."""

import warnings
from itertools import product

import numpy as np
import pandas as pd

import bayesspec as bs
from examples.support.report import options, publish
from examples.support.rivers import NOISE, gauges, relation, river

GRID = np.linspace(-1, 1, 9)


def sizes(scale):
    return f"{100 * scale:,} and {90 * scale:,}"


def bands(replicates):
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # counted instead
    table = []
    for scale in (1, 10):
        rng, rows = np.random.default_rng(scale), []
        for replicate in range(replicates):
            model = bs.AsyncRegression(*gauges(rng, scale))
            fits = {
                "map()": model.map(progressbar=False),
                "classical()": model.classical(),
                "local linear": model.classical(local_linear=True),
            }
            if scale == 1 and replicate % 4 == 0:
                fits["sample()"] = model.sample(300, 150, 2, seed=rng, progressbar=False)
            for name, fit in fits.items():
                g, truth = fit.predict(GRID, noise=False), relation(GRID)
                covered = float(((g["lower"] < truth) & (truth < g["upper"])).mean())
                square = float(((g["mean"] - truth) ** 2).mean())
                rows.append(
                    {
                        "fit": name,
                        "covered": covered,
                        "square": square,
                        "warned": bool(fit.warnings),
                    }
                )
        for name, mean in pd.DataFrame(rows).groupby("fit", sort=False).mean().iterrows():
            found = {"Coverage": f"{mean['covered']:.1%}", "RMSE": mean["square"] ** 0.5}
            table.append({"Readings": sizes(scale), "Fit": name, **found})
            print(f"{sizes(scale)}, {name}: {mean['warned']:.0%} warned", flush=True)
    publish("async bands", table)


def readings(replicates):
    """New readings of y on 200 random days, against `classical().predict` and against eq. (3.2)."""
    noises = {
        "Noise sd 0.1": lambda x: NOISE,
        "0.5": lambda x: 0.5,
        "1.5": lambda x: 1.5,
        "0.5 exp(0.6 x)": lambda x: 0.5 * np.exp(0.6 * x),
    }
    rows = {scale: {"Readings": sizes(scale)} for scale in (1, 10)}
    for scale, (label, noise) in product((1, 10), noises.items()):
        rng, hits = np.random.default_rng(scale), []
        for _ in range(replicates):
            x, y = gauges(rng, scale, daily := river(rng))
            at = np.append(daily[y.index], rng.choice(daily, 200))
            values = relation(at) + noise(at) * rng.normal(size=len(at))
            y[:], at, new = values[: len(y)], at[len(y) :], values[len(y) :]
            fit = bs.AsyncRegression(x, y).classical()
            found = fit.predict(at)
            paper = fit.predict(at, noise=False)["sd"] ** 2 + fit.local_variance(at)
            errors = np.abs(new - found["mean"])
            hits.append([(errors < 1.96 * sd).mean() for sd in (found["sd"], np.sqrt(paper))])
        ours, theirs = 100 * np.mean(hits, axis=0)
        rows[scale][label] = f"{ours:.1f} ({theirs:.1f})"
    publish("async readings", list(rows.values()))


def published(replicates):
    """The published likelihood's bands, for the true g and for the estimate's own
    expectation. x, the times and the bandwidth are those of each set."""
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # every fit warns
    rows = []
    for noise in (NOISE, 0.5):
        rng, hits = np.random.default_rng(1), []
        for _ in range(replicates):
            x, y = gauges(rng, 1, daily := river(rng))
            y[:] = relation(daily[y.index])
            noisy = y + noise * rng.normal(size=len(y))
            fit = bs.AsyncRegression(x, noisy, likelihood="published").map(progressbar=False)
            exact = bs.AsyncRegression(x, y).classical(
                bandwidth=float(fit.idata.posterior["bandwidth"][0, 0])
            )
            g, truths = (
                fit.predict(GRID, noise=False),
                (relation(GRID), exact.predict(GRID)["mean"]),
            )
            hits.append([((g["lower"] < truth) & (truth < g["upper"])).mean() for truth in truths])
        true, expected = 100 * np.mean(hits, axis=0)
        rows.append({"Noise sd": noise, "g": true, "Expectation": expected})
    publish("async published", rows, 1)


def variance(replicates):
    """With x, the times and the bandwidth held, as the theorem has them, and new errors in y."""
    rows = []
    for scale in (1, 10):
        rng = np.random.default_rng(scale)
        x, y = gauges(rng, scale, daily := river(rng))
        bandwidth = bs.AsyncRegression(x, y).classical().summary()["estimate"]["bandwidth"]
        means, formula, estimated = [], [], []
        for _ in range(replicates):
            y[:] = relation(daily[y.index]) + NOISE * rng.normal(size=len(y))
            # The curve itself, since the sd of a prediction also allows for the bias.
            curve = bs.AsyncRegression(x, y).classical(bandwidth=bandwidth)._curve
            g, with_residuals, _ = curve.evaluate(GRID, curve.variances)
            means.append(g)
            estimated.append(with_residuals)
            formula.append(curve.evaluate(GRID, np.full(len(y), NOISE**2))[1])
        observed = np.var(means, axis=0, ddof=1)
        known, fitted = (np.mean(found, axis=0) / observed for found in (formula, estimated))
        rows.append(
            {
                "Readings": sizes(scale),
                "True noise: least": known.min(),
                "True noise: most": known.max(),
                "Residual variance: mean": fitted.mean(),
            }
        )
    publish("async variance", rows, 2)


def whiteness(replicates, smooth=None):
    rng, rows = np.random.default_rng(3), []
    for count in (90, 900):
        rejected = np.zeros(3)
        for _ in range(replicates):
            times = np.sort(rng.uniform(0, count, count))
            red = rng.normal(size=count)
            for k, keep in enumerate(np.exp(-np.diff(times)), 1):
                red[k] = keep * red[k - 1] + np.sqrt(1 - keep**2) * red[k]
            for j, values in enumerate([rng.normal(size=count), rng.standard_t(3, count), red]):
                series = pd.Series(values, times)
                test = bs.whiteness_test(series, smooth=smooth, permutations=99, seed=rng)
                rejected[j] += test.p_value <= 0.05
        kinds = "Gaussian", "Student's t3", "Red noise"
        rows.append({"Readings": count, **dict(zip(kinds, rejected / replicates, strict=True))})
    publish("whiteness" if smooth is None else "whiteness, smoothed", rows)


def smoothed(replicates):
    whiteness(replicates, smooth=15)


if __name__ == "__main__":
    parts = {"variance": (variance, 2000), "whiteness": (whiteness, 1000), "bands": (bands, 200)}
    parts |= {"readings": (readings, 100), "published": (published, 100)}
    parts |= {"smoothed": (smoothed, 1000)}
    args = options(__doc__, parts=list(parts), effort=1.0)
    for part in args.parts:
        run, replicates = parts[part]
        run(max(round(replicates * args.effort), 4))
