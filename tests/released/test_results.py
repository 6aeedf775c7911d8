"""Every form of every model gives the results in results.json."""

import json

import pytest

from tests.released.cases import CASES
from tests.released.fitted import each
from tests.released.results import PINNED, difference, repeatable

# Between libraries and processors, an optimiser stops at a slightly different point.
TOLERANCE = 1e-3


@pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")
@pytest.mark.parametrize("name", each(CASES))
def test_pinned_results(name):
    found, expected = repeatable(name), json.loads(PINNED.read_text())[name]
    assert set(expected) <= set(found)
    errors = {key: difference(found[key], values) for key, values in expected.items()}
    assert {key: error for key, error in errors.items() if error > TOLERANCE} == {}
