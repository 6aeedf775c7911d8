"""Held-out scores of families and detection limits, against what people do without them."""

import warnings

import numpy as np
import pandas as pd

import bayesspec as bs
from examples.support.families import latent_field, read
from examples.support.report import options, publish


def posterior(table, survey, **changes):
    model = bs.MaternField(table, *survey[1:3], covariance=bs.Matern(), **survey.options | changes)
    fit = model.sample(seed=1, progressbar=False)
    print(fit, fit.check(), sep="\n", flush=True)
    return fit


def cloud(folder):
    survey = read("MODIS cloud", folder)
    pixels = survey.table.sample(frac=1, random_state=1)
    fit = posterior(pixels[:6000], survey)
    return "Brier score", bs.compare({"own": fit}, pixels[6000:]).scores["brier"].item(), "", ""


def arsenic(folder):
    survey = read("Bangladesh arsenic", folder)
    train, test = survey.every_tenth()
    halved = train.assign(arsenic_ug_l=train["arsenic_ug_l"] / (1 + train["below_limit"]))
    fits = {"own": posterior(train, survey), "other": posterior(halved, survey, censored=None)}
    own, other = bs.compare(fits, test).scores["log_score"]
    return "log score", own, "half the limit", other


def cod(folder):
    survey = read("Pacific cod", folder)
    train, test = survey.every_tenth()
    roots = posterior(train, survey, family="gaussian", transform="sqrt")
    scores = bs.compare({"own": posterior(train, survey), "other": roots}, test).scores
    return "log score", scores["log_score"]["own"], "square roots", scores["log_score"]["other"]


def outliers(fields, n=1500, new=500):
    """The error of the mapped field, when 2% of the values are off by 10 to 30 times its sd."""
    squares = []
    for rng in np.random.default_rng(1).spawn(fields):
        table = pd.DataFrame(rng.random((n + new, 2)), columns=["x", "y"])
        field = latent_field(table.to_numpy(), rng, 1.0, 0.15, 1.5)
        clean = (field + 0.3 * rng.normal(size=n + new))[:n]
        gross = rng.choice([-1, 1], n) * rng.uniform(10, 30, n) * (np.arange(n) < 0.02 * n)

        def mapped(z, family, table=table):
            model = bs.MaternField(
                table[:n].assign(z=z), "z", ("x", "y"), family=family, covariance=bs.Matern()
            )
            return model.map(progressbar=False).predict(table[n:], progressbar=False)["mean"].values

        fits = [(clean, "gaussian"), (clean + gross, "student"), (clean + gross, "gaussian")]
        squares.append([np.mean((mapped(*own) - field[n:]) ** 2) for own in fits])
    best, own, other = np.sqrt(np.mean(squares, axis=0))
    return "RMSE over that from clean data", own / best, "Gaussian", other / best


if __name__ == "__main__":
    args = options(__doc__, data=True, fields=10)
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # a fit prints its own
    found = {
        "MODIS cloud, bernoulli": cloud(args.data),
        "Bangladesh arsenic, censored": arsenic(args.data),
        "Pacific cod, tweedie": cod(args.data),
        "Simulated outliers, student": outliers(args.fields),
    }
    columns = ["data", "measure", "value", "the other way", "its value"]
    publish("family scores", pd.DataFrame([(k, *v) for k, v in found.items()], columns=columns), 4)
