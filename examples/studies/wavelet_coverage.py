"""Coverage of 95% intervals, on data from each wavelet model that bayesspec did not simulate."""

import warnings

import numpy as np
import pandas as pd

import bayesspec as bs
from bayesspec.results.scores import scores
from examples.support import haar_fields
from examples.support.datasets import every_tenth
from examples.support.fields import make_sites
from examples.support.report import options, publish

XY = ("x", "y")
TRUTH = {
    "scale": 1.0,
    "decay": 2.5,
    "persistence": 0.7,
    "nugget": 0.2,
    "mean_step": 0.3,
    "beta[intercept]": 3.0,
    "beta[c]": 0.5,
}


def covered(fit, truth=TRUTH, **tests):
    table = fit.summary().dropna(subset="sd")
    row = {name: r.lower < truth[name] < r.upper for name, r in table.iterrows()}
    for name, test in tests.items():
        row[name] = scores(fit.predict(test, progressbar=False), test["z"])["coverage"]
    return row | {"warned": bool(fit.warnings)}


def field(rng, pattern, draws):
    sites = make_sites(pattern, 1000, rng)
    train, test = every_tenth(haar_fields.field(sites, rng).sample(frac=1, random_state=rng))
    # The held-out sites shape the true basis, so only a fit to all sites has a true parameter.
    whole = bs.WaveletField(pd.concat([train, test]), "z", XY, covariates=["c"], local_scale=False)
    part = bs.WaveletField(train, "z", XY, covariates=["c"])
    predictions = {"default": part.map(progressbar=False), "published": part.classical()}
    return {
        "sample": covered(whole.sample(draws, 150, 1, rng, progressbar=False)),
        "map": covered(whole.map(progressbar=False))
        | {"new sites": covered(predictions["default"], new=test)["new"]},
        "classical": covered(predictions["published"], **{"new sites": test}),
    }


def published(rng, pattern, draws):
    """The likelihood of eq. (8), with and without calibration."""
    sites = make_sites(pattern, 1000, rng)
    train, test = every_tenth(haar_fields.field(sites, rng).sample(frac=1, random_state=rng))
    whole, part = (
        bs.WaveletField(table, "z", XY, covariates=["c"], likelihood="published")
        for table in (pd.concat([train, test]), train)
    )
    found = {"sample": covered(whole.sample(draws, 150, 1, rng, progressbar=False))}
    for name, calibrate in (("map", True), ("map, not calibrated", False)):
        fit, other = (m.map(calibrate=calibrate, progressbar=False) for m in (whole, part))
        found[name] = covered(fit) | {"new sites": covered(other, new=test)["new"]}
    for row in found.values():
        row["nugget missed, no warning"] = not (row["nugget"] or row["warned"])
    return found


def space_time(rng, pattern, draws):
    data = haar_fields.surveys(make_sites(pattern, 200, rng), 9, rng, present=0.9)
    train, test = data[data["t"] < 8], data[data["t"] == 8]
    model = bs.WaveletSpaceTime(
        train, "z", XY, "t", covariates=["c"], lasting=False, local_scale=False
    )
    return {
        "sample": covered(model.sample(draws, 150, 1, rng, progressbar=False)),
        "map": covered(model.map(progressbar=False), forecast=test),
    }


def lasting(rng, pattern, draws):
    """Sampling is slow, so only about one data set in four has it."""
    truth, sites = haar_fields.LASTING | {"beta[c]": 0.5}, make_sites(pattern, 200, rng)
    bends = {name: rng.normal(0, 0.5, 2) for name in ("bend", "lasting_bend")}
    data = haar_fields.lasting_surveys(sites, 9, rng, truth | bends, present=0.9)
    train, test = data[data["t"] < 8], data[data["t"] == 8]
    model = bs.WaveletSpaceTime(train, "z", XY, "t", covariates=["c"], shifts=8)
    found = {"map": covered(model.map(progressbar=False), truth, forecast=test)}
    if rng.random() < 0.25:
        fit = model.sample(draws, 150, 1, rng, target_accept=0.85, progressbar=False)
        found["sample"] = covered(fit, truth, forecast=test)
    return found


def table_of(found):
    """A column for each way of fitting, and a row for each interval."""
    columns = {}
    for fit in dict.fromkeys(fit for row in found for fit in row):
        rows = pd.DataFrame([row[fit] for row in found if fit in row])
        columns[f"{fit}, {len(rows)} fits"] = rows.mean().map("{:.3f}".format)
    return pd.concat(columns, axis=1).fillna("").reset_index(names="interval")


STUDIES = {"field": field, "published": published, "space_time": space_time, "lasting": lasting}

if __name__ == "__main__":
    args = options(
        __doc__,
        replicates=200,
        draws=300,
        models=list(STUDIES),
        first_seed=0,
    )
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # counted under "warned"
    for name in args.models:
        study = STUDIES[name]
        found = [
            study(np.random.default_rng(seed), ("uniform", "clustered")[seed % 2], args.draws)
            for seed in range(args.first_seed, args.first_seed + args.replicates)
        ]
        publish(f"wavelet coverage, {name}", table_of(found))
