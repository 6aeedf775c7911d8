"""How often a model's intervals hold the truth, on the user's own sites."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.stats import beta

from bayesspec.inference.posterior import laplace_solution
from bayesspec.models.base import Model, form_of, source_of
from bayesspec.models.sources import Source
from bayesspec.results.report import Report
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number, require_count, silenced
from bayesspec.runtime.threads import one_blas_thread
from bayesspec.runtime.turns import in_turn
from bayesspec.studies.refits import refit, require_model, run_all

if TYPE_CHECKING:
    from bayesspec.runtime.types import Workers

# Rows that a simulation draws afresh or sets by itself, and so knows only if it says so.
_EFFECTS = ("beta[", "variation[", "x_trend")


@in_turn
@dataclass(frozen=True, repr=False, eq=False)
class CoverageStudy(Report):
    """What `coverage_study` returns.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log")
    >>> list(bs.coverage_study(model, replicates=3).table)
    ['truth', 'coverage', 'least', 'most', 'bias', 'rmse', 'width']
    """

    table: pd.DataFrame
    """A row for each parameter: its mean `truth`; the `coverage` of its 95% intervals, with a 95%
    range for that from `least` to `most`; the `bias` and `rmse`; and the mean `width`."""
    replicates: pd.DataFrame
    """A row for each replicate and parameter: `truth`, `estimate`, `sd`, `lower` and `upper`."""

    def _tables(self) -> dict[str, pd.DataFrame]:
        count = len(self.replicates.index.unique("replicate"))
        return {f"Coverage of 95% intervals in {count} replicates": self.table}


@in_turn
def coverage_study(
    model: "Model[Any]",
    replicates: int = 100,
    *,
    truth: Mapping[str, float] | None = None,
    method: str = "map",
    options: Mapping[str, Any] | None = None,
    seed: int | np.random.Generator | None = None,
    executor: "Workers | None" = None,
    progressbar: bool = True,
) -> CoverageStudy:
    """Simulate data at the model's own sites and times, refit each set, and count the hits.

    Parameters
    ----------
    model
        Any model but `SeriesClusters`.
    replicates
        How many data sets to simulate.
    truth
        Values to simulate with, by the names that `priors` takes. The other parameters are at
        their posterior mode given those, and the mean is the least-squares one.
    method, options
        "classical", "map" or "sample", and a dict of its arguments.
    seed
        One seed gives every method the same data. Without one, the result is still repeatable.
    executor
        A `concurrent.futures.Executor` or a Dask client, for the replicates.
    progressbar
        Whether to show progress, for work that lasts over a second.

    Returns
    -------
    CoverageStudy
        With the tables `table` and `replicates`.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log")
    >>> study = bs.coverage_study(model, replicates=3, truth={"range": 3})
    >>> study.table["truth"]["range"].round(6).item()
    3.0
    """
    require_model(model, method)
    require_count("replicates", replicates, 2)
    truth = dict(truth or {})
    if not all(map(is_number, truth.values())):
        raise ValueError('truth must map names to numbers, such as {"range": 10}.')
    source, rng = source_of(model), np.random.default_rng(0 if seed is None else seed)
    with silenced(), one_blas_thread():
        pinned = form_of(source.with_truth(truth).build(source.observed().to_numpy()))
        optimum = pinned.optimum(False, False)
        solution = laplace_solution(optimum, rng)
        known = pinned.result(solution, rng).summary()["estimate"]
        known = truth | {k: v for k, v in known.items() if not k.startswith(_EFFECTS)}
        data = [pinned.simulate(solution.at_mode(), source, own) for own in rng.spawn(replicates)]
    jobs = [
        (source, values, method, dict(options or {}), int(rng.integers(2**62)))
        for values, _ in data
    ]
    summaries = run_all(_replicate, jobs, "replicate", executor, progressbar)

    rows = []
    for summary, (_, effects) in zip(summaries, data, strict=True):
        own = known | effects
        true = [own.get(name, truth.get(name.split("[")[0], np.nan)) for name in summary.index]
        rows.append(summary.assign(truth=true).dropna(subset="truth"))
    found = pd.concat(rows, keys=range(replicates), names=["replicate"])
    found = found[["truth", "estimate", "sd", "lower", "upper"]]
    return CoverageStudy(_tally(found), found)


def _replicate(
    source: Source, values: Array, method: str, options: dict[str, Any], seed: int
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    fit = refit(lambda: source.build(values), method, options, seed)
    return fit.summary(), fit.warnings


def _tally(found: pd.DataFrame) -> pd.DataFrame:
    error, width = found["estimate"] - found["truth"], found["upper"] - found["lower"]
    hit = found["truth"].between(found["lower"], found["upper"]).astype(float).where(width.notna())
    columns = {
        "truth": found["truth"],
        "coverage": hit,
        "bias": error,
        "rmse": error**2,
        "width": width,
    }
    groups = pd.DataFrame(columns).groupby("parameter", sort=False)
    table, hits, count = groups.mean(), groups["coverage"].sum(), groups["coverage"].count()
    table["rmse"] **= 0.5
    for place, (name, share) in enumerate({"least": 0.025, "most": 0.975}.items(), 2):  # Jeffreys
        table.insert(
            place, name, np.where(count, beta.ppf(share, hits + 0.5, count - hits + 0.5), np.nan)
        )
    return table
