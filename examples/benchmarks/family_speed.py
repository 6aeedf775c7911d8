"""Presence and counts against GPBoost, and how the cost grows with the number of binary sites."""

import warnings

import numpy as np
from scipy import stats
from scipy.special import expit

import bayesspec as bs
from examples.support.families import binary_sites, read
from examples.support.fields import large_field
from examples.support.peers import GPBoostFamily
from examples.support.report import in_new_process, options, publish, timed

NORMALS = np.linspace(-7, 7, 2001)


def ours(train, test, survey):
    fit = bs.MaternField(train, *survey[1:3], covariance=bs.Matern(), **survey.options).sample(
        seed=1, progressbar=False
    )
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
    fit, seconds = timed(ours, train, test, survey)
    latent, peer_seconds = timed(theirs, train, test, survey)
    own = bs.compare({"own": fit}, test).scores.iloc[0]
    peer = peer_scores(*latent, test[survey.value].to_numpy(), survey.options["family"])
    row = {"data": name, "rows": f"{len(train):,}"}
    for score, label in (("brier", "Brier"), ("log_score", "log score")):
        row |= {label: own.get(score, ""), f"GPBoost's {label}": peer.get(score, "")}
    print(fit, flush=True)
    return row | {"seconds": f"{seconds:.0f}", "times faster": f"{peer_seconds / seconds:.1f}"}


def warm_up():
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # a fit prints its own
    survey = binary_sites(600)
    for family in ("bernoulli", "poisson"):
        ours(survey.table, survey.table, survey._replace(options={"family": family}))


def seconds_for(n):
    warm_up()
    table = large_field(n, 1, nugget=0)
    table["z"] = np.random.default_rng(2).random(n) < expit(table["z"])
    model = bs.MaternField(table, "z", ("x", "y"), family="bernoulli", covariance=bs.Matern())
    fit, seconds = timed(model.sample, seed=1, progressbar=False)
    print(fit, flush=True)
    return seconds


def growth(sizes):
    found = [in_new_process(seconds_for, n) for n in sizes]
    return [
        {"sites": f"{n:,}", "seconds": own, "over the first": own / found[0][0], "GB": memory}
        for n, (own, memory) in zip(sizes, found, strict=True)
    ]


if __name__ == "__main__":
    args = options(__doc__, data=True, parts=["peer", "growth"], sizes=[100_000, 1_000_000])
    if "peer" in args.parts:
        warm_up()
        publish("family peer", [against_peer(n, args.data) for n in ("Michigan hemlock", "bei")], 4)
    if "growth" in args.parts:
        publish("family growth", growth(args.sizes), 1)
