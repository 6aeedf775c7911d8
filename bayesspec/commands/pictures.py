"""The picture that a command draws of its prediction."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayesspec.runtime.writing import write_atomically

_INCHES = 4.6  # of a panel's longer side
_WIDE = 1.7  # panels that are wider than this, for their height, go one above another


def write_picture(path: Path, fit: Any, found: xr.Dataset, value: str, limit: float | None) -> None:
    """The prediction, its spread, and any probability of passing the limit."""
    titles = {None: value, "spread": "uncertainty"}
    titles |= {} if limit is None else {"exceedance": f"probability above {limit:g}"}
    trial = fit.plot_map(found, plain=True, ax=Figure().subplots())
    shape = 1.3
    if trial.get_aspect() != "auto":
        shape = float(np.clip(1 / (trial.get_aspect() * trial.get_data_ratio()), 0.4, 4))
    stacked = shape > _WIDE
    width = _INCHES * (2 if stacked else min(shape, 1.3))
    panel = np.array([width + 2, width / shape + 0.9])
    columns, rows = (1, len(titles)) if stacked else (len(titles), 1)
    figure = Figure(figsize=tuple(panel * (columns, rows)), layout="constrained")
    for (variable, title), ax in zip(titles.items(), figure.subplots(rows, columns), strict=True):
        fit.plot_map(found, variable, ax=ax).set_title(title, parse_math=False)
    write_png(path, figure, dpi=100, bbox_inches="tight")


def write_png(path: Path, figure: Figure, **options: Any) -> None:
    figure.savefig(content := io.BytesIO(), format="png", **options)
    write_atomically(path, content.getvalue())
