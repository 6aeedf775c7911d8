"""Axes to draw on, and their labels."""

from typing import Any


def axes(ax: Any = None) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # slow to import, and it chooses a back end

    return plt.subplots(layout="constrained")[1]


def literal(name: Any) -> str:
    """A user's text as a label. Matplotlib would read what lies between two $ as mathematics."""
    return str(name).replace("$", r"\$")
