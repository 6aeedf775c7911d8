"""Which likelihood a panel gets, and whether its regions are coupled, from what each would cost."""

from dataclasses import replace

import numpy as np

from bayesspec.models.panel.complete import MOST_STATIONS, MOST_TIMES, suits_grid
from bayesspec.models.panel.mean import PanelMean

_MOST_STATES = 150_000_000  # times by stations squared, summed over the blocks
_LONG_TIMES, _LONG_ROWS = 50, 1000
_LEAST_FILLED = 0.2  # of the grid of stations and steps
# Times by stations cubed. The exact likelihood filters for each gradient, Whittle's a few times.
_AFFORDABLE = {"exact": 2e7, "whittle": 2e9}


def choose_likelihood(mean: PanelMean, likelihood: str, coupled: bool | None) -> str:
    """Regions that are not coupled give intervals that are too narrow, so coupling comes first."""
    panel = mean.panel
    if likelihood not in ("auto", "whittle"):
        return likelihood
    steps = np.rint(panel.time)
    regular = np.mean(np.abs(panel.time - steps) < 0.1) >= 0.95
    filled = len(steps) >= _LEAST_FILLED * (steps[-1] + 1) * len(panel.stations)
    if likelihood == "auto":
        long = len(np.unique(steps)) >= _LONG_TIMES and len(steps) >= _LONG_ROWS
        wide = coupled is None and can_couple(mean, "whittle") and not can_couple(mean, "exact")
        return "whittle" if (long or wide) and regular and filled else "exact"
    if not (regular and filled):
        raise ValueError(
            'likelihood="whittle" needs times with a regular step, and values at '
            f'{_LEAST_FILLED:.0%} of the station-times. Give a period, or use likelihood="exact".'
        )
    return likelihood


def can_couple(mean: PanelMean, likelihood: str) -> bool:
    """Whether coupling the regions is affordable."""
    if likelihood == "published":
        return False
    if likelihood == "whittle" and suits_grid(replace(mean, coupled=True)):
        return True
    work = len(np.unique(mean.panel.time)) * len(mean.panel.stations) ** 3
    return work <= _AFFORDABLE[likelihood]


def require_filterable(mean: PanelMean) -> None:
    if len(np.unique(mean.panel.time)) * (np.bincount(mean.block_of) ** 2).sum() > _MOST_STATES:
        raise ValueError(
            "Times multiplied by squared stations, summed over the regions, may be at most "
            f"{_MOST_STATES:,}. Use more regions, coupled=False, or a longer period. Without gaps "
            f"or known errors, map() and sample() couple up to {MOST_STATIONS:,} stations by "
            f"{MOST_TIMES:,} times."
        )
