"""A third coordinate with a range of its own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.ordinates import reduce_to_bands
from bayesspec.models.field.exact import exact_kernel
from tests import reference
from tests.one_matern import matern_field

XYZ, LAYERED = ("x", "y", "depth"), bs.Matern(anisotropic=True)
RNG = np.random.default_rng(0)
POINTS = np.array([(*hole, depth) for hole in RNG.uniform(0, 1000, (50, 2)) for depth in range(25)])
WIDE = POINTS * [1, 1, 300]
DENSE = reference.covariance(WIDE, WIDE, length=600)
HOLES = pd.DataFrame(POINTS, columns=XYZ).assign(
    z=reference.gaussian(DENSE + 0.02 * np.eye(1250), RNG)
)
THETA = np.array([1, 600 / 300**0.5, 1.5, np.log(300), 0, 0.02])


def test_tile_expectations_are_dense_quadratic_forms():
    ordinates = reduce_to_bands(POINTS, POINTS[:, :1], np.array([np.log(200), 0]))
    totals = np.zeros(len(ordinates.count))
    for probe in ordinates.dependence.probes.values():
        matrix = DENSE[np.ix_(probe.rows, probe.rows)]
        np.add.at(totals, probe.bands, np.diag(probe.waves.T @ matrix @ probe.waves) + 0.02)
    assert_allclose(ordinates.bands.expected(THETA), totals / ordinates.count, rtol=0.01)


def test_the_exact_gradient_matches_finite_differences():
    data = (
        POINTS[:150],
        np.ones((150, 1)),
        HOLES["z"].to_numpy()[:150],
        *Noise.nugget(150),
        np.zeros(1),
    )
    expected = reference.finite_gradient(lambda t: exact_kernel(t, *data)[0], THETA, 1e-5)
    found = exact_kernel(THETA, *data)[1]
    assert_allclose(np.delete(found, 4), np.delete(expected, 4), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("covariance", [LAYERED, "auto"])
def test_new_holes_are_predicted_as_well_as_with_depth_stretched_by_hand(covariance):
    fit = bs.MaternField(HOLES[:1000], "z", XYZ, covariance=covariance).map()
    reference.assert_near(fit, {"range": 600, "vertical_range": 2, "nugget": 0.02})
    stretched = HOLES.assign(depth=300 * HOLES["depth"])
    by_hand = matern_field(stretched[:1000], "z", XYZ).map()
    ours = bs.compare({"fit": fit}, HOLES[1000:]).scores["rmse"].item()
    assert ours < 1.1 * bs.compare({"fit": by_hand}, stretched[1000:]).scores["rmse"].item()
    assert fit.plot_covariance().lines and len(fit.check().table)


def test_longitude_latitude_and_depth_in_any_order_and_across_the_date_line(tmp_path):
    data = HOLES.assign(lon=(359.995 + HOLES["x"] / 111_195) % 360 - 180, lat=HOLES["y"] / 111_195)
    plane = bs.MaternField(data, "z", XYZ, covariance=LAYERED).map()
    globe = bs.MaternField(data, "z", ("depth", "lat", "lon"), covariance=LAYERED).map()
    ratio = (globe.summary() / plane.summary())["estimate"]
    assert_allclose(ratio[["range", "vertical_range"]], [1e-3, 1], rtol=0.05)
    globe.save(tmp_path / "fit.nc")
    found = bs.load(tmp_path / "fit.nc").predict(data[:50])
    assert_allclose(found["mean"], plane.predict(data[:50])["mean"], atol=0.03)


def test_fixed_ranges_have_no_rows():
    known = {"range": 600.0, "vertical_range": (1, 4)}
    rows = (
        bs.MaternField(HOLES[:300], "z", XYZ, covariance=LAYERED, priors=known)
        .map()
        .summary()
        .index
    )
    assert "vertical_range" in rows and "range" not in rows


def test_a_depth_needs_its_own_range_and_more_than_one_value():
    with pytest.raises(ValueError, match=r"anisotropic=True"):
        matern_field(
            HOLES.assign(lon=HOLES["x"] / 99, lat=HOLES["y"] / 99), "z", ("lon", "lat", "depth")
        )
    with pytest.raises(ValueError, match="sites that differ"):
        bs.MaternField(HOLES.assign(depth=1), "z", XYZ, covariance=LAYERED)
