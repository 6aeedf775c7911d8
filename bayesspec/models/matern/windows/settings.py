"""The tuning arguments of the local periodogram, with automatic defaults."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesspec.data.observations import Observations
from bayesspec.models.matern.windows.ordinates import LEAST_FREQUENCIES, MAX_BASIS_ENTRIES, Windows
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, require_count, require_positive

SETTINGS = ("bandwidth", "frequencies", "mesh", "region")
_MOST_FREQUENCIES = 400
_LEAST_WEIGHT = 0.25  # of the median window's


def read_settings(given: Mapping[str, Any] | None) -> dict[str, Any]:
    settings = {name: value for name, value in (given or {}).items() if value is not None}
    if unknown := set(settings) - set(SETTINGS):
        raise ValueError(
            f"Unknown window setting {listing(unknown)}. Choose from {listing(SETTINGS)}."
        )
    return settings


def as_pair(name: str, value: Any, least: int) -> tuple[int, int]:
    first, second = value if np.shape(value) == (2,) else (value, value)
    require_count(name, first, least)
    require_count(name, second, least)
    return int(first), int(second)


def choose_windows(observations: Observations, settings: Mapping[str, Any], side: int) -> Windows:
    """The defaults follow the proportions of Matsuda (2013, section 5.1).

    `side` is the number of mesh points an axis, if the settings do not give the mesh.
    """
    points = observations.points
    low, high = _region(observations, settings.get("region"))
    bandwidth = settings.get("bandwidth", ((high - low).max() / 5) ** 2)
    require_positive("bandwidth", bandwidth)
    inside = int(((points >= low) & (points <= high)).all(axis=1).sum())
    frequencies = settings.get(
        "frequencies", int(np.clip(inside // 4, LEAST_FREQUENCIES, _MOST_FREQUENCIES))
    )
    require_count("frequencies", frequencies, 2)
    if 2 * frequencies + observations.x.shape[1] > len(points):
        raise ValueError(
            f"{frequencies} frequencies need over {2 * frequencies} sites, or the basis loses "
            f"rank, and there are {len(points)}. Lower frequencies."
        )
    if 2 * frequencies * len(points) > MAX_BASIS_ENTRIES:
        raise ValueError(
            f"Windows take at most {MAX_BASIS_ENTRIES // 2:,} sites times frequencies, not "
            f'{len(points):,} times {frequencies}. Lower frequencies, or use likelihood="tiles".'
        )
    given = settings.get("mesh", side)
    if np.ndim(given) == 2:
        mesh = _points(observations, "mesh", given)
    else:
        axes = [
            np.linspace(a, b, k) if k > 1 else [(a + b) / 2]
            for a, b, k in zip(low, high, as_pair("mesh", given, 1), strict=True)
        ]
        mesh = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    windows = Windows(
        low, high, mesh, float(bandwidth), int(frequencies), "frequencies" not in settings
    )
    if "mesh" in settings:
        return windows
    totals = np.array([windows.weights(points, k).sum() for k in range(len(mesh))])
    return replace(windows, mesh=mesh[totals >= _LEAST_WEIGHT * np.median(totals)])


def _region(observations: Observations, given: Any) -> tuple[Array, Array]:
    if given is None:
        low, high = np.quantile(observations.points, [1 / 6, 5 / 6], axis=0)
        if not (high - low).min() > 1e-3 * (high - low).max():
            raise ValueError('The sites do not fill a region of the plane. Use likelihood="tiles".')
        return low, high
    if np.shape(given) != (2, 2) or not (np.diff(given) > 0).all():
        raise ValueError(f"region must be ((x_low, x_high), (y_low, y_high)), not {given!r}.")
    low, high = _points(observations, "region", np.transpose(given))
    return low, high


def _points(observations: Observations, name: str, given: Any) -> Array:
    raw = np.array(given, dtype=float)
    if raw.shape[1] != 2 or not len(raw) or not np.isfinite(raw).all():
        raise ValueError(f"{name} must have two finite coordinates in each row.")
    is_reversed = name == "mesh" and observations.latitude_first
    return observations.frame.points(raw[:, ::-1] if is_reversed else raw)
