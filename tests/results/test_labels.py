"""A user's names are drawn as they are, though matplotlib takes $...$ for mathematics."""

import inspect

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text

import bayesspec as bs
from tests.one_matern import matern_grid
from tests.released.cases import GRID, PAIR, PANEL, SERIES, SITES, SURVEYS

pytestmark = pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")
ODD = " $^{ in $"  # which is no valid formula
X, Y, Z, W, T = (name + ODD for name in "xyzwt")
SITES, SURVEYS, PANEL = (table.add_suffix(ODD) for table in (SITES, SURVEYS, PANEL))
PANEL["part"] = PANEL["part" + ODD] + ODD


def raster(first):
    return xr.DataArray(GRID.to_numpy(), {Y: first, X: np.arange(GRID.shape[1])}, name=Z)


MODELS = {
    "matern": lambda: bs.MaternField(SITES, Z, (X, Y), covariance=bs.Matern(1.0)),
    "line": lambda: bs.MaternField(SITES, Z, (X,), covariance=bs.Matern(1.0)),
    "several": lambda: bs.MaternField(SITES, [Z, W], (X, Y), covariance=bs.Matern(1.5)),
    "lattice": lambda: matern_grid(raster(np.arange(len(GRID)))),
    "dates": lambda: matern_grid(raster(pd.date_range("2024", periods=len(GRID)))),
    "wavelet": lambda: bs.WaveletField(SITES, Z, (X, Y), shifts=2),
    "panel": lambda: bs.StationPanel(PANEL, Z, (X, Y), T, "id" + ODD, seasons="part"),
    "clusters": lambda: bs.SeriesClusters(SERIES.add_suffix(ODD).T, n_clusters=2, bands=8),
    "relation": lambda: bs.AsyncRegression(
        *(PAIR.set_index(f"{name}_time")[name].rename(name + ODD) for name in "xy"), delay=12
    ),
}


def plots_of(name):
    fit = MODELS[name]().map()
    for method, plot in inspect.getmembers(type(fit), inspect.isfunction):
        needed = [p for p in inspect.signature(plot).parameters.values() if p.default is p.empty]
        if method.startswith("plot_") and len(needed) == 1:
            yield getattr(fit, method)
    if name in ("matern", "line", "wavelet"):
        yield lambda: fit.plot_map(SITES[:20])
    if name == "several":
        yield lambda: fit.plot_map(fit.predict(SITES[:20]).sel(variable=Z))
    if name == "panel":
        yield lambda: fit.plot_residuals("season")
    if name == "matern":
        comparison = bs.compare({"a" + ODD: fit, "b": fit}, test=SITES[:20])
        yield from (comparison.plot_estimates, comparison.plot_scores)


@pytest.mark.parametrize("name", MODELS)
def test_two_dollar_signs(name):
    labels = []
    for plot in plots_of(name):
        try:
            figure = plot().figure
        except ValueError as error:  # a plot that this fit does not have
            assert "$" not in str(error)
            continue
        figure.canvas.draw()
        labels += [text.get_text().replace("\\$", "$") for text in figure.findobj(Text)]
        plt.close(figure)
    assert any(ODD in label for label in labels)
