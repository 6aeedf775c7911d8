"""Scores from refitting a model without each of some folds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesspec.models.base import Model, source_of
from bayesspec.models.sources import Source
from bayesspec.results.error_plots import Errors, plot_errors
from bayesspec.results.fit import held_out
from bayesspec.results.report import Report
from bayesspec.results.scores import HeldOut
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice, require_count, silenced, warn
from bayesspec.runtime.turns import in_turn
from bayesspec.studies.differences import score_differences
from bayesspec.studies.folds import assign_folds, shared_rows
from bayesspec.studies.refits import refit, require_model, run_all

if TYPE_CHECKING:
    from bayesspec.runtime.types import Name, Workers

_ROW = "shared row"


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
    """The scores of each fold, with its number of held-out values."""
    predictions: pd.DataFrame
    """A row for each held-out value: its place, `fold`, `observed`, `mean`, `sd` and limits.

    `crps` is its score, and `pit` the predicted probability of a lower value.
    """
    differences: pd.DataFrame | None = None
    """Of several models: each one's scores minus those of the best by CRPS, with standard errors.

    Those are named like `crps_se`. The other tables then have the `model` too.
    """
    _axes: tuple[tuple[str, ...], bool] = ((), False)  # of a map, and whether they are degrees

    def plot(self) -> Array:
        """The held-out values: against their predictions, their coverage, and a map.

        Returns
        -------
        numpy.ndarray
            The three axes of a new figure, with a row of them for each model and variable.

        Examples
        --------
        >>> against, coverage, errors = bs.cross_validate(model, folds=3).plot()
        """
        (names, lonlat), table = self._axes, self.predictions
        groups = table.groupby([key for key in ("model", "variable") if key in table], sort=False)
        return plot_errors(
            {
                ": ".join(key): Errors(own.dropna(axis=1, how="all"), own[list(names)], lonlat)
                for key, own in groups
            }
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        if self.differences is None:
            return {"Held-out scores": self.scores, "By fold": self.folds}
        return {"Held-out scores": self.scores, "Less the best model's": self.differences}


@in_turn
def cross_validate(
    model: "Model[Any] | Mapping[str, Model[Any]]",
    scheme: str = "random",
    folds: int = 5,
    *,
    method: str = "map",
    options: Mapping[str, Any] | None = None,
    blocks: int | None = None,
    time: "Name | None" = None,
    groups: "Name | None" = None,
    seed: int | np.random.Generator | None = None,
    executor: "Workers | None" = None,
    progressbar: bool = True,
) -> CrossValidation:
    """Refit a model of a table or a grid without each fold, and score its predictions there.

    Parameters
    ----------
    model
        It is built again, with the same options, for each fold. Several, in a dict by name, are
        fitted to the same folds of the rows that they share, and scored on the same values.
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
    groups
        A column, such as a station or a survey. The rows of each of its categories share a fold.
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
        With the tables `scores`, `folds` and `predictions`, and for several models `differences`.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log")
    >>> len(bs.cross_validate(model, "blocks", folds=3).folds)
    3
    """
    models = dict(model) if isinstance(model, Mapping) else {"": model}
    for each in models.values() or [None]:
        require_model(each, method)
    require_choice("scheme", scheme, ("random", "blocks", "forward"))
    require_count("folds", folds, 1 if scheme == "forward" else 2)
    choices = ("blocks", blocks, "blocks"), ("time", time, "forward"), ("groups", groups, "random")
    for name, given, own in choices:
        if given is not None and scheme != own:
            raise ValueError(f"{name} has no effect without scheme={own!r}.")
    sources, rng = (
        [*map(source_of, models.values())],
        np.random.default_rng(0 if seed is None else seed),
    )
    rows = shared_rows(sources)
    fold, unit = assign_folds(sources[0], rows[0], scheme, folds, blocks, time, groups, rng)
    seeds, jobs = [int(rng.integers(2**62)) for _ in range(folds)], []
    for source, shared in zip(sources, rows, strict=True):
        for k in range(folds):
            train, test = np.zeros((2, source.observed().sizes["site"]), dtype=bool)
            train[shared], test[shared] = fold < k if scheme == "forward" else fold != k, fold == k
            jobs.append((source, train, test, method, dict(options or {}), seeds[k]))
    found = run_all(_fold, jobs, "fold", executor, progressbar)

    tables = {
        str(name): _predictions(source, shared, found[j * folds : (j + 1) * folds])
        for j, (name, source, shared) in enumerate(zip(models, sources, rows, strict=True))
    }
    scored = set.intersection(*(set(table[_ROW]) for table in tables.values()))
    if lost := int(((fold >= 0) & (fold < folds)).sum() - len(scored)):
        warn(f"{lost} rows are not scored: their fold holds every row of one of their categories.")
    predictions = pd.concat([table.assign(model=name) for name, table in tables.items()])
    predictions = predictions[predictions[_ROW].isin(scored)].dropna(subset="observed")
    axes = sources[0].map_axes()
    if not isinstance(model, Mapping):
        predictions = predictions.drop(columns=["model", _ROW])
        return CrossValidation(*_scores(predictions, ["variable"]), predictions, None, axes)
    keys = ["model", *["variable"] * (predictions["variable"].nunique() > 1)]
    differences = score_differences(predictions, unit[predictions[_ROW]], keys, _ROW)
    return CrossValidation(
        *_scores(predictions, keys), predictions.drop(columns=_ROW), differences, axes
    )


def _predictions(
    source: Source, shared: Array, found: list[tuple[Array, dict[str, HeldOut]]]
) -> pd.DataFrame:
    """Of one model's folds, with each row's number among those that the models share."""
    observed = source.observed().isel(variable=0, missing_dims="ignore", drop=True)
    places, parts = observed.to_dataframe("observed"), []
    places[_ROW] = pd.Index(shared).get_indexer(np.arange(len(places)))
    for k, (test, variables) in enumerate(found):
        for name, (table,) in variables.items():
            columns = {column: values.to_numpy() for column, values in table.items()}
            parts.append(places[test].assign(variable=name, fold=k, **columns))
    return pd.concat(parts)


def _scores(predictions: pd.DataFrame, keys: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Over all the folds, and by fold."""

    def scored(keys: list[str]) -> pd.DataFrame:
        groups = predictions.groupby(keys, sort=False)
        # A column that only another model gives is empty here.
        rows = [HeldOut(table.dropna(axis=1, how="all")).scores() for _, table in groups]
        return pd.DataFrame(rows, groups.size().index).assign(count=groups.size())

    return scored(keys), scored(["fold", *keys])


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
