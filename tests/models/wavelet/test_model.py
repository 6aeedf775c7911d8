from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import bayesspec as bs
from examples.support import haar_fields
from tests.models.wavelet import reference as dense

XY = ("x", "y")
RNG = np.random.default_rng(7)
DATA = haar_fields.field(RNG.random((900, 2)), RNG)
SMALL = DATA[:150]
NEW = pd.DataFrame({"x": [0.2, 0.5, 0.9], "y": [0.3, 0.5, 0.1], "c": [0.0, 1.0, -1.0]})
FIXTURES = Path(__file__).parents[2] / "fixtures"


def model(data=DATA, coords=XY, **options):
    return bs.WaveletField(data, "z", coords, **{"covariates": ["c"], "shifts": 3} | options)


@pytest.fixture(scope="module")
def fit():
    return model().map()


def test_sampling_recovers_the_truth_and_saves(tmp_path):
    fit = model().sample(400, 200, 2, seed=1)
    table = fit.summary()
    assert list(table.index) == ["scale", "decay", "nugget", "beta[intercept]", "beta[c]"]
    assert (abs(table["estimate"] - [1, 2.5, 0.2, 3, 0.5]) < 3.5 * table["sd"]).all()
    assert fit.check().ok
    fit.save(tmp_path / "fit.nc")
    again = bs.load(tmp_path / "fit.nc").predict(NEW, draws=2, seed=1)
    xr.testing.assert_identical(again, fit.predict(NEW, draws=2, seed=1))


def test_kriging_and_draws_match_the_dense_posterior():
    fit = model(SMALL, shifts=1, local_scale=False).map()
    scale, decay, nugget = fit.summary()["estimate"].iloc[:3]
    x, seen = np.column_stack([np.ones(150), SMALL["c"]]), np.ones(150, bool)
    prior = dense.field_covariance(SMALL[list(XY)].to_numpy(), scale, decay)
    mean, covariance = dense.condition(prior, nugget, x, SMALL["z"].to_numpy(), seen)
    found = fit.predict(SMALL, noise=False, draws=1000, seed=1)
    assert_allclose(found["mean"], mean)
    assert_allclose(found["sd"] ** 2, np.diag(covariance))
    assert_allclose(fit.predict(SMALL)["sd"] ** 2, np.diag(covariance) + nugget)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (found["draws"].to_numpy() - mean).T)
    assert abs(white.var() - 1) < 0.02


def test_draws_at_new_sites_have_the_stated_moments(fit):
    new = pd.DataFrame({"x": [0.3, 0.3, 1.5], "y": [0.3, 0.3, 0.5], "c": [0.0, 0.0, 9.0]})
    found = fit.predict(new, noise=False, draws=600, seed=2)
    assert_allclose(found["draws"].std("draw"), found["sd"], rtol=0.12)
    assert (abs(found["draws"].mean("draw") - found["mean"]) < 0.17 * found["sd"]).all()
    assert_allclose(found["draws"][:, 0], found["draws"][:, 1])


def test_classical_minimises_equation_8_and_equals_the_flat_mode():
    classical = bs.WaveletField(DATA, "z", XY).classical(4, 6)
    estimate = classical.summary()["estimate"].to_numpy()
    flat = bs.WaveletField(DATA, "z", XY, likelihood="published", levels=(4, 6)).map(flat=True)
    assert_allclose(flat.summary()["estimate"], estimate, rtol=1e-4)
    assert_allclose(flat.predict(NEW)["mean"], classical.predict(NEW)["mean"], rtol=1e-4)

    sites, z = DATA[list(XY)].to_numpy(), DATA["z"].to_numpy()
    start = np.log(estimate[:3])
    found = minimize(lambda x: dense.equation_8(sites, z, 4, 6, *np.exp(x)), start, tol=1e-2)
    assert_allclose(found.x, start, atol=1e-3)

    mean, variance = np.full(len(z), z.mean()), np.full(len(z), estimate[2])
    for level, _, rows, phi in haar_fields.blocks(sites):  # eq. (10)
        prior = np.eye(phi.shape[1]) * (level + 1) ** estimate[1] / estimate[0]
        v = np.linalg.inv(prior + phi.T @ phi / estimate[2])
        mean[rows] += phi @ v @ phi.T @ z[rows] / estimate[2]
        variance[rows] += np.diag(phi @ v @ phi.T)
    assert_allclose(classical.predict(DATA)["mean"], mean)
    assert_allclose(classical.predict(DATA)["sd"] ** 2, variance)


@pytest.mark.filterwarnings("ignore:The published nugget is biased")
def test_thresholding():
    z = DATA["z"].to_numpy()
    plain = bs.WaveletField(DATA, "z", XY)
    assert_allclose(plain.classical(threshold=0).predict(DATA)["mean"], z)
    universal = plain.classical(threshold="universal")
    size = np.sqrt(universal.summary()["estimate"]["nugget"] * np.log(len(z)))
    mean = np.full(len(z), z.mean())
    for _, _, rows, phi in haar_fields.blocks(DATA[list(XY)].to_numpy()):
        w = np.linalg.solve(phi.T @ phi, phi.T @ z[rows])
        mean[rows] += phi @ (w * (abs(w) * np.linalg.norm(phi, axis=0) > size))
    assert_allclose(universal.predict(DATA)["mean"], mean)


