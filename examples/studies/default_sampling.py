"""How `sample()` with its defaults fares on the real data: scattered sites, and then series."""

import warnings

import numpy as np
import pandas as pd

import bayesspec as bs
from examples.studies.async_real_data import light_curves
from examples.support import map_sets
from examples.support.report import options, show

# The file, the value, its transform, and the coordinates.
OTHERS = {
    "joker": ("sic2004_gamma_dose.csv", "joker_nsv_h", None, ("x_m", "y_m")),
    "joker, 200 sites": ("sic2004_gamma_dose.csv", "joker_nsv_h", None, ("x_m", "y_m")),
    "jura cadmium": ("jura_heavy_metals.csv", "cd", None, ("x_km", "y_km")),
    "walker sample": ("walker_lake_sample.csv", "v_ppm", None, ("x_m", "y_m")),
    "dioxin": ("missouri_dioxin.csv", "tcdd", "log", ("x_ft", "y_ft")),
    "rongelap": ("rongelap_gamma_counts.csv", "count", "log", ("x_m", "y_m")),
    "loa loa": ("loaloa_prevalence.csv", "positive", "sqrt", ("lon", "lat")),
    "cod": ("pacific_cod_trawl.csv", "density_kg_km2", "sqrt", ("x_km", "y_km")),
    "bei": ("bei_tree_counts_10m.csv.gz", "count", "sqrt", ("x_m", "y_m")),
    "babbitt": ("babbitt_drill_holes.csv.gz", "cu_pct", None, ("x_ft", "y_ft", "z_ft")),
}
COVARIANCES = {"matern": bs.Matern(), "auto": "auto"}


def model_of(name, covariance, folder):
    if name in map_sets.READERS:
        table, value, coords, covariates = map_sets.read(name, folder)
        return bs.MaternField(table, value, coords, covariates=covariates, covariance=covariance)
    file, value, transform, coords = OTHERS[name]
    table = pd.read_csv(folder / file)
    if name == "joker, 200 sites":
        table = table[table["split"] == "train"]
    return bs.MaternField(table, value, coords, transform=transform, covariance=covariance)


def series_models(folder):
    flow = pd.read_csv(
        folder / "danube_daily_discharge_1960_2009.csv.gz", index_col=0, parse_dates=True
    )
    turn = np.random.default_rng(0).integers(30, size=len(flow))
    gauges = flow["gauge_06"][turn == 0], flow["gauge_02"][turn == 1]
    quakes, worms = (
        pd.read_csv(folder / f"{name}.csv.gz").filter(regex=r"^t\d+$")
        for name in ("earthquakes_explosions", "ucr_worms")
    )
    return {
        "seismograms": bs.SeriesClusters(quakes, n_clusters=2),
        "danube": bs.AsyncRegression(*gauges, transform="log", delay=pd.Timedelta(days=1)),
        "worms": bs.SeriesClusters(worms, n_clusters=5),
        **light_curves(folder),
    }


def outcome(model, seeds):
    """The worst of each over the seeds."""
    fits = [model.sample(seed=seed, progressbar=False) for seed in seeds]
    for problem in dict.fromkeys(problem for fit in fits for problem in fit.warnings):
        print(f"  {problem}", flush=True)
    divergences = max(int(fit.idata.sample_stats["diverging"].sum()) for fit in fits)
    r_hat = np.max([fit.summary()["r_hat"] for fit in fits])
    return f"{divergences} / {r_hat:.3f} / {np.min([fit.summary()['ess'] for fit in fits]):.0f}"


if __name__ == "__main__":
    sets = [*(name for name in OTHERS if name != "babbitt"), "meuse", "jura", "gamma"]  # the small
    sets += ["seismograms", "danube"]
    args = options(__doc__, data=True, sets=sets, covariances=list(COVARIANCES), seeds=[1])
    warnings.simplefilter("ignore", bs.BayesspecWarning)  # printed instead
    rows = []
    series = series_models(args.data)
    for name in args.sets:
        if name in series:
            models = {"default": series[name]}
        else:
            models = {c: model_of(name, COVARIANCES[c], args.data) for c in args.covariances}
        rows.append({"data": name} | {k: outcome(model, args.seeds) for k, model in models.items()})
        print(rows[-1], flush=True)
    show(rows)
