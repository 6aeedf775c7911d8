"""SeriesClusters on the worms and the seismograms, beside k-means on log spectra and k-Shape."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import bayesspec as bs
from examples.support.peers import k_shape
from examples.support.report import FIGURES, options, publish

PAPER_SIZES = {
    "Algorithm 1": "76, 72, 57, 43, 10",
    "Algorithm 2": "125, 61, 36, 16, 10, 2, 2, 2, 1, 1, 1, 1",
}
PAPER_LARGEST = {
    "bandwidth": "0.30, 0.35, 0.30, 0.30, 0.35",
    "significance": "0.050, 0.063, 0.084, 0.060, 0.073",
}


def read(path):
    table = pd.read_csv(path, index_col="series_id")
    return table.filter(regex=r"^t\d+$"), table["label"]


def compare(series, truth, count):
    """The fits, and each method's adjusted Rand index with the number of clusters that it gave."""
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
    scores = {
        method: f"{adjusted_rand_score(truth, found):.2f} ({len(set(found))})"
        for method, found in labels.items()
    }
    return fits, scores


def against_the_paper(fits):
    """Its Tables 4.6 and 4.7."""

    def listed(values, digits=0):
        return ", ".join(f"{value:.{digits}f}" for value in values)

    rows = []
    for method, paper in PAPER_SIZES.items():
        ours, theirs = (fits[method + end].clusters["size"] for end in ("", " as published"))
        rows.append((f"{method}: sizes", paper, f"{listed(ours)}; as published {listed(theirs)}"))
    for column, paper in PAPER_LARGEST.items():
        largest = fits["Algorithm 2"].clusters[column][:5]
        rows.append((f"Algorithm 2's five largest: {column}", paper, listed(largest, 2)))
    return pd.DataFrame(rows, columns=["The worms' clusters", "The paper", "Here"])


if __name__ == "__main__":
    args = options(__doc__, data=True)
    series, truth = read(args.data / "ucr_worms.csv.gz")
    scores = {}
    fits, scores["Worms"] = compare(series, truth, 5)
    publish("worms against the paper", against_the_paper(fits))
    _, axes = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    fits["map()"].plot_spectra(ax=axes[0]).set(xscale="log")
    fits["map()"].plot_co_clustering(ax=axes[1]).figure.savefig(FIGURES / "clusters.png", dpi=75)
    single = ~series.duplicated()
    _, scores["Without the 33 duplicates"] = compare(series[single], truth[single], 5)

    series, truth = read(args.data / "earthquakes_explosions.csv.gz")
    fits, scores["Earthquakes and explosions"] = compare(series[:16], truth[:16], 2)
    publish("clusters on real data", pd.DataFrame(scores).reset_index(names="Method"))
    fit = fits["map()"]
    print(pd.crosstab(truth[:16], fit.labels), fit.predict(series[16:]), sep="\n")
