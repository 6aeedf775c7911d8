"""Seeded results of every model, to compare before and after a change.

    python -m tests.released.results write before.json   # on the old commit
    python -m tests.released.results check before.json   # on the new one: agreement to 1e-8
    python -m tests.released.results pin                 # rewrite what test_results.py expects

`write` and `check` include draws, which agree only on one machine with the same libraries. `pin`
keeps the results that use no random stream. Run it only for a change that is meant to move them.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import bayesspec as bs
from tests.released.cases import CASES, MODELS
from tests.released.fitted import mode_of, model_of

PINNED = Path(__file__).with_name("results.json")
AGREEMENT = 1e-8


def numbers(label, found):
    """The numeric columns of a table or a dataset, as lists by name."""
    columns = found.data_vars if isinstance(found, xr.Dataset) else found
    return {
        f"{label} {name}": np.ravel(values).astype(float).tolist()
        for name, values in columns.items()
        if values.dtype.kind in "fiub"
    }


def repeatable(name):
    """The point estimates, and what they predict."""
    case, found = CASES[name], {}
    model, fits = model_of(name), {"map": mode_of(name)}
    if case.classical is not None:
        fits["classical"] = model.classical(**case.classical)
    for method, fit in fits.items():
        estimates = fit.summary()["estimate"]
        # A relation's trend and curve after map(), and a mixture's membership, average over draws.
        estimates = estimates.drop("x_trend", errors="ignore")
        found |= {f"{method} {row}": [value] for row, value in estimates.items()}
        if method == "classical" or not name.startswith(("asynchronous", "clusters")):
            found |= numbers(f"{method} prediction", fit.predict(case.targets))
    return found


def seeded(name):
    """Everything that a model offers, draws included."""
    case, found = CASES[name], {}
    model = case.build()
    fits = {"map": model.map(seed=1), "sample": model.sample(40, 60, 2, seed=1)}
    if case.classical is not None:
        fits["classical"] = model.classical(**case.classical, seed=1)
    for method, fit in fits.items():
        found |= numbers(f"{method} summary", fit.summary())
        found |= numbers(f"{method} check", fit.check().table)
        if case.targets is not None:
            draws = {} if name == "clusters" else {"draws": 3, "seed": 1}
            found |= numbers(f"{method} prediction", fit.predict(case.targets, **draws))
        if "varying" in name:
            found |= numbers(f"{method} maps", fit.parameter_maps(case.targets))
    found |= numbers("prior", bs.prior_predictive(model, 2, seed=1).dataset)
    if name in MODELS:
        terms = model.sample(8, 10, 1, seed=1, log_likelihood=True).idata.log_likelihood["data"]
        found["terms"] = terms.to_numpy()[0, -1].tolist()
        if name != "clusters":
            found |= numbers("coverage", bs.coverage_study(model, 2, seed=1).replicates)
        if name not in ("clusters", "asynchronous"):
            found |= numbers("folds", bs.cross_validate(model, folds=2, seed=1).folds)
    if name == "panel":
        found["interaction"] = [model.interaction_test(n).statistic for n in ("zero", "equal")]
    if name == "lattice ARMA":
        found |= numbers("subsample", model.subsample(20, blocks=20, seed=1).summary())
    if name == "matern varying":
        found |= numbers("verdict", fits["sample"].nonstationarity().table)
    return found


def difference(found, expected):
    """The largest difference, relative to the value or to 1 if that is more."""
    found, expected = np.array(found), np.array(expected)
    if found.shape != expected.shape or (np.isnan(found) != np.isnan(expected)).any():
        return np.inf
    unequal = (found != expected) & ~np.isnan(expected)
    errors = np.abs(found[unequal] - expected[unequal]) / np.maximum(np.abs(expected[unequal]), 1)
    return errors.max(initial=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=("write", "check", "pin"))
    parser.add_argument("path", nargs="?", type=Path, default=PINNED)
    parser.add_argument("--only", default="", help="the cases whose names start with this")
    given = parser.parse_args()
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    stored = json.loads(given.path.read_text()) if given.path.exists() else {}
    agreed = True
    for name in (name for name in CASES if name.startswith(given.only)):
        found = repeatable(name) if given.action == "pin" else seeded(name)
        if given.action != "check":
            stored[name] = found
            given.path.write_text(_one_line_each(stored))
            continue
        keys = found.keys() | stored[name].keys()
        errors = pd.Series({k: difference(found.get(k, []), stored[name].get(k, [])) for k in keys})
        print(f"{name}: {errors.max():.1e}", *errors[errors > AGREEMENT].nlargest(5).items())
        agreed &= errors.max() <= AGREEMENT
    sys.exit(not agreed)


def _one_line_each(stored):
    return json.dumps(stored).replace("], ", "],\n  ").replace("}, ", "},\n") + "\n"


if __name__ == "__main__":
    main()
