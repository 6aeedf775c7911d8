"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesspec.data.tables import as_names
from bayesspec.results.fit import Fit, held_out
from bayesspec.results.predictive import TAIL
from bayesspec.results.report import Report
from bayesspec.results.scores import COMMON_SCORES
from bayesspec.runtime.drawing import axes, literal
from bayesspec.runtime.messages import require_choice, warn
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import Axes, TableLike

_MOST_PLOTTED = 16


@in_turn
@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Report):
    """What `compare` returns.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> train, test = soil[50:], soil[:50]
    >>> fits = {
    ...     str(scale): bs.MaternField(train, "zinc", ("x", "y"), transform=scale).map()
    ...     for scale in ("log", "sqrt")
    ... }
    >>> comparison = bs.compare(fits, test)
    """

    estimates: pd.DataFrame
    """A row for each parameter and fit: `estimate`, `sd`, and the 95% `lower` and `upper`."""
    scores: pd.DataFrame | None
    """A row for each fit: `rmse`, `mae`, `crps`, `interval_score`, `coverage` and `bias`.

    It has a `log_score` too, and for values of 0 and 1 a `brier`.
    """

    def plot_estimates(
        self, parameters: Sequence[str] | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Estimates and 95% intervals. Each parameter has its own axis, whose ends are printed.

        By default the first 16 parameters are shown.

        Parameters
        ----------
        parameters
            Which to show.
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = comparison.plot_estimates(["range", "nu"])
        """
        known = list(self.estimates.index.unique("parameter"))
        shown = known[:_MOST_PLOTTED] if parameters is None else list(as_names(parameters))
        for name in shown:
            require_choice("parameter", name, known)
        ax, fits = axes(ax), list(self.estimates.index.levels[1])
        table = self.estimates.loc[shown, ["estimate", "lower", "upper"]]
        low = table.min(axis=1).groupby("parameter").min()
        high = table.max(axis=1).groupby("parameter").max()
        table = table.sub(low, axis=0, level=0).div(
            (high - low).where(high > low, 1), axis=0, level=0
        )
        for j, (fit, own) in enumerate(table.groupby("fit", observed=True)):
            y = np.array([shown.index(name) for name, _ in own.index])
            y = y + 0.6 * ((fits.index(fit) + 0.5) / len(fits) - 0.5)
            ax.plot(own["estimate"], y, "o", color=f"C{j}", label=literal(fit))
            ax.hlines(y, own["lower"], own["upper"], color=f"C{j}")
        for row, name in enumerate(shown):
            ax.text(-0.03, row, f"{low[name]:.3g}", ha="right", va="center", size="small")
            ax.text(1.03, row, f"{high[name]:.3g}", va="center", size="small")
        ax.set_yticks(range(len(shown)), shown, parse_math=False)
        ax.set(xlim=(-0.25, 1.25), xticks=[], ylim=(len(shown) - 0.5, -0.5))
        _legend(ax, len(fits))
        return ax

    def plot_scores(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each score over the best fit's, and the coverage over 95%.

        Parameters
        ----------
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = comparison.plot_scores()
        """
        if self.scores is None:
            raise ValueError("Scores need held-out data. Give compare() a test.")
        scores = self.scores[list(COMMON_SCORES)]
        best = scores.groupby(scores.index.names[1:] or (lambda _: 0)).transform("min")
        ratios, ax = scores / best.assign(coverage=1 - 2 * TAIL), axes(ax)
        places = np.arange(ratios.shape[1])
        for j, (name, row) in enumerate(ratios.iterrows()):
            label = ", ".join(name) if isinstance(name, tuple) else name
            ax.plot(row, places + 0.6 * ((j + 0.5) / len(ratios) - 0.5), "o", label=literal(label))
        ax.axvline(1, color="k", linewidth=0.8)
        ax.set_yticks(places, ["RMSE", "MAE", "CRPS", "interval score", "coverage"])
        ax.set(ylim=(len(places) - 0.5, -0.5), xlabel="ratio to the best fit, or to 95% coverage")
        _legend(ax, len(ratios))
        return ax

    def _tables(self) -> dict[str, pd.DataFrame]:
        scores = {} if self.scores is None else {"Held-out scores": self.scores}
        return {"Estimates and 95% intervals": self.estimates, **scores}


@in_turn
def compare(fits: Mapping[str, Fit], test: "TableLike | None" = None) -> Comparison:
    """Set fits side by side: their estimates and, given `test`, their held-out scores.

    Parameters
    ----------
    fits
        By name. They may be of different models.
    test
        A data frame that `predict` takes, which also holds the observed values. For a
        `LatticeField` it may be a grid with NaN at the cells that are not held out.

    Returns
    -------
    Comparison
        With the tables `estimates` and `scores`, and their plots.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> train, test = soil[50:], soil[:50]
    >>> fits = {
    ...     str(scale): bs.MaternField(train, "zinc", ("x", "y"), transform=scale).map()
    ...     for scale in ("log", "sqrt")
    ... }
    >>> list(bs.compare(fits, test).scores)
    ['rmse', 'mae', 'crps', 'interval_score', 'coverage', 'log_score', 'bias']
    """
    if not isinstance(fits, Mapping) or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError('fits must be a dict of fits, such as {"map": model.map()}.')
    names = [str(name) for name in fits]
    if not names or len(set(names)) < len(names):
        raise ValueError("Give one or more fits, with different names.")
    summaries = [fit.summary()[["estimate", "sd", "lower", "upper"]] for fit in fits.values()]
    estimates = pd.concat(summaries, keys=pd.CategoricalIndex(names, names, name="fit"))
    parameters = estimates.index.get_level_values(1)
    estimates = estimates.iloc[np.argsort(pd.factorize(parameters)[0], kind="stable")].swaplevel()
    estimates = estimates.rename_axis(["parameter", "fit"])
    if test is None:
        return Comparison(estimates, None)
    found = {
        (name, variable): held
        for name, fit in zip(names, fits.values(), strict=True)
        for variable, held in held_out(fit, test).items()
    }
    rows = {}
    for (name, variable), held in found.items():
        rivals = [h.table.notna().all(axis=1) for (_, v), h in found.items() if v == variable]
        shared = pd.concat(rivals, axis=1).all(axis=1)
        if lost := int((held.table["observed"].notna() & ~shared).sum()):
            warn(f"{lost} held-out values of {variable!r} go unscored: some fit lacks them.")
        table = held.table
        for (_, other), rival in found.items():  # a limit is no value, for any fit
            if other == variable and "side" in rival.table and "side" not in table:
                table = held.censored(rival.table["side"].to_numpy()).table
        rows[name, variable] = held._replace(table=table[shared]).scores()
    scores = pd.DataFrame(rows).T.rename_axis(["fit", "variable"])
    return Comparison(estimates, scores.droplevel(1) if len({v for _, v in rows}) == 1 else scores)


def _legend(ax: Any, count: int) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(count, 3), frameon=False)
