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

from tests.released.cases import MODELS
from tests.released.fitted import FORMS, each, mode, mode_of, model_of
from tests.released.results import numbers

pytestmark = pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")

COMPILED = (pm.Model, type(pytensor.function([], [], mode="FAST_COMPILE")))


class Inspector(pickle.Pickler):
    def reducer_override(self, value):
        assert not isinstance(value, COMPILED) and not is_jitted(value)
        return NotImplemented


def copied(original):
    """By each way in turn, so that what any of them loses is lost."""
    Inspector(io.BytesIO()).dump(original)
    return copy.deepcopy(pickle.loads(cloudpickle.dumps(pickle.loads(pickle.dumps(original)))))


def results_of(name, fit):
    found = numbers("summary", fit.summary()) | numbers("check", fit.check().table)
    if (targets := FORMS[name].targets) is not None:
        draws = {} if name == "clusters" else {"draws": 2, "seed": 1}
        found |= numbers("prediction", fit.predict(targets, **draws))
    return found


@pytest.mark.parametrize("name", each(FORMS))
def test_a_model_and_its_mode_before_and_after_use(name):
    expected = results_of(name, mode_of(name))
    np.testing.assert_equal(results_of(name, copied(mode_of(name))), expected)
    for model in (FORMS[name].build(), model_of(name)):
        twin = copied(model)
        assert repr(twin) == repr(model)
        np.testing.assert_equal(results_of(name, copied(mode(name, twin))), expected)


@pytest.mark.parametrize("name", each(MODELS))
def test_other_fits_before_and_after_use(name):
    model = model_of(name)
    for fit in (model.sample(10, 15, 1, seed=1), model.classical(**MODELS[name].classical)):
        unused, expected = copied(fit), results_of(name, fit)
        for twin in (unused, copied(fit)):
            np.testing.assert_equal(results_of(name, twin), expected)
    assert repr(copied(model)) == repr(model)
