import numpy as np
import pytest

import bayesspec as bs
from tests.geo.samples import RD, SIDE, SOUTH, WEST, wells
from tests.one_matern import matern_field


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


def test_a_plain_picture(logged):
    _, fit, found = logged
    ax = fit.plot_map(found, "mean", plain=True)
    assert not ax.lines and ax.collections[0].norm.vmax == found["mean"].max()


def test_a_picture_in_another_crs_has_the_sites_and_the_aspect_of_that(logged):
    fit = logged[1]
    ax = fit.plot_map(bs.target_grid(0.002, fit, crs=4326))
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(51)), rel=0.01)
    assert (abs(ax.lines[0].get_ydata() - 51) < 0.1).all()
