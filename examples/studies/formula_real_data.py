"""Formulas on real data: beside mgcv and lme4, which need Rscript; on cod; and on house prices."""

import io
import subprocess
import warnings

import numpy as np
import pandas as pd

import bayesspec as bs
from examples.support.datasets import lucas
from examples.support.report import options, publish

COD = ("power", "field sd", "range, km")
# Each prints a name, an estimate and a standard error on every line.
MGCV = r"""
d <- read.csv(file("stdin")); library(mgcv)
m <- gam(egg_count ~ s(sqrt_depth, k = 12) + s(temp_20m, k = 12) + c_dist + offset(log(net_area)),
         family = nb(), method = "REML", data = d)
at <- as.data.frame(lapply(d, quantile, seq(0.1, 0.9, 0.1)))
p <- predict(m, at, type = "terms", se.fit = TRUE)
for (a in c("sqrt_depth", "temp_20m")) {
  term <- paste0("s(", a, ")")
  cat(paste0(term, ",", p$fit[, term], ",", p$se.fit[, term], "\n"), sep = "")
}
cat("beta[c_dist]", summary(m)$p.table["c_dist", 1:2], sep = ",")
"""
LME4 = r"""
d <- read.csv(file("stdin")); suppressMessages(library(lme4))
m <- lmer(log_Zn ~ log_dist2road * factor(year) + sideroad + (1 | sample), data = d)
b <- coef(summary(m))
cat(paste0("beta,", b[, 1], ",", b[, 2], "\n"), sep = "")
se <- apply(confint(m, 1:2, level = 0.6827, quiet = TRUE), 1, diff) / 2
sds <- as.data.frame(VarCorr(m))$sdcor
cat(paste0(c("sd[1|sample]", "sd of the nugget"), ",", sds, ",", se, "\n"), sep = "")
"""


def from_r(script, table):
    run = subprocess.run(
        ["Rscript", "-e", script],
        input=table.to_csv(index=False),
        capture_output=True,
        text=True,
        check=True,
    )
    return pd.read_csv(io.StringIO(run.stdout), names=["of", "estimate", "se"])


def gaps(data, theirs, estimate, sd):
    table = theirs.assign(
        gap=np.abs(estimate - theirs["estimate"]) / theirs["se"], ratio=sd / theirs["se"]
    )
    print(table.assign(ours=estimate))
    for name, own in table.groupby("of", sort=False):
        yield {
            "data": data,
            "of": name.replace("|", "\\|"),
            "largest difference": own["gap"].max(),
            "sd over theirs": own["ratio"].mean(),
        }


def mackerel(folder):
    table = pd.read_csv(folder / "mackerel_eggs.csv").assign(
        sqrt_depth=lambda t: t["b_depth"] ** 0.5
    )
    table = table[
        ["egg_count", "lon", "lat", "sqrt_depth", "temp_20m", "c_dist", "net_area"]
    ].dropna()
    formula = "egg_count ~ s(sqrt_depth) + s(temp_20m) + c_dist + offset(log(net_area))"
    model = bs.MaternField(
        table, formula, ("lon", "lat"), covariance=None, family="negative_binomial"
    )
    fit = model.sample(seed=1, progressbar=False)
    curves = [
        fit.effect(name, table[name].quantile(np.arange(1, 10) / 10)).to_dataframe()
        for name in ("sqrt_depth", "temp_20m")
    ]
    slope = fit.summary().loc[["beta[c_dist]"]].rename(columns={"estimate": "mean"})
    ours = pd.concat([*curves, slope])
    return gaps("Mackerel, mgcv", from_r(MGCV, table), *ours[["mean", "sd"]].to_numpy().T)


def moss(folder):
    table = pd.read_csv(folder / "alaska_moss_zinc.csv")
    formula = "log_Zn ~ log_dist2road * C(year) + sideroad + (1|sample)"
    fit = bs.MaternField(table, formula, ("x_m", "y_m"), covariance=None).sample(
        seed=1, progressbar=False
    )
    ours, nugget = fit.summary(), np.sqrt(fit.idata.posterior["nugget"].to_numpy())
    ours = ours.loc[[*ours.index[ours.index.str.startswith("beta")], "sd[1|sample]"]]
    found = np.append(ours["estimate"], nugget.mean()), np.append(ours["sd"], nugget.std())
    return gaps("Moss, lme4", from_r(LME4, table), *found)


def cod(folder):
    """sdmTMB's range is sqrt(8 nu) / kappa, and ours 2 sqrt(nu) / kappa."""
    table, rows = pd.read_csv(folder / "pacific_cod_trawl.csv"), {}
    coarse = table.assign(**(table[["x_km", "y_km"]] / 10).round() * 10)
    options = {"covariance": bs.Matern(1), "family": "tweedie"}
    for name, own in {"bayesspec": table, "with sites rounded to 10 km": coarse}.items():
        model = bs.MaternField(own, "density_kg_km2 ~ s(depth_m)", ("x_km", "y_km"), **options)
        draws = model.sample(seed=1, progressbar=False).idata.posterior
        each = draws["power"], draws["sill"] ** 0.5, draws["range"] * 2**0.5
        quantiles = np.quantile(each, [0.5, 0.025, 0.975], axis=(1, 2)).T
        rows[name] = ["{:#.3g} ({:#.3g} to {:#.3g})".format(*row) for row in quantiles]
    rows["sdmTMB"] = ["1.58", "1.86", "16.4 (9.6 to 28.0)"]
    return [{"fit": name, **dict(zip(COD, row, strict=True))} for name, row in rows.items()]


def houses(folder):
    table = lucas(folder)[0].sample(5000, random_state=0)
    table["day"] = (pd.to_datetime(table["sale_date"]) - pd.Timestamp("1993")).dt.days
    columns = ["year_built", "living_area_sqft", "lot_size_sqft", "day", "rooms", "beds", "baths"]
    models = {}
    for name, form in {"lines": "{}", "smooths": "s({})"}.items():
        right = " + ".join([*map(form.format, columns), "half_baths + wall + garage + stories"])
        models[name] = bs.MaternField(table, f"log_price ~ {right}", ("x_m", "y_m"))
    found = bs.cross_validate(models, progressbar=False)
    scores = found.scores[["rmse", "crps", "coverage"]].join(found.differences["rmse_se"])
    return scores.rename(columns={"rmse_se": "se of the difference in rmse"}).reset_index()


if __name__ == "__main__":
    args = options(__doc__, data=True, parts=["r", "cod", "houses"])
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    if "r" in args.parts:
        publish("beside R", [*mackerel(args.data), *moss(args.data)], 2)
    if "cod" in args.parts:
        publish("cod", cod(args.data))
    if "houses" in args.parts:
        publish("Lucas with smooths", houses(args.data))
