"""The simulation test of Deb (2018, section 4.3) that several series share a spectrum."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import hankel
from scipy.signal import lfilter

from bayesspec.models.clusters.autoregression import pooled_autoregression
from bayesspec.models.clusters.data import read_series
from bayesspec.models.clusters.given_spectrum import GivenSpectrum, Spectrum
from bayesspec.models.clusters.smoothing import Group, Smoother, by_length
from bayesspec.results.hypothesis import HypothesisTest
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice, require_count
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import ManySeries, Name

NULLS = ("bootstrap", "paper")
_BATCH_VALUES = 500_000
_FIRST_BATCH = 10
_FAR = 12  # standard deviations of the null

Null = Callable[[int], Array]  # that many simulated statistics


class Outcome(NamedTuple):
    smoother: Smoother
    deviations: Array
    p_value: float


@in_turn
def same_spectrum_test(
    series: "ManySeries",
    *,
    spectrum: Spectrum | None = None,
    null: str = "bootstrap",
    bandwidth: float | None = None,
    shape_only: bool = False,
    simulations: int = 2000,
    seed: int | np.random.Generator | None = None,
    name: "Name | None" = None,
    time: "Name | None" = None,
    value: "Name | None" = None,
) -> HypothesisTest:
    """Test whether independent series share one spectrum. Gives `statistic` and `p_value`.

    Parameters
    ----------
    series, name, time, value, shape_only
        As for `SeriesClusters`.
    spectrum
        A function from an array of frequencies, in cycles per step from 0 to 1/2, to a spectral
        density. White noise has its variance as its density. The null is then that every series
        has this spectrum, the statistic is the sum of eq. (4.4), and one series is enough.
    null
        "bootstrap" shuffles the series' pooled innovations, and has the right size. "paper"
        simulates unsmoothed log periodograms (Deb 2018, eq. 4.7). They vary far more than the
        statistic does, so it has almost no power: it seldom rejects even spectra that differ.
    bandwidth
        d, for a window that reaches length ** d frequencies to each side. By default it is chosen
        by generalised cross-validation.
    simulations
        The most to run. They stop early once the p-value is sure to exceed 0.05.
    seed
        Without one, the result is still repeatable.

    Returns
    -------
    HypothesisTest
        A small `p_value` is evidence that the spectra differ.

    References
    ----------
    Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time series,
    chapter 4. PhD thesis, University of Chicago.

    Examples
    --------
    >>> series = bs.example_data("series")
    >>> slow, mixed = series.iloc[:10], series.iloc[5:15]
    >>> [bs.same_spectrum_test(own, simulations=199).p_value < 0.01 for own in (slow, mixed)]
    [False, True]
    """
    require_settings(null, simulations)
    rows = read_series(series, name, time, value).rows
    if len(rows) < 2 and spectrum is None:
        raise ValueError("The test needs two or more series, or a spectrum to compare with.")
    rng = np.random.default_rng(0 if seed is None else seed)
    ordered = [rows[i] for i in canonical_order(rows)]
    scale = ", up to scale" if shape_only else ""
    if spectrum is None:
        found = run_test(ordered, null, bandwidth, bool(shape_only), simulations, 0.05, rng)
        words = f"the {len(rows)} series have the same spectrum{scale}"
        return HypothesisTest(words, float(found.deviations.sum()), found.p_value)
    groups = by_length(ordered)
    given = GivenSpectrum(spectrum, groups, Smoother.choose(groups, bandwidth, bool(shape_only)))
    statistic = float(given.statistic(groups))
    simulate = given.paper_null(rng) if null == "paper" else given.bootstrap_null(rng)
    p_value = _p_value(statistic, simulate, sum(map(len, rows)), simulations, 0.05)
    return HypothesisTest(f"every series has the given spectrum{scale}", statistic, p_value)


def require_settings(null: str, simulations: int) -> None:
    require_choice("null", null, NULLS)
    require_count("simulations", simulations, 19)


def canonical_order(rows: Sequence[Array]) -> Array:
    """An arbitrary order that depends on neither the given one nor the unit."""
    keys = np.array([row[[0, -1]] / np.nanstd(row) for row in rows])
    return np.lexsort([[np.nanstd(row) for row in rows], *np.round(keys, 9).T])


def run_test(
    rows: Sequence[Array],
    null: str,
    bandwidth: float | None,
    shape_only: bool,
    simulations: int,
    level: float,
    rng: np.random.Generator,
    decide_only: bool = False,
) -> Outcome:
    """With `decide_only`, a statistic far beyond the first simulations gets a p-value of zero."""
    groups = by_length(rows)
    smoother = Smoother.choose(groups, bandwidth, shape_only)
    deviations = smoother.deviations(smoother.log_spectra(groups))
    simulate = (_paper_null if null == "paper" else _bootstrap_null)(groups, smoother, rng)
    size = sum(map(len, rows))
    p_value = _p_value(deviations.sum(), simulate, size, simulations, level, decide_only)
    return Outcome(smoother, deviations, p_value)


def _p_value(
    statistic: float,
    simulate: Null,
    size: int,
    simulations: int,
    level: float,
    decide_only: bool = False,
) -> float:
    """`size` is the number of values in one simulation."""
    found, most = np.empty(0), max(_BATCH_VALUES // size, 1)
    while len(found) < simulations and (found >= statistic).sum() <= level * simulations:
        batch = min(max(len(found), _FIRST_BATCH), most, simulations - len(found))
        found = np.append(found, simulate(batch))
        is_far = len(found) >= _FIRST_BATCH and statistic > found.mean() + _FAR * found.std()
        if decide_only and is_far:
            return 0.0
    return float(((found >= statistic).sum() + 1) / (len(found) + 1))


def _paper_null(groups: Sequence[Group], smoother: Smoother, rng: np.random.Generator) -> Null:
    shape = sum(len(group.members) for group in groups), len(smoother.frequency)
    return lambda n: smoother.deviations(np.log(rng.exponential(size=(n, *shape)))).sum(axis=-1)


def _bootstrap_null(groups: Sequence[Group], smoother: Smoother, rng: np.random.Generator) -> Null:
    """One autoregression, driven by the innovations of all the series in shuffled blocks.

    Shuffling keeps the kurtosis, which moves the level of a whole log spectrum. Blocks keep some of
    any clustering in the variance. A simulated series has the length and the gaps of a real one.
    """
    polynomial, blocks, windows, whole = pooled_autoregression(groups, smoother)
    ends, size = np.cumsum([group.values.size for group in groups]), blocks.shape[1]
    needed, to_state = -(-ends[-1] // size), -hankel(polynomial[1:])

    def simulate(count: int) -> Array:
        order = rng.permuted(np.tile(np.arange(len(blocks)), (count, 1)), axis=1)
        more = rng.integers(len(blocks), size=(count, max(needed - len(blocks), 0)))
        stream = blocks[rng.permuted(np.hstack([order, more]), axis=1)].reshape(count, -1)
        simulated = []
        for group, end in zip(groups, ends, strict=True):
            shocks = stream[:, end - group.values.size : end].reshape(count, *group.values.shape)
            past = windows[rng.choice(whole, shocks.shape[:2]), 1:]
            values = lfilter([1.0], polynomial, shocks, zi=past @ to_state)[0]
            simulated.append(Group(group.members, values + 0 * group.values))
        return smoother.deviations(smoother.log_spectra(simulated)).sum(axis=-1)

    return simulate
