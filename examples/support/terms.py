"""Data with a curve and crossed groups beside a field, simulated without bayesspec."""

import numpy as np
import pandas as pd
from scipy.special import expit

from examples.support.families import latent_field

XY = ("x", "y")
FORMULA = "v ~ s(a) + b + (1|g) + (1|h)"
TRUTH = {"beta[b]": 0.5, "sd[1|g]": 0.7, "sd[1|h]": 0.4}


def curve(a):
    return np.sin(1.5 * a)


def survey(rng, family="gaussian", rows=300, levels=(20, 12), curve=curve):
    """The field has sill 0.5, range 0.2 and nu 1.5. Gaussian values have a nugget of 0.25."""
    table = pd.DataFrame(rng.random((rows, 2)), columns=XY)
    table["a"], table["b"] = rng.uniform(-2, 2, rows), rng.normal(size=rows)
    eta = latent_field(table[list(XY)].to_numpy(), rng, 0.5, 0.2, 1.5)
    eta += curve(table["a"]) + TRUTH["beta[b]"] * table["b"]
    for name, count in zip("gh", levels, strict=True):
        table[name] = rng.integers(count, size=rows)
        eta += TRUTH[f"sd[1|{name}]"] * rng.normal(size=count)[table[name]]
    table.attrs["real_values"] = [99]  # a count
    if family == "gaussian":
        return table.assign(v=eta + 0.5 * rng.normal(size=rows))
    return table.assign(
        v=rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))
    )
