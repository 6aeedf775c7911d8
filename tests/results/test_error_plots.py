import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesspec as bs
from bayesspec.results.error_plots import Errors, plot_errors
from tests import reference
from tests.released.cases import CASES
from tests.released.fitted import mode_of

XY, RNG = ("x", "y"), np.random.default_rng(0)
PLACES = pd.DataFrame(RNG.random((20_000, 2)), columns=XY)
NORMAL, COUNTS = RNG.normal(size=len(PLACES)), RNG.poisson(0.5, len(PLACES))
STEP = stats.poisson(0.5).pmf(COUNTS)


@pytest.mark.parametrize(
    ("columns", "too_narrow"),
    [
        ({"pit": stats.norm.cdf(NORMAL)}, 1),
        ({"pit": stats.norm.cdf(2 * NORMAL)}, 2),
        ({"pit": stats.poisson(0.5).cdf(COUNTS) - STEP / 2, "pit_step": STEP}, 1),
        ({"pit": stats.norm.cdf(NORMAL.clip(0)), "side": -1 * (NORMAL < 0)}, 1),
    ],
    ids=["right", "too narrow", "counts", "censored"],
)
def test_the_coverage_at_each_level(columns, too_narrow):
    scored = pd.DataFrame({"observed": NORMAL, "mean": 0.0, "pit_step": 0.0} | columns)
    levels, found = plot_errors({"z": Errors(scored, PLACES)})[1].lines[0].get_data()
    expected = 2 * stats.norm.cdf(stats.norm.ppf(0.5 + levels / 2) / too_narrow) - 1
    assert_allclose(found, expected, atol=0.012)


def test_a_check_draws_each_sites_error_of_dense_kriging_at_its_place():
    table, truth = reference.survey(120, seed=3), {"sill": 1.0, "range": 0.2, "nugget": 0.1}
    fit = bs.MaternField(table, "z", XY, covariance=bs.Matern(0.5), priors=truth).map()
    sites, mean = table[list(XY)].to_numpy(), fit.summary()["estimate"]["beta[intercept]"]
    precision = np.linalg.inv(reference.covariance(sites, sites, 1, 0.2, 0.5) + 0.1 * np.eye(120))
    errors = precision @ (table["z"] - mean) / np.sqrt(np.diag(precision))
    dots, order = fit.check().plot()[2].collections[0], np.argsort(np.abs(errors))
    assert_allclose(dots.get_array(), errors[order], atol=1e-5)
    assert_allclose(dots.get_offsets(), sites[order])


@pytest.mark.parametrize("name", CASES)
def test_every_check_has_the_picture_or_says_why_not(name):
    check = mode_of(name).check()
    if name.startswith(("clusters", "asynchronous")):
        with pytest.raises(ValueError, match="fits of places"):
            check.plot()
        return
    for _, coverage, _ in check.plot().reshape(-1, 3):
        coverage.figure.canvas.draw()
        assert coverage.lines[0].get_ydata()[95] > 0.8


@pytest.mark.parametrize("name", ["matern", "matern poisson", "lattice", "wavelet", "panel"])
def test_cross_validation_draws_its_predictions(name):
    found = bs.cross_validate(CASES[name].build(), folds=2, progressbar=False)
    against, _, by_place = found.plot()
    assert_allclose(against.collections[0].get_offsets(), found.predictions[["mean", "observed"]])
    assert len(by_place.collections[0].get_offsets()) == len(found.predictions)


def test_models_have_a_row_each_and_their_names_stay_text():
    model = CASES["matern"].build()
    grid = bs.cross_validate({"$a_$": model, "b": model}, folds=2, progressbar=False).plot()
    grid[0, 0].figure.canvas.draw()
    assert [ax.get_title() for ax in grid[:, 0]] == ["$a_$: z", "b: z"]


def test_a_pile_at_a_bound_has_a_step():
    table = reference.survey(200, seed=3)
    model = bs.MaternField(
        table.assign(z=(table["z"] - table["z"].median()).clip(0)), "z", XY, transform="sqrt"
    )
    found = bs.cross_validate(model, folds=2, progressbar=False).predictions
    assert ((found["pit_step"] > 0) == (found["observed"] == 0)).all()
