"""The parameters of a fit: their draws, their summary, and what went wrong in finding them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayesspec.inference.posterior import Solution
from bayesspec.inference.rows import SAMPLE, rows_of
from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.compat import convergence
from bayesspec.runtime.messages import listing
from bayesspec.runtime.records import record

_HIGH_R_HAT = 1.02  # 1.01 is exceeded by chance too often when a model has dozens of rows
_LOW_ESS = 100
_SWAMPED = 2.0  # an sd over the width of the interval
_HUGE = 1e150  # Laplace draws about a flat mode on a bound can overflow


@record("estimates")
class Estimates:
    method: str  # "classical", "map" or "sample"
    calibrated: bool
    summary: xr.Dataset  # over "parameter"
    posterior: xr.Dataset
    sample_stats: xr.Dataset | None
    problems: tuple[str, ...]
    log_likelihood: xr.Dataset | None = None
    posterior_predictive: xr.Dataset | None = None

    def table(self) -> pd.DataFrame:
        columns = {name: column.to_numpy().copy() for name, column in self.summary.items()}
        names = [str(name) for name in self.summary["parameter"].to_numpy()]
        return pd.DataFrame(columns, pd.Index(names, name="parameter"))


def estimates_of(
    solution: Solution,
    posterior: xr.Dataset,
    mode: xr.Dataset,
    hidden: Sequence[str] = (),
    problems: Sequence[str] = (),
) -> Estimates:
    """Summarise `posterior`, but for its `hidden` variables and the entries that are constant.

    `mode` holds the same variables without chain and draw. It is the estimate after `map`.
    """
    posterior = posterior.assign_coords({dim: np.arange(posterior.sizes[dim]) for dim in SAMPLE})
    shown = posterior.drop_vars(hidden)
    names, draws = rows_of(shown)
    draws = np.clip(draws.reshape(len(names), -1), -_HUGE, _HUGE)
    sampled = solution.method == "sample"
    lower, upper = np.quantile(draws, [TAIL, 1 - TAIL], axis=1)
    columns = {
        "estimate": draws.mean(axis=1) if sampled else rows_of(mode[list(shown)])[1],
        "sd": draws.std(axis=1, ddof=1) if sampled else laplace_sd(draws, lower, upper),
        "lower": lower,
        "upper": upper,
    }
    if sampled:
        ess, r_hat = convergence(shown)
        columns |= {"ess": rows_of(ess[list(shown)])[1], "r_hat": rows_of(r_hat[list(shown)])[1]}
    table = pd.DataFrame(columns, pd.Index(names, name="parameter"))[np.ptp(draws, axis=1) != 0]
    if not (sampled or solution.optimum.mode.converged):
        table[["sd", "lower", "upper"]] = np.nan
    problems = (*solution.optimum.problems, *problems)
    stats = solution.stats
    if stats is not None:
        stats = stats.assign_coords({dim: posterior[dim] for dim in SAMPLE})
    if sampled:
        problems += _sampling_problems(table, stats)
    calibrated = solution.optimum.calibrated
    return Estimates(solution.method, calibrated, as_summary(table), posterior, stats, problems)


def laplace_sd(draws: Array, lower: Array, upper: Array) -> Array:
    """Of each row. Laplace's approximation does not hold far out, where a few draws can be huge.

    If they swamp the sd, they count as lying one width of the interval beyond it.
    """
    sd, width = draws.std(axis=1, ddof=1), upper - lower
    tamed = np.clip(draws, (lower - width)[:, None], (upper + width)[:, None]).std(axis=1, ddof=1)
    return np.where((sd > _SWAMPED * width) & (width > 0), tamed, sd)


def classical_estimates(
    estimate: xr.Dataset,
    sd: xr.Dataset | None = None,
    *,
    hidden: Sequence[str] = (),
    problems: Sequence[str] = (),
) -> Estimates:
    """Point estimates, with Wald intervals where `sd` gives a standard error and NaN elsewhere."""
    names, values = rows_of(estimate.drop_vars(hidden))
    table = pd.DataFrame({"estimate": values}, names)
    table["sd"] = np.nan if sd is None else pd.Series(*rows_of(sd)[::-1])
    table["lower"] = table["estimate"] + ndtri(TAIL) * table["sd"]
    table["upper"] = table["estimate"] - ndtri(TAIL) * table["sd"]
    posterior = estimate.expand_dims({dim: [0] for dim in SAMPLE}).copy(deep=True)
    return Estimates("classical", False, as_summary(table), posterior, None, tuple(problems))


def as_summary(table: pd.DataFrame) -> xr.Dataset:
    columns = {name: ("parameter", table[name].to_numpy(float)) for name in table}
    return xr.Dataset(columns, {"parameter": np.array(table.index, dtype=str)})


def _sampling_problems(table: pd.DataFrame, stats: xr.Dataset | None) -> tuple[str, ...]:
    problems = []
    if stats is not None and (divergences := int(stats["diverging"].sum())):
        problems.append(
            f"{divergences} of {stats['diverging'].size} draws were divergences, so the posterior "
            "may be biased. Raise target_accept towards 1, or fix a poorly known parameter."
        )
    if unmixed := table.index[table["r_hat"] > _HIGH_R_HAT].tolist():
        problems.append(
            f"R-hat is as high as {table['r_hat'].max():.2f} for {listing(unmixed, 5)}: the chains "
            "disagree. Raise tune and draws, or simplify the model."
        )
    if scarce := table.index[table["ess"] < _LOW_ESS].tolist():
        problems.append(
            f"The effective sample size (ESS) is under {_LOW_ESS} for {listing(scarce, 5)}. "
            "Raise draws."
        )
    return tuple(problems)
