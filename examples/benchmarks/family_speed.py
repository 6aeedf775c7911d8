"""Presence and counts against GPBoost, and how the cost grows with the number of binary sites."""

import warnings
from itertools import product

import numpy as np
from scipy import stats
from scipy.special import expit

import bayesspec as bs
from examples.support.families import binary_sites, read
from examples.support.fields import large_field
from examples.support.peers import GPBoostFamily
from examples.support.report import in_new_process, options, publish, timed

COVARIANCES = {"Matern()": bs.Matern(), '"auto"': "auto"}
NORMALS = np.linspace(-7, 7, 2001)


def ours(train, test, survey, covariance):
    model = bs.MaternField(train, *survey[1:3], covariance=covariance, **survey.options)
    fit = model.sample(seed=1, progressbar=False)
    fit.predict(test, progressbar=False)
    return fit


def theirs(train, test, survey):
    return GPBoostFamily(train, *survey[1:3], **survey.options).latent(test)


def peer_scores(mean, sd, y, family):
    eta, weights = mean[:, None] + sd[:, None] * NORMALS, stats.norm.pdf(NORMALS)
    weights /= weights.sum()
    if family == "poisson":
        return {"log_score": -np.log(stats.poisson.pmf(y[:, None], np.exp(eta)) @ weights).mean()}
    p = expit(eta) @ weights
    return {"log_score": -stats.bernoulli.logpmf(y, p).mean(), "brier": np.mean((p - y) ** 2)}


def against_peer(name, folder):
    survey = read(name, folder)
    train, test = survey.every_tenth()
    latent, peer_seconds = timed(theirs, train, test, survey)
    peer = peer_scores(*latent, test[survey.value].to_numpy(), survey.options["family"])
    for words, covariance in COVARIANCES.items():
        fit, seconds = timed(ours, train, test, survey, covariance)
        own = bs.compare({"own": fit}, test).scores.iloc[0]
        row = {"data": name, "rows": f"{len(train):,}", "covariance": words}
        for score, label in (("brier", "Brier"), ("log_score", "log score")):
            row |= {label: own.get(score, ""), f"GPBoost's {label}": peer.get(score, "")}
        print(fit, flush=True)
        yield row | {"seconds": f"{seconds:.0f}", "times faster": f"{peer_seconds / seconds:.1f}"}


def warm_up(families, covariances):
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # a fit prints its own
    survey = binary_sites(600)
    for family, covariance in product(families, covariances):
        ours(survey.table, survey.table, survey._replace(options={"family": family}), covariance)


def seconds_for(n, method):
    """Of binary values, and of Gaussian ones at the same sites."""
    warm_up(["bernoulli", "gaussian"], [bs.Matern()])
    table, rng = large_field(n, 1, nugget=0), np.random.default_rng(2)
    table["bernoulli"] = rng.random(n) < expit(table["z"])
    table["gaussian"], seconds = table["z"] + 0.3 * rng.normal(size=n), []
    for family in ("bernoulli", "gaussian"):
        model = bs.MaternField(table, family, ("x", "y"), family=family, covariance=bs.Matern())
        fit, own = timed(getattr(model, method), seed=1, progressbar=False)
        print(fit, flush=True)
        seconds.append(own)
    return seconds


def growth(sizes):
    for n, method in [(sizes[0], "map"), *product(sizes, ["sample"])]:
        (own, gaussian), memory = in_new_process(seconds_for, n, method)
        row = {"sites": f"{n:,}", "fit": f"{method}()", "seconds": own}
        yield row | {"over Gaussian values": own / gaussian, "GB": memory}


if __name__ == "__main__":
    args = options(__doc__, data=True, parts=["peer", "growth"], sizes=[100_000, 1_000_000])
    if "peer" in args.parts:
        warm_up(["bernoulli", "poisson"], COVARIANCES.values())
        rows = [
            row for name in ("Michigan hemlock", "bei") for row in against_peer(name, args.data)
        ]
        publish("family peer", rows, 4)
    if "growth" in args.parts:
        publish("family growth", list(growth(args.sizes)), 1)
