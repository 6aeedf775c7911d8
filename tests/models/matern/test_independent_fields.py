"""A new field at each time, beside the lasting one, against the dense model."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import bayesspec as bs
from tests.reference import covariance, gaussian, universal_kriging

XY, YEARS = ("x", "y"), [2003, 2004, 2005, 2007, 2011, 2017]
TRUTH = {"sill": 0.6, "range": 0.12, "lasting_sill": 1.0, "lasting_range": 0.3, "nugget": 0.1}
GRID = xr.Dataset(coords={"y": np.linspace(0, 1, 9), "x": np.linspace(0, 1, 8)})


def dense(a, b):
    sites, same = (
        [own[list(XY)].to_numpy() for own in (a, b)],
        np.equal.outer(*(own["year"].to_numpy() for own in (a, b))),
    )
    return covariance(*sites, 0.6, 0.12) * same + covariance(*sites, 1.0, 0.3)


def survey(n, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((n, 2)), columns=XY).assign(year=rng.choice(YEARS, n))
    return table.assign(z=gaussian(dense(table, table) + 0.1 * np.eye(n), rng))


def model_of(table, **options):
    options = {"covariance": bs.Matern(1.5)} | options
    return bs.MaternField(table, "z", XY, time="year", space_time="independent", **options)


@pytest.fixture(scope="module")
def held():
    return model_of(survey(300), priors=TRUTH).map()


@pytest.mark.parametrize(("n", "tolerance"), [(300, 1e-4), (1200, 0.12)])
def test_kriging_is_that_of_the_dense_model_in_old_years_and_new(n, tolerance):
    table, new = survey(n), survey(90, 1)
    new.loc[:19, "year"] = 2006
    matrix, ones = dense(table, table) + 0.1 * np.eye(n), np.ones((n, 1))
    parts = dense(table, new), dense(new, new), ones, table["z"].to_numpy(), ones[:90]
    mean, spread = universal_kriging(matrix, *parts)
    found, sd = (
        model_of(table, priors=TRUTH).map().predict(new, noise=False),
        np.diag(spread) ** 0.5,
    )
    assert np.std((found["mean"] - mean) / sd) < tolerance
    assert np.std(found["sd"] / sd) < tolerance / 4


@pytest.mark.parametrize("options", [{}, {"likelihood": "exact"}, {"covariance": "auto"}])
def test_each_part_has_its_own_range(options):
    fit = model_of(survey(700), **options).map()
    found = fit.summary().loc[list(TRUTH)]
    assert (np.abs(np.log(found["estimate"] / pd.Series(TRUTH))) < 0.8).all()
    assert "time_range" not in fit.summary().index and "a new field at each time" in repr(fit)
    assert [line.get_label() for line in fit.plot_covariance().lines] == ["at one time", "lasting"]


def test_times_that_all_differ_are_refused():
    with pytest.raises(ValueError, match="has 100 times in 100 rows"):
        model_of(survey(100).assign(year=np.linspace(2003, 2005, 100)))
    with pytest.raises(ValueError, match="Unknown prior 'time_range'"):
        model_of(survey(100), priors={"time_range": 1})


def test_an_average_takes_several_times(held):
    areas = {"south": shapely.box(0, 0, 1, 0.5), "north": shapely.box(0, 0.5, 1, 1)}
    found = held.average(areas, at={"year": [2004, 2003]}, total=True, draws=5)
    assert found["draws"].dims == ("draw", "year", "area")
    for year in (2003, 2004):
        alone = held.average(areas, at={"year": year}, total=True)
        xr.testing.assert_allclose(found.drop_vars("draws").sel(year=year, drop=True), alone)
    with pytest.raises(ValueError, match="one or more times"):
        held.average(areas, at={"year": []})


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("as_table", [False, True])
def test_a_map_has_a_panel_for_each_time_on_one_colour_scale(held, as_table, plain):
    new = GRID.assign_coords(year=YEARS[:3])
    new = new.to_dataframe().reset_index() if as_table else new
    axes, expected = held.plot_map(new, plain=plain), held.predict(GRID.assign_coords(year=2005))
    assert [ax.get_title() for ax in axes] == [f"year {year}" for year in YEARS[:3]]
    drawn = [ax.collections[0] for ax in axes]
    assert len({own.get_clim() for own in drawn}) == 1 and len(axes[0].figure.axes) == 4
    assert_allclose(np.sort(drawn[2].get_array(), None), np.sort(expected["mean"], None))
    with pytest.raises(ValueError, match="ax has room for one"):
        held.plot_map(new, ax=axes[0])
    plt.close("all")
