"""Held-out totals of counts and amounts, by the default call."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import bayesspec as bs
from examples.support.families import Survey, read
from examples.support.report import options, publish


def surveys(folder):
    """Each with a name for its data, and one for its model."""
    cod, trees, wells = (
        read(name, folder) for name in ("Pacific cod", "bei", "Bangladesh arsenic")
    )
    shifted = cod.table.assign(density_kg_km2=cod.table["density_kg_km2"] + 0.01)
    eggs = Survey(pd.read_csv(folder / "mackerel_eggs.csv"), "egg_count", ("lon", "lat"), {})
    yield "Pacific cod", "tweedie", cod
    yield "Pacific cod", "log of density + 0.01", Survey(shifted, *cod[1:3], {"transform": "log"})
    for family in ("poisson", "negative_binomial"):
        yield "bei", family, trees._replace(options=trees.options | {"family": family})
        yield (
            "Mackerel eggs",
            family,
            eggs._replace(options={"family": family, "exposure": "net_area"}),
        )
    yield "Rongelap", "poisson", read("Rongelap", folder)
    yield "Bangladesh arsenic", "log, censored", wells
    yield "Bangladesh arsenic", "gamma", wells._replace(options={"family": "gamma"})
    yield "Bangladesh arsenic", "no option", wells._replace(options={})
    rain = pd.read_csv(folder / "catalonia_daily_rain.csv.gz", parse_dates=["date"])
    yield "Catalonia", "no option", Survey(rain, "rain_mm", ("lon", "lat"), {"time": "date"})


def held_out(survey):
    table, parts = survey.table.dropna(subset=survey.value), []
    folds = table.get("fold", np.random.default_rng(0).permutation(len(table)) % 5)
    for fold in np.unique(folds):
        train, test = table[folds != fold], table[folds == fold]
        fit = bs.MaternField(train, *survey[1:3], **survey.options).map(progressbar=False)
        found = fit.predict(test, progressbar=False).to_dataframe()
        plain = replace(fit, _supports=()).predict(test, noise=False, progressbar=False)["mean"]
        parts.append(found.assign(value=test[survey.value].to_numpy(), plain=plain))
    found = pd.concat(parts)
    errors, mean = found["mean"] - found["value"], found["value"].mean()
    return {
        "total": f"{1 + errors.mean() / mean:.2f} ± {errors.sem() / mean:.2f}",
        "rmse": np.sqrt(np.mean(errors**2)),
        "mae of the median": np.mean(np.abs(found["median"] - found["value"])),
        "coverage": found["value"].between(found["lower"], found["upper"]).mean(),
        "negative lower limits": int((found["lower"] < 0).sum()),
        "total without": found["plain"].mean() / mean,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    rows = []
    for data, model, survey in surveys(options(__doc__, data=True).data):
        rows.append({"data": data, "model": model, **held_out(survey)})
        print(rows[-1], flush=True)
    publish("totals", pd.DataFrame(rows).sort_values("data", kind="stable"), 2)
