"""Coverage of MaternField's 95% intervals, and the spread of its estimates against exact ML.

Fields are dense Gaussian draws under SciPy's Bessel function. Sites are redrawn every 20 fields.
"""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.linalg import cholesky
from scipy.spatial.distance import cdist

import bayesspec as bs
from bayesspec.gp.parts import Noise
from bayesspec.models.field.exact import exact_kernel
from examples.support.fields import make_sites, matern
from examples.support.report import options, publish

NAMES = ["sill", "range", "nu", "nugget"]


def covariance(lags, theta):
    sill, length, nu, nugget = theta
    return sill * matern(lags, nu, length) + nugget * np.eye(len(lags))


def exact_spread(lags, theta):
    """The standard deviations of exact ML's log estimates, from its Fisher information."""
    base = covariance(lags, theta)
    inverse = np.linalg.inv(base)
    slopes = [
        inverse @ (covariance(lags, theta * np.exp(1e-5 * step)) - base) / 1e-5
        for step in np.eye(4)
    ]
    information = [[0.5 * np.sum(a * b.T) for a in slopes] for b in slopes]
    return np.linalg.inv(information)


def exact_ml(sites, z, start, inverse_information):
    """The maximum of the dense restricted likelihood, by BFGS from the true values."""

    def evaluate(x):
        theta = np.insert(np.exp(x), 3, [0, 0])
        value, gradient = exact_kernel(
            theta, sites, np.ones((len(z), 1)), z, *Noise.nugget(len(z)), np.zeros(1)
        )
        return value, (gradient * theta)[[0, 1, 2, 5]]

    x, inverse = np.log(start), inverse_information
    value, gradient = evaluate(x)
    for _ in range(60):
        step = inverse @ gradient
        if gradient @ step < 3e-3:
            return x
        while (trial := evaluate(x + step))[0] < value:
            step /= 2
        change = gradient - trial[1]
        if change @ step > 0:
            reparameterisation = np.eye(4) - np.outer(step, change) / (change @ step)
            inverse = reparameterisation @ inverse @ reparameterisation.T + np.outer(step, step) / (
                change @ step
            )
        x, (value, gradient) = x + step, trial
    raise RuntimeError("Exact maximum likelihood did not converge.")


def study(pattern, length, args, sampled):
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # counted instead
    truth = np.array([1.0, length, args.nu, args.nugget])
    rng = np.random.default_rng([args.seed, len(pattern), int(1000 * length)])
    hits, ours, exact, warned = {}, [], [], 0
    for replicate in range(args.fields):
        if replicate % 20 == 0:
            sites = make_sites(pattern, args.n, rng)
            lags = cdist(sites, sites)
            factor = cholesky(covariance(lags, truth), lower=True)
            spread = exact_spread(lags, truth) if replicate < args.exact else None
        z = factor @ rng.normal(size=args.n)
        model = bs.MaternField(
            {"x": sites[:, 0], "y": sites[:, 1], "z": z}, "z", ("x", "y"), covariance=bs.Matern()
        )
        fits = {"map": model.map(), "map, uncalibrated": model.map(calibrate=False)}
        if sampled:
            fits["sample"] = model.sample(draws=500, tune=150, chains=2, seed=replicate)
        warned += sum(bool(fit.warnings) for fit in fits.values())
        for label, fit in fits.items():
            table = fit.summary().loc[NAMES]
            hits.setdefault(label, []).append((table["lower"] < truth) & (truth < table["upper"]))
        if replicate < args.exact:
            ours.append(np.log(model.map(flat=True).summary()["estimate"][NAMES]))
            exact.append(exact_ml(sites, z, truth, spread))
    setting = {"sites": pattern, "true range": str(length)}
    print(f"{setting}: {warned} fits warned")
    coverage = [
        {**setting, "fit": label, **(100 * pd.DataFrame(found).mean())}
        for label, found in hits.items()
    ]
    if not exact:
        return coverage, []
    ratio = np.std(ours, axis=0) / np.std(exact, axis=0)
    return coverage, [{**setting, **dict(zip(NAMES, ratio, strict=True))}]


if __name__ == "__main__":
    args = options(
        __doc__, n=2000, fields=100, exact=30, nu=1.0, nugget=0.1, ranges=[0.05, 0.3], seed=1
    )
    settings = [(pattern, length) for pattern in ("uniform", "clustered") for length in args.ranges]
    os.environ["BAYESSPEC_THREADS"] = os.environ["OMP_NUM_THREADS"] = (
        "1"  # a process a core instead
    )
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        runs = [pool.submit(study, *own, args, own == settings[-1]) for own in settings[::-1]]
        coverage, spread = zip(*(run.result() for run in runs[::-1]), strict=True)
    publish("Matérn coverage", [row for rows in coverage for row in rows], 1)
    if args.exact:
        publish("spread against exact", [row for rows in spread for row in rows], 2)
