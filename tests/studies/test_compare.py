import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesspec as bs
from tests.models.asynchronous.reference import curved, pair
from tests.models.panel.reference import panel
from tests.one_matern import matern_field
from tests.reference import survey


@pytest.mark.filterwarnings("ignore:The published nugget is biased")
def test_compare(table, mode_fit, sampled_fit):
    test, other = survey(50, seed=9), bs.WaveletField(table, "z", ("x", "y")).classical()
    found = bs.compare({"map": mode_fit, "<b>": sampled_fit, "haar": other}, test=test)
    assert found.estimates.loc["nugget"].index.tolist() == ["map", "<b>", "haar"]
    assert found.estimates.loc[("range", "map")].equals(
        mode_fit.summary().loc["range"].rename(("range", "map"))
    )
    p, y = mode_fit.predict(test).to_dataframe(), test["z"]
    beyond = (p["lower"] - y).clip(lower=0) + (y - p["upper"]).clip(lower=0)
    expected = {
        "rmse": np.sqrt(((p["mean"] - y) ** 2).mean()),
        "mae": (p["mean"] - y).abs().mean(),
        "interval_score": (p["upper"] - p["lower"] + 40 * beyond).mean(),
        "coverage": (beyond == 0).mean(),
    }
    assert_allclose(found.scores.loc["map", list(expected)], list(expected.values()))
    assert "&lt;b&gt;" in found._repr_html_() and "interval_score" in repr(found)
    for ax in (found.plot_estimates(), found.plot_estimates(["nugget"]), found.plot_scores()):
        assert [text.get_text() for text in ax.get_legend().texts] == ["map", "<b>", "haar"]
    with pytest.raises(ValueError, match="Give compare"):
        bs.compare({"map": mode_fit}).plot_scores()
    with pytest.raises(ValueError, match="'z' is missing from test"):
        bs.compare({"map": mode_fit}, test.drop(columns="z"))
    with pytest.raises(TypeError, match="dict of fits"):
        bs.compare([mode_fit])


def test_every_fit_is_scored_on_the_same_rows(table, mode_fit):
    test, fits = (
        survey(30, seed=9),
        {"a": mode_fit, "b": bs.WaveletField(table, "z", ("x", "y")).map()},
    )
    with pytest.warns(bs.BayesspecWarning, match="missing values|20 held-out values"):
        found = bs.compare(fits, test.assign(c=test["c"].where(test.index < 10)))
    pd.testing.assert_frame_equal(found.scores, bs.compare(fits, test[:10]).scores)


def test_a_test_grid_goes_by_its_coordinates():
    axis = np.arange(16) / 3
    grid = xr.DataArray(
        np.random.default_rng(0).normal(size=(16, 16)).cumsum(0), {"y": axis, "x": axis}
    )
    hole = xr.zeros_like(grid, bool) | ((grid["x"] > 4) & (grid["y"] < 1))
    fits, test = (
        {"a": bs.LatticeField(grid.where(~hole), covariance=bs.Matern(nu=0.5)).map()},
        grid.where(hole),
    )
    moved = test[::-1].assign_coords(x=axis.round(6)).T
    assert_allclose(bs.compare(fits, moved).scores, bs.compare(fits, test).scores, rtol=0.02)
    with pytest.raises(ValueError, match="'y' is missing"):
        bs.compare(fits, test.rename(y="north"))


def test_names_are_escaped_in_a_notebook(table):
    hostile = table.rename(columns={"z": "<script>", "c": "<img>"})
    model = bs.WaveletField(hostile, "<script>", ("x", "y"), covariates=["<img>"])
    for shown in (model.map(), bs.cross_validate(model, folds=2), bs.coverage_study(model, 2)):
        assert "<script>" not in shown._repr_html_() and "<img>" not in shown._repr_html_()


