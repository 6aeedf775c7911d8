"""The posterior with a family, against NUTS on the dense latent field in plain PyMC.

Both have the same priors, and nu = 0.5 or 1.5, since PyMC cannot differentiate in nu. Both run on
one thread, and are timed by the processor's clock after compiling.
"""

import os
import time
import warnings

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import cdist

import bayesspec as bs
from bayesspec.runtime.threads import one_blas_thread
from examples.support.families import binary_sites, read
from examples.support.report import options, publish

SMOOTHNESS = {"Loa loa": 0.5, "Rongelap": 0.5, "Missouri dioxin": 0.5, "300 binary sites": 1.5}
# Of each dense chain. Heavy tails need many, and the binary sites can afford the fewest.
DRAWS = {"Loa loa": 3000, "Rongelap": 8000, "Missouri dioxin": 1500, "300 binary sites": 1500}
LIMITS = (0.025, 0.975)


def distances(survey):
    places = survey.table[list(survey.coords)].to_numpy(float)
    if survey.coords == ("lon", "lat"):
        lon, lat = np.radians(places.T)
        places = 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return cdist(places, places)


def priors_of(survey, lags):
    """Like the defaults, and written out so that both sides have them."""
    variance = np.log(survey.table[survey.value]).var() if "censored" in survey.options else 1.0
    priors = {
        "sill": (pm.LogNormal, {"mu": np.log(variance), "sigma": 1.5}),
        "range": (pm.LogNormal, {"mu": np.log(lags.max() / 10), "sigma": 1.5}),
        "nugget": (pm.Exponential, {"scale": variance / 2}),
    }
    if survey.options.get("family") == "bernoulli":
        del priors["nugget"]
    return priors


def dense_model(survey, lags, nu, priors):
    """The field is centred where the data fix it well, and otherwise not: the faster each time."""
    table, settings, y = survey.table, survey.options, survey.table[survey.value].to_numpy(float)
    with pm.Model() as model:
        p = {name: family(name, **given) for name, (family, given) in priors.items()}
        intercept, scaled = pm.Flat("intercept"), 2 * np.sqrt(nu) * lags / p["range"]
        correlation = pt.exp(-scaled) * (1 + scaled if nu == 1.5 else 1)
        noise = p.get("nugget", 1e-6) * np.eye(len(y))
        root = pt.linalg.cholesky(p["sill"] * correlation + noise)

        def follows_the_field(eta):
            white = pt.linalg.solve_triangular(root, eta - intercept, lower=True)
            pm.Potential("field", -pt.log(pt.diag(root)).sum() - white @ white / 2)
            return eta

        if "censored" in settings:
            below = np.flatnonzero(table[settings["censored"]])
            depth = pm.HalfFlat("depth", shape=len(below))
            follows_the_field(pt.as_tensor(np.log(y))[below].inc(-depth))
        elif settings["family"] == "bernoulli":
            pm.Bernoulli("y", logit_p=intercept + root @ pm.Normal("z", shape=len(y)), observed=y)
        elif settings["family"] == "binomial":
            n = table[settings["trials"]].to_numpy()
            eta = np.log((y + 0.5) / (n - y + 0.5)) + pm.Flat("z", shape=len(y)) / np.sqrt(y + 1)
            pm.Binomial("y", n, logit_p=follows_the_field(eta), observed=y)
        else:
            exposure = table[settings["exposure"]].to_numpy()
            eta = np.log(y / exposure) + pm.Flat("z", shape=len(y)) / np.sqrt(y)
            pm.Poisson("y", exposure * pt.exp(follows_the_field(eta)), observed=y)
    return model


def processor_timed(function, *args, **kwargs):
    began = time.process_time()
    return function(*args, **kwargs), time.process_time() - began


def compared(name, folder, draws):
    survey = binary_sites() if name == "300 binary sites" else read(name, folder)
    lags, nu = distances(survey), SMOOTHNESS[name]
    priors = priors_of(survey, lags)
    given = {key: family.dist(**own) for key, (family, own) in priors.items()}

    def posterior():
        model = bs.MaternField(
            *survey[:3], covariance=bs.Matern(nu), priors=given, **survey.options
        )
        return model.sample(seed=1, progressbar=False)

    posterior()  # compiles
    fit, seconds = processor_timed(posterior)
    compiled = nutpie.compile_pymc_model(dense_model(survey, lags, nu, priors))
    settings = {"draws": draws, "tune": 400, "chains": 2, "cores": 1, "target_accept": 0.85}
    trace, dense_seconds = processor_timed(
        nutpie.sample, compiled, **settings, seed=1, progress_bar=False
    )
    names, own, dense = [*priors, "intercept"], fit.idata.posterior, trace.posterior
    ess = min(float(az.ess(dense[key].to_numpy())) for key in names)
    speed = (fit.summary()["ess"].min() / seconds) / (ess / dense_seconds)
    shifts, ratios, widths = {}, {}, []
    for key in names:
        a, b = own["beta" if key == "intercept" else key].to_numpy(), dense[key].to_numpy()
        widths.append(np.ptp(np.quantile(a, LIMITS)) / np.ptp(np.quantile(b, LIMITS)))
        for label, scale in (
            (key, np.asarray),
            *([] if key == "intercept" else [(f"log {key}", np.log)]),
        ):
            shifts[label] = (scale(a).mean() - scale(b).mean()) / scale(b).std()
            ratios[label] = scale(a).std() / scale(b).std()
    print(name, fit, shifts, ratios, dense_seconds, sep="\n", flush=True)

    def spread(logs):
        kept = [v for k, v in ratios.items() if k == "intercept" or k.startswith("log") == logs]
        return f"{min(kept):.2f} to {max(kept):.2f}"

    return {
        "data": name,
        "largest shift of a mean, in sds": max(map(abs, shifts.values())),
        "sd over NUTS's": spread(False),
        "the same for logs": spread(True),
        "the same for 95% widths": f"{min(widths):.2f} to {max(widths):.2f}",
        "NUTS's ESS": f"{ess:.0f}",
        "seconds": f"{seconds:.1f}",
        "ESS per second over NUTS's": f"{speed:.0f}",
    }


if __name__ == "__main__":
    args = options(__doc__, data=True, sets=list(SMOOTHNESS))
    os.environ["BAYESSPEC_THREADS"] = "1"
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # a fit prints its own
    with one_blas_thread():
        publish("family posterior", [compared(n, args.data, DRAWS[n]) for n in args.sets], 2)
