"""Models and fits survive pickling and copying, and carry no compiled code."""

import copy
import io
import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from numba.extending import is_jitted

from tests.released.cases import CASES, MODELS, PLACES, Case, scattered
from tests.released.results import numbers

pytestmark = pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")

PRIORS = {
    "range": pm.Gamma.dist(2.5, 10.0),
    "sill": pm.HalfStudentT.dist(4, 2.0),
    "nugget": pm.TruncatedNormal.dist(0.1, 0.2, lower=0),
}
EVERY_CASE = CASES | {"own priors": Case(scattered(priors=PRIORS), PLACES)}
COMPILED = (pm.Model, type(pytensor.function([], [], mode="FAST_COMPILE")))


class Inspector(pickle.Pickler):
    def reducer_override(self, value):
        assert not isinstance(value, COMPILED) and not is_jitted(value)
        return NotImplemented


def copies(original):
    Inspector(io.BytesIO()).dump(original)
    pickles = [pickle.dumps(original), cloudpickle.dumps(original)]
    return [*map(pickle.loads, pickles), copy.deepcopy(original)]


def results_of(name, fit):
    found = numbers("summary", fit.summary()) | numbers("check", fit.check().table)
    if (targets := EVERY_CASE[name].targets) is not None:
        draws = {} if name == "clusters" else {"draws": 2, "seed": 1}
        found |= numbers("prediction", fit.predict(targets, **draws))
    return found


@pytest.mark.parametrize("name", EVERY_CASE)
def test_a_model_before_and_after_fitting(name):
    model = EVERY_CASE[name].build()
    unfitted = copies(model)
    expected = numbers("map", model.map(calibrate=False).summary())
    for twin in (*unfitted, *copies(model)):
        assert repr(twin) == repr(model)
        np.testing.assert_equal(numbers("map", twin.map(calibrate=False).summary()), expected)


@pytest.mark.parametrize("name", EVERY_CASE)
def test_a_fit_before_and_after_use(name):
    case = EVERY_CASE[name]
    model = case.build()
    fits = [model.map(calibrate=False)]
    if name in MODELS:
        fits += [model.sample(10, 15, 1, seed=1), model.classical(**case.classical)]
    copies(model)
    for fit in fits:
        unused = copies(fit)[0]
        expected = results_of(name, fit)
        for twin in (unused, *copies(fit)):
            np.testing.assert_equal(results_of(name, twin), expected)
