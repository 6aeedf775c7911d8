import numpy as np
import pandas as pd
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.models.base import form_of
from tests.models.clusters import reference as literal
from tests.models.published import assert_at_home_in_pymc, assert_saves

pytestmark = pytest.mark.filterwarnings("ignore:The published spectra are means")
SERIES = literal.autoregressions([0.6] * 9 + [-0.6] * 6, 128, np.random.default_rng(0))


def published(series=SERIES, **options):
    return bs.SeriesClusters(series, **{"n_clusters": 2, "likelihood": "published", **options})


@pytest.mark.filterwarnings("ignore:The algorithm left")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_clusters": None},
        {"n_clusters": 1},
        {"shape_only": True, "priors": {"bandwidth": 0.6}},
    ],
)
def test_the_flat_mode_equals_classical(options):
    model = published(**options)
    flat, classical = model.map(flat=True), model.classical()
    pd.testing.assert_frame_equal(flat.clusters, classical.clusters)
    pd.testing.assert_series_equal(flat.labels, classical.labels)
    assert_allclose(flat.spectra()["estimate"], classical.spectra()["estimate"], rtol=1e-5)
    xr.testing.assert_allclose(flat.predict(SERIES[::4]), classical.predict(SERIES[::4]))
    found = flat.summary()["estimate"]
    assert len(found) == (flat.n_clusters > 1) * flat.n_clusters
    assert_allclose(found, classical.summary()["estimate"][found.index], rtol=1e-4)


def test_on_the_full_grid_the_criterion_is_the_literal_statistic():
    form = form_of(published(bands=64, priors={"bandwidth": 0.4}))
    logs = np.log([literal.smoothed(row, round(128**0.4)) for row in SERIES])
    clusters = [logs[form.partition.labels == k] for k in range(2)]
    means = np.array([own.mean(axis=0)[:65] for own in clusters])
    least = sum(literal.statistic(own) for own in clusters)
    rise = sum(2 * np.pi * len(own) ** 2 * 0.3**2 for own in clusters)
    totals = [form.criterion.total(means), form.criterion.total(means + 0.3)]
    assert_allclose(pytensor.function([], totals, mode="FAST_COMPILE")(), [least, least + rise])


def test_the_bands_have_the_spread_of_the_estimate():
    rng = np.random.default_rng(1)
    many = literal.autoregressions([0.6] * 600, 128, rng)
    spread = np.log(bs.SeriesClusters(many).smoothed_periodogram(0.4)).std("series") / np.sqrt(30)
    spectra = published(many[:30], n_clusters=1, priors={"bandwidth": 0.4}).map().spectra()
    sds = np.log(spectra["upper"] / spectra["lower"])[0] / (2 * 1.96)
    assert float((sds / spread).mean()) == pytest.approx(1, abs=0.15)


def test_a_sampled_fit_warns_predicts_checks_and_saves(tmp_path):
    model = published(bands=8)
    with pytest.warns(bs.BayesspecWarning, match="flatten peaks"):
        fit = model.sample(300, 100, 2, seed=1)
    assert "calibrated" in repr(fit)
    for name in ("estimate", "lower", "upper"):
        assert_allclose(fit.spectra()[name], model.map().spectra()[name], rtol=0.15)
    assert literal.same_partition(fit.predict(SERIES)["label"], [0] * 9 + [1] * 6)
    assert_saves(fit, SERIES[:3], tmp_path)


def test_a_partition_that_is_not_the_nearest_warns():
    continuum = literal.autoregressions(np.linspace(-0.6, 0.6, 150), 64, np.random.default_rng(0))
    with pytest.warns(bs.BayesspecWarning, match="partition is in doubt"):
        published(continuum, n_clusters=4, bands=4).map()


def test_it_is_at_home_in_pymc():
    model = published(bands=8)

    def loglik(log_odds, **others):
        return model.loglik(weights=np.exp([0, *log_odds]), level_sd=0, shape_sd=0, **others)

    assert_at_home_in_pymc(model, loglik)
    assert_allclose(model.frequencies, np.linspace(0, 0.5, 9))
    with pytest.raises(ValueError, match="level_sd=0"):
        model.loglik(weights=[1, 1], log_spectra=np.zeros((2, 9)), level_sd=0.1, shape_sd=0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"priors": {"level_sd": 0.1}}, "only fix the bandwidth"),
        ({"priors": {"bandwidth": (0.2, 0.4)}}, "positive number"),
        ({"priors": {"bandwidth": 3}}, "between 0 and 1"),
        ({"likelihood": "paper"}, "not known"),
    ],
)
def test_what_it_cannot_honour_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        published(**options)


def test_algorithm_1_in_the_inputs_order_is_the_papers_listing():
    rng, reordered = np.random.default_rng(0), []
    for _ in range(8):
        series = literal.autoregressions(rng.uniform(-0.8, 0.8, 25), 64, rng)
        logs = np.log([literal.smoothed(row, round(64**0.4)) for row in series])
        expected, model = literal.algorithm_1(logs, 4), bs.SeriesClusters(series, n_clusters=4)
        found = model.classical(assign="total", order="input", bandwidth=0.4)
        assert literal.same_partition(found.labels, expected)
        default = model.classical(assign="total", bandwidth=0.4)
        reordered.append(literal.same_partition(default.labels, expected))
    assert not all(reordered)
