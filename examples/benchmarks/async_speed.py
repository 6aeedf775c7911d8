"""The time of one of AsyncRegression's gradients, as the readings grow tenfold twice."""

import numpy as np
import pandas as pd

import bayesspec as bs
from examples.support.report import gradient_seconds, options, show
from examples.support.rivers import DAYS, gauges


def model(copies):
    """Independent records of the paper's size, end to end."""
    rng = np.random.default_rng(1)
    records = [[s.set_axis(s.index + DAYS * k) for s in gauges(rng)] for k in range(copies)]
    return bs.AsyncRegression(*map(pd.concat, zip(*records, strict=True)))


if __name__ == "__main__":
    args = options(__doc__, copies=[1, 10, 100, 1000])
    table = pd.DataFrame({"readings": 190 * np.array(args.copies)})
    table["ms"] = [1e3 * gradient_seconds(model(copies)) for copies in args.copies]
    show(table.assign(ratio=table["ms"] / table["ms"].shift()), digits=2)
