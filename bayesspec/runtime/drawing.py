"""Axes to draw on."""

from typing import Any


def axes(ax: Any = None) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # slow to import, and it chooses a back end

    return plt.subplots(layout="constrained")[1]
