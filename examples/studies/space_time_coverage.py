"""Coverage of the 95% intervals of a MaternField with a time, and of its predictions.

Fields are dense Gaussian draws under SciPy's Bessel function. Events are redrawn every 20 fields.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.linalg import cho_solve, cholesky

import bayesspec as bs
from examples.support.events import covariance, make_events
from examples.support.report import options, publish

TRUTH = {"sill": 1.0, "range": 0.15, "nu": 1.0, "time_range": 15.0}
TRUTH |= {"lasting_sill": 0.5, "lasting_range": 0.1, "nugget": 0.1}
LAWS = {"scaled": TRUTH, "gneiting": TRUTH | {"time_power": 1.2, "interaction": 0.6}}
HELD_OUT = 200


def coverage(pattern, law, args):
    rng, truth, hits, errors = np.random.default_rng([args.seed, len(pattern)]), LAWS[law], [], []
    for replicate in range(args.fields):
        if replicate % 20 == 0:
            events = make_events(pattern, args.n + HELD_OUT, rng)
            matrix = covariance(events, truth)
            factor = cholesky(matrix, lower=True)
            best = cho_solve((factor[: args.n, : args.n], True), matrix[: args.n, args.n :]).T
        table = events.assign(z=factor @ rng.normal(size=len(events)))
        train, test = table[: args.n], table[args.n :]
        model = bs.MaternField(
            train, "z", ("x", "y"), time="t", space_time=law, covariance=bs.Matern()
        )
        fit = getattr(model, args.method)(seed=replicate, progressbar=False)
        rows, found = fit.summary().loc[list(truth)], fit.predict(test, progressbar=False)
        held = (rows["lower"] < pd.Series(truth)) & (pd.Series(truth) < rows["upper"])
        z = test["z"].to_numpy()
        hits.append(
            {**held, "new rows": float(np.mean((found["lower"] < z) & (z < found["upper"])))}
        )
        errors.append([found["mean"] - z, best @ train["z"] - z])
    ours, least = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    percent = (100 * pd.DataFrame(hits).mean()).map("{:.0f}".format)
    return {"events": pattern, "law": law, **percent, "RMSE over the best": ours / least}


if __name__ == "__main__":
    args = options(__doc__, n=2000, fields=100, seed=1, method="map")
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    settings = [("moving", "scaled"), ("stations", "scaled"), ("stations", "gneiting")]
    rows = pd.DataFrame([coverage(*setting, args) for setting in settings])
    rows["new rows"] = rows.pop("new rows")  # after every parameter
    rows["RMSE over the best"] = rows.pop("RMSE over the best").map("{:.3f}".format)
    table = rows.set_index(["events", "law"]).fillna("").T
    table.columns = [", ".join(setting) for setting in table.columns]
    publish("space-time coverage", table.reset_index(names="row"))
