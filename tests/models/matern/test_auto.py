"""covariance="auto", as a user calls it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.results.fit import held_out
from tests import reference
from tests.one_matern import matern_field

XY = ("x", "y")


def auto(data, coords=XY, **options):
    return bs.MaternField(data, "z", coords, covariance="auto", **options)


@pytest.fixture(scope="module")
def uneven():
    """Five times as rough in the east as in the west, with heavy-tailed noise."""
    data, rng = reference.survey(3000, seed=1, nugget=1e-6, length=0.1), np.random.default_rng(1)
    field = data["z"] - 3 - 0.5 * data["c"] + 0.2 * rng.standard_t(4, 3000)
    return data.assign(z=field * 5 ** np.clip(4 * data["x"] - 1.5, 0, 1) + 0.5 * data["c"])


@pytest.fixture(scope="module")
def fit(uneven):
    return auto(uneven[:2000], covariates=["c"]).map()


def test_it_scores_better_than_a_matern_and_covers_everywhere(uneven, fit):
    test, plain = uneven[2000:], matern_field(uneven[:2000], "z", XY, covariates=["c"]).map()
    crps = bs.compare({"auto": fit, "matern": plain}, test).scores["crps"]
    assert crps["auto"] < 0.96 * crps["matern"]
    pit = held_out(fit, test)["z"].table["pit"].to_numpy()
    for side in (test["x"] < 0.35, test["x"] > 0.65):
        assert 0.38 < np.mean(abs(pit[side] - 0.5) < 0.25) < 0.62
        assert np.mean(abs(pit[side] - 0.5) < 0.475) > 0.89
    assert not fit.check().table["misfit"]["even variance"]
    assert plain.check().table["misfit"]["even variance"]


def test_the_scale_is_mapped_and_reverts_far_from_the_data(fit):
    maps = fit.parameter_maps({"x": [0.15, 0.85, -50, 50], "y": [0.5] * 4})
    west, east, *far = maps["scale"].to_numpy()
    assert 2.5 < east / west < 10 and far[0] == pytest.approx(far[1], rel=0.1)
    assert (maps["scale_lower"] < maps["scale_upper"]).all()
    assert fit.plot_parameter("scale").collections


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("transform", [None, "log"])
def test_draws_agree_with_the_summaries_and_the_scores(uneven, noise, transform):
    data = uneven[:450].assign(z=np.exp(uneven["z"] / 10))
    fit = auto(data[:446], transform=transform).map()
    found = fit.predict(data[446:], noise=noise, draws=20_000, seed=1)
    draws = found["draws"].to_numpy()
    assert (abs(draws.mean(axis=0) - found["mean"]) < 0.04 * found["sd"]).all()
    assert_allclose(draws.std(axis=0), found["sd"], rtol=0.08)
    assert_allclose((draws < found["lower"].to_numpy()).mean(axis=0), 0.025, atol=0.006)
    assert_allclose((draws > found["upper"].to_numpy()).mean(axis=0), 0.025, atol=0.006)
    if noise:
        crps = (
            abs(draws - data["z"].to_numpy()[446:]).mean() - abs(np.diff(draws, axis=0)).mean() / 2
        )
        assert bs.compare({"a": fit}, data[446:]).scores["crps"].item() == pytest.approx(
            crps, rel=0.04
        )


def test_batches_row_order_units_and_saving_change_nothing(uneven, fit, tmp_path):
    new = uneven[2000:2100]
    found = fit.predict(new, draws=2, seed=1)
    assert_allclose(fit.predict(new[7:9])["upper"], found["upper"][7:9], rtol=1e-9)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bs.load(tmp_path / "fit.nc").predict(new, draws=2, seed=1), found)
    moved = uneven.assign(x=1e3 * uneven["x"] + 5e5, y=1e3 * uneven["y"], z=100 * uneven["z"] - 7)
    other = auto(moved[:2000][::-1], covariates=["c"]).map().predict(moved[2000:2100])
    assert_allclose(other["sd"] / 100, found["sd"], rtol=0.01)


def test_it_loses_little_on_a_stationary_matern(table):
    fits = {"auto": auto(table[:300], covariates=["c"]).map()}
    fits["matern"] = matern_field(table[:300], "z", XY, covariates=["c"]).map()
    crps = bs.compare(fits, table[300:]).scores["crps"]
    assert crps["auto"] < 1.04 * crps["matern"]


def test_directions_are_kept_where_the_data_show_them(table):
    turned = reference.survey(700, seed=2, nugget=0.02, ratio=3, angle=60)
    reference.assert_near(auto(turned, covariates=["c"]).map(), {"ratio": 3, "angle": 60})
    assert "ratio" not in auto(table, covariates=["c"]).map().summary().index


def test_on_the_whole_globe_north_has_its_own_range():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-np.pi, np.pi, 900), np.arcsin(rng.uniform(-1, 1, 900))
    points = 6371 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), 4 * np.sin(lat)]
    )
    z = reference.gaussian(
        reference.covariance(points, points, length=6000) + 0.02 * np.eye(900), rng
    )
    data = pd.DataFrame({"lon": np.degrees(lon), "lat": np.degrees(lat), "z": z})
    estimate = auto(data, ("lon", "lat")).map().summary()["estimate"]
    assert estimate["range"] / estimate["north_range"] == pytest.approx(4, rel=0.3)


@pytest.mark.parametrize(
    "case", ["twelve rows", "one coordinate", "collinear", "repeats", "no noise"]
)
def test_awkward_data_give_finite_intervals(table, case):
    data = {
        "twelve rows": table[:12],
        "collinear": table.assign(y=2 * table["x"]),
        "repeats": table.assign(x=table["x"].round(1), y=table["y"].round(1)),
        "no noise": table.assign(z=np.sin(4 * table["x"]) + table["y"] ** 2),
    }.get(case, table)
    fit = auto(data, ("x",) if case == "one coordinate" else XY).map()
    found = fit.predict(pd.concat([data[:5], table[:5] + 9]), draws=2, seed=1)
    assert np.isfinite(found.to_dataarray()).all() and (found["lower"] <= found["upper"]).all()
    assert len(fit.check().table)


@pytest.mark.filterwarnings("ignore:.*The published estimate may")
def test_studies_and_the_published_method_take_it(table):
    model = auto(table[:200])
    assert "auto" in repr(model) and "Matern()" in repr(model.classical(frequencies=20, mesh=3))
    assert bs.cross_validate(model, folds=2).predictions["pit"].between(0, 1).all()
    assert np.isfinite(bs.prior_predictive(model, 3, seed=1).dataset["draws"]).all()
    with pytest.raises(TypeError, match='"auto"'):
        bs.MaternField(table, "z", XY, covariance="best")
    with pytest.raises(ValueError, match="Unknown prior"):
        auto(table, priors={"rnage": 1})
