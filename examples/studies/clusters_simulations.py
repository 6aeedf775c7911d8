"""Tables 4.1, 4.3 and 4.5 of Deb (2018), and the accuracy and calibration of the mixture."""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score

import bayesspec as bs
from examples.support.report import options, publish
from examples.support.series import ARMA, GARCH, arma, garch, mixed

COUNTS = (2, 6, 10, 20, 50)
POWER = {  # Table 4.1, by length. Its sizes are all zero.
    50: (0.493, 0.607, 0.793, 0.988, 1),
    100: (0.589, 0.714, 0.877, 0.999, 1),
    300: (0.735, 0.761, 0.978, 1, 1),
    500: (0.807, 0.816, 0.994, 1, 1),
}
PURITY = {  # Tables 4.3 and 4.5: a row for each k from 2, and a column for each m
    ("ARMA", 1): [
        (0.991, 0.992, 0.995, 0.995),
        (0.889, 0.916, 0.930, 0.962),
        (0.805, 0.819, 0.851, 0.872),
        (0.727, 0.759, 0.778, 0.795),
    ],
    ("ARMA", 2): [
        (0.835, 0.851, 0.876, 0.881),
        (0.791, 0.834, 0.853, 0.864),
        (0.693, 0.718, 0.747, 0.759),
        (0.654, 0.670, 0.669, 0.692),
    ],
    ("GARCH", 1): [
        (0.930, 0.951, 0.964),
        (0.932, 0.957, 0.966),
        (0.819, 0.838, 0.857),
        (0.766, 0.786, 0.795),
    ],
    ("GARCH", 2): [
        (0.938, 0.949, 0.958),
        (0.959, 0.961, 0.973),
        (0.853, 0.861, 0.870),
        (0.757, 0.762, 0.782),
    ],
}
GAUSSIAN, OTHER = (*ARMA[0][:2], None), ((-0.34,), (0.61, -0.45), 5)


