"""Directions in space and time, and what "auto" chooses there."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.models.base import form_of
from tests import reference
from tests.models.matern.space_time_reference import GNEITING, TRUTH, covariance, survey
from tests.one_matern import matern_field

XY, DIRECTED = ("x", "y"), TRUTH | {"ratio": 3.0, "angle": 120.0}


def test_directions_are_found_and_kriged():
    table = survey("moving", 910, 0, DIRECTED)
    options = {"time": "t", "covariates": ["c"], "covariance": bs.Matern(1.0, anisotropic=True)}
    known = {"lasting_range": TRUTH["lasting_range"]}  # of which so few rows allow two values
    fit = matern_field(table[:-10], "z", XY, priors=known, **options).map()
    reference.assert_near(fit, {name: DIRECTED[name] for name in ("ratio", "angle", "range")})
    assert fit.summary().loc["angle", "sd"] < 15
    truth, events = (
        dict(fit.summary()["estimate"], nu=1.0, **known),
        table[["x", "y", "t"]].to_numpy(),
    )
    full, x = (
        covariance(events, events, truth) + truth["nugget"] * np.eye(910),
        np.c_[np.ones(910), table.c],
    )
    mean, joint = reference.universal_kriging(
        full[:-10, :-10], full[:-10, -10:], full[-10:, -10:], x[:-10], table.z[:-10], x[-10:]
    )
    found, sd = fit.predict(table[-10:]), np.sqrt(np.diag(joint))
    assert np.abs((found["mean"] - mean) / sd).max() < 0.15
    assert_allclose(found["sd"], sd, rtol=0.02)
    assert len(fit.plot_covariance().lines) == 3


@pytest.mark.parametrize("truth", [TRUTH, DIRECTED])
def test_auto_takes_directions_where_the_data_show_them(truth):
    model = bs.MaternField(
        survey("moving", 2000, 1, truth), "z", XY, time="t", covariates=["c"], covariance="auto"
    )
    assert form_of(model).problem.covariance.any_anisotropic == (truth is DIRECTED)


@pytest.mark.parametrize("law", ["scaled", "gneiting"])
def test_auto_chooses_the_law_under_a_family(law):
    """A field that is rough in space and smooth in time is nothing like a scaled Matérn."""
    truth = (
        GNEITING | {"nu": 0.3, "time_power": 2.0, "time_range": 30} if law == "gneiting" else TRUTH
    )
    table = survey("stations", 1200, 2, truth | {"nugget": 1e-6, "lasting_sill": 0, "range": 0.5})
    table["n"] = np.random.default_rng(0).poisson(np.exp(table.z - table.c + 2))
    model = bs.MaternField(table, "n", XY, time="t", family="poisson", covariance="auto")
    assert (form_of(model).problem.law or "scaled") == law


def test_what_has_no_direction_in_time_is_refused():
    table = survey("moving", 60, 0)
    with pytest.raises(ValueError, match="share one anisotropy"):
        bs.MaternField(
            table, "z", XY, time="t", covariance=bs.Matern() + bs.Matern(anisotropic=True)
        )
    with pytest.raises(ValueError, match="third axis"):
        bs.MaternField(
            table, "z", ("x", "y", "c"), time="t", covariance=bs.Matern(anisotropic=True)
        )
