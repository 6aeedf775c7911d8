"""sample() with five smooths and groups, over the same rows' plain model."""

import numpy as np
import pandas as pd

import bayesspec as bs
from examples.support.report import options, publish, timed

COLUMNS = list("abcde")
PLAIN = "v ~ " + " + ".join(COLUMNS)
RICH = "v ~ (1|g) + " + " + ".join(f"s({name})" for name in COLUMNS)


def table_of(rows, groups):
    """The field is a sum of 200 waves, and the groups lie all over it."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((rows, 7)), columns=["x", "y", *COLUMNS])
    waves = 20 * rng.normal(size=(2, 200)) / np.sqrt(rng.gamma(1, size=200))
    field = np.cos(table[["x", "y"]].to_numpy() @ waves + rng.uniform(0, 7, 200)).sum(axis=1) / 10
    curves = np.sin(table[COLUMNS].to_numpy() * np.arange(2, 7)).sum(axis=1)
    table["g"] = rng.integers(groups, size=rows)
    effects = 0.5 * rng.normal(size=groups)[table["g"]]
    return table.assign(v=field + curves + effects + 0.5 * rng.normal(size=rows))


def seconds(table, formula):
    fit, found = timed(
        lambda: bs.MaternField(table, formula, ("x", "y")).sample(seed=1, progressbar=False)
    )
    print(
        len(table),
        formula,
        round(found, 1),
        fit.summary()[:10],
        *fit.warnings,
        sep="\n",
        flush=True,
    )
    return found


if __name__ == "__main__":
    args = options(__doc__, rows=100_000, groups=1000)
    for formula in (PLAIN, RICH):  # to compile
        seconds(table_of(30_000, 200), formula)
    table = table_of(args.rows, args.groups)
    plain, rich = seconds(table, PLAIN), seconds(table, RICH)
    fewer = seconds(table_of(args.rows // 10, args.groups), RICH)
    more = seconds(table_of(args.rows, 10 * args.groups), RICH)
    ratios = {
        f"{args.rows:,} rows and {args.groups:,} groups, over the plain model": rich / plain,
        "The same, over a tenth of the rows": rich / fewer,
        "Ten times the groups, over the same": more / rich,
    }
    publish("formula speed", [{"time of": key, "ratio": value} for key, value in ratios.items()], 1)