def rejections(first, second, count, length, null, replicates):
    rng, rejected = np.random.default_rng([count, length]), 0
    for _ in range(replicates):
        series = np.vstack([arma(model, count // 2, length, rng) for model in (first, second)])
        rejected += (
            bs.same_spectrum_test(series, null=null, simulations=99, seed=rng).p_value <= 0.05
        )
    return rejected / replicates


def tests(replicates):
    settings = {
        "size, Gaussian": (GAUSSIAN, GAUSSIAN, replicates),
        "size, t5": (ARMA[0], ARMA[0], replicates),
        "power": (GAUSSIAN, OTHER, replicates // 4),
    }
    rows, most = [], 0.0
    for name, (first, second, times) in settings.items():
        for length, published in POWER.items():
            rows.append({"What": name, "n": length})
            for count, paper in zip(COUNTS, published, strict=True):
                ours = rejections(first, second, count, length, "bootstrap", times)
                rows[-1][f"m = {count}"] = f"{ours:.3f}" + f" ({paper:g})" * (name == "power")
                most = max(most, rejections(first, second, count, length, "paper", replicates // 4))
    publish("same spectrum", rows)
    print(f"The paper's null rejected at most {most:.1%} in any cell.")


def density(model, frequency):
    ar, ma, freedom = model
    lag = np.exp(-2j * np.pi * frequency)
    gain = polyval(lag, [1, *ma]) / polyval(lag, [1, *-np.array(ar)])
    return np.abs(gain) ** 2 * (1 if freedom is None else freedom / (freedom - 2))


def given(replicates):
    """Eq. (4.4). The power is against the first model with its first coefficient 0.15 smaller."""
    near = ((0.74, -0.48), *GAUSSIAN[1:])
    settings = {
        "size, Gaussian": (GAUSSIAN, GAUSSIAN, "bootstrap"),
        "size, t5": (ARMA[0], ARMA[0], "bootstrap"),
        "power": (near, GAUSSIAN, "bootstrap"),
        'power, `null="paper"`': (near, GAUSSIAN, "paper"),
    }
    rows = []
    for name, (drawn, stated, null) in settings.items():
        rows.append({"What": name})
        for count, length in product((1, 10), (100, 500)):
            rng = np.random.default_rng([count, length])
            test = partial(bs.same_spectrum_test, null=null, simulations=99, seed=rng)
            found = [
                test(arma(drawn, count, length, rng), spectrum=partial(density, stated)).p_value
                for _ in range(replicates if name.startswith("size") else replicates // 4)
            ]
            rows[-1][f"m = {count}, n = {length}"] = np.mean(np.array(found) <= 0.05)
    publish("given spectrum", rows)


def published(replicates):
    """The published likelihood's pointwise bands, for the true spectra of the first three models
    and for the expected log smoothed periodogram."""
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # every fit warns
    rng, models, bandwidth = np.random.default_rng(3), ARMA[:3], 0.4
    many = [bs.SeriesClusters(arma(model, 4000, 300, rng)) for model in models]
    logs = [np.log(model.smoothed_periodogram(bandwidth)).mean("series") for model in many]
    truths = {
        "The true spectrum": np.array(
            [density(model, logs[0]["frequency"].to_numpy()) for model in models]
        ),
        "The expected log smoothed periodogram": np.exp(logs),
    }
    rows = []
    for count in (15, 90):
        hits = []
        for _ in range(replicates):
            series, truth = mixed(arma, models, count, 300, rng)
            fit = bs.SeriesClusters(
                series, n_clusters=3, likelihood="published", priors={"bandwidth": bandwidth}
            ).map(progressbar=False)
            kinds = pd.crosstab(fit.labels.to_numpy(), truth).idxmax(axis=1).to_numpy()
            lower, upper = (fit.spectra()[name].to_numpy() for name in ("lower", "upper"))
            hits.append(
                {k: ((lower < v[kinds]) & (v[kinds] < upper)).mean() for k, v in truths.items()}
            )
        rows.append({"Series": count, **pd.DataFrame(hits).mean().map("{:.1%}".format)})
    publish("published spectra", rows)


def purities(replicates):
    rows = []
    for (family, algorithm), published in PURITY.items():
        simulate, models = (arma, ARMA) if family == "ARMA" else (garch, GARCH)
        for k, line in enumerate(published, 2):
            rows.append({"Models, algorithm": f"{family}, {algorithm}", "k": k})
            rand = []
            for count, paper in zip((20, 50, 100, 200)[-len(line) :], line, strict=True):
                rng, found = np.random.default_rng([k, count]), []
                for _ in range(replicates * (5 if algorithm == 1 else 1)):
                    series, truth = mixed(simulate, models[:k], count, 300, rng)
                    model = bs.SeriesClusters(series, n_clusters=k if algorithm == 1 else None)
                    ours, theirs = (
                        model.classical(simulations=99, progressbar=False, **settings).labels
                        for settings in ({}, {"assign": "total", "null": "paper"})
                    )
                    found.append([bs.purity(ours, truth), bs.purity(theirs, truth)])
                    rand.append(adjusted_rand_score(truth, ours))
                ours, theirs = np.mean(found, axis=0)
                rows[-1][f"m = {count}"] = f"{ours:.3f}, {theirs:.2f} ({paper:.3f})"
            rows[-1]["Rand"] = np.mean(rand)
    publish("purity", rows, 2)


def mixture(replicates):
    rng, found = np.random.default_rng(1), []
    for _ in range(replicates):
        series, truth = mixed(arma, ARMA, 100, 300, rng)
        fit = bs.SeriesClusters(series).map(progressbar=False)
        found.append(
            {"Found five": fit.n_clusters == 5, "Rand": adjusted_rand_score(truth, fit.labels)}
        )
    publish("mixture", [pd.DataFrame(found).mean()])


def calibration(replicates):
    """Series of 32 values. Clusters are matched to the true ones by their overlap."""
    rng, said, held = np.random.default_rng(2), [], []
    for _ in range(replicates):
        series, truth = mixed(arma, ARMA, 100, 32, rng)
        membership = bs.SeriesClusters(series, n_clusters=5).map(progressbar=False).membership
        true = np.eye(5)[truth]
        order = linear_sum_assignment(true.T @ membership.to_numpy(), maximize=True)[1]
        said.append(membership.to_numpy()[:, order])
        held.append(true)
    table = pd.DataFrame({"Stated": np.ravel(said), "Observed": np.ravel(held)})
    bins = table.groupby(pd.cut(table["Stated"], [-1, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1]))
    publish("membership", bins.mean())


if __name__ == "__main__":
    parts = {
        "tests": (tests, 600),
        "purity": (purities, 10),
        "mixture": (mixture, 100),
        "calibration": (calibration, 100),
        "given": (given, 600),
        "published": (published, 100),
    }
    args = options(__doc__, parts=list(parts), effort=1.0)
    for part in args.parts:
        run, replicates = parts[part]
        run(max(round(replicates * args.effort), 4))
