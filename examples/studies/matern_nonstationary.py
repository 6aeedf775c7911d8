"""False alarms on stationary fields, the windows' coverage, and real data."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bayesspec as bs
from bayesspec.inference.posterior import laplace_solution
from bayesspec.models.base import form_of
from bayesspec.results.scores import scores
from bayesspec.runtime.threads import one_blas_thread
from examples.support import datasets
from examples.support.fields import make_sites, matern
from examples.support.peers import GPBoost
from examples.support.report import FIGURES, options, publish, show

TRUTH = pd.Series({"sill": 1.0, "range": 0.08, "nu": 1.0, "nugget": 0.1})
ALL = tuple(TRUTH.index)
LUCAS = ("sill", "nugget")  # the best in `choose`


def stationary_fields(pattern, n, nuggets):
    """One for each nugget."""
    rng = np.random.default_rng(len(pattern))
    sites = make_sites(pattern, n, rng)
    latent = matern(cdist(sites, sites), TRUTH["nu"], TRUTH["range"])
    for nugget, normals in zip(nuggets, rng.normal(size=(n, len(nuggets))).T, strict=True):
        z = np.linalg.cholesky(latent + nugget * np.eye(n)) @ normals
        yield pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z})


def false_alarms(count):
    for pattern in ("uniform", "clustered"):
        alarms = divergences = 0
        for seed, table in enumerate(stationary_fields(pattern, 2000, [TRUTH["nugget"]] * count)):
            fit = bs.MaternField(table, "z", ("x", "y"), varying=ALL).sample(200, 150, 2, seed)
            alarms += bool(fit.nonstationarity())
            divergences += int(fit.idata.sample_stats["diverging"].sum())
        print(
            f"{pattern}: {alarms} of {count} called nonstationary, {divergences} divergences",
            flush=True,
        )


def windows_coverage(count):
    """The intervals of `map()`, without the regression and the checks, which cost the most."""
    # The last are spread as the default prior is for a field of variance one.
    spread = np.random.default_rng(1).lognormal(np.log(0.153), 1.27, count)
    rows = []
    for label, nuggets in {"0.1": 0.1, "0.5": 0.5, "0.013 to 1.8": spread}.items():
        nuggets, hits = np.broadcast_to(nuggets, count), []
        for nugget, table in zip(nuggets, stationary_fields("uniform", 600, nuggets), strict=True):
            form = form_of(
                bs.MaternField(
                    table, "z", ("x", "y"), likelihood="published", covariance=bs.Matern()
                )
            )
            with one_blas_thread():
                optimum = form.optimum(flat=False, calibrate=True)
            draws = laplace_solution(optimum, np.random.default_rng(0)).draws()
            lower, upper = np.quantile([draws[name][0] for name in ALL], [0.025, 0.975], axis=1)
            truth = pd.Series({**TRUTH, "nugget": nugget})
            hits.append((truth > lower) & (truth < upper))
        rows.append({"true nugget": label, **(100 * pd.DataFrame(hits).mean())})
    publish("windows coverage", rows, digits=0)


def mixing(folder):
    """Default `sample()` where every parameter varies, on data that are far from Gaussian."""
    table, value, coords, covariates = datasets.lucas(folder)
    train, test = datasets.every_tenth(table)
    fit = bs.MaternField(
        train, value, coords, covariates=covariates, varying=ALL, varying_coefs=["log_area"]
    ).sample(seed=1)
    print(fit.summary().to_string(), *fit.warnings, fit.nonstationarity(), sep="\n")
    show([scores(fit.predict(test), test[value])], digits=4)


def choose(folder):
    """What to vary in Lucas County, from a tenth of the training rows."""
    table, value, coords, covariates = datasets.lucas(folder)
    inner, check = datasets.every_tenth(datasets.every_tenth(table)[0])
    rows = []
    for varying, coefs in [
        ((), []),
        (("nugget",), []),
        (("nugget",), covariates),
        (("sill", "nugget"), covariates),
    ]:
        model = bs.MaternField(
            inner,
            value,
            coords,
            covariance=bs.Matern(),
            covariates=covariates,
            varying=varying,
            varying_coefs=coefs,
        )
        found = scores(model.map().predict(check), check[value])
        rows.append({"varying": ", ".join([*varying, *coefs]) or "nothing", **found})
    show(rows, digits=4)


def prices(folder, name, varying, coefs, peer_nu):
    table, value, coords, covariates = getattr(datasets, name)(folder)
    train, test = datasets.every_tenth(table)
    fits = {"GPBoost": GPBoost(train, value, coords, covariates, peer_nu)}
    for label, extra in (
        ("stationary", {}),
        ("varying", {"varying": varying, "varying_coefs": coefs}),
    ):
        fits[label] = bs.MaternField(
            train, value, coords, covariates=covariates, covariance=bs.Matern(), **extra
        ).sample(400, 200, 2, 1)
    fit = fits["varying"]
    print(fit, fit.nonstationarity(), sep="\n")
    rows = [{"fit": label, **scores(own.predict(test), test[value])} for label, own in fits.items()]
    publish(f"varying, {name}", rows, 4)
    names = [*varying, *(f"beta[{coef}]" for coef in coefs)]
    figure, axes = plt.subplots(
        -(-len(names) // 2), 2, figsize=(10, 1.4 * len(names)), layout="constrained"
    )
    for ax, parameter in zip(axes.flat, names, strict=False):
        fit.plot_parameter(parameter, ax=ax)
    if len(names) % 2:
        axes.flat[-1].remove()
    figure.savefig(FIGURES / f"{name}-parameters.png", dpi=70)


def jura(folder):
    table = pd.read_csv(folder / "jura_heavy_metals.csv")
    test = table[table["split"] == "test"]
    known = table.assign(cd=table["cd"].where(table["split"] == "train"))
    rows, place = [], ("x_km", "y_km")
    for covariance in ("auto", bs.Matern()):
        for label, value in (("cadmium alone", "cd"), ("with nickel and zinc", ["cd", "ni", "zn"])):
            model = bs.MaternField(known, value, place, transform="log", covariance=covariance)
            found = bs.compare({label: model.sample(seed=1)}, test=test[[*place, "cd"]]).scores
            rows.append({"covariance": str(covariance), "fit": label, **found.iloc[0]})
    publish("cokriging", rows)


if __name__ == "__main__":
    args = options(
        __doc__,
        data=True,
        parts=["jura", "tokyo", "lucas", "alarms", "windows"],
        alarms=10,
        windows=100,
    )
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    parts = {
        "jura": lambda: jura(args.data),
        "tokyo": lambda: prices(args.data, "tokyo", ALL, ["log_station"], None),
        "lucas": lambda: prices(
            args.data, "lucas", LUCAS, ["log_area", "log_lot", "year_built"], 0.5
        ),
        "mixing": lambda: mixing(args.data),
        "choose": lambda: choose(args.data),
        "alarms": lambda: false_alarms(args.alarms),
        "windows": lambda: windows_coverage(args.windows),
    }
    for part in args.parts:
        parts[part]()
