"""Scores from refitting a model without each of some folds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesspec.data.geometry import distinct_sites
from bayesspec.data.partition import split
from bayesspec.models.base import Model, source_of
from bayesspec.models.sources import Source
from bayesspec.results.fit import held_out
from bayesspec.results.report import Report
from bayesspec.results.scores import HeldOut
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice, require_count, silenced, warn
from bayesspec.runtime.turns import in_turn
from bayesspec.studies.refits import refit, require_model, run_all

if TYPE_CHECKING:
    from bayesspec.runtime.types import Name, Workers

_BLOCKS_A_FOLD = 4


@in_turn
@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Report):
    """What `cross_validate` returns.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log")
    >>> len(bs.cross_validate(model, folds=3).predictions)
    300
    """

    scores: pd.DataFrame
    """Over all the folds, a row for each variable. The columns are those of `compare`."""
    folds: pd.DataFrame
    """The same for each fold, with its number of held-out values."""
    predictions: pd.DataFrame
    """A row for each held-out value: its place, `fold`, `observed`, `mean`, `sd` and limits."""

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Held-out scores": self.scores, "By fold": self.folds}


@in_turn
def cross_validate(
    model: "Model[Any]",
    scheme: str = "random",
    folds: int = 5,
    *,
    method: str = "map",
    options: Mapping[str, Any] | None = None,
    blocks: int | None = None,
    time: "Name | None" = None,
    seed: int | np.random.Generator | None = None,
    executor: "Workers | None" = None,
    progressbar: bool = True,
) -> CrossValidation:
    """Refit a model of a table or a grid without each fold, and score its predictions there.

    Parameters
    ----------
    model
        It is built again, with the same options, for each fold.
    scheme
        "random" holds out single rows, but keeps together any that may be copies. "blocks" holds
        out compact blocks of sites, with all their rows. "forward" cuts the later half of the times
        into folds, and fits each on all before it.
    method, options
        "classical", "map" or "sample", and a dict of its arguments.
    blocks
        How many blocks there are: four a fold by default.
    time
        The column or axis of times for "forward", if the model has none.
    seed
        One seed gives every model of the same rows the same folds. Without one, the result is
        still repeatable.
    executor
        A `concurrent.futures.Executor` or a Dask client, for the folds.
    folds
        How many.
    progressbar
        Whether to show progress, for work that lasts over a second.

    Returns
    -------
    CrossValidation
        With the tables `scores`, `folds` and `predictions`.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log")
    >>> len(bs.cross_validate(model, "blocks", folds=3).folds)
    3
    """
    require_model(model, method)
    require_choice("scheme", scheme, ("random", "blocks", "forward"))
    require_count("folds", folds, 1 if scheme == "forward" else 2)
    for name, given, own in (("blocks", blocks, "blocks"), ("time", time, "forward")):
        if given is not None and scheme != own:
            raise ValueError(f"{name} has no effect without scheme={own!r}.")
    source, rng = source_of(model), np.random.default_rng(0 if seed is None else seed)
    points, observed = source.points(), source.observed()
    if scheme == "forward":
        fold = _forward(source.times(time), folds)
    else:
        group = source.inseparable() if scheme == "random" else _blocks(points, blocks, folds)
        if group.max() + 1 < folds:
            raise ValueError(f"There are too few rows or sites for {folds} folds.")
        fold = rng.permutation(np.arange(group.max() + 1) % folds)[group]
    trains = [fold < k if scheme == "forward" else fold != k for k in range(folds)]
    jobs = [
        (source, train, fold == k, method, dict(options or {}), int(rng.integers(2**62)))
        for k, train in enumerate(trains)
    ]
    found = run_all(_fold, jobs, "fold", executor, progressbar)

    places = observed.isel(variable=0, missing_dims="ignore", drop=True).to_dataframe("observed")
    parts = []
    for k, (test, variables) in enumerate(found):
        for name, (table,) in variables.items():
            columns = {column: values.to_numpy() for column, values in table.items()}
            parts.append(places[test].assign(variable=name, fold=k, **columns))
    if lost := int(((fold >= 0) & (fold < folds)).sum() - sum(test.sum() for test, _ in found)):
        warn(f"{lost} rows are not scored: their fold holds every row of one of their categories.")
    predictions = pd.concat(parts).dropna(subset="observed")

    def scored(keys: list[str]) -> pd.DataFrame:
        groups = predictions.groupby(keys, sort=False)
        rows = [HeldOut(table).scores() for _, table in groups]
        return pd.DataFrame(rows, groups.size().index).assign(count=groups.size())

    return CrossValidation(scored(["variable"]), scored(["fold", "variable"]), predictions)


def _fold(
    source: Source, train: Array, test: Array, method: str, options: dict[str, Any], seed: int
) -> tuple[tuple[Array, dict[str, HeldOut]], tuple[str, ...]]:
    values = source.observed().to_numpy().copy()
    values[~train] = np.nan
    fit = refit(lambda: source.build(values), method, options, seed)
    test, new = source.held_out(train, test)
    with silenced():
        found = held_out(fit, new)
    if isinstance(new, np.ndarray):  # a whole grid
        found = {k: v._replace(table=v.table[np.isfinite(new).ravel()]) for k, v in found.items()}
    return (test, found), fit.warnings


def _blocks(points: Array, count: int | None, folds: int) -> Array:
    """Each row's cell of a k-d tree of the distinct sites."""
    first, site = distinct_sites(points)
    if count is not None:
        require_count("blocks", count, folds)
    block = np.empty(len(first), np.int64)
    for number, cell in enumerate(
        split(points[first], min(count or _BLOCKS_A_FOLD * folds, len(first)))
    ):
        block[cell] = number
    return block[site]


def _forward(times: Array, folds: int) -> Array:
    """-1 for the times that are never held out, and `folds` for rows without a time."""
    distinct, rank = np.unique(times, return_inverse=True)
    count = int(np.isfinite(distinct).sum())
    early = count - count // 2
    if count - early < folds:
        raise ValueError(f"{count} times are too few for {folds} forward folds. Use fewer folds.")
    return np.clip((rank - early) * folds // (count - early), -1, folds)
