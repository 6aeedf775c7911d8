"""How often LatticeField's 95% intervals hold the truth, and how accurate each likelihood is."""

import warnings

import numpy as np

import bayesspec as bs
from examples.support.grids import gaps, matern_grid, sar_grids
from examples.support.report import options, publish, show

MATERN = {"sill": 1.0, "range": 5.0, "nu": 1.0, "nugget": 0.1, "beta[intercept]": 0.0}
SAR = {"c": 0.2, "variance": 2.0, "beta[intercept]": 0.0}


def summary(case, pattern, size, method, rng):
    if case in ("sar", "subsample"):  # the middle of a larger field, away from its edges
        grid = next(sar_grids(size + 20, SAR["c"], rng))[10:-10, 10:-10]
        settings = {"covariance": bs.SAR()}
    else:
        grid = matern_grid((size, size), rng, length=5.0, nu=1.0, nugget=0.1)
        settings = {"likelihood": case, "covariance": bs.Matern()}
    model = bs.LatticeField(np.where(gaps(pattern, grid.shape, rng), np.nan, grid), **settings)
    if case == "subsample":
        return model.subsample(size // 4, blocks=40, seed=rng, progressbar=False).summary()
    shorter = {"draws": 500, "chains": 2} if method == "sample" else {}
    return getattr(model, method)(seed=rng, progressbar=False, **shorter).summary()


def row(case, pattern, args):
    rng = np.random.default_rng(args.seed)
    tables = [summary(case, pattern, args.size, args.method, rng) for _ in range(args.fields)]
    truths = SAR if case in ("sar", "subsample") else MATERN
    found = {"gaps": pattern}
    for name in tables[0].index:
        estimate, lower, upper = np.array(
            [table.loc[name, ["estimate", "lower", "upper"]] for table in tables]
        ).T
        covered = np.mean((lower <= truths[name]) & (truths[name] <= upper))
        found[name] = f"{covered:.1%} ({np.sqrt(np.mean((estimate - truths[name]) ** 2)):.3f})"
    return found


if __name__ == "__main__":
    args = options(
        __doc__,
        cases=["tiles"],  # or pooled, published, sar, subsample
        patterns=["full", "random", "cloud"],
        method="map",
        fields=200,
        size=32,
        seed=1,
    )
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    for case in args.cases:
        print(f"{case}: coverage (root mean squared error)")
        rows = [row(case, pattern, args) for pattern in args.patterns]
        if (case, args.method) == ("tiles", "map"):
            publish("lattice coverage", rows)
        else:
            show(rows)
