"""A delay's posterior over its whole range, which may have many modes."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid
from scipy.signal import find_peaks
from scipy.stats import rankdata

from bayesspec.inference.posterior import Optimum
from bayesspec.models.asynchronous.likelihood import DELAY, SPREAD, X_TIMESCALE
from bayesspec.models.asynchronous.search import Found, Relation
from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.progress import bar
from bayesspec.runtime.records import record

_POINTS = (60, 1500)  # the fewest and the most on the first grid
_MODES = 4  # that are climbed after each scan
_WORTH_CLIMBING = 25.0  # below the highest, in log density
_WORTH_REFINING = 10.0
_DISTINCT = 3.0  # the dip in log density that parts two modes
_STEEP = 0.5
_RIVAL = 0.05  # of the probability
_DECISIVE = 5.0  # in log evidence


@record("delay_scan")
class DelayScan:
    delay: Array  # an uneven grid
    score: Array  # the log density or, from the published procedure, the variance explained

    @property
    def density(self) -> Array:
        raw = np.exp(self.score - self.score.max())
        return raw / np.trapezoid(raw, self.delay)

    def basins(self) -> list[slice]:
        padded = np.pad(self.score, 1, constant_values=-np.inf)
        peaks = find_peaks(padded, prominence=_DISTINCT)[0] - 1
        cuts = [a + int(self.score[a:b].argmin()) for a, b in pairwise(peaks)]
        return [
            slice(a, b + 1) for a, b in zip([0, *cuts], [*cuts, len(self.delay) - 1], strict=True)
        ]

    def modes(self, without: tuple[float, float] | None = None) -> pd.DataFrame:
        """Those with a thousandth of the probability or more, the likeliest first, but for any that
        reach into the interval `without`."""
        density, (low, high) = self.density, without or (np.inf, -np.inf)
        rows = [
            (self.delay[s][density[s].argmax()], np.trapezoid(density[s], self.delay[s]))
            for s in self.basins()
            if self.delay[s][-1] < low or self.delay[s][0] > high
        ]
        table = pd.DataFrame(rows, columns=["delay", "probability"], dtype=float)
        table = table[table["probability"] >= 1e-3]
        return table.sort_values("probability", ascending=False, ignore_index=True)

    def rivals(self, draws: Array) -> list[str]:
        """A warning of the likely modes that the interval of the draws does not reach."""
        low, high = np.quantile(draws, [TAIL, 1 - TAIL])
        missed = self.modes(without=(low, high))
        if missed["probability"].sum() < _RIVAL:
            return []
        listed = ", ".join(f"{d:.4g} ({p:.0%})" for d, p in missed[:3].itertuples(index=False))
        return [
            f"The delay has several modes: {listed}. Its interval includes them all, but the other "
            "results are for the likeliest. See plot_delay(), and narrow the range if you can."
        ]

    def widened(self, summary: pd.DataFrame) -> pd.DataFrame:
        """With an interval for the delay that holds 95% of the whole scan too."""
        low, high = self._quantiles(slice(None), np.array([TAIL, 1 - TAIL]))
        summary.loc["delay", "lower"] = min(low, summary["lower"]["delay"])
        summary.loc["delay", "upper"] = max(high, summary["upper"]["delay"])
        return summary

    def draws(self, optimum: Optimum, laplace: Array, mode: float) -> Array:
        """In place of Laplace's draws, which ripples mislead, and in their order.

        The scan holds the other parameters, so it is widened by what they add to the variance.
        """
        j = optimum.density.labels.index("delay")
        widening = np.linalg.norm(optimum.mode.root[j]) * np.sqrt(optimum.mode.curvature[j, j])
        own = next((s for s in self.basins() if mode <= self.delay[s][-1]), slice(None))
        found = self._quantiles(own, (rankdata(laplace) - 0.5) / len(laplace))
        return np.clip(mode + widening * (found - mode), self.delay[0], self.delay[-1])

    def _quantiles(self, own: slice, shares: Array) -> Array:
        """Within a part of the scan."""
        mass = cumulative_trapezoid(self.density[own], self.delay[own], initial=0)
        return np.interp(shares * mass[-1], mass, self.delay[own])


class Located(NamedTuple):
    relation: Relation
    mode: Found
    scan: DelayScan | None


def locate(relation: Relation, may_spread: Relation | None) -> Located:
    """The global mode. `may_spread` has the prior of a spread, to add on strong evidence."""
    if relation.delays[0] == relation.delays[1]:
        modes = [relation.fit(pilot) for pilot in relation.pilots()]
        return Located(relation, max(modes, key=lambda mode: mode.evidence), None)
    scans = [scan_delay(relation, pilot) for pilot in relation.pilots()]
    mode, scan = max(scans, key=lambda found: found[0].evidence)
    if may_spread is not None:
        wider = relation.adding(SPREAD, may_spread)
        if (other := wider.fit(mode.theta, mode.effects)).evidence > mode.evidence + _DECISIVE:
            return Located(wider, *scan_delay(wider, other.theta))
    return Located(relation, mode, scan)


def scan_delay(relation: Relation, pilot: Array) -> tuple[Found, DelayScan]:
    """The likeliest mode, and the posterior in the data's unit.

    A first scan takes the slope and the noise from a regression at each delay. Later ones hold the
    other parameters at the nearest mode that has been climbed.
    """
    (low, high), span = relation.delays, relation.terms.scales[2]
    step = min(pilot[X_TIMESCALE], relation.x.spacing / span) / 2
    grid = np.linspace(low, high, int(np.clip((high - low) / step, *_POINTS)))
    modes: list[Found] = []

    def heights(delays: Array) -> Array:
        found = np.empty(len(delays))
        with bar("Scanning the delay", len(delays)) as meter:
            for i, delay in enumerate(delays):
                near = min(modes, key=lambda m: abs(m.theta[DELAY] - delay), default=None)
                held = (pilot, None) if near is None else (near.theta, near.effects)
                found[i] = relation.height_at(delay, *held)
                meter.update()
        return np.nan_to_num(found, nan=-1e300, neginf=-1e300)

    def peaks(values: Array, depth: float) -> Array:
        places = find_peaks(np.pad(values, 1, constant_values=-np.inf), prominence=1)[0] - 1
        places = places[np.argsort(-values[places])][:_MODES]
        return grid[places[values[places] > values.max() - depth]]

    def at(delay: float, theta: Array) -> Array:
        return np.append(theta[:DELAY], delay)

    modes += [relation.fit(at(d, pilot)) for d in peaks(heights(grid), np.inf)]
    best = max(modes, key=lambda m: m.height)
    modes[:] = [m for m in modes if m.height > best.height - _WORTH_CLIMBING]
    values, climbed = heights(grid), [m.theta[DELAY] for m in modes]
    for delay in peaks(values, _WORTH_CLIMBING):
        if np.abs(np.array(climbed) - delay).min() > grid[1] - grid[0]:
            modes.append(relation.fit(at(delay, best.theta), best.effects))
    if len(modes) > len(climbed):
        values = heights(grid)

    more = np.array([m.theta[DELAY] for m in modes])
    for _ in range(12):  # halve the steps where the posterior is both high and steep
        grid, first = np.unique(np.append(grid, more), return_index=True)
        values = np.append(values, heights(more))[first]
        high_enough = np.maximum(values[1:], values[:-1]) > values.max() - _WORTH_REFINING
        steep = np.abs(np.diff(values)) > np.maximum(_STEEP, (values.max() - values[1:]) / 3)
        more = ((grid[1:] + grid[:-1]) / 2)[high_enough & steep][: _POINTS[0]]
        if not len(more):
            break
    scan = DelayScan(grid * span, values)
    basins = [
        s for s in scan.basins() if any(grid[s][0] <= m.theta[DELAY] <= grid[s][-1] for m in modes)
    ]
    own = grid[max(basins, key=lambda s: np.trapezoid(scan.density[s], grid[s]))]
    return max(
        (m for m in modes if own[0] <= m.theta[DELAY] <= own[-1]), key=lambda m: m.height
    ), scan
