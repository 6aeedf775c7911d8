import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist

import bayesspec as bs
from tests.geo.samples import RD, SIDE, SOUTH, WEST, wells
from tests.one_matern import matern_field
from tests.released.fitted import mode_of


@pytest.fixture(scope="module")
def logged():
    """With an empty corner in the north-east."""
    table = wells(300).query(f"x + y < {WEST + SOUTH + SIDE}")
    fit = matern_field(table.assign(z=np.exp(table["z"])), "z", ("y", "x"), transform="log", crs=RD)
    fit = fit.map()
    return table, fit, fit.predict(bs.target_grid(100, fit))


def test_the_default_picture(logged):
    table, fit, found = logged
    ax = fit.plot_map(found)
    (mesh,), (dots,) = ax.collections, ax.lines
    np.testing.assert_allclose(mesh.get_array(), found["median"])
    np.testing.assert_allclose(np.sort(dots.get_xdata()), np.sort(table["x"]))
    assert mesh.get_alpha()[0, -1] < 0.3 and mesh.get_alpha()[-5, 5] == 1
    assert ax.get_xlabel() == "x" and ax.get_aspect() == 1
    spread = fit.plot_map(found, "spread").collections[0]
    np.testing.assert_allclose(spread.get_array() ** 2, found["upper"] / found["lower"], rtol=1e-6)
    assert spread.norm.vmax < 0.9 * spread.get_array().max()


def test_a_table_of_cells_is_drawn_as_the_grid_that_it_is(logged):
    _, fit, found = logged
    cells = (
        found["median"].to_dataframe().reset_index()[["x", "y"]].sample(frac=0.7, random_state=1)
    )
    ax = fit.plot_map(cells)
    image = ax.collections[0].get_array()
    assert image.count() == len(cells) and len(ax.lines) == 1
    expected = found["median"].sortby(["x", "y"]).transpose("y", "x").values
    np.testing.assert_allclose(image.compressed(), expected[~image.mask], rtol=1e-6)


def test_scattered_targets_stay_dots(logged):
    table, fit, _ = logged
    assert len(fit.plot_map(table.round(0)).collections[0].get_offsets()) == len(table)


def test_one_variable_of_a_prediction_is_drawn_as_it_is(logged):
    _, fit, found = logged
    np.testing.assert_allclose(fit.plot_map(found["sd"]).collections[0].get_array(), found["sd"])


def test_draws_get_a_panel_each(logged):
    fit = logged[1]
    found = fit.predict(bs.target_grid(500, fit), draws=6, seed=1)
    panels = fit.plot_map(found, "draws")
    for ax, draw in zip(
        [*panels, fit.plot_map(found["draws"][4])], found["draws"][:5], strict=True
    ):
        np.testing.assert_allclose(ax.collections[0].get_array(), draw)


def test_the_means_of_polygons_have_no_map_and_take_a_level(logged):
    fit, box = logged[1], shapely.box(WEST, SOUTH, WEST + SIDE / 3, SOUTH + SIDE / 3)
    found = fit.average(box, level=0.5)
    assert found["lower"].attrs["long_name"] == "z: lower 50% limit"
    assert fit.average(box, limit=found["upper"].item())["exceedance"] == pytest.approx(0.25, 0.01)
    with pytest.raises(ValueError, match="GeoDataFrame"):
        fit.plot_map(found)


def test_a_plain_picture(logged):
    _, fit, found = logged
    ax = fit.plot_map(found, "mean", plain=True)
    assert not ax.lines and ax.collections[0].norm.vmax == found["mean"].max()


def test_a_picture_in_another_crs_has_the_sites_and_the_aspect_of_that(logged):
    fit = logged[1]
    ax = fit.plot_map(bs.target_grid(0.002, fit, crs=4326))
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(51)), rel=0.01)
    assert (abs(ax.lines[0].get_ydata() - 51) < 0.1).all()


def bar_label(ax):
    return ax.collections[0].colorbar.ax.get_ylabel().splitlines()[0]


def test_a_colour_bar_names_the_variable_the_statistic_and_the_limit(logged):
    fit = logged[1]
    found = fit.predict(bs.target_grid(300, fit), limit=2.5)
    labels = [bar_label(fit.plot_map(found, name)) for name in (None, "sd", "exceedance")]
    assert labels == ["z: median", "z: standard deviation", "P(z > 2.5)"]
    assert bar_label(fit.plot_map(found, "spread")).startswith("z: factor between")
    field = fit.predict(bs.target_grid(300, fit), part="field")
    assert bar_label(fit.plot_map(field, "mean")) == "field part of z: mean"


def test_a_colour_bar_names_one_of_several_variables():
    fit = mode_of("matern several")
    found = fit.predict(bs.target_grid(0.1, fit).assign(c=0.0), limit=1).isel(variable=1)
    assert bar_label(fit.plot_map(found, "exceedance")) == f"P({found['variable'].item()} > 1)"


def test_a_colour_bar_names_the_one_date():
    days = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.arange(120) % 4, "D")
    fit = matern_field(wells(120).assign(day=days), "z", ("x", "y"), time="day").map()
    grid = bs.target_grid(500, fit)
    for when in (days[1], days[1:2]):
        assert bar_label(fit.plot_map(grid.assign_coords(day=when))) == "z: mean, day 2024-03-02"


def test_no_faded_probability_has_the_colour_of_another(logged):
    fit = logged[1]
    mesh = fit.plot_map(fit.predict(bs.target_grid(100, fit), limit=1), "exceedance").collections[0]
    colours, opacity = mesh.cmap(np.linspace(0, 1, 50))[:, :3], mesh.get_alpha().min()
    assert cdist(opacity * colours + 1 - opacity, colours).min() > 0.3


def test_crowded_sites_leave_the_map_in_sight():
    rng = np.random.default_rng(0)
    sites = np.vstack([rng.normal(0.5, 0.02, (5000, 2)), rng.random((50, 2))])
    table = pd.DataFrame(sites, columns=["x", "y"]).assign(z=rng.normal(size=len(sites)))
    fit = bs.MaternField(table, "z", ("x", "y"), covariance=None).map()
    dots = fit.plot_map(bs.target_grid(0.02, (0, 0, 1, 1))).lines[0].get_xydata()
    assert len(dots) < 200 and cdist(sites, dots).min(axis=1).max() < 0.025
