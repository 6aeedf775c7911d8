"""How often the intervals of terms hold the truth, and what a needless smooth costs."""

import warnings

import numpy as np
import pandas as pd

import bayesspec as bs
from examples.support import terms
from examples.support.report import options, publish

CASES = {  # the family, the rows, the levels of the two groups, and the covariance
    "gaussian, by default": ("gaussian", 300, (20, 12), "auto"),
    "gaussian, 3,000 rows and 600 groups": ("gaussian", 3000, (600, 12), bs.Matern()),
    "bernoulli": ("bernoulli", 300, (20, 12), bs.Matern()),
    "poisson": ("poisson", 300, (20, 12), bs.Matern()),
}
SHAPES = {"a line": lambda a: a / 2, "nothing": np.zeros_like}


def hits(family, rows, levels, covariance, rng):
    table = terms.survey(rng, family, rows, levels)
    model = bs.MaternField(table, terms.FORMULA, terms.XY, family=family, covariance=covariance)
    fit = model.map(progressbar=False)
    summary, effect = fit.summary().loc[list(terms.TRUTH)], fit.effect("a")
    curve = terms.curve(effect["a"]) - terms.curve(table["a"]).mean()
    held = pd.Series(terms.TRUTH).between(summary["lower"], summary["upper"])
    return {**held, "curve": float(((effect["lower"] < curve) & (curve < effect["upper"])).mean())}


def crps_ratio(curve, rng):
    table = terms.survey(rng, rows=800, levels=(1, 1), curve=curve)
    fits = {
        right: bs.MaternField(table[:300], f"v ~ b + {right}", terms.XY).map(progressbar=False)
        for right in ("s(a)", "a")
    }
    return np.divide(*bs.compare(fits, table[300:]).scores["crps"])


if __name__ == "__main__":
    replicates, rows = options(__doc__, replicates=100).replicates, []
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    for number, (name, case) in enumerate(CASES.items()):
        streams = np.random.default_rng(number).spawn(replicates)
        rows.append({"data": name, **100 * pd.DataFrame([hits(*case, r) for r in streams]).mean()})
        print(rows[-1], flush=True)
    publish("term coverage", pd.DataFrame(rows).rename(columns=lambda n: n.replace("|", "\\|")), 0)
    rows = []
    for number, (name, curve) in enumerate(SHAPES.items(), len(CASES)):
        ratios = [
            crps_ratio(curve, r) for r in np.random.default_rng(number).spawn(replicates // 4)
        ]
        rows.append({"truth": name, "mean ratio": np.mean(ratios), "worst": np.max(ratios)})
    publish("needless smooth", rows)
