import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.optimize import minimize

import bayesspec as bs
from bayesspec.gp.covariance.priors import MAX_NU
from tests import reference
from tests.one_matern import matern_field

SETTINGS = {"bandwidth": 0.04, "frequencies": 80, "mesh": 4, "region": ((0.2, 0.8), (0.2, 0.8))}
MESH = 0.2 + 0.2 * np.indices((4, 4)).reshape(2, -1).T
DATA = reference.survey(1000, seed=3, length=0.08, nugget=0.2)
DATA["z"] -= 0.5 * DATA["c"]
COVARIANCE = bs.Matern(nu=1.5)


def field(data=DATA, **options):
    return bs.MaternField(data, "z", ("x", "y"), covariance=COVARIANCE, **options)


@pytest.fixture(scope="module")
def objective():
    """Eq. (8) for arrays of sill, range and nugget at some mesh points, in plain NumPy."""
    sites = DATA[["x", "y"]].to_numpy()
    omega = bs.window_ordinates(sites, DATA["z"], **SETTINGS).omega
    windows = [
        reference.local_periodogram(sites - 0.2, DATA[["z"]].to_numpy(), u - 0.2, 0.04, omega, 0.36)
        for u in MESH
    ]

    def total(sill, length, nugget, used=range(16)):
        value = 0
        for k, *local in np.broadcast(list(used), sill, length, nugget):
            expected = reference.spectral_density(omega, *local[:2], 1.5) + windows[k][1] * local[2]
            value += np.sum(windows[k][0][:, 0, 0] / expected + np.log(expected))
        return value

    return total


@pytest.mark.filterwarnings("ignore:The estimate of")  # one corner says little about its nugget
def test_the_flat_mode_and_classical_minimise_equation_8(objective):
    knots = 0.2 + 0.6 * (np.arange(6) - 2)
    axes = [[BSpline.basis_element(knots[p : p + 5])(s) for p in range(2)] for s in MESH.T]
    basis = np.einsum("pn,qn->npq", *axes).reshape(16, 4)
    best = minimize(
        lambda x: objective(*np.exp(x[:2]), basis @ np.exp(x[2:])), np.log([1, 0.1, *[0.2] * 4])
    )
    flat = field(varying="nugget", likelihood="published", windows=SETTINGS, knots=2).map(flat=True)
    classical = field(varying="nugget").classical(**SETTINGS, knots=2)
    for fit in (flat, classical):
        assert_allclose(fit.summary()["estimate"][["sill", "range"]], np.exp(best.x[:2]), rtol=1e-3)
        assert_allclose(fit.parameter_maps(MESH)["nugget"], basis @ np.exp(best.x[2:]), rtol=1e-3)
        assert_allclose(
            fit.spline_coefficients()["nugget"].data.flat, np.exp(best.x[2:]), rtol=1e-2, atol=1e-4
        )
        average = fit.parameter_maps(DATA)["nugget"].mean().item()
        assert fit.summary()["estimate"]["nugget"] == pytest.approx(average)
    assert classical.method == "classical" and np.isnan(classical.summary()["sd"]["sill"])
    assert np.isnan(classical.parameter_maps(MESH)["nugget_lower"]).all()


def test_local_estimates_minimise_equation_7(objective):
    found = field().local_estimates(MESH[[5]], **{k: v for k, v in SETTINGS.items() if k != "mesh"})
    best = minimize(lambda x: objective(*np.exp(x), used=[5]), np.log([1, 0.1, 0.2]))
    assert_allclose(
        [found[name].item() for name in ("sill", "range", "nugget")], np.exp(best.x), rtol=1e-3
    )


def test_local_estimates_warn_of_a_bound():
    sites = DATA[["x", "y"]].to_numpy()
    smooth = DATA.assign(z=np.sin(2 * np.pi * sites[:, 0] / 0.6) + 0.1 * DATA["c"])
    settings = {k: v for k, v in SETTINGS.items() if k != "mesh"}
    with pytest.warns(bs.BayesspecWarning, match="'nu'.* on a bound of the search at 1 of 1"):
        found = matern_field(smooth, "z", ("x", "y")).local_estimates(MESH[[5]], **settings)
    assert found["nu"].item() == pytest.approx(MAX_NU, rel=0.01)


def test_with_every_parameter_free_the_flat_mode_is_classical_and_sampling_runs():
    model = matern_field(DATA, "z", ("x", "y"), likelihood="published", windows=SETTINGS)
    with warnings.catch_warnings(action="ignore"):  # a flat mode may leave nu without a limit
        classical = matern_field(DATA, "z", ("x", "y")).classical(**SETTINGS).summary()
        flat = model.map(flat=True).summary()
    assert list(flat.index[:4]) == ["sill", "range", "nu", "nugget"]
    assert_allclose(flat["estimate"], classical["estimate"], rtol=1e-6)
    drawn = model.sample(300, 200, 2, seed=1).summary()[:4]
    assert (abs(drawn["estimate"] - [1, 0.08, 1.5, 0.2]) < 4 * drawn["sd"]).all()


def test_calibration_widens_the_overlapping_windows():
    model = field(likelihood="published", windows=SETTINGS)
    calibrated, raw = model.map().summary(), model.map(calibrate=False).summary()
    assert (calibrated["sd"][:3] > 1.5 * raw["sd"][:3]).all()
    assert (np.abs(calibrated["estimate"][:3] - [1, 0.08, 0.2]) < 3 * calibrated["sd"][:3]).all()


def test_varying_coefficients_are_the_gls_of_equation_10(tmp_path):
    data = DATA[:450].assign(z=DATA.z + DATA.c * (1 + DATA.x))
    fit = field(data, varying_coefs="c").classical(**SETTINGS, knots=3)
    sill, length, nugget = fit.summary()["estimate"][:3]
    sites = data[["x", "y"]].to_numpy()

    def basis(points):
        knots = 0.2 + 0.3 * (np.arange(7) - 2)
        inside = np.clip(points, 0.2, 0.8).T
        axes = [
            [np.nan_to_num(BSpline.basis_element(knots[p : p + 5], False)(s)) for p in range(3)]
            for s in inside
        ]
        return np.einsum("pn,qn->npq", *axes).reshape(len(points), 9)

    design = np.column_stack(
        [np.ones(450), (data.c - data.c.mean()).to_numpy()[:, None] * basis(sites)]
    )
    solved = np.linalg.solve(
        reference.covariance(sites, sites, sill, length) + nugget * np.eye(450), design
    )
    psi = np.linalg.solve(design.T @ solved, solved.T @ data.z)
    assert_allclose(fit.parameter_maps(MESH)["beta[c]"], basis(MESH) @ psi[1:], rtol=1e-4)
    assert_allclose(fit.spline_coefficients()["beta[c]"].data.flat, psi[1:], rtol=1e-4)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        bs.load(tmp_path / "fit.nc").predict(data[:3]), fit.predict(data[:3])
    )


def test_automatic_settings_on_the_globe():
    data = pd.DataFrame({"lon": DATA.x + 179.5, "lat": DATA.y, "z": DATA.z})
    fit = bs.MaternField(data, "z", ("lon", "lat"), covariance=COVARIANCE).classical()
    assert fit.summary()["estimate"]["range"] == pytest.approx(
        111.2 * field().classical().summary()["estimate"]["range"], rel=0.02
    )
    assert np.corrcoef(fit.predict(data)["mean"], data.z)[0, 1] > 0.9
