"""Each case's model and its mode, made once for all the tests that read them."""

from functools import cache

import numpy as np
import pymc as pm
import pytest

import bayesspec as bs
from tests.released.cases import CASES, ONE_SERIES, PLACES, SITES, Case, gridded, scattered

PRIORS = {
    "range": pm.Gamma.dist(2.5, 10.0),
    "sill": pm.HalfStudentT.dist(4, 2.0),
    "nugget": pm.TruncatedNormal.dist(0.1, 0.2, lower=0),
}
FORMS = CASES | {
    "own priors": Case(scattered(priors=PRIORS), PLACES),
    "three variables": Case(
        scattered(
            SITES.assign(v=SITES["z"] * SITES["c"]),
            ["z", "w", "v"],
            covariance=bs.Matern(0.5) + bs.Matern(1.5),
        ),
        PLACES,
    ),
    "lattice ARMA(2, 2)": Case(gridded(ONE_SERIES, covariance=bs.ARMA(2, 2)), np.array([5, 96])),
}


def each(names):
    """As parameters. Tests of one case then run in one process, which compiles and fits it once."""
    return [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in names]


@cache
def model_of(name):
    return FORMS[name].build()


@cache
def mode_of(name):
    return mode(name, model_of(name))


def mode(name, model):
    return model.map(calibrate=name != "matern windows")  # its calibration simulates