def test_scores_of_a_relation():
    fit, x = bs.AsyncRegression(*pair(600)).classical(), np.linspace(-1, 1, 9)
    assert bs.compare({"a": fit}, pd.DataFrame({"x": x, "y": curved(x)})).scores["rmse"]["a"] < 0.1


@pytest.mark.parametrize("scheme", ["random", "blocks", "forward"])
def test_each_fold_is_a_fit_without_it(table, scheme):
    data = table.assign(t=np.arange(len(table)) % 10).set_axis(table.index[::-1] + 7)
    time = {"time": "t"} if scheme == "forward" else {}
    found = bs.cross_validate(matern_field(data, "z", ("x", "y")), scheme, 2, **time)
    fold = found.predictions["fold"].reindex(data.index).fillna(-1)
    train, test = data[fold < 1 if time else fold != 1], data[fold == 1]
    expected = matern_field(train, "z", ("x", "y")).map().predict(test)
    assert_allclose(
        found.predictions.loc[test.index, ["observed", "mean"]].T, [test["z"], expected["mean"]]
    )
    assert found.scores["count"]["z"] == (350 if time else 700) == found.folds["count"].sum()
    assert not time or train["t"].max() < test["t"].min()


def test_blocks_are_harder_than_random_folds(table):
    model = matern_field(table, "z", ("x", "y"), covariates=["c"])
    random, blocks = (bs.cross_validate(model, s).scores.iloc[0] for s in ("random", "blocks"))
    assert blocks["rmse"] > 1.2 * random["rmse"] and 0.92 < random["coverage"] < 0.98


def test_folds_of_a_panel_hold_whole_stations_and_periods():
    data = panel(8, 60)
    model = bs.StationPanel(data, "z", ("x", "y"), "t", "id", period=2, regions="zone")
    found = bs.cross_validate(model, "blocks", 2, method="classical", options={"threshold": None})
    assert (found.predictions.groupby("id")["fold"].nunique() == 1).all()
    means = data.groupby(["id", data["t"] // 2 * 2])["z"].mean()
    assert_allclose(found.predictions.groupby(["id", "t"])["observed"].first(), means)
    with pytest.raises(ValueError, match="Aggregate test"):
        bs.compare({"a": model.classical()}, data)


def test_folds_of_a_grid():
    values = np.convolve(np.random.default_rng(0).normal(size=403), np.ones(4), "valid")
    series = pd.Series(values, pd.date_range("2020", periods=400, name="day"), name="v")
    model = bs.LatticeField(series.mask(np.arange(400) % 9 == 0), covariance=bs.Matern(nu=0.5))
    for scheme in ("random", "forward"):
        found = bs.cross_validate(model, scheme, 2)
        assert_allclose(found.predictions["observed"], series[found.predictions["day"]])
    assert found.predictions["day"].min() > series.index[195]
    scores = bs.compare({"a": model.map()}, series[::9]).scores
    assert scores["rmse"]["a"] < 0.6 * series.std()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"scheme": "forward"}, "need time="),
        ({"folds": 1}, "at least 2"),
        ({"blocks": 9}, "no effect"),
        ({"folds": 701}, "too few"),
        ({"method": "best"}, "not known"),
    ],
)
def test_bad_folds(table, arguments, words):
    with pytest.raises(ValueError, match=words):
        bs.cross_validate(matern_field(table, "z", ("x", "y")), **arguments)


def test_only_the_variables_that_a_test_has_are_scored():
    soil = bs.example_data("soil")
    fits = {
        "both": bs.MaternField(soil[50:], ["zinc", "nickel"], ("x", "y"), transform="log").map()
    }
    alone = bs.compare(fits, test=soil[:50][["x", "y", "nickel"]]).scores
    assert_allclose(
        alone.loc["both"], bs.compare(fits, test=soil[:50]).scores.loc["both", "nickel"]
    )
    with pytest.raises(ValueError, match="missing from test"):
        bs.compare(fits, test=soil[:50][["x", "y"]])
