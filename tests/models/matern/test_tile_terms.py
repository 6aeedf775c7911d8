"""The public tile likelihood, against the Potentials of varying and of joint models."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.inference.density import Density
from bayesspec.models.base import form_of
from tests import reference

DATA = reference.survey(300, seed=2).sample(frac=1, random_state=0)
DATA["w"] = (DATA["z"] + DATA["c"]).where(DATA["x"] > 0.2)
SITES = DATA[["x", "y"]].to_numpy()
CONSTANT = {"sill": 1.0, "range": 0.2, "nu": 1.0, "nugget": 0.1}


def somewhere(model):
    """The model's variables, and its Potential, at a point away from the start."""
    density = Density(form_of(model).pymc)
    point = density.start + 0.3 * np.random.default_rng(0).normal(size=len(density.start))
    return density.values(point), density.log_density(prior=False)(point)[0]


def assert_value_and_gradient(loglik, at, expected):
    vector = pt.dvector()
    term = loglik(vector.reshape(at.shape))
    evaluate = pytensor.function([vector], [term, pytensor.grad(term, vector)], mode="FAST_COMPILE")
    value, gradient = evaluate(at.ravel())
    assert value == pytest.approx(expected, rel=1e-8)
    slopes = reference.finite_gradient(lambda x: evaluate(x)[0], at.ravel())
    assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-5)


def test_parameters_by_region():
    model = bs.MaternField(DATA, "z", ("x", "y"), varying=["range", "nugget"])
    values, expected = somewhere(model)
    ordinates = bs.tile_ordinates(SITES, DATA["z"], regions=8)
    centred = SITES - (SITES.min(axis=0) + SITES.max(axis=0)) / 2
    grid = model._form.problem.splines
    basis = ordinates.average(grid.basis(centred + (grid.low + grid.high) / 2))
    local = np.exp(values["splines"] @ basis.T) * [[values["range"]], [values["nugget"]]]
    fixed = {"sill": values["sill"], "nu": values["nu"]}
    assert_value_and_gradient(
        lambda x: bs.tile_loglik(ordinates, range=x[0], nugget=x[1], **fixed), local, expected
    )


def test_several_variables_with_gaps():
    covariance = bs.Matern(0.5) + bs.Matern(1.5)
    values, expected = somewhere(
        bs.MaternField(DATA, ["z", "w"], ("x", "y"), covariance=covariance)
    )
    ordinates = bs.tile_ordinates(SITES, DATA[["z", "w"]])
    shapes = {"range": [values["range[0]"].item(), values["range[1]"].item()], "nu": [0.5, 1.5]}
    assert_value_and_gradient(
        lambda x: bs.tile_loglik(ordinates, sill=1, nugget=1, coregion=x, **shapes),
        values["coregion"],
        expected,
    )


def test_a_second_axis_holds_the_components():
    ordinates = bs.tile_ordinates(SITES, DATA["z"], regions=4, anisotropy=(1, 0))
    rows = len(ordinates.average(SITES))
    whole = bs.tile_loglik(ordinates, **CONSTANT, anisotropy=[0.3, -0.2])
    split = bs.tile_loglik(
        ordinates, **CONSTANT | {"sill": [[0.3, 0.7]]}, anisotropy=np.tile([0.3, -0.2], (rows, 1))
    )
    values = pytensor.function(
        [], [whole, split, bs.tile_loglik(ordinates, **CONSTANT)], mode="FAST_COMPILE"
    )()
    assert values[0] == pytest.approx(values[1], rel=1e-10)
    assert values[0] != pytest.approx(values[2], abs=1e-3)


def test_wrong_shapes():
    regions = bs.tile_ordinates(SITES, DATA["z"], regions=4)
    several = bs.tile_ordinates(SITES, DATA[["z", "w"]])
    for call, words in [
        (lambda: bs.tile_ordinates(SITES, DATA["z"], regions=3), "power of two"),
        (lambda: regions.average(SITES[1:]), "300 rows"),
        (lambda: bs.tile_loglik(regions, **CONSTANT | {"nugget": [1, 2]}), "row for each"),
        (lambda: bs.tile_loglik(regions, **CONSTANT, coregion=np.ones((2, 1, 1))), "only if"),
        (lambda: bs.tile_loglik(several, **CONSTANT), "only if"),
        (lambda: bs.tile_loglik(several, **CONSTANT, coregion=np.eye(2)), "must have shape"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
