"""How often the intervals hold the truth, for the options that have no study of their own."""

import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import bayesspec as bs
from examples.support.families import latent_field
from examples.support.grids import matern_grid
from examples.support.report import options, publish

FIELD = {"sill": 1.0, "range": 0.15, "nu": 1.0}
NOISY = FIELD | {"nugget": 0.2}
XY, SITES = ("x", "y"), 500


def sites_and_field(rng, stretch=(1, 1)):
    table = pd.DataFrame(rng.random((SITES, 2)), columns=XY)
    return table, latent_field(table.to_numpy() / stretch, rng, *FIELD.values())


def noise(rng):
    return np.sqrt(NOISY["nugget"]) * rng.normal(size=SITES)


def model_of(table, z, covariance=None, **settings):
    return bs.MaternField(
        table.assign(z=z), "z", XY, covariance=covariance or bs.Matern(), **settings
    )


def auto(rng):
    table, field = sites_and_field(rng)
    return model_of(table, field + noise(rng), "auto"), NOISY


def anisotropy(rng):
    table, field = sites_and_field(rng, (0.5**0.5, 2**0.5))
    covariance = bs.Matern(anisotropic=True)
    return model_of(table, field + noise(rng), covariance), NOISY | {"ratio": 2, "angle": 90}


def known_errors(rng):
    table, field = sites_and_field(rng)
    table["sd"] = rng.uniform(0, 1, SITES)
    return model_of(table, field + noise(rng) + rng.normal(0, table["sd"]), error="sd"), NOISY


def cokriging(rng):
    table, first = sites_and_field(rng)
    second = 0.6 * first + 0.8 * latent_field(table.to_numpy(), rng, *FIELD.values())
    table["a"] = np.where(rng.random(SITES) < 0.3, np.nan, first + noise(rng))
    model = bs.MaternField(
        table.assign(b=second + noise(rng)), ["a", "b"], XY, covariance=bs.Matern()
    )
    own = {f"{name}[{value}]": NOISY[name] for name in ("sill", "nugget") for value in "ab"}
    return model, NOISY | own | {"correlation[a, b]": 0.6, "nugget_correlation[a, b]": 0}


def pooled_lattice(rng):
    grid = matern_grid((40, 40), rng, length=5.0, nu=1.0, nugget=0.2)
    grid[rng.random(grid.shape) < 0.2] = np.nan
    return bs.LatticeField(grid, covariance=bs.Matern(), likelihood="pooled"), NOISY | {"range": 5}


def mostly_censored(rng):
    table, field = sites_and_field(rng)
    z = field + noise(rng)
    table["below"] = z < (limit := np.quantile(z, 0.9))
    return model_of(table, np.maximum(z, limit), censored="below"), NOISY


def binomial(rng):
    table, field = sites_and_field(rng)
    z = rng.binomial(10, expit(field + noise(rng)))
    return model_of(table.assign(n=10), z, family="binomial", trials="n"), NOISY


def negative_binomial(rng):
    table, field = sites_and_field(rng)
    z = rng.poisson(3 * np.exp(field) * rng.gamma(2, 0.5, SITES))
    return model_of(table, z, family="negative_binomial"), FIELD | {"dispersion": 0.5}


def gamma(rng):
    table, field = sites_and_field(rng)
    z = np.exp(field) * rng.gamma(2, 0.5, SITES)
    return model_of(table, z, family="gamma"), FIELD | {"dispersion": 0.5}


def tweedie(rng):
    """The variance is 2 mean^1.5, in the data's own unit."""
    table, field = sites_and_field(rng)
    z = rng.gamma(rng.poisson(np.exp(field / 2)), np.exp(field / 2))
    truth = FIELD | {"dispersion": 2, "power": 1.5}
    return model_of(table, z, family="tweedie"), truth


def student(rng):
    table, field = sites_and_field(rng)
    z = field + np.sqrt(NOISY["nugget"]) * rng.standard_t(4, SITES)
    return model_of(table, z, family="student"), NOISY


def wide_short_panel(rng, stations=100, times=24):
    points = rng.random((stations, 2))
    z = np.linalg.cholesky(np.exp(-cdist(points, points) / 0.5)) @ rng.normal(
        size=(stations, times)
    )
    for k in range(1, times):
        z[:, k] = 0.5 * z[:, k - 1] + np.sqrt(0.75) * z[:, k]
    z += 0.5 * rng.normal(size=(stations, 1)) + 0.3 * rng.normal(size=z.shape)
    station, time = np.indices(z.shape).reshape(2, -1)
    table = pd.DataFrame(points[station], columns=XY).assign(s=station, t=time, z=z.ravel())
    return bs.StationPanel(table, "z", XY, "t", "s"), {"mean_trend": 0}


def auto_trend_at_25_sites(rng):
    table = pd.DataFrame(rng.random((25, 2)), columns=XY).assign(c=lambda t: t["x"])
    z = table["c"] + latent_field(table[list(XY)].to_numpy(), rng, 1.0, 0.3, 1.0) + noise(rng)[:25]
    return model_of(table, z, "auto", covariates=["c"]), {"beta[c]": 1}


def auto_uneven_noise(rng):
    table, field = sites_and_field(rng)
    table["c"] = rng.normal(size=SITES)
    z = table["c"] + field + np.exp(table["c"] / 2) * noise(rng)
    return model_of(table, z, "auto", covariates=["c"]), {"beta[c]": 1}


def slow_covariate(rng):
    table, field = sites_and_field(rng)
    table["c"] = latent_field(table.to_numpy(), rng, 1.0, 0.5, 2.0)
    return model_of(table, table["c"] + field + noise(rng), "auto", covariates=["c"]), {
        "beta[c]": 1
    }


CASES = [
    *(auto, anisotropy, known_errors, cokriging, pooled_lattice, mostly_censored),
    *(binomial, negative_binomial, gamma, tweedie, student, wide_short_panel),
    *(auto_trend_at_25_sites, auto_uneven_noise, slow_covariate),
]


def hits(model, truth):
    found = model.map(progressbar=False).summary()
    found = found[found.index.isin(list(truth))]
    return pd.Series(truth)[found.index].between(found["lower"], found["upper"])


if __name__ == "__main__":
    replicates, rows = options(__doc__, replicates=100).replicates, []
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    for number, case in enumerate(CASES):
        streams = np.random.default_rng(1000 + number).spawn(replicates)
        shares = 100 * pd.DataFrame([hits(*case(rng)) for rng in streams]).mean()
        words = ", ".join(f"{name} {share:.0f}" for name, share in shares.items())
        rows.append({"case": case.__name__.replace("_", " "), "least": shares.min(), "each": words})
        print(rows[-1], flush=True)
    publish("option coverage", rows, 0)
