import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.cluster.hierarchy import fcluster, linkage

import bayesspec as bs
from bayesspec.models.clusters.classical import assign_to_farthest
from bayesspec.models.clusters.smoothing import EXPONENTS
from tests.models.clusters import reference as literal
from tests.models.clusters.reference import autoregressions, same_partition


@given(st.integers(0, 100), st.integers(30, 61), st.floats(0, 0.3))
def test_smoothing_and_distances_are_the_literal_ones(seed, length, missing):
    rng = np.random.default_rng(seed)
    series = autoregressions([0.8, 0.7, -0.5], length, rng)
    series[:, 8:-8][rng.random((3, length - 16)) < missing] = np.nan
    model = bs.SeriesClusters(series)
    found = model.smoothed_periodogram()
    halves = [min(round(length**d), (length - 1) // 2) for d in EXPONENTS]
    half = min(halves, key=lambda h: literal.gcv(series, h))
    assert halves[list(EXPONENTS).index(found.attrs["bandwidth"])] == half
    logs = np.log([literal.smoothed(row, half) for row in series])
    assert_allclose(np.log(found), logs[:, : length // 2 + 1], atol=1e-8)
    assert model.distances().iloc[0, 2] ** 2 == pytest.approx(literal.statistic(logs[[0, 2]]))
    test = bs.same_spectrum_test(series, simulations=19)
    assert test.statistic == pytest.approx(literal.statistic(logs))


@given(st.integers(0, 100), st.integers(1, 5))
def test_algorithm_1_as_published(seed, count):
    points = np.random.default_rng(seed).normal(size=(15, 4))
    assert assign_to_farthest(points, count, True).tolist() == literal.algorithm_1(points, count)


@pytest.mark.parametrize(
    ("freedom", "ragged", "shape_only"),
    [(None, False, False), (5, False, False), (None, True, False), (5, False, True)],
)
def test_the_default_null_has_the_right_size(freedom, ragged, shape_only):
    rng, p_values = np.random.default_rng(0), []
    for _ in range(200):
        series = list(autoregressions([0.6] * 6, 120, rng, freedom))
        if ragged:
            series[0], series[1][rng.random(120) < 0.2] = series[0][:60], np.nan
        if shape_only:
            series[0] = 10 * series[0]
        test = bs.same_spectrum_test(series, simulations=39, shape_only=shape_only, seed=rng)
        p_values.append(test.p_value)
    assert 0.01 <= np.mean(np.array(p_values) <= 0.05) <= 0.10  # three standard errors


def test_the_papers_null_throws_power_away():
    series = autoregressions([0.6, 0.6, 0.1, 0.1], 400, np.random.default_rng(0))
    assert bs.same_spectrum_test(series).p_value < 0.01
    assert bs.same_spectrum_test(series, null="paper").p_value > 0.5
    assert bs.same_spectrum_test(series * [[1], [1], [9], [9]], null="paper").p_value < 0.01
    first, second = (bs.same_spectrum_test(s) for s in (series[:2], 1e6 + 7 * series[1::-1]))
    assert (first.statistic, first.p_value) == pytest.approx((second.statistic, second.p_value))


def test_scipy_clusters_the_distances():
    model = bs.SeriesClusters(autoregressions([0.7, -0.7] * 4, 200, np.random.default_rng(0)))
    tree = linkage(model.distances(condensed=True), "average")
    assert same_partition(fcluster(tree, 2, "maxclust"), [0, 1] * 4)


def test_purity():
    assert bs.purity([0, 0, 0, 1], list("aabb")) == pytest.approx((2 / 3 + 1) / 2)
    labels = pd.Series([0, 0, 1, 1], list("wxyz"))
    assert bs.purity(labels, labels[list("wyxz")]) == 1
    with pytest.raises(ValueError, match="one label and one class"):
        bs.purity([0, 1], [0])


@pytest.mark.parametrize(
    ("options", "words"),
    [({"null": "exact"}, "not known"), ({"bandwidth": 5}, "exponent"), ({"simulations": 3}, "19")],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        bs.same_spectrum_test(np.random.default_rng(0).normal(size=(2, 40)), **options)
