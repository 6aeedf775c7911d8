"""How far the held-out scores of several models differ, and how surely.

With d_i the difference of two models' losses at value i, and D_g the sum of d_i - mean(d) over
unit g of G, the mean difference has the variance sum_g D_g^2 / n^2 times G / (G - 1). The units are
what was held out together: rows, groups, blocks or times. The RMSE's follows by the delta method.
"""

import numpy as np
import pandas as pd

from bayesspec.results.scores import HeldOut
from bayesspec.runtime.arrays import Array


def score_differences(
    predictions: pd.DataFrame, units: Array, keys: list[str], row: str
) -> pd.DataFrame:
    """`units` has an entry for each prediction, and the column `row` pairs those of the models."""
    found = {}
    predictions = predictions.set_axis(pd.MultiIndex.from_arrays([predictions[row], units]))
    for variable, table in predictions.groupby("variable", sort=False):
        each = table.groupby("model", sort=False)
        losses = {name: HeldOut(own.dropna(axis=1, how="all")).losses() for name, own in each}
        best = min(losses.values(), key=lambda own: own["crps"].mean())
        for name, own in losses.items():
            key = (name, variable)[: len(keys)]
            found[key] = _differences(*own.align(best, join="inner"))
    index = pd.MultiIndex.from_tuples(found, names=keys)
    return pd.DataFrame(found.values(), index if len(keys) > 1 else index.get_level_values(0))


def _differences(own: pd.DataFrame, best: pd.DataFrame) -> dict[str, float]:
    found = {}
    for score in own:
        both = pd.concat([own[score], best[score]], axis=1, keys=[0, 1]).dropna()
        means = both.mean()
        if score == "rmse":  # whose losses are squares
            means = np.sqrt(means)
            both = both / (2 * means)
        paired = both[0] - both[1]
        sums = (paired - paired.mean()).groupby(level=1).sum()
        found[str(score)] = means[0] - means[1]
        found[f"{score}_se"] = sums.std() * np.sqrt(len(sums)) / max(len(paired), 1)
    return found
