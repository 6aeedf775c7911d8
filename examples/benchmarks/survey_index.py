"""The index of Pacific cod: beside sdmTMB's, and timed beside mgcv's, which needs Rscript."""

import subprocess

import pandas as pd

from examples.support.families import cod_model
from examples.support.report import options, publish, timed

AREA = 4e-3  # of a cell, 4 km², in the unit that takes kg / km² to tonnes
SDMTMB = [1037, 1542, 1713, 466, 757, 1335, 1346, 1603, 766]
PATIENCE = 300  # seconds, after which a peer is stopped
MGCV = """
library(mgcv); folder <- commandArgs(TRUE)[1]
d <- read.csv(file.path(folder, "pacific_cod_trawl.csv")); d$f <- factor(d$year)
cells <- merge(read.csv(file.path(folder, "pacific_cod_grid.csv.gz")), data.frame(f = unique(d$f)))
form <- density_kg_km2 ~ 0 + f + s(x_km, y_km, bs = "ds", m = c(1, 0.5), k = 200) +
  s(x_km, y_km, bs = "ds", m = c(1, 0.5), k = 50, by = f, id = 1)
cat(sum(predict(%s, cells, type = "response")))
"""
PEERS = {
    "mgcv's gam": 'gam(form, tw(), d, method = "REML")',
    "mgcv's bam, discrete": "bam(form, tw(), d, discrete = TRUE)",
}


def index(folder, family, method):
    cells = pd.read_csv(folder / "pacific_cod_grid.csv.gz").assign(area=AREA)
    fit = getattr(cod_model(folder, family), method)(seed=1, progressbar=False)
    print(fit, flush=True)
    return fit.total(cells, by="year", weights="area", progressbar=False).to_dataframe()


def peer_total(folder, call):
    script = ["Rscript", "-e", MGCV % call, str(folder)]
    try:
        run = subprocess.run(script, capture_output=True, text=True, check=True, timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        return float("nan")
    return AREA * float(run.stdout)


def yearly_table(folder, found):
    trawls, cells = (pd.read_csv(folder / f"pacific_cod_{n}") for n in ("trawl.csv", "grid.csv.gz"))
    plain = trawls.groupby("year")["density_kg_km2"].mean() * AREA * len(cells)
    means = pd.DataFrame({"sdmTMB": SDMTMB, "plain mean": plain})
    means = means.assign(**{family: own["mean"] for family, own in found.items()})
    table = means.map("{:,.0f}".format)
    for family, own in found.items():
        table[family] += own.apply("({0.lower:,.0f} to {0.upper:,.0f})".format, axis=1).radd(" ")
    table.loc["sum over sdmTMB's"] = (means.sum() / sum(SDMTMB)).map("{:.2f}".format)
    return table.reset_index()


if __name__ == "__main__":
    folder, runs = options(__doc__, data=True).data, {}
    for family in ("tweedie", "delta_gamma"):
        cod_model(folder, family).map(progressbar=False)  # compiles
        runs[f"{family}, sample()"] = timed(index, folder, family, "sample")
    publish("cod index", yearly_table(folder, {k.split(",")[0]: v[0] for k, v in runs.items()}))
    runs["tweedie, map()"] = timed(index, folder, "tweedie", "map")
    runs = {name: (own["mean"].sum(), seconds) for name, (own, seconds) in runs.items()}
    runs |= {name: timed(peer_total, folder, call) for name, call in PEERS.items()}
    rows = [
        {"fit": name, "sum over sdmTMB's": total / sum(SDMTMB), "seconds": f"{seconds:.0f}"}
        for name, (total, seconds) in runs.items()
    ]
    publish("cod index speed", rows, 2)
