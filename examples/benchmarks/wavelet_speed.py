"""The wavelet models against GPBoost's fit, and their own growth with the data.

Every timing follows a small warm-up fit in the same process, so none includes compilation.
"""

import warnings

import numpy as np

import bayesspec as bs
from bayesspec.runtime.compat import convergence
from examples.support import haar_fields
from examples.support.fields import large_field
from examples.support.peers import GPBoost
from examples.support.report import in_new_process, options, publish, timed

XY = ("x", "y")
PRESENT = 0.9  # the chance that a site is in a survey


def sample(data, draws):
    if "t" in data:
        model = bs.WaveletSpaceTime(data, "z", XY, "t", varying=("scale", "decay", "persistence"))
    else:
        model = bs.WaveletField(data, "z", XY)
    return model.sample(draws, seed=1, progressbar=False)


def run_ours(data, draws):
    with warnings.catch_warnings(action="ignore"):
        sample(data.sample(min(len(data), 1000), random_state=1), 10)
    fit, seconds = timed(sample, data, draws)
    posterior = fit.idata.posterior
    ess, r_hat = convergence(getattr(posterior, "to_dataset", lambda: posterior)())
    return {
        "seconds": seconds,
        "least ESS": round(min(float(values.min()) for values in ess.values())),
        "R-hat": max(float(values.max()) for values in r_hat.values()),
        "divergences": int(fit.idata.sample_stats["diverging"].sum()),
    }


def ours(label, data, draws):
    row, peak = in_new_process(run_ours, data, draws)
    return {"fit": label, "rows": f"{len(data):,}", **row, "GB": peak}


def peer(n):
    data = large_field(n, seed=1)
    GPBoost(data[:500], "z", XY)
    return timed(GPBoost, data, "z", XY)[1]


def field(n):
    rows = [ours("WaveletField", large_field(size, seed=1), 1000) for size in (n, 10 * n)]
    rows[0]["GPBoost / ours"] = peer(n) / rows[0]["seconds"]
    publish("wavelet speed, field", rows, 2)


def space_time(n, times, draws):
    sites = np.random.default_rng(1).random((round(n / times[-1] / PRESENT), 2))
    data = haar_fields.surveys(sites, times[-1], np.random.default_rng(2), present=PRESENT)
    rows = [ours(f"WaveletSpaceTime, {t} times", data[data["t"] < t], draws) for t in times]
    rows[-1]["GPBoost / ours"] = peer(len(data)) / rows[-1]["seconds"]
    publish("wavelet speed, time", rows, 2)


if __name__ == "__main__":
    args = options(
        __doc__, parts=["field", "time"], n=100_000, observations=75_000, times=[5, 10], draws=300
    )
    if "field" in args.parts:
        field(args.n)
    if "time" in args.parts:
        space_time(args.observations, args.times, args.draws)
