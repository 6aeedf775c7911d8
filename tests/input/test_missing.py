"""Codes are gaps, doubtful ones are refused, and check() finds the worst rows."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayesspec as bs
from bayesspec.data.missing import find_codes, gross_outliers
from bayesspec.models.base import source_of
from bayesspec.models.lattice.data import read_grid
from tests.input.samples import TABLE_MODELS, XY, assert_same_fit, grid, panel, quiet, series, sites
from tests.one_matern import matern_field, matern_grid
from tests.reference import matern

FLOAT32_LOWEST = float(np.finfo(np.float32).min)


def warns(words):
    return pytest.warns(bs.BayesspecWarning, match=words)


@pytest.mark.parametrize(
    ("attributes", "code", "dtype"),
    [
        ({"_FillValue": -9999.0}, -9999, float),
        ({"_FillValue": np.int16(0)}, 0, np.int16),
        ({"missing_value": [-1, -999.9]}, -999.9, np.float32),
        ({"missing_value": np.float32(1e20)}, 1e20, float),
        ({"nodata": "-3.40282346639e+38"}, FLOAT32_LOWEST, np.float32),
        ({"nodatavals": (255,)}, 255, np.uint8),
    ],
)
def test_declared_codes_are_gaps_in_grids_and_their_covariates(attributes, code, dtype):
    clean = (5 * grid()).astype(dtype)
    gap = (clean.x + 2 * clean.y) % 5 == 0
    coded = clean.where(~gap, code).astype(dtype).assign_attrs(attributes)
    np.testing.assert_array_equal(read_grid(coded).values, clean.where(~gap))
    with warns("missing covariate"):
        assert read_grid(grid(1), {"c": coded}).count == int((~gap).sum())
    assert (coded.to_numpy()[gap.T] == dtype(code)).all()


def test_a_packed_variables_code_is_not_in_its_own_units():
    unpacked = grid().round(1) - 20
    unpacked.encoding = {"_FillValue": 0, "scale_factor": 0.1, "add_offset": -5}
    assert (unpacked == 0).any()
    assert read_grid(unpacked).count == unpacked.size


def test_declared_codes_reach_tables_series_and_targets():
    table, gap = sites(), np.arange(200) % 10 == 0
    coded = table.assign(z=table.z.mask(gap, -9999)).to_xarray()
    coded["z"].attrs["_FillValue"] = -9999
    with warns("Dropped 20 of 200"):
        model = matern_field(coded, "z", XY, covariates=["c"])
    assert_same_fit(model, matern_field(table[~gap], "z", XY, covariates=["c"]))

    targets = grid().rename("c").where(grid().x > 0, -1.0)
    with warns("12 targets have missing"):
        found = model.map().predict(targets.assign_attrs(nodata=-1))
    assert found["mean"].isnull().any("y").to_numpy().tolist() == [True] + [False] * 13

    readings = (
        series().mask(gap[:60], -9999).rename_axis("t").to_xarray().assign_attrs(nodata=-9999)
    )
    with warns("Dropped 6 of 60"):
        assert "(54 readings)" in repr(bs.AsyncRegression(series(seed=1), readings))
    both = xr.concat([readings, readings * 0 + series(seed=2).to_numpy()], "series")
    found = bs.SeriesClusters(both.assign_attrs(nodata=-9999)).distances()
    assert found.equals(bs.SeriesClusters(both.where(both > 0)).distances())


def spoilt_table(kind, column, bad):
    make, model = TABLE_MODELS[kind]
    table = make().rename(index=lambda row: row + 1000).astype({column: float})
    table.loc[[1007, 1033], column] = bad
    return table, partial(model, covariates=["c"])


@pytest.mark.parametrize("kind", TABLE_MODELS)
@pytest.mark.parametrize("column", ["z", "c", "x"])
@pytest.mark.parametrize("bad", [-9999, 99999, 999.9, 1e20, FLOAT32_LOWEST])
def test_a_far_code_is_missing(kind, column, bad):
    table, model = spoilt_table(kind, column, bad)
    with warns("Dropped 2 of"), warns(f"'{column}' has .* in rows 1007, 1033: a code"):
        found = model(table)
    expected = source_of(model(table.drop([1007, 1033]))).table
    pd.testing.assert_frame_equal(source_of(found).table, expected)
    assert (table.loc[1007, column], table.attrs) == (bad, {})


def test_a_code_gives_the_fit_without_its_row_and_the_fit_keeps_the_warning(tmp_path):
    table, model = spoilt_table("matern", "c", -9999)
    with quiet():
        found = model(table)
    assert_same_fit(found, model(table.drop([1007, 1033])))
    found.map().save(tmp_path / "fit.nc")
    said = bs.load(tmp_path / "fit.nc").warnings
    assert "-9999 in rows 1007, 1033" in said[0] and said[1].startswith("Dropped 2 of 200")


@pytest.mark.parametrize("kind", TABLE_MODELS)
def test_a_doubtful_code_is_refused_until_it_is_called_real(kind):
    table, model = spoilt_table(kind, "c", -9.9)
    with pytest.raises(ValueError, match=r"'c' has -9.9 in rows 1007, 1033.*real_values"):
        model(table)
    table.attrs["real_values"] = [-9.9]
    assert len(source_of(model(table)).table) == 200


@pytest.mark.parametrize("kind", TABLE_MODELS)
@pytest.mark.parametrize("column", ["z", "c"])
def test_outliers_are_kept_and_named_by_their_rows(kind, column):
    table, model = spoilt_table(kind, column, 4321)
    with warns(f"'{column}' has 4321 in rows 1007, 1033, far beyond.*NaN"):
        assert len(source_of(model(table)).table) == 200


def test_codes_in_every_other_place():
    table, seventh = sites().assign(sd=0.1 + sites().x / 1000, n=3, k=sites().t), sites().index == 7
    with quiet():
        for column, options in {
            "sd": {"error": "sd"},
            "z": {"transform": "log"},
            "t": {"time": "t"},
        }.items():
            coded = table.assign(**{column: table[column].mask(seventh, -9999)})
            assert "199 observations (1 dropped" in repr(matern_field(coded, "z", XY, **options))
        for column in "nk":
            coded = table.assign(**{column: table[column].mask(seventh, 9999)})
            assert "199 obs" in repr(matern_field(coded, "k", XY, family="binomial", trials="n"))
        pair = matern_field(table.assign(c=table.c.mask(seventh, -999)), ["z", "c"], XY)
        assert int(source_of(pair).observed().isnull().sum()) == 1

        spoilt = grid().where((grid().x != 3) | (grid().y != 2), -999)
        assert read_grid(spoilt).count == read_grid(grid(1), {"c": spoilt}).count == 167
        assert "167 observations" in repr(matern_field(spoilt, "z"))
        spoilt, gap = series().mask(series().index == 5, -99), series().drop(5)
        assert "(59 readings)" in repr(bs.AsyncRegression(series(seed=1), spoilt))
        found, expected = (bs.SeriesClusters([series(seed=1), s]) for s in (spoilt, gap))
        assert found.distances().equals(expected.distances())
        daily, model = panel(pd.date_range("2020-01-06", periods=70)), TABLE_MODELS["panel"][1]
        for column, code in (("z", -999), ("t", pd.Timestamp(0))):  # before a week's mean hides it
            coded = daily.assign(**{column: daily[column].mask(daily.index == 9, code)})
            found, expected = (source_of(model(t, period="W")) for t in (coded, daily.drop(9)))
            np.testing.assert_array_equal(found.table.z, expected.table.z)
    nowhere = table.assign(x=(table.x + 5000) * ~seventh, y=(table.y + 5000) * ~seventh)
    with pytest.raises(ValueError, match=r"row 7 is \(0, 0\)"):
        matern_field(nowhere, "z", XY)


def test_codes_in_targets_and_in_held_out_values():
    fit, new = matern_field(sites(), "z", XY, covariates=["c"]).map(), sites(20, seed=1)
    with quiet():
        for column in "cx":
            assert fit.predict(new[:1].assign(**{column: -999}))["mean"].isnull().all()
        coded = new.assign(z=new.z.mask(new.index == 3, -9999))
        found, expected = (bs.compare({"map": fit}, t).scores for t in (coded, new.drop(3)))
    pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(ValueError, match="Check its unit"):
        fit.predict(new.assign(c=1000 + new.c))


@given(st.integers(0, 2**32), st.integers(200, 3000))
def test_ordinary_data_are_not_suspect(seed, size):
    rng = np.random.default_rng(seed)
    for values in (
        rng.normal(size=size),
        rng.integers(0, 256, size).astype(float),
        rng.integers(0, 1000, size).astype(float),
        np.round(rng.normal(0, 8, size)),
        rng.gamma(2, size=size) * (rng.random(size) < 0.5),
        (rng.random(size) < 0.02).astype(float),
        255.0 * (rng.random(size) < 0.5),
    ):
        assert not (np.any(find_codes(values), axis=0) | gross_outliers(values)).any()


def test_a_round_number_is_no_code_though_single_precision_rounds_one_to_it():
    for last, is_code in {
        1e5: False,
        1e6: False,
        1e8: False,
        999999.99: True,
        1e8 - 1: True,
    }.items():
        assert find_codes(np.array([*range(20), last]))[0][-1] == is_code


def test_codes_are_found_where_they_are_most_of_the_data_or_near_the_rest():
    heights = np.random.default_rng(0).uniform(0, 3000, 100)
    for count in (1, 80):
        coded = np.arange(100) < count
        np.testing.assert_array_equal(find_codes(np.where(coded, -99, heights))[0], coded)
    assert find_codes(np.where(np.arange(100) < 20, 999, heights))[1].sum() == 20


def test_a_lone_999_may_be_the_highest_of_some_rainfalls():
    rain = np.linspace(773, 950, 100)
    assert not np.any(find_codes(np.append(rain, 999)))
    assert find_codes(np.append(rain, [999, 999]))[1].sum() == 2
    assert find_codes(np.append(rain - 100, 999))[1].sum() == 1


@pytest.mark.parametrize("kind", TABLE_MODELS)
def test_check_lists_the_worst_row_by_its_label(kind):
    make, model = TABLE_MODELS[kind]
    table = make().sample(frac=1, random_state=0).rename(index="row {}".format)
    table.loc["row 77", "z"] += 5
    table.loc["row 3", "z"] = np.nan
    with quiet():
        check = model(table, covariates=["c"]).map().check()
    assert check.worst.index[0] == "row 77"
    assert check.worst["z"].iloc[0] == pytest.approx(table.loc["row 77", "z"])
    assert check.worst["error"].iloc[0] > 4
    assert "row 77" in repr(check)
    assert "row 77" in check._repr_html_()


def test_the_worst_errors_are_those_of_dense_leave_one_out():
    table = sites(80)
    priors = {"sill": 1.0, "range": 30.0, "nu": 1.5, "nugget": 0.5}
    fit = matern_field(table, "z", XY, likelihood="exact", priors=priors).map()
    points = table[list(XY)].to_numpy()
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    precision = np.linalg.inv(matern(distances, 1.5, 30.0) + 0.5 * np.eye(80))
    residuals = table.z - fit.summary()["estimate"]["beta[intercept]"]
    errors = precision @ residuals / np.sqrt(np.diag(precision))
    worst = fit.check().worst
    assert worst.index.tolist() == np.argsort(-np.abs(errors))[:5].tolist()
    np.testing.assert_allclose(worst["error"], errors[worst.index], atol=0.01)


def test_check_finds_the_worst_repeat_variable_cell_reading_and_series():
    table = pd.concat(
        [sites(100), sites(100).assign(z=lambda t: t.z + 0.3 * np.sin(t.x))], ignore_index=True
    )
    table.loc[150, "z"] += 5
    with quiet():
        assert matern_field(table, "z", XY, covariates=["c"]).map().check().worst.index[0] == 150
        pair = sites().assign(w=lambda t: np.cos(t.y / 15) + 0.1 * sites(seed=1).c)
        pair.loc[9, "w"] += 2
        worst = matern_field(pair, ["z", "w"], XY, covariates=["c"]).map().check().worst
        assert (worst.index[0], worst["variable"].iloc[0]) == (9, "w")

        spoilt = grid() + 3 * ((grid().x == 3) & (grid().y == 2))
        assert matern_grid(spoilt).map().check().worst.iloc[0][["y", "x"]].tolist() == [2, 3]
        y = series(seed=1) + 3 * (series().index == 30)
        assert bs.AsyncRegression(series(), y).classical().check().worst.index[0] == 30
        noise = np.random.default_rng(0).normal(size=(12, 128))
        noise[4] = np.convolve(noise[4], [1, 0.9], "same")
        assert bs.SeriesClusters(noise, n_clusters=1).map().check().worst.index[0] == 4


@pytest.mark.parametrize("code", [0, -1, -5555, 77])
def test_any_extreme_that_is_repeated_far_from_the_rest_is_refused(code):
    coded = grid().where(grid().x > 2, code)
    with pytest.raises(ValueError, match=f"has {code} in cells .* may be a code"):
        matern_grid(coded)
    assert read_grid(coded.assign_attrs(real_values=code)).count == coded.size
