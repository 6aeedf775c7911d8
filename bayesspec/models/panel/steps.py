"""The published procedure as a whole: its weights, its grids of decays, and what it warns of."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from bayesspec.data import scales
from bayesspec.models.panel import classical
from bayesspec.models.panel.data import Panel
from bayesspec.models.panel.effects import Effects
from bayesspec.models.panel.mean import PanelMean
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number, require_positive


class Limit(NamedTuple):
    """Where the eight steps end."""

    theta: Array
    effects: Effects
    exceeds: Array | None  # the rows with the higher weight, or None if the weights are equal
    problems: list[str]


def run_steps(
    mean: PanelMean,
    threshold: float | None,
    fixed: Mapping[str, float],
    space_decays: Sequence[float] | None = None,
    time_decays: Sequence[float] | None = None,
) -> Limit:
    """Choose the decays, and then take the eight steps."""
    exceeds, variances = exceedances(mean.panel, threshold), fixed_variances(fixed)
    scaled = classical.SPACE_DECAYS / pdist(mean.panel.points).mean()
    space = _grid("space_decays", space_decays, fixed.get("space_decay", scaled))
    time = _grid("time_decays", time_decays, fixed.get("time_decay", classical.TIME_DECAYS))
    decays = classical.choose_decays(mean, space, time, exceeds, variances)
    theta, effects, converged = classical.estimate(mean, decays, exceeds, variances)
    problems = []
    if not converged:
        problems.append(
            "The eight steps did not converge. Try fewer seasons, or the default map()."
        )
    return Limit(theta, effects, exceeds, problems)


def exceedances(panel: Panel, threshold: float | None) -> Array | None:
    """Which values reach the threshold. None if all do or none does."""
    if threshold is None:
        return None
    if not is_number(threshold) or np.isnan(threshold):
        raise ValueError(f"threshold must be a number or None, not {threshold!r}.")
    exceeds = scales.backward(panel.y, panel.transform) >= threshold * (1 - 1e-12)
    return exceeds if 0 < exceeds.sum() < len(exceeds) else None


def fixed_variances(fixed: Mapping[str, float]) -> dict[str, float]:
    variances = {name: value for name, value in fixed.items() if name in ("sill", "nugget")}
    if len(variances) == 1:
        raise ValueError("The published model ties the sill to the nugget. Fix both or neither.")
    return variances


def _grid(name: str, given: Any, default: Any) -> list[float]:
    grid = np.ravel(default if given is None else given).tolist()
    for value in grid or [None]:
        require_positive(f"Each of {name}", value)
    return grid
