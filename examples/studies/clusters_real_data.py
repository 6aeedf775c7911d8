"""SeriesClusters on the worms and the seismograms, beside k-means on log spectra and k-Shape."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import bayesspec as bs
from examples.support.peers import k_shape
from examples.support.report import FIGURES, options, show


def read(path):
    table = pd.read_csv(path, index_col="series_id")
    return table.filter(regex=r"^t\d+$"), table["label"]


def compare(name, series, truth, count):
    known, unknown = bs.SeriesClusters(series, n_clusters=count), bs.SeriesClusters(series)
    shape = bs.SeriesClusters(series, n_clusters=count, shape_only=True)
    fits = {
        "map()": known.map(progressbar=False),
        "map(), shape only": shape.map(progressbar=False),
        "map(), k found": unknown.map(progressbar=False),
        "Algorithm 1": known.classical(),
        "Algorithm 1 as published": known.classical(assign="total"),
        "Algorithm 2": unknown.classical(progressbar=False),
        "Algorithm 2 as published": unknown.classical(null="paper", progressbar=False),
    }
    labels = {method: fit.labels.to_numpy() for method, fit in fits.items()}
    logs = np.log(known.smoothed_periodogram().to_numpy())
    labels["k-means on log spectra"] = KMeans(count, n_init=10, random_state=0).fit_predict(logs)
    labels["k-Shape"] = k_shape(series.to_numpy(), count)
    rows = []
    for method, found in labels.items():
        sizes = np.sort(np.bincount(found))[::-1]
        rows.append({
            "data": name,
            "method": method,
            "clusters": len(sizes),
            "largest": " ".join(map(str, sizes[:6])),
            "purity": bs.purity(found, truth),
            "Rand": adjusted_rand_score(truth, found),
        })  # fmt: skip
    show(rows)
    return fits


if __name__ == "__main__":
    args = options(__doc__, data=True)
    series, truth = read(args.data / "ucr_worms.csv.gz")
    fits = compare("worms", series, truth, 5)
    show(fits["Algorithm 2"].clusters)
    _, axes = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    fits["map()"].plot_spectra(ax=axes[0]).set(xscale="log")
    fits["map()"].plot_co_clustering(ax=axes[1]).figure.savefig(FIGURES / "clusters.png", dpi=75)
    single = ~series.duplicated()
    compare("worms, no duplicates", series[single], truth[single], 5)

    series, truth = read(args.data / "earthquakes_explosions.csv.gz")
    fit = compare("seismograms", series[:16], truth[:16], 2)["map()"]
    print(pd.crosstab(truth[:16], fit.labels), fit.predict(series[16:]), sep="\n")
