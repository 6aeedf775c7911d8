import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln

from bayesspec.runtime.elementary import exp, log, log_gamma


@given(st.floats(-79.9, 1e-6))
def test_exp(x):
    assert exp(x) == pytest.approx(np.exp(x), rel=1e-12, abs=0)


def test_exp_is_zero_far_down():
    assert exp(-81.0) == exp(-np.inf) == 0


@given(st.floats(1e-307, 1e308) | st.floats(0.5, 2))
def test_log(x):
    assert log(x) == pytest.approx(np.log(x), rel=2e-15, abs=0)


@pytest.mark.parametrize("x", [0.0, -0.0, -1.0, np.inf, -np.inf, np.nan])
def test_log_outside_its_domain(x):
    assert np.isnan(log(x))


@given(st.floats(1e-3, 60))
def test_log_gamma(x):
    assert log_gamma(x) == pytest.approx(gammaln(x), abs=1e-12)
