import pymc as pm
import pytest

import bayesspec as bs
from tests.one_matern import matern_field


def field(table, **options):
    return matern_field(table, "z", ("x", "y"), covariates=["c"], **options)


def test_an_interval_a_distribution_and_a_number(table):
    priors = {"range": (0.5, 0.51), "sill": pm.Normal.dist(7, 0.01), "nugget": 0.2}
    summary = field(table, priors=priors).map().summary()
    assert 0.49 < summary["estimate"]["range"] < 0.52
    assert summary["estimate"]["sill"] == pytest.approx(7, abs=0.02)
    assert "nugget" not in summary.index


def test_an_estimate_on_a_bound_warns(table):
    with pytest.warns(bs.BayesspecWarning, match="'nugget' is on a bound"):
        fit = field(table, priors={"nugget": pm.Uniform.dist(0.5, 10)}).map()
    assert "Warning" in repr(fit)
    assert 0.5 < fit.summary()["estimate"]["nugget"] < fit.summary()["upper"]["nugget"] < 0.55


@pytest.mark.parametrize(
    ("priors", "error", "words"),
    [
        ({"lengthscale": 1}, ValueError, "'lengthscale'.*'sill', 'range', 'nu', 'nugget'"),
        ({"range": (2, 1)}, ValueError, "low < high"),
        ({"sill": -1}, ValueError, "positive"),
        ({"sill": pm.Normal.dist(-1, 1)}, ValueError, "positive"),
        ({"sill": "wide"}, TypeError, "must be a number"),
        ([1], TypeError, "dict"),
    ],
)
def test_bad_priors(table, priors, error, words):
    with pytest.raises(error, match=words):
        field(table, priors=priors)
