"""The tape against PyTensor's own values and gradients."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from bayesspec.inference.density import Density
from bayesspec.inference.interpreter import interpreted
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.priors import as_data
from bayesspec.inference.tape import Step, Tape
from bayesspec.inference.tracing import trace
from bayesspec.models.base import form_of
from tests import reference
from tests.released.cases import CASES

MATRIX = np.random.default_rng(0).normal(size=(3, 3))


def bowl(theta, centre):
    return -((theta - centre) ** 4).sum(), -4 * (theta - centre) ** 3


# Each takes two 3 by 3 matrices to another.
OPERATIONS = [
    lambda a, b: a + b + 1,
    lambda a, b: a - 2 * b,
    lambda a, b: -a * b[0] / (1 + b**2),
    lambda a, b: (1 + abs(a)) ** pt.tanh(b),
    lambda a, b: pt.log(pt.cosh(a)) + pt.log1p(pt.exp(b)),
    lambda a, b: pt.sinh(pt.sigmoid(a)) + pt.expm1(-pt.softplus(b)),
    lambda a, b: pt.arctanh(pt.sigmoid(a) / 2) * pt.sqrt(1 + pt.square(b)),
    lambda a, b: pt.switch((a > 0.1) & (b <= 0.2), a, b),
    lambda a, b: pt.switch((a < 0.1) | (b >= 0.2) | pt.eq(a, 7), a, 3),
    lambda a, b: a @ b.T / 3,
    lambda a, b: pt.matmul(pt.stack([a, b]), MATRIX).sum(axis=0),
    lambda a, b: a.sum(axis=0) + b.sum() / b.shape[0] - a.mean(axis=1)[:, None],
    lambda a, b: pt.concatenate([a[::-1, 1:], np.ones((3, 1))], axis=1) + b[:0].sum(),
    lambda a, b: pt.stack([a[0, 0], 2.0, b[2, 1]]) * pt.alloc(b[1], 3, 3),
    lambda a, b: a.T.reshape((9,)).reshape((3, 3)),
    lambda a, b: a + log_likelihood(bowl, pt.tanh(b.ravel()), MATRIX.ravel()) / 50,
]


def compare(operations, seed):
    x = pt.dvector()
    a, b = x[:9].reshape((3, 3)), x[9:].reshape((3, 3))
    for operation in operations:
        a, b = operation(a, b), a
    total, point = (a * MATRIX).sum(), np.random.default_rng(seed).normal(size=18)
    data = {v: v.get_value() for v in ancestors([total]) if isinstance(v, SharedVariable)}
    tape = trace(total, {x: (18,)}, data)
    value, gradient = tape(point)
    assert value == pytest.approx(interpreted([x], total)(point))
    expected = reference.finite_gradient(lambda u: tape(u)[0], point, 1e-6)
    assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6 * (1 + abs(value)))
    return tape


def test_every_step():
    used = {step for own in OPERATIONS for step in compare([own], 0).steps[:, 0]}
    assert used == set(Step)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(OPERATIONS), min_size=2, max_size=4), st.integers(0, 99))
def test_any_composition(operations, seed):
    compare(operations, seed)


@pytest.mark.parametrize(
    ("term", "size", "is_taped"),
    [("tanh", 3, True), ("sin", 3, False), ("tanh", 30_000, False)],
)
def test_a_large_graph_or_a_rare_operation_is_compiled(term, size, is_taped):
    weights = np.linspace(0, 1, size)
    with pm.Model() as model:
        pm.Potential("p", getattr(pt, term)(pm.Normal("a") * as_data(weights)).sum())
    log_density, x = Density(model).log_density(prior=False), np.array([0.7])
    assert isinstance(log_density.likelihood, Tape) == is_taped
    value, gradient = log_density(x)
    assert value == pytest.approx(getattr(np, term)(0.7 * weights).sum())
    assert_allclose(gradient, reference.finite_gradient(lambda u: log_density(u)[0], x, 1e-6))


@pytest.mark.parametrize(
    "name",
    ["matern auto", "matern time", "matern varying", "matern several", "wavelet time", "panel"],
)
def test_a_model_needs_no_compiling_and_has_the_density_that_pymc_gives_it(name):
    model = form_of(CASES[name].build()).pymc
    density = Density(model)
    log_density = density.log_density()
    assert isinstance(log_density.prior, Tape) and isinstance(log_density.likelihood, Tape)
    x = density.start + 0.1 * np.random.default_rng(0).normal(size=len(density.start))
    ends = np.cumsum([int(np.prod(shape)) for shape in density.shapes])
    parts = [
        own.reshape(shape) for own, shape in zip(np.split(x, ends), density.shapes, strict=False)
    ]
    value, gradient = interpreted(model.value_vars, [model.logp(), model.dlogp()])(*parts)
    assert log_density(x)[0] == pytest.approx(value, rel=1e-9)
    assert_allclose(log_density(x)[1], gradient, rtol=1e-6, atol=1e-8)