@pytest.mark.filterwarnings("ignore:The published nugget is biased")
def test_the_bound_on_the_decay_is_reported():
    rough = haar_fields.field(DATA[list(XY)].to_numpy(), np.random.default_rng(1), decay=0)
    with pytest.warns(bs.BayesspecWarning, match="bound of 1"):
        model(rough).classical()
    assert model(rough).classical(min_decay=-3).summary()["estimate"]["decay"] < 1


def test_the_free_law_mends_what_the_check_finds():
    cell = np.floor(16 * (DATA[list(XY)] - DATA[list(XY)].min()) / np.ptp(DATA[list(XY)], 0).max())
    chequered = DATA.assign(z=DATA["z"] + 2 * (-1) ** cell.sum(axis=1))
    assert model(chequered).map().check().table["misfit"]["variance by level"]
    free = model(chequered, law="free").map()
    assert not free.check().table["misfit"]["variance by level"]
    assert free.summary()["estimate"].filter(like="departure").idxmax() == "departure[3]"


def test_order_gaps_units_and_batches_change_nothing(fit):
    changed = pd.concat([DATA.sample(frac=1, random_state=1), DATA[:1].assign(z=np.nan)])
    changed = changed.assign(x=1e3 * changed.x + 4e6, y=1e3 * changed.y, z=1e-4 * changed.z + 9)
    with pytest.warns(bs.BayesspecWarning, match="Dropped 1"):
        other = model(changed).map()
    found, expected = (
        other.predict(NEW.assign(x=1e3 * NEW.x + 4e6, y=1e3 * NEW.y)),
        fit.predict(NEW),
    )
    assert_allclose(1e4 * (found["mean"] - 9), expected["mean"], rtol=1e-4)
    assert_allclose(1e4 * found["sd"], expected["sd"], rtol=1e-4)
    assert_allclose(fit.predict(NEW[1:2])["sd"], expected["sd"][1:2])
    assert fit.predict(NEW[:0], draws=2)["draws"].shape == (2, 0)


def test_the_sd_grows_away_from_the_data(fit):
    far = pd.DataFrame({"x": DATA.x[0] + np.array([0, 2, 20, 1e9]), "y": DATA.y[0], "c": 0.0})
    sd = fit.predict(far)["sd"].to_numpy()
    assert np.isfinite(sd).all() and (np.diff(sd) > 0).all()


def test_lines_repeats_transforms_and_the_date_line():
    line = SMALL.assign(x=SMALL.x.round(2), y=1.0, z=np.exp(SMALL.z))
    one, two = (model(line, coords, transform="log", shifts=1).map() for coords in (["x"], XY))
    assert_allclose(one.predict(line)["mean"], two.predict(line)["mean"])
    assert (one.predict(line)["lower"] > 0).all()
    across = SMALL.assign(lon=(SMALL.x + 359.5) % 360 - 180, lat=70 + SMALL.y)
    means = [
        model(table, ("lon", "lat")).map().predict(table)["mean"]
        for table in (across, across.assign(lon=SMALL.x))
    ]
    assert_allclose(*means, rtol=1e-6)


def test_grids_and_plots(fit):
    grid = xr.Dataset({"c": 0.0}, {"y": np.linspace(1, 0, 4), "x": np.linspace(0, 1, 5)})
    found = fit.predict(grid)
    corner = fit.predict({"x": [1.0], "y": [0.0], "c": [0.0]})
    assert_allclose(found["mean"].sel(x=1, y=0), corner["mean"][0])
    assert fit.plot_map(found, "sd").collections
    assert fit.plot_levels().get_yscale() == "log"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: model(coords=("x", "y", "c"), covariates=()), "one or two coords"),
        (lambda: model(DATA.assign(z=1.0)), "constant"),
        (lambda: model(law="cubic"), "Choose from"),
        (lambda: model(levels=(3, 4)), "published"),
        (lambda: model(likelihood="published", levels=(4, 4)), "level q"),
        (lambda: model(shifts=0), "shifts"),
        (lambda: model(priors={"range": 1}), "'scale', 'decay', 'nugget'"),
        (lambda: model().classical(20, 22), "Change p and q"),
        (lambda: model().classical(threshold="soft"), "threshold"),
        (lambda: model(priors={"decay": 2}).classical(), "fixed parameters"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_saved_fit_predicts_as_recorded():
    found = bs.load(FIXTURES / "wavelet-v1.nc").predict(NEW)
    recorded = [[4.1173852, 3.9533686, 1.4254512], [0.7975738, 1.0451837, 0.7013324]]
    assert_allclose([found["mean"], found["sd"]], recorded, rtol=1e-5)
