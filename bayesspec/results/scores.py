"""Scores of predictions against held-out values."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.geo.placement import with_column
from bayesspec.data.missing import table_without_codes
from bayesspec.data.tables import as_table, numbers, require_columns
from bayesspec.results.predictive import SUMMARIES, TAIL, Mixture
from bayesspec.runtime.arrays import Array

COMMON_SCORES = ("rmse", "mae", "crps", "interval_score", "coverage")
_MEANS = ("log_score", "brier")  # the scores that only some fits give


class HeldOut(NamedTuple):
    table: pd.DataFrame  # a prediction's summaries, any scores, and the `observed` values or NaN

    @classmethod
    def of(cls, prediction: xr.Dataset, observed: Array) -> "HeldOut":
        names = [
            name for name in (*SUMMARIES, "crps", "pit", "pit_step", *_MEANS) if name in prediction
        ]
        columns = {name: prediction[name].to_numpy().ravel() for name in names}
        return cls(pd.DataFrame({"observed": np.ravel(observed), **columns}))

    def censored(self, side: Array) -> "HeldOut":
        """For values that are limits, where `side` is as in `Rows`."""
        table = self.table.assign(censored=side != 0, side=side)
        if "log_score" in table:
            beyond = (
                np.where(side < 0, table["pit"], 1 - table["pit"]) + table.get("pit_step", 0) / 2
            )
            tail = -np.log(np.maximum(beyond, 1e-300))
            table["log_score"] = np.where(side == 0, table["log_score"], tail)
        return self._replace(table=table)

    def scores(self) -> dict[str, float]:
        """RMSE, MAE, CRPS, the 95% interval score, coverage and bias, on the data's scale.

        The bias is the mean of the predictions less the values. A table without its own `crps` is
        taken as Gaussian. A censored value counts only in the log score.
        """
        table = self.table.dropna()
        if not len(table):
            raise ValueError("No held-out value has a prediction. Check test for missing values.")
        means = HeldOut(table).losses().mean()
        table = table[~table["censored"].astype(bool)] if "censored" in table else table
        truth, mean, lower, upper = table[["observed", "mean", "lower", "upper"]].T.to_numpy()
        outside = pd.Series(np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0))
        return {
            "rmse": float(np.sqrt(means["rmse"])),
            "mae": float(means["mae"]),
            "crps": float(means["crps"]),
            "interval_score": float((upper - lower + outside / TAIL).mean()),
            "coverage": float((outside == 0).mean()),
            **{name: float(means[name]) for name in _MEANS if name in means},
            "bias": float(pd.Series(mean - truth).mean()),
        }

    def losses(self) -> pd.DataFrame:
        """For each value, those whose means are scores. Under `rmse` is the squared error."""
        table = self.table
        truth, mean, sd = table[["observed", "mean", "sd"]].to_numpy(float).T
        gaussian = Mixture.equal(mean[None], sd[None] ** 2)
        found = {"rmse": (truth - mean) ** 2, "mae": np.abs(truth - mean)}
        found["crps"] = table["crps"].to_numpy() if "crps" in table else gaussian.crps(truth)
        if "censored" in table:
            is_limit = table["censored"].to_numpy(bool)
            found = {name: np.where(is_limit, np.nan, own) for name, own in found.items()}
        found |= {name: table[name].to_numpy() for name in _MEANS if name in table}
        return pd.DataFrame(found, table.index)


def scores(prediction: xr.Dataset, truth: Array) -> dict[str, float]:
    """Those of `HeldOut`, for a Gaussian prediction."""
    return HeldOut.of(prediction, truth).scores()


def predict_rows(
    predict: Callable[[pd.DataFrame], xr.Dataset],
    test: Any,
    value: Any,
    covariates: Sequence[Any] = (),
) -> dict[str, HeldOut]:
    """For a fit to a table, whose `value` is one column or a tuple of them.

    Of several, only those that `test` has are scored. A row that lacks one of `covariates` gets no
    prediction, even where that would be an error.
    """
    table, values = as_table(test, "test"), value if isinstance(value, tuple) else (value,)
    given = [name for name in values if name in table] or values
    require_columns(table, [*given, *covariates], "test")
    for name in set(values) - set(given):
        table = with_column(table, name, np.full(len(table), np.nan))
    table = table_without_codes(table, values, may_pile=values)
    whole = np.flatnonzero(table[list(covariates)].notna().all(axis=1))
    prediction, found = predict(table.iloc[whole]), {}
    for name in given:
        own = prediction.isel(variable=values.index(name), missing_dims="ignore")
        rows = HeldOut.of(own, whole).table.set_axis(whole).reindex(range(len(table)))
        found[str(name)] = HeldOut(rows.assign(observed=numbers(table[name])))
    return found
