"""AsyncRegression's rate of sampling, and the time of a gradient as the readings grow."""

import numpy as np
import pandas as pd

import bayesspec as bs
from examples.support.report import gradient_seconds, options, publish, timed
from examples.support.rivers import DAYS, gauges


def model(copies):
    """Independent records of the paper's size, end to end."""
    rng = np.random.default_rng(1)
    records = [[s.set_axis(s.index + DAYS * k) for s in gauges(rng)] for k in range(copies)]
    return bs.AsyncRegression(*map(pd.concat, zip(*records, strict=True)))


def sampling():
    x, y = gauges(np.random.default_rng(1), 3)

    def free_delay():
        return bs.AsyncRegression(x, y.iloc[:260], delay=(-30, 30))

    free_delay().map(progressbar=False)  # compiles
    fit, seconds = timed(lambda: free_delay().sample(seed=1, progressbar=False))
    rates = fit.summary()["ess"] / seconds
    return {
        "sample(), s": seconds,
        "least ESS a second": rates.min(),
        "median ESS a second": rates.median(),
    }


if __name__ == "__main__":
    args = options(__doc__, copies=[1, 10, 100, 1000])
    publish("async sampling", [sampling()], 1)
    table = pd.DataFrame({"readings": [f"{190 * copies:,}" for copies in args.copies]})
    table["a gradient, ms"] = ms = pd.Series(
        [1e3 * gradient_seconds(model(c)) for c in args.copies]
    )
    publish("async gradient", table.assign(growth=ms / ms.shift()), 2)
