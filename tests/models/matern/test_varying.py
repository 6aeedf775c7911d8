import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.inference import compiler
from tests import reference
from tests.one_matern import matern_field

ENDS = pd.DataFrame({"x": [0.1, 0.9], "y": 0.5, "c": 0.0})


def field(data, **options):
    settings = {"varying": ["range", "nugget"], "varying_coefs": ["c"], **options}
    return matern_field(data, "z", ("x", "y"), **settings)


@pytest.fixture(scope="module")
def data():
    """The nugget grows twenty-fold along x, and the coefficient from 0.5 to 1.5."""
    data, noise = (
        reference.survey(1200, seed=1, nugget=1e-6),
        np.random.default_rng(2).normal(size=1200),
    )
    return data.assign(z=data.z + data.c * data.x + np.sqrt(0.02 * 20**data.x) * noise)


@pytest.fixture(scope="module")
def fit(data):
    return field(data).sample(draws=600, tune=300, chains=2, seed=1)


def test_surfaces_follow_the_truth(fit):
    maps = fit.parameter_maps(ENDS)
    assert {"range", "nugget", "beta[c]", "nugget_lower", "beta[c]_upper"} <= set(maps)
    assert_allclose(np.log(maps["nugget"]), np.log(0.02 * 20**ENDS.x), atol=0.5)
    assert_allclose(maps["beta[c]"], 0.5 + ENDS.x, atol=0.2)
    assert (maps["range_lower"] < 0.2).all() and (maps["range_upper"] > 0.2).all()
    assert fit.summary()["estimate"]["beta[c]"] == pytest.approx(1, abs=0.05)
    assert fit.nonstationarity().varying == ("nugget", "beta[c]")
    assert "nonstationary in: nugget" in repr(fit.nonstationarity())
    assert fit.check().ok


def test_predictions_and_draws_follow_the_surfaces(fit):
    found = fit.predict(ENDS, draws=2000, seed=0)
    assert found["sd"][1] > 2 * found["sd"][0]
    assert_allclose(found["draws"].std("draw"), found["sd"], rtol=0.1)
    assert_allclose(fit.predict(ENDS.assign(c=1.0))["mean"] - found["mean"], 0.5 + ENDS.x, atol=0.2)
    xr.testing.assert_allclose(fit.predict(ENDS[1:])["mean"], found["mean"][1:])


def test_a_stationary_field_is_reported_so_without_compiling_again(fit, table, monkeypatch):
    field(table[:300])._form.observation.pilots[0].stationary.mode  # noqa: B018
    monkeypatch.setattr(compiler, "Compiled", None)
    answer = field(table).map().nonstationarity()
    assert not answer and "No evidence" in repr(answer)


def test_units_change_no_conclusion(data):
    first = field(data[:500]).map().parameter_maps(ENDS)
    scaled = data[:500].assign(x=1e3 * data.x + 1e6, y=1e3 * data.y, z=1e-3 * data.z)
    second = field(scaled).map().parameter_maps(ENDS.assign(x=1e3 * ENDS.x + 1e6, y=500))
    assert_allclose(second["nugget"] * 1e6, first["nugget"], rtol=1e-2)
    assert_allclose(second["range"] / 1e3, first["range"], rtol=1e-2)


def test_it_saves_loads_and_plots(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        loaded.predict(ENDS, draws=2, seed=0), fit.predict(ENDS, draws=2, seed=0)
    )
    xr.testing.assert_identical(loaded.parameter_maps(ENDS), fit.parameter_maps(ENDS))
    assert len(loaded.plot_parameter("nugget_upper").collections[0].get_offsets()) == 1200


def test_anisotropy_that_turns():
    sites = np.random.default_rng(0).random((500, 2))
    halves = [
        reference.survey(
            500, seed=k, sites=sites + np.array([k, 0]), nugget=0.01, ratio=2.5, angle=angle
        )
        for k, angle in enumerate([45, 135])
    ]
    fit = bs.MaternField(
        pd.concat(halves), "z", ("x", "y"), covariates="c", varying="anisotropy"
    ).map()
    maps = fit.parameter_maps({"x": [0.4, 1.6], "y": [0.5, 0.5]})
    assert_allclose(maps["angle"], [45, 135], atol=25)
    assert (maps["ratio"] > 1.5).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"varying": ["mean"]}, "Choose from"),
        ({"varying": ["nu"], "covariance": bs.Matern(1.5)}, "both vary and be fixed"),
        ({"varying_coefs": ["absent"]}, "'absent' is missing"),
        ({"likelihood": "exact"}, "does not go with varying="),
        ({"priors": {"nugget": 0}}, "fixed at zero"),
        ({"knots": 2}, "knots must be"),
        ({"windows": {"mesh": 3}}, "no effect"),
        (
            {"likelihood": "published", "covariance": bs.Matern() + bs.Matern()},
            "does not go with a sum",
        ),
    ],
)
def test_bad_options(table, options, words):
    with pytest.raises(ValueError, match=words):
        field(table, **options)


def test_requests_that_make_no_sense(table, mode_fit):
    with pytest.raises(ValueError, match="smoothing"):
        field(table).map(flat=True)
    with pytest.raises(ValueError, match="Nothing varies"):
        mode_fit.parameter_maps(ENDS)
    with pytest.raises(ValueError, match="two coordinates"):
        bs.MaternField(table, "z", "x", varying="sill")


def test_surfaces_that_could_each_take_up_a_wild_scatter_share_it():
    rng = np.random.default_rng(0)
    table = reference.survey(1200, 0)
    wild = np.exp(1.5 * np.sin(5 * table["x"]) + 0.7 * rng.normal(size=1200))
    table["z"] = wild * (table["z"] - table["z"].mean())
    fit = bs.MaternField(table, "z", ("x", "y"), varying=["sill", "nugget"]).map()
    sizes = fit.summary()["estimate"].filter(like="variation")
    assert sizes.min() > 0.6 and sizes.max() < 3 * sizes.min()
