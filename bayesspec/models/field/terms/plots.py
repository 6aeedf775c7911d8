"""Pictures of the terms of a mean."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.results import plots
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import literal

_COLUMNS, _SIDE = 3, 3.3  # of the figure's grid; a panel's height in inches
_MOST_LABELS = 30
_RATIOS = {"log": "ratio", "logit": "odds ratio"}


class EffectPanel(NamedTuple):
    effect: xr.Dataset
    rugs: list[Array]  # the data's values of each column that it is the effect of, if no group


def plot_panels(
    panels: list[EffectPanel], coefficients: pd.DataFrame, importance: pd.Series | None, link: str
) -> Array:
    import matplotlib.pyplot as plt  # slow to import, and it chooses a back end

    count = len(panels) + (importance is not None) + bool(len(coefficients))
    across = min(count, _COLUMNS)
    down = -(-count // across)
    size = 1.15 * _SIDE * across, _SIDE * down
    grid = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for ax in grid[count:]:
        ax.remove()
    label = "effect" if link == "identity" else f"effect on the {link} scale"
    for ax, panel in zip(grid, panels, strict=False):
        numeric = [rug.dtype != object for rug in panel.rugs]
        if numeric == [True, True]:
            _surface(ax, panel, label)
            continue
        (_curves if numeric == [True] else _levels)(ax, panel)
        ax.axhline(0, color="grey", linewidth=0.6, zorder=0)
        ax.set_ylabel(label)
    if importance is not None:
        _importance(grid[len(panels)], importance, label)
    if len(coefficients):
        _forest(grid[count - 1], coefficients, _RATIOS.get(link))
    return grid[:count]


def _each_level(effect: xr.Dataset) -> list[tuple[str, pd.DataFrame]]:
    """The effect for each level of the classes that it interacts with."""
    table, others = effect.to_dataframe(), list(effect["mean"].dims[1:])
    if not others:
        return [("", table)]
    return [
        (", ".join(map("{}={}".format, others, levels)), own.droplevel(others))
        for levels, own in table.groupby(others, sort=False)
    ]


def _curves(ax: Any, panel: EffectPanel) -> None:
    for name, own in (each := _each_level(panel.effect)):
        plots.interval(ax, own.index, own[["mean", "lower", "upper"]].to_numpy().T, name)
    rug = panel.rugs[0]
    ax.plot(rug, 0 * rug + 0.015, "|k", alpha=0.3, markersize=6, transform=ax.get_xaxis_transform())
    ax.set_xlabel(literal(panel.effect["mean"].dims[0]))
    if 1 < len(each) <= _MOST_LABELS:
        ax.legend(fontsize="small")


def _levels(ax: Any, panel: EffectPanel) -> None:
    each = _each_level(panel.effect)
    for k, (name, own) in enumerate(each):
        places = np.arange(len(own)) + 0.6 * ((k + 0.5) / len(each) - 0.5)
        few = len(own) <= _MOST_LABELS
        (dots,) = ax.plot(places, own["mean"], "o", markersize=4 if few else 1, label=literal(name))
        ax.vlines(places, own["lower"], own["upper"], dots.get_color(), alpha=1 if few else 0.25)
    turned = 90 * (sum(map(len, map(str, own.index))) > _MOST_LABELS)
    ax.set_xticks(range(len(own) * few), list(own.index) * few, rotation=turned, parse_math=False)
    ax.set_xlabel(literal(own.index.name) + ("" if few else f", {len(own):,} categories"))
    if 1 < len(each) <= _MOST_LABELS:
        ax.legend(fontsize="small")


def _surface(ax: Any, panel: EffectPanel, label: str) -> None:
    """For the first level of any class. Where the 95% band holds zero it is hatched."""
    first, second, *others = panel.effect["mean"].dims
    effect = panel.effect.isel(dict.fromkeys(others, 0)).transpose(second, first)
    x, y, most = effect[first], effect[second], float(np.abs(effect["mean"]).max())
    drawn = ax.pcolormesh(x, y, effect["mean"], cmap="RdBu_r", vmin=-most, vmax=most)
    unsure = ((effect["lower"] < 0) & (effect["upper"] > 0)).astype(float)
    ax.contourf(x, y, unsure, [0.5, 1.5], colors="none", hatches=[".."])
    ax.plot(panel.rugs[0], 0 * panel.rugs[0], "|k", alpha=0.3, transform=ax.get_xaxis_transform())
    ax.plot(0 * panel.rugs[1], panel.rugs[1], "_k", alpha=0.3, transform=ax.get_yaxis_transform())
    ax.set(xlabel=literal(first), ylabel=literal(second))
    ax.set_title("dotted where the band includes 0", fontsize="small")
    plots.colour_bar(ax, drawn, label)


def _importance(ax: Any, sds: pd.Series, label: str) -> None:
    shown = sds.head(_MOST_LABELS // 2)
    ax.barh(rows := np.arange(len(shown)), shown)
    ax.set_yticks(rows, list(map(str, shown.index)), parse_math=False, fontsize="small")
    among = f"\n({len(shown)} of {len(sds)} covariates)" * (len(shown) < len(sds))
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"importance: sd of the {label}{among}")


def _forest(ax: Any, table: pd.DataFrame, ratio: str | None) -> None:
    """Of many coefficients, those that lie the most sds from zero."""
    clearest = (table["estimate"] / table["sd"]).abs().fillna(0).nlargest(_MOST_LABELS).index
    shown = table.loc[table.index.isin(clearest), ["estimate", "lower", "upper"]]
    shown, rows = np.exp(shown.clip(-200, 200)) if ratio else shown, np.arange(len(shown))
    ax.plot(shown["estimate"], rows, "o", markersize=4)
    ax.hlines(rows, shown["lower"], shown["upper"])
    ax.axvline(1 if ratio else 0, color="k", linewidth=0.8)
    names = [name.removeprefix("beta[")[:-1] for name in shown.index]
    ax.set_yticks(rows, names, parse_math=False, fontsize="small" if len(rows) < 15 else "xx-small")
    among = f", {len(shown)} of {len(table)}" * (len(shown) < len(table))
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"{ratio or 'coefficient'} for one unit{among}")
    if ratio:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("{x:g}" if np.ptp(np.log10(ax.get_xlim())) < 1 else "")
