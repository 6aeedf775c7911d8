from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft

import bayesspec as bs
from bayesspec.models.clusters.given_spectrum import _causal_gain
from tests.models.clusters import reference as literal

RED = partial(literal.density, 0.6)


def test_the_statistic_is_the_literal_distance():
    series = literal.autoregressions([0.6, 0.2], 75, np.random.default_rng(0))
    logs = np.log([literal.smoothed(row, round(75**0.4)) for row in series])
    each = 2 * np.pi * ((logs - np.log(RED(np.arange(75) / 75))) ** 2).mean(axis=1)
    for given, expected in ((series, each.sum()), (series[0], each[0])):
        test = bs.same_spectrum_test(given, spectrum=RED, bandwidth=0.4, simulations=19)
        assert test.statistic == pytest.approx(expected)


def test_the_causal_filter_of_an_autoregression_is_geometric():
    response = fft.irfft(_causal_gain(np.log(4 * RED(fft.rfftfreq(256)))))
    assert_allclose(response, 2 * 0.6 ** np.arange(256), atol=1e-12)


@pytest.mark.parametrize(("freedom", "shape_only"), [(None, False), (5, False), (None, True)])
def test_it_has_about_the_right_size(freedom, shape_only):
    rng, p_values = np.random.default_rng(0), []
    for _ in range(150):
        series = literal.autoregressions([0.6] * 3, 200, rng, freedom)
        series *= 7 if shape_only else np.sqrt(1 - 2 / (freedom or np.inf))
        series[0, 50:70] = np.nan
        options = {"shape_only": shape_only, "bandwidth": 0.5, "simulations": 39, "seed": rng}
        p_values.append(bs.same_spectrum_test(series, spectrum=RED, **options).p_value)
    assert 0.005 < np.mean(np.array(p_values) <= 0.05) < 0.13


def test_it_finds_another_shape_or_level_where_the_papers_null_does_not():
    series = literal.autoregressions([0.6] * 2, 500, np.random.default_rng(0))
    for other in (partial(literal.density, 0.3), lambda f: 1.6 * RED(f)):
        test = partial(bs.same_spectrum_test, series, spectrum=other, simulations=199)
        assert test().p_value < 0.02
        assert test(null="paper").p_value > 0.5


@pytest.mark.parametrize(
    ("spectrum", "words"),
    [
        ([1.0, 2.0], "function of frequency"),
        (lambda f: f, "positive and finite"),
        (lambda f: [1.0, 2.0], "one real number"),
        (lambda f: np.exp(1j * f), "one real number"),
    ],
)
def test_a_bad_spectrum_is_named(spectrum, words):
    with pytest.raises((TypeError, ValueError), match=words):
        bs.same_spectrum_test(np.random.default_rng(0).normal(size=50), spectrum=spectrum)
