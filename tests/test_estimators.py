"""The scikit-learn estimators."""

import geopandas as gpd
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

import bayesspec as bs
from examples.support.covariate_fields import XY, curved, observed, survey

RNG = np.random.default_rng(0)
SURVEY = survey(240, 5, RNG, targets=60)[:300]
TABLE = observed(SURVEY, curved(SURVEY) + SURVEY["field"], "gaussian", RNG)
NAMES = ["c0", "c1", "c2", "c4"]
X, Y = TABLE[[*NAMES, *XY]], TABLE["z"]


@pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")  # of the checks' odd data
@parametrize_with_checks([bs.KrigingRegressor(), bs.KrigingClassifier()])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def test_it_is_the_field_with_a_learned_mean_however_x_is_given():
    fit = bs.MaternField(TABLE[:240], "z", XY, covariates=NAMES, mean="learned").map()
    expected = fit.predict(TABLE[240:])
    points = gpd.GeoDataFrame(X[NAMES], geometry=gpd.points_from_xy(X["x"], X["y"]))
    for given, options in [
        (X, {}),
        (X, {"coords": XY}),
        (X, {"coords": [4, 5]}),
        (X.to_numpy(), {"coords": [-2, -1]}),
        (X[[*XY, *NAMES]].to_numpy(), {}),
        (points, {"lonlat": False}),
    ]:
        regressor = bs.KrigingRegressor(**options).fit(given[:240], Y[:240])
        mean, sd = regressor.predict(given[240:], return_std=True)
        assert_allclose([mean, sd], [expected["mean"], expected["sd"]], rtol=0.01, atol=0.005)


def test_pipelines_and_searches():
    pipeline = make_pipeline(FunctionTransformer(), bs.KrigingRegressor(XY, covariance=bs.Matern()))
    grid = {"krigingregressor__mean": ["linear", "learned"], "krigingregressor__lonlat": [False]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, Y)
    assert search.best_params_["krigingregressor__mean"] == "learned"
    assert "Matern" in repr(search.best_estimator_[-1].fit_)
    with pytest.raises(ValueError, match="Invalid parameter 'famly'"):
        bs.KrigingRegressor().set_params(famly="poisson")


def test_options_name_columns_that_are_no_covariates():
    table = X.assign(effort=RNG.uniform(1, 9, 300), target=np.where(X["c2"] > 0, "wet", "dry"))
    counts = RNG.poisson(table["effort"] * np.exp(TABLE["eta"] / 2))
    regressor = clone(bs.KrigingRegressor(family="poisson", exposure="effort")).fit(table, counts)
    assert set(regressor.fit_.importance().index) == {*NAMES, "target"}
    doubled = regressor.predict(table[:9].assign(effort=2 * table["effort"]))
    assert_allclose(doubled, 2 * regressor.predict(table[:9]))
    logged = bs.KrigingRegressor(transform="log").fit(X, np.exp(Y))
    assert not hasattr(logged, "transform") and (logged.predict(X) > 0).all()


def test_text_in_an_array_numbered_columns_and_rasters():
    table = (
        X[[*XY, *NAMES]].assign(side=np.where(X["c4"] > 0, "up", "down")).set_axis(range(7), axis=1)
    )
    heights = xr.DataArray([[0.0, 1], [2, 3.5]], {"y": [0.25, 0.75], "x": [0.25, 0.75]})
    regressor = bs.KrigingRegressor(covariates={"height": heights}).fit(table.to_numpy(), Y)
    assert set(regressor.fit_.importance().index) == {2, 3, 4, 5, 6, "height"}
    assert_allclose(regressor.predict(table.iloc[:9, ::-1]), regressor.predict(table[:9].values))


def test_classes():
    labels = np.array(["low", "middle", "high"])[np.digitize(Y, Y.quantile([1 / 3, 2 / 3]))]
    assert cross_val_score(bs.KrigingClassifier(), X, labels == "high", cv=2).mean() > 0.7
    classifier = bs.KrigingClassifier().fit(X[:240], labels[:240])
    assert classifier.score(X[240:], labels[240:]) > 0.45


def test_coordinates_are_not_guessed_from_other_names():
    with pytest.raises(ValueError, match="Give coords"):
        bs.KrigingRegressor().fit(X[NAMES], Y)
