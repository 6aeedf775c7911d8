"""The simulation test of Deb (2018, section 4.3) that several series share a spectrum."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import hankel
from scipy.signal import lfilter

from bayesspec.models.clusters.data import read_series
from bayesspec.models.clusters.smoothing import Group, Smoother, by_length
from bayesspec.results.hypothesis import HypothesisTest
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice, require_count

NULLS = ("bootstrap", "paper")
_BATCH_VALUES = 500_000
_FIRST_BATCH = 10
_FAR = 12  # standard deviations of the null

Null = Callable[[int], Array]  # that many simulated statistics


class Outcome(NamedTuple):
    smoother: Smoother
    deviations: Array
    p_value: float


def same_spectrum_test(
    series: Any,
    *,
    null: str = "bootstrap",
    bandwidth: float | None = None,
    shape_only: bool = False,
    simulations: int = 2000,
    seed: int | np.random.Generator | None = None,
    name: Any = None,
    time: Any = None,
    value: Any = None,
) -> HypothesisTest:
    """Test whether independent series share one spectrum. Gives `statistic` and `p_value`.

    Parameters
    ----------
    series, name, time, value, shape_only
        As for `SeriesClusters`.
    null
        "bootstrap" shuffles the series' pooled innovations, and has the right size. "paper"
        simulates unsmoothed log periodograms (Deb 2018, eq. 4.7), and almost never rejects wrongly.
    bandwidth
        d, for a window that reaches length ** d frequencies to each side. By default it is chosen
        by generalised cross-validation.
    simulations
        The most to run. They stop early once the p-value is sure to exceed 0.05.
    seed
        Without one, the result is still repeatable.
    """
    require_settings(null, simulations)
    rows = read_series(series, name, time, value).rows
    if len(rows) < 2:
        raise ValueError("The test needs two or more series.")
    rng = np.random.default_rng(0 if seed is None else seed)
    ordered = [rows[i] for i in canonical_order(rows)]
    found = run_test(ordered, null, bandwidth, bool(shape_only), simulations, 0.05, rng)
    words = f"the {len(rows)} series have the same spectrum" + (
        ", up to scale" if shape_only else ""
    )
    return HypothesisTest(words, float(found.deviations.sum()), found.p_value)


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
    statistic, most = deviations.sum(), max(_BATCH_VALUES // sum(map(len, rows)), 1)
    found = np.empty(0)
    while len(found) < simulations and (found >= statistic).sum() <= level * simulations:
        batch = min(max(len(found), _FIRST_BATCH), most, simulations - len(found))
        found = np.append(found, simulate(batch))
        is_far = len(found) >= _FIRST_BATCH and statistic > found.mean() + _FAR * found.std()
        if decide_only and is_far:
            return Outcome(smoother, deviations, 0.0)
    return Outcome(smoother, deviations, float(((found >= statistic).sum() + 1) / (len(found) + 1)))


def _paper_null(groups: Sequence[Group], smoother: Smoother, rng: np.random.Generator) -> Null:
    shape = sum(len(group.members) for group in groups), len(smoother.frequency)
    return lambda n: smoother.deviations(np.log(rng.exponential(size=(n, *shape)))).sum(axis=-1)


def _bootstrap_null(groups: Sequence[Group], smoother: Smoother, rng: np.random.Generator) -> Null:
    """One autoregression, driven by the innovations of all the series in shuffled blocks.

    Shuffling keeps the kurtosis, which moves the level of a whole log spectrum. Blocks keep some of
    any clustering in the variance. A simulated series has the length and the gaps of a real one.
    """
    scale = np.sqrt(np.mean([np.nanmean(group.values**2) for group in groups]))
    parts = [
        g.values / (np.nanstd(g.values, axis=1, keepdims=True) if smoother.shape_only else scale)
        for g in groups
    ]
    lengths = np.concatenate([np.full(len(p), p.shape[1] + 1) for p in parts])
    centred = np.concatenate(
        [np.pad(p, [(0, 0), (0, 1)], constant_values=np.nan) for p in parts], None
    )
    joined, polynomial = _uncentred(centred, lengths, smoother.length)
    windows = sliding_window_view(joined, len(polynomial))[:, ::-1]  # the newest value first
    innovations = np.convolve(joined, polynomial, "valid")
    whole = np.flatnonzero(np.isfinite(innovations))
    innovations = innovations[whole] - innovations[whole].mean()
    if smoother.shape_only:
        owner = np.searchsorted(np.cumsum(lengths), whole, "right")
        innovations /= np.sqrt(
            np.bincount(owner, innovations**2)[owner] / np.bincount(owner)[owner]
        )
    size = max(min(round(smoother.length ** (1 / 3) / 2), len(whole) // 8), 1)
    blocks = innovations[: len(whole) // size * size].reshape(-1, size)
    ends = np.cumsum([p.size for p in parts])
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


def _uncentred(centred: Array, lengths: Array, length: int) -> tuple[Array, Array]:
    """The series with means of the size that centring took away, and their autoregression.

    Without those the fit lacks low frequencies, and many short series are rejected too often.
    """
    joined, polynomial = centred, _burg(centred, length)
    signs = (-1.0) ** np.arange(len(lengths))
    for _ in range(2):
        at_zero = np.nanvar(np.convolve(joined, polynomial, "valid")) / polynomial.sum() ** 2
        joined = centred + np.repeat(signs * np.sqrt(np.minimum(at_zero / lengths, 0.25)), lengths)
        polynomial = _burg(joined, length)
    return joined, polynomial


def _burg(values: Array, length: int) -> Array:
    """The autoregressive polynomial of least AIC by Burg's method, over runs without NaN."""
    forward, backward, total = values, values, np.isfinite(values).sum()
    polynomial, criterion = np.ones(1), 0.0
    best, least = np.array([1.0, 0.0]), np.inf
    for _ in range(int(min(10 * np.log10(length), length / 5))):
        forward, backward = forward[1:], backward[:-1]
        count = np.isfinite(product := forward * backward).sum()
        energy = np.nansum(forward**2 + backward**2)
        if count < total / 10 or energy < 1e-12 * total:
            break
        reflection = np.clip(-2 * np.nansum(product) / energy, -1 + 1e-9, 1 - 1e-9)
        forward, backward = forward + reflection * backward, backward + reflection * forward
        polynomial = np.append(polynomial, 0) + reflection * np.append(0, polynomial[::-1])
        criterion += count * np.log1p(-(reflection**2)) + 2
        if criterion < least:
            best, least = polynomial, criterion
    if not np.isfinite(least):
        raise ValueError("The series have too few neighbouring values. Use a longer time step.")
    return best
