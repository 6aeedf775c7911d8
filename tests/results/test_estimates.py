import numpy as np
import pytest

from bayesspec.results.estimates import laplace_sd


def sd_of(*rows):
    draws = np.array(rows)
    return laplace_sd(draws, *np.quantile(draws, [0.025, 0.975], axis=1))


def test_a_skewed_row_and_a_rare_event_keep_their_sds():
    skewed = np.random.default_rng(0).lognormal(0, 1.5, 4096)
    rare = (np.arange(4096) < 10).astype(float)
    assert sd_of(skewed, rare) == pytest.approx([skewed.std(ddof=1), rare.std(ddof=1)])


def test_a_few_wild_draws_do_not_swamp_the_sd():
    draws = np.random.default_rng(0).normal(5, 1, 4096)
    draws[:4] = 1e20
    assert sd_of(draws) == pytest.approx([1], abs=0.05)
