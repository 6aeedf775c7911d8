"""How `sample()` with its defaults fares on real data under a family."""

import warnings

import pandas as pd

import bayesspec as bs
from examples.support.families import cod_model, read
from examples.support.report import options, publish, timed


def models(folder, month):
    for family in ("tweedie", "delta_gamma"):
        yield f"Cod, {family}, yearly fields", cod_model(folder, family)
    eggs, formula = pd.read_csv(folder / "mackerel_eggs.csv"), "egg_count ~ s(sqrt(b_depth))"
    counts = {"family": "negative_binomial", "exposure": "net_area"}
    yield "Mackerel, negative_binomial", bs.MaternField(eggs, formula, ("lon", "lat"), **counts)
    dioxin = read("Missouri dioxin", folder)
    yield "Dioxin, censored", bs.MaternField(*dioxin[:3], **dioxin.options)
    rain = pd.read_csv(folder / "catalonia_daily_rain.csv.gz")
    rain = rain[rain["date"].str.startswith(month)]
    for family in ("tweedie", "delta_gamma"):
        model = bs.MaternField(rain, "rain_mm", ("lon", "lat"), time="date", family=family)
        yield f"Catalonia in {month}, {family}", model


def outcome(name, model):
    fit, seconds = timed(model.sample, seed=1, progressbar=False)
    print(fit, f"{seconds:.0f} s", sep="\n", flush=True)
    return {
        "data": name,
        "highest R-hat": fit.summary()["r_hat"].max(),
        "least ESS": f"{fit.summary()['ess'].min():.0f}",
        "divergences": int(fit.idata.sample_stats["diverging"].sum()),
        "warnings": len(fit.warnings),
    }


if __name__ == "__main__":
    args = options(__doc__, data=True, month="2016-04")
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # a fit prints its own
    publish("family sampling", [outcome(*each) for each in models(args.data, args.month)])
