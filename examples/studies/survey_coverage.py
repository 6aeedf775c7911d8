"""The bias and the coverage of yearly totals, in surveys that are simulated without bayesspec."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesspec as bs
from examples.support.families import latent_field
from examples.support.report import options, publish

SIDE, YEARS, TRAWLS = 20, 5, 120  # cells along each axis; trawls in each year
CELLS = pd.DataFrame((np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) / SIDE, columns=["x", "y"])
EVERY = pd.DataFrame({"year": range(YEARS)}).merge(CELLS, "cross")


def latent_values(rng, lasting_sill, yearly_sill):
    """At every cell in every year: a year's effect, a lasting field and a yearly one."""
    sites = CELLS.to_numpy()
    yearly = [latent_field(sites, rng, yearly_sill, 0.15, 1.0) for _ in range(YEARS)]
    lasting = latent_field(sites, rng, lasting_sill, 0.25, 1.0)
    return (rng.normal(0, 0.4, (YEARS, 1)) + lasting + yearly).ravel()


def tweedie(rng):
    """The power is 1.5 and the dispersion 8, so that about two trawls in five catch nothing."""
    mean = np.exp(2.5 + latent_values(rng, 1.5, 0.5))
    return mean, rng.gamma(rng.poisson(mean**0.5 / 4), 4 * mean**0.5)


def delta_gamma(rng):
    chance, amount = expit(latent_values(rng, 3.0, 0.5)), np.exp(3 + latent_values(rng, 0.5, 0.4))
    catch = (rng.random(len(chance)) < chance) * amount * rng.gamma(1.25, 0.8, len(chance))
    return chance * amount, catch


def replicate(simulate, rng):
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # they are counted
    expected, catch = simulate(rng)
    trawls = EVERY.assign(catch=catch).groupby("year").sample(TRAWLS, random_state=rng)
    in_time = {"time": "year", "space_time": "independent", "family": simulate.__name__}
    fit = bs.MaternField(trawls, "catch ~ 0 + C(year)", ("x", "y"), **in_time).map(
        progressbar=False
    )
    found = fit.total(CELLS, by="year", progressbar=False).to_dataframe()
    return found.assign(truth=expected.reshape(YEARS, -1).sum(axis=1), warns=bool(fit.warnings))


def summary(simulate, found):
    """The standard error is between surveys, since their years share a field."""
    errors = np.array([(own["mean"] / own["truth"]).mean() - 1 for own in found])
    every = pd.concat(found)
    return {
        "family": simulate.__name__,
        "surveys": len(found),
        "bias, %": 100 * errors.mean(),
        "its standard error": 100 * errors.std() / len(errors) ** 0.5,
        "coverage, %": 100 * every["truth"].between(every["lower"], every["upper"]).mean(),
        "fits that warn, %": 100 * every["warns"].mean(),
    }


if __name__ == "__main__":
    args, rows = options(__doc__, surveys=100, workers=1, seed=0), []
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        for number, simulate in enumerate((tweedie, delta_gamma)):
            streams = np.random.default_rng([args.seed, number]).spawn(args.surveys)
            rows.append(
                summary(simulate, list(pool.map(replicate, [simulate] * args.surveys, streams)))
            )
            print(rows[-1], flush=True)
    publish("survey coverage", rows, 1)
