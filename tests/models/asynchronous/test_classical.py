import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesspec as bs
from tests.models.asynchronous.reference import curved, kernel_estimate, pair

GRID = np.linspace(-1, 1, 5)


@given(st.integers(0, 100), st.floats(-30, 30), st.floats(0.2, 1))
def test_classical_is_the_literal_formulas(seed, delay, bandwidth):
    x, y = pair(40, seed)
    fit = bs.AsyncRegression(x, y, delay=delay).classical(bandwidth=bandwidth)
    g, variance, local = kernel_estimate(x, y, delay, bandwidth, GRID)
    inside = y[(y.index - delay >= x.index[0]) & (y.index - delay <= x.index[-1])]
    there = np.interp(inside.index - delay, x.index, x)
    residuals = inside - kernel_estimate(x, y, delay, bandwidth, there)[0]
    found = fit.predict(GRID, noise=False)
    bias = kernel_estimate(x, residuals.reindex(y.index, fill_value=0), delay, bandwidth, GRID)[0]
    expected = variance * np.mean(residuals**2) + bias**2
    assert_allclose([found["mean"], found["sd"] ** 2], [g, expected])
    assert_allclose(fit.local_variance(GRID), local)
    assert_allclose(fit.residuals, residuals, atol=1e-9)


def test_the_local_linear_estimate_is_weighted_least_squares():
    x = pair(60)[0]
    y = curved(x)
    fit = bs.AsyncRegression(x, y).classical(bandwidth=0.4, local_linear=True)
    lines = [np.polyfit(x - at, y, 1, w=np.exp(-(((x - at) / 0.4) ** 2) / 4)) for at in GRID]
    assert_allclose(fit.predict(GRID)["mean"], np.array(lines)[:, 1])


def test_the_automatic_bandwidth_and_delay():
    fit = bs.AsyncRegression(*pair(600, delay=12), delay=(-50, 50)).classical()
    assert fit.summary()["estimate"]["delay"] == pytest.approx(12, abs=0.6)
    found = fit.predict(GRID, noise=False, draws=2000, seed=0)
    assert_allclose(found["mean"], curved(GRID), atol=0.12)
    assert_allclose(found["draws"].std("draw"), found["sd"], rtol=0.1)


def test_long_gaps_are_not_bridged():
    x, y = pair()
    y = y[(y.index < 300) | (y.index > 700)]
    within = (x.index > y[:300.0].index[-1]) & (x.index < y[700.0:].index[0])
    first, second = (
        bs.AsyncRegression(s, y).classical(bandwidth=0.3, max_gap=50) for s in (x, x + 0.5 * within)
    )
    assert_allclose(first.predict(GRID)["mean"], second.predict(GRID)["mean"])
    with pytest.raises(ValueError, match="max_gap"):
        bs.AsyncRegression(x, y).classical(max_gap=1e-6)


@given(st.integers(0, 100))
def test_the_periodogram_is_the_direct_sum(seed):
    y = pair(50, seed)[1]
    table = bs.whiteness_test(y, permutations=19).periodogram
    sums = np.exp(-2j * np.pi * np.outer(table.index, y.index)) @ (y - y.mean())
    assert_allclose(table["power"], np.abs(sums) ** 2 * table.index[0] / (2 * np.pi), rtol=1e-7)


def test_the_whiteness_test_has_its_size_and_finds_colour():
    rng, times = np.random.default_rng(0), pair(80)[0].index
    tests = [
        bs.whiteness_test(pd.Series(rng.normal(size=80), times), permutations=39, seed=rng)
        for _ in range(300)
    ]
    assert 0.012 < np.mean([test.p_value <= 0.05 for test in tests]) < 0.09
    assert np.mean([test.outside for test in tests]) == pytest.approx(0.05, abs=0.015)
    cycle = pd.Series(rng.normal(size=80) + 1.5 * np.sin(times / 6), times)
    assert max(bs.whiteness_test(series).p_value for series in (cycle, pair()[0])) < 0.01


def test_the_smoothed_periodogram_test_is_the_appendixs():
    y = pair(80)[1]
    raw = bs.whiteness_test(y, permutations=19).periodogram["power"]
    test = bs.whiteness_test(y, smooth=6, permutations=19)
    means = raw.rolling(6).mean().iloc[5::6]
    assert_allclose(test.periodogram["power"], means)
    assert_allclose(test.periodogram["upper"], raw.mean() * 23.3367 / 12, rtol=1e-5)  # chi-square
    assert test.statistic == pytest.approx(np.sqrt(6) * np.abs(np.log(means / raw.mean())).max())
    for smooth in (1, 2.5, len(raw)):
        with pytest.raises(ValueError, match="smooth"):
            bs.whiteness_test(y, smooth=smooth)


def test_the_smoothed_test_has_its_size_and_finds_colour():
    rng, x = np.random.default_rng(0), pair(80)[0]
    tests = [
        bs.whiteness_test(pd.Series(values, x.index), smooth=8, permutations=39, seed=rng)
        for values in rng.normal(size=(300, 80))
    ]
    assert 0.012 < np.mean([test.p_value <= 0.05 for test in tests]) < 0.09
    assert bs.whiteness_test(pair()[0], smooth=20).p_value < 0.01


def test_the_noise_of_a_prediction_is_a_kernel_mean_of_the_best_timed_residuals():
    x, y = pair(61)
    fit = bs.AsyncRegression(x, y, delay=3).classical(bandwidth=0.4)
    apart = np.abs(fit.residuals.index.to_numpy()[:, None] - 3 - x.index.to_numpy()).min(axis=1)
    squares = fit.residuals[apart <= np.median(apart)] ** 2
    at = np.append(GRID, 50)
    kernel = np.exp(-(((np.interp(squares.index - 3, x.index, x) - at[:, None]) / 0.4) ** 2) / 2)
    found = fit.predict(at)["sd"] ** 2 - fit.predict(at, noise=False)["sd"] ** 2
    assert_allclose(found, (kernel @ squares + 2 * squares.mean()) / (kernel.sum(axis=1) + 2))


def test_new_readings_fall_in_their_intervals():
    rng, covered = np.random.default_rng(0), []
    for seed in range(20):
        x, y = pair(600, seed)
        fit = bs.AsyncRegression(x, y + rng.normal(size=600)).classical(bandwidth=0.25)
        at = rng.choice(x, 300)
        found, new = fit.predict(at), curved(at) + np.sqrt(1.01) * rng.normal(size=300)
        covered.append(((found["lower"] < new) & (new < found["upper"])).mean())
    assert 0.925 < np.mean(covered) < 0.975
