from pathlib import Path

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.models.clusters.form import _relabelled
from tests.models.clusters.reference import autoregressions, density, same_partition

KINDS, TRUTH = np.array([0.7, -0.5, 0.0]), np.repeat([0, 1, 2], [14, 10, 6])
SERIES = pd.DataFrame(
    autoregressions(KINDS[TRUTH], 256, np.random.default_rng(0)), [f"s{i}" for i in range(30)]
)


@pytest.fixture(scope="module")
def fit():
    return bs.SeriesClusters(SERIES, bands=12).sample(300, 150, 2, seed=1)


def test_the_posterior_finds_the_clusters_and_their_spectra(fit):
    assert fit.labels.to_dict() == dict(zip(SERIES.index, TRUTH, strict=True))
    assert_allclose(fit.summary()["estimate"][:3], (np.bincount(TRUTH) + 2) / 36, atol=0.02)
    assert_allclose(fit.co_clustering, TRUTH[:, None] == TRUTH, atol=0.01)
    found = fit.spectra()
    truth = density(KINDS[:, None], found["frequency"])
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.85
    assert np.abs(np.log(found["estimate"] / truth)).mean() < 0.12
    assert fit.check().ok


@pytest.mark.parametrize("count", [3, None])
def test_classical(count):
    fit = bs.SeriesClusters(SERIES, n_clusters=count).classical()
    assert bs.purity(fit.labels, TRUTH) == 1 and fit.clusters["size"][:3].sum() >= 26
    assert fit.predict(SERIES[:14])["label"].mean() < 1
    if count is None:
        assert (fit.clusters["significance"][:3] >= 0.05).all()
    assert not bs.SeriesClusters(SERIES, n_clusters=1).classical().check().ok


def test_new_series_of_any_length(fit):
    rng = np.random.default_rng(1)
    new = dict(zip("abc", autoregressions(KINDS[[2, 0, 1]], 400, rng), strict=True))
    new["b"], new["odd"] = new["b"][:150], 30 * new["a"]
    found = fit.predict(new)
    assert found["label"].sel(series=list("abc")).values.tolist() == [2, 0, 1]
    nearest = found["distance"].min("cluster")
    assert nearest[:3].max() < 0.7 and nearest[3] > 5
    assert_allclose(fit.predict(SERIES)["membership"], fit.membership)


def test_gaps_and_lengths_make_no_clusters_of_their_own():
    rng = np.random.default_rng(2)
    series = list(autoregressions([0.9, -0.9] * 12, 600, rng))
    for row in series[:8]:
        row[rng.random(600) < 0.3] = np.nan
    series[8:16] = [row[:150] for row in series[8:16]]
    assert same_partition(bs.SeriesClusters(series).map().labels, [0, 1] * 12)


@pytest.mark.parametrize("freedom", [None, 4])
def test_long_series_that_differ_a_little_stay_together(freedom):
    rng = np.random.default_rng(3)
    series = autoregressions(np.tile([1, -1], 20) * rng.uniform(0.5, 0.7, 40), 4000, rng, freedom)
    assert same_partition(bs.SeriesClusters(series).map().labels, [0, 1] * 20)
    assert bs.SeriesClusters(series[::2]).map().n_clusters == 1


def test_many_tight_clusters_are_found():
    kinds = np.arange(64) % 8
    series = autoregressions(
        np.array([-0.7, -0.2, 0.3, 0.8])[kinds // 2], 600, np.random.default_rng(5)
    )
    assert same_partition(
        bs.SeriesClusters(series * (1 + 2 * (kinds[:, None] % 2))).map().labels, kinds
    )


def test_shape_only_ignores_the_variance():
    scaled = SERIES.mul(np.where(np.arange(30) % 2, 1, 100), axis=0)
    model = bs.SeriesClusters(scaled, n_clusters=3, shape_only=True)
    assert same_partition(model.map().labels, TRUTH)
    assert same_partition(model.classical().labels, TRUTH)
    assert same_partition(bs.SeriesClusters(scaled[:14]).map().labels, np.arange(14) % 2)


@pytest.mark.parametrize("method", ["map", "classical"])
def test_order_and_units_change_nothing(method):
    other = 1e-6 * SERIES.sample(frac=1, random_state=0) + 1
    first, second = (getattr(bs.SeriesClusters(s), method)() for s in (SERIES, other))
    assert_allclose(second.membership.loc[SERIES.index], first.membership, atol=1e-3)
    assert_allclose(second.summary()["estimate"], first.summary()["estimate"], rtol=1e-2)


def test_short_series_have_honest_probabilities():
    rng, truth = np.random.default_rng(4), np.arange(400) % 2
    fit = bs.SeriesClusters(autoregressions(0.5 - 0.7 * truth, 24, rng), n_clusters=2).map()
    right = max(np.mean(fit.labels == truth), np.mean(fit.labels != truth))
    assert right < 0.97
    assert fit.membership.max(axis=1).mean() == pytest.approx(right, abs=0.04)


def test_switched_labels_are_put_back():
    mode = np.array([0.1, 0.1, 1, 0.75, 0.25, 0.0, 1, 0, -1])
    switched = np.array([0.1, 0.1, 1, 0.25, 0.75, 0.0, -1, 0, 1])
    assert_allclose(_relabelled(np.array([mode, switched]), mode, 2, False), [mode, mode])


def test_the_public_likelihood_peaks_near_the_true_spectra():
    model, shift = bs.SeriesClusters(5 * SERIES), pt.dscalar()
    logs = np.log(25 * density(KINDS[:, None], model.frequencies))
    loglik = model.loglik(weights=np.ones(3), log_spectra=logs + shift, level_sd=0, shape_sd=0)
    values = [loglik.eval({shift: s}, mode="FAST_COMPILE") for s in (-0.1, 0.0, 0.1)]
    assert np.argmax(values) == 1


def test_storage_and_plots(fit, tmp_path):
    for one in (fit, bs.SeriesClusters(SERIES).classical()):
        one.save(tmp_path / "fit.nc")
        loaded = bs.load(tmp_path / "fit.nc")
        xr.testing.assert_identical(loaded.predict(SERIES[:4]), one.predict(SERIES[:4]))
        pd.testing.assert_frame_equal(loaded.clusters, one.clusters)
        assert loaded.labels.equals(one.labels) and repr(loaded) == repr(one)
        assert len(loaded.plot_spectra().lines) == one.n_clusters
        assert loaded.plot_co_clustering().images[0].get_array().shape == (30, 30)


@pytest.mark.parametrize(
    ("series", "options", "words"),
    [
        (SERIES[:1], {}, "two or more"),
        (SERIES, {"n_clusters": 31}, "only 30 series"),
        (SERIES, {"n_clusters": 0}, "at least 1"),
        (SERIES, {"priors": {"range": 1}}, "Unknown prior"),
    ],
)
def test_bad_input(series, options, words):
    with pytest.raises(ValueError, match=words):
        bs.SeriesClusters(series, **options)


@pytest.mark.parametrize(
    ("name", "labels", "distances"),
    [
        ("clusters-v2", [0, 1, 0, 1, 0, 1, 0, 1], [1.712436, 1.153719]),
        ("clusters-classical-v2", [1, 0, 1, 2, 1, 0, 0, 0], [0.654854, 1.294302, 0.698517]),
    ],
)
def test_released_files_still_open(name, labels, distances):
    fit = bs.load(Path(__file__).parents[2] / "fixtures" / f"{name}.nc")
    assert fit.labels.tolist() == labels
    assert_allclose(
        fit.predict(np.cos(np.arange(40.0) ** 1.5))["distance"][0], distances, rtol=1e-5
    )
