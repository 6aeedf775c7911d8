"""Tables of other libraries, and logs of values that stand for zero."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bayesspec as bs
from tests.input.samples import TABLE_MODELS, XY, grid, panel, quiet, series, sites
from tests.one_matern import matern_field, matern_grid

LIBRARIES = {
    "polars": pl.from_pandas,
    "lazy": lambda table: pl.from_pandas(table).lazy(),
    "pyarrow": pa.Table.from_pandas,
    "batch": lambda table: pa.Table.from_pandas(table).combine_chunks().to_batches()[0],
    "columns": lambda table: pl.from_pandas(table).to_dict(),
}


@pytest.mark.parametrize("kind", TABLE_MODELS)
def test_other_libraries_tables_give_the_same_fit_map_and_scores(kind):
    make, model = TABLE_MODELS[kind]
    table = make().assign(soil=lambda t: np.where(t.c > 0, "clay", "sand"))
    table["t"] = pd.Timestamp("2020", tz="Asia/Tokyo") + pd.to_timedelta(table.t, "D")
    table.loc[3, "z"] = np.nan
    with quiet():
        expected = model(table, covariates=["soil"]).map()
        for convert in LIBRARIES.values():
            fit, new = model(convert(table), covariates=["soil"]).map(), convert(table[:30])
            pd.testing.assert_frame_equal(fit.summary(), expected.summary())
            np.testing.assert_allclose(fit.predict(new)["sd"], expected.predict(table[:30])["sd"])
            scores = bs.compare({"a": fit}, new).scores
            pd.testing.assert_frame_equal(scores, bs.compare({"a": fit}, table[:30]).scores)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_libraries_tables_in_the_other_calls(library):
    convert, long = LIBRARIES[library], panel()[["st", "t", "z"]]
    assert bs.SeriesClusters(convert(long)).distances().equals(bs.SeriesClusters(long).distances())
    places, settings = sites()[list(XY)], {"sill": 1, "range": 20, "nu": 1.5, "seed": 0}
    fields = (bs.simulate(given, **settings) for given in (convert(places), places))
    np.testing.assert_array_equal(*fields)
    fit, cells = matern_grid(grid()).map(), grid(1).to_dataframe().reset_index()
    scores = (bs.compare({"a": fit}, test).scores for test in (convert(cells), cells))
    pd.testing.assert_frame_equal(*scores)
    fit, x = bs.AsyncRegression(series(), series(seed=1)).classical(), series().to_frame()
    np.testing.assert_array_equal(fit.predict(convert(x)["z"])["mean"], fit.predict(x)["mean"])


def test_what_is_no_table_is_named():
    with pytest.raises(TypeError, match=r"pandas, polars or pyarrow.*not str"):
        matern_field("wells.csv", "z", XY)


def mostly_dry(values, dry=1e-6):
    return 20 * np.maximum(values - values.quantile(0.7), 0) + dry


@pytest.mark.parametrize("kind", TABLE_MODELS)
def test_the_log_of_mostly_dry_gauges_gives_means_like_theirs(kind):
    make, model = TABLE_MODELS[kind]
    table = make().assign(z=lambda t: mostly_dry(t.z))
    with quiet():
        fit = model(table, transform="log").map()
        far = fit.predict(table[["x", "y", "t"]].assign(x=table.x + 3))["mean"].mean()
    assert 0.2 < far / table.z.mean() < 3


def test_an_ordinary_detection_limit_gives_no_warning():
    censored = sites().assign(z=lambda t: np.maximum(np.exp(t.z - 10), 0.5))
    assert not matern_field(censored, "z", XY, transform="log").map().warnings
