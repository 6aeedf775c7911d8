"""SeriesClusters.map() against k-Shape on 1,000 series of length 1,000, and its growth."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

import bayesspec as bs
from examples.support.peers import k_shape
from examples.support.report import options, publish, timed
from examples.support.series import ARMA, arma, mixed


def ours(series, count):
    return bs.SeriesClusters(series, n_clusters=count).map(progressbar=False).labels


if __name__ == "__main__":
    args = options(__doc__, series=1000, length=1000)
    rng, rows = np.random.default_rng(1), []
    small = mixed(arma, ARMA, 30, 100, rng)[0]
    ours(small, 2), k_shape(small, 2)  # both compile
    data = {n: mixed(arma, ARMA, n, args.length, rng) for n in (args.series, 10 * args.series)}
    for name, method, size, count in (
        ("map()", ours, args.series, 5),
        ("map(), k found", ours, args.series, None),
        ("map()", ours, 10 * args.series, 5),
        ("k-Shape", k_shape, args.series, 5),
    ):
        labels, seconds = timed(method, data[size][0], count)
        rand = adjusted_rand_score(data[size][1], labels)
        rows.append({"method": name, "series": size, "seconds": seconds, "Rand": rand})
    rows = [row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows]
    publish("clusters speed", rows, 2)
