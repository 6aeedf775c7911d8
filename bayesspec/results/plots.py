"""Matplotlib figures. Each function draws on `ax`, or on new axes, and returns the axes."""

import textwrap
from typing import Any

import numpy as np

from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import literal

_LABEL_WIDTH = 36  # characters


def band(ax: Any, x: Array, draws: Array, label: str) -> Any:
    """The median of curves of shape (draws, x), with their pointwise 95% band."""
    return interval(ax, x, np.quantile(draws, [0.5, TAIL, 1 - TAIL], axis=0), label)


def interval(ax: Any, x: Array, curves: Array, label: str) -> Any:
    middle, lower, upper = curves
    (line,) = ax.plot(x, middle, label=literal(label))
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
    return ax


def colour_bar(ax: Any, drawn: Any, label: str, extend: str = "neither") -> None:
    """A long label is wrapped, or it would run off a small figure."""
    beside = ax.inset_axes([1.03, 0, 0.04, 1])
    label = "\n".join(textwrap.fill(line, _LABEL_WIDTH) for line in label.splitlines())
    ax.figure.colorbar(drawn, cax=beside, label=literal(label), extend=extend)
