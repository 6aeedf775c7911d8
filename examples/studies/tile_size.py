"""How much wider the posterior is with the small tiles that many sites get."""

from unittest import mock

import bayesspec as bs
from bayesspec.data import partition
from examples.support.fields import large_field
from examples.support.report import options, publish

NAMES = ["sill", "range", "nu", "nugget"]


def relative_sds(data):
    summary = (
        bs.MaternField(data, "z", ("x", "y"), covariance=bs.Matern())
        .map(progressbar=False)
        .summary()
        .loc[NAMES]
    )
    return summary["sd"] / summary["estimate"]


if __name__ == "__main__":
    args, rows = options(__doc__, n=100_000, ranges=[0.02, 0.05, 0.2], seed=1), []
    for length in args.ranges:
        data = large_field(args.n, seed=args.seed, length=length)
        with mock.patch.object(partition, "_SMALL_TILE", partition.TILE_SIZE):
            with_large = relative_sds(data)
        rows.append({"true range": str(length), **(relative_sds(data) / with_large)})
    publish("small tiles", rows, 2)
