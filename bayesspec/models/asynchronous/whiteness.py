"""Whether an irregular series is white, by its periodogram (Brillinger 2003, section 5)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import pandas as pd
from scipy import stats

from bayesspec.models.asynchronous.data import read_readings
from bayesspec.models.asynchronous.periodogram import EXACT, OVERSAMPLING, fourier_sums
from bayesspec.results.hypothesis import HypothesisTest
from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes
from bayesspec.runtime.messages import require_count, require_positive
from bayesspec.runtime.threads import chunks
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import Axes

_MOST_FREQUENCIES = 1_000_000
_CHUNK_ENTRIES = 2_000_000


@in_turn
@dataclass(frozen=True, repr=False, eq=False)
class WhitenessTest(HypothesisTest):
    """`periodogram` has the `power` by frequency, its mean `level`, and that level's marginal 95%
    `lower` and `upper` limits.

    Examples
    --------
    >>> noise = pd.Series(np.random.default_rng(0).normal(size=80), np.arange(80) ** 1.2)
    >>> test = bs.whiteness_test(noise)
    >>> list(test.periodogram)
    ['power', 'level', 'lower', 'upper']
    """

    periodogram: pd.DataFrame

    @property
    def outside(self) -> float:
        """The share of the ordinates beyond the limits, which is near 0.05 for white noise."""
        table = self.periodogram
        return float(1 - table["power"].between(table["lower"], table["upper"]).mean())

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The periodogram with its mean and limits.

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
        >>> ax = test.plot()
        """
        ax, table = axes(ax), self.periodogram
        ax.plot(table["power"], ".", markersize=3, rasterized=True)
        for name, style in (("level", "-"), ("lower", "--"), ("upper", "--")):
            ax.axhline(table[name].iloc[0], color="k", linestyle=style, linewidth=0.8)
        ax.set(yscale="log", xlabel="frequency (cycles per unit of time)", ylabel="periodogram")
        return ax


class WhitenessOptions(TypedDict, total=False):
    """The keywords of `whiteness_test`."""

    max_frequency: float | None
    smooth: int | None
    permutations: int
    seed: int | np.random.Generator | None


@in_turn
def whiteness_test(
    series: pd.Series,
    *,
    max_frequency: float | None = None,
    smooth: int | None = None,
    permutations: int = 999,
    seed: int | np.random.Generator | None = None,
) -> WhitenessTest:
    """Test whether a series is white noise. Gives `statistic`, `p_value` and `periodogram`.

    The statistic is the greatest distance of the cumulative periodogram from a line. The p-value
    also weighs the highest ordinate, against shuffles of the values over the same times.

    Parameters
    ----------
    series
        A pandas Series indexed by dates or numbers, in any order and at any spacing.
    max_frequency
        In cycles per unit of time, which for dates is a day. By default it is half the inverse of
        the median gap.
    smooth
        Average the periodogram over runs of this many ordinates, L, as in the appendix of
        Brillinger (2003). The statistic is then the greatest size of sqrt(L) log(power / level).
        It has less power against red noise than the default.
    seed
        Without one, the result is still repeatable.
    permutations
        How many shuffles the p-value comes from.

    Returns
    -------
    WhitenessTest
        A small `p_value` is evidence of correlation.

    References
    ----------
    Brillinger, D. R. (2003). An analysis of a bivariate time series in which the components are
    sampled at different instants. IMS Lecture Notes-Monograph Series 42.

    Examples
    --------
    >>> noise = pd.Series(np.random.default_rng(0).normal(size=80), np.arange(80) ** 1.2)
    >>> bs.whiteness_test(noise).p_value > 0.01, bs.whiteness_test(noise.cumsum()).p_value > 0.01
    (True, False)
    """
    require_count("permutations", permutations, 19)
    if smooth is not None:
        require_count("smooth", smooth, 2)
    readings = read_readings(series, "series")
    time, values = readings.time - readings.time[0], readings.value - readings.value.mean()
    span = time[-1] + readings.spacing
    count = min(span / readings.spacing / 2, 4 * len(time))
    if max_frequency is not None:
        require_positive("max_frequency", max_frequency)
        count = span * max_frequency
        if not 2 <= count <= _MOST_FREQUENCIES:
            ends = np.array([2, _MOST_FREQUENCIES]) / span
            raise ValueError(f"max_frequency must lie between {ends[0]:.3g} and {ends[1]:.3g}.")
    count, rng = max(int(count + 1e-9), 2), np.random.default_rng(0 if seed is None else seed)
    run = smooth or 1
    if count < 2 * run:
        raise ValueError(f"smooth may be at most {count // 2}, half the number of frequencies.")

    def statistics(rows: Array) -> Array:
        power = np.abs(fourier_sums(time / span, rows, count, 1)) ** 2
        if smooth:
            return _greatest_log_ratio(power, run)[:, None]
        shares = np.cumsum(power, axis=1) / (power.sum(axis=1, keepdims=True) + 1e-300)
        gaps = np.abs(shares - np.arange(1, count + 1) / count).max(axis=1)
        return np.column_stack([gaps, power.max(axis=1)])

    found = [statistics(values[None])]
    for part in chunks(permutations, _CHUNK_ENTRIES // (OVERSAMPLING * count + len(time)) + 1):
        found.append(statistics(rng.permuted(np.tile(values, (part.stop - part.start, 1)), axis=1)))
    ranks = np.sort(stats.rankdata(-np.vstack(found), "max", axis=0), axis=1)
    ranks = ranks[:, 0] + 1e-6 * ranks[:, -1]
    power = np.abs(fourier_sums(time / span, values[None], count, EXACT)[0]) ** 2 / (
        2 * np.pi * span
    )
    lower, upper = power.mean() * stats.chi2.ppf([TAIL, 1 - TAIL], 2 * run) / (2 * run)
    table = pd.DataFrame(
        {"power": _run_means(power, run), "level": power.mean(), "lower": lower, "upper": upper},
        pd.Index(_run_means(np.arange(1, count + 1), run) / span, name="frequency"),
    )
    p_value = float(np.mean(ranks <= ranks[0]))
    statistic = _greatest_log_ratio(power, run) if smooth else found[0][0, 0]
    return WhitenessTest("the series is white noise", float(statistic), p_value, table)


def _run_means(values: Array, run: int) -> Array:
    """Over successive runs along the last axis. A last, shorter run is left out."""
    whole = values.shape[-1] // run * run
    return values[..., :whole].reshape(*values.shape[:-1], -1, run).mean(axis=-1)


def _greatest_log_ratio(power: Array, run: int) -> Array:
    ratios = (_run_means(power, run) + 1e-300) / (power.mean(axis=-1, keepdims=True) + 1e-300)
    return np.sqrt(run) * np.abs(np.log(ratios)).max(axis=-1)
