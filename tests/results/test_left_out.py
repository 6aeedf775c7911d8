"""The threshold that left-out rows give, where the true rates are known."""

import numpy as np
import pytest

from bayesspec.families.base import Rows
from bayesspec.families.counts import Poisson
from bayesspec.results.left_out import LeftOut, learn_tail
from bayesspec.results.predictive import Mixture
from bayesspec.results.support import Support

ROWS, VARIANCE = 2000, 2.5


def left_out(rate, rng):
    """Counts whose latent values are foretold rightly, and their `rate` in those values."""
    medians = rng.normal(0, 2, ROWS)
    counts = rng.poisson(rate(rng.normal(medians, VARIANCE**0.5))).astype(float)
    predicted = Mixture.equal(medians[None], np.full((1, ROWS), VARIANCE))
    return LeftOut(Rows.of(counts, np.ones(ROWS)), predicted, None, Poisson())


def test_a_few_large_values_in_poor_places_do_not_hide_that_the_rich_ones_level_off():
    ratios = []
    for rng in np.random.default_rng(0).spawn(10):
        rows = left_out(lambda eta: 150 * np.logaddexp(0, eta - np.log(150)), rng)
        poorest = np.argsort(rows.predicted.means[0])[:2]
        rows.rows.y[poorest] = 0.15 * rows.rows.y.sum()
        ratios.append(rows.means(Support(learn_tail(rows))).sum() / rows.rows.y.sum())
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


def test_a_rate_that_is_lognormal_keeps_most_of_its_total():
    kept = []
    for rng in np.random.default_rng(0).spawn(20):
        rows = left_out(np.exp, rng)
        kept.append(rows.means(Support(learn_tail(rows))).sum() / rows.means(Support()).sum())
    assert np.median(kept) > 0.9
