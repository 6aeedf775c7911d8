import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesspec as bs
from bayesspec.data.timeline import Timeline
from bayesspec.gp.covariance.anisotropy import to_vector
from bayesspec.gp.parts import Noise
from bayesspec.inference.density import Density
from bayesspec.models.base import form_of
from bayesspec.models.field.space_time.kernel import SpaceTimeKernel
from bayesspec.models.field.space_time.likelihood import EventLikelihood
from bayesspec.models.field.space_time.ordinates import Tiling
from bayesspec.models.field.space_time.parameters import Structure
from bayesspec.models.field.space_time.speed import isotropic_speed
from tests.models.matern.space_time_reference import (
    DIRECTED,
    GNEITING,
    TRUTH,
    covariance,
    make_events,
    survey,
)
from tests.one_matern import matern_field
from tests.reference import finite_gradient

LAWS = {"scaled": TRUTH, "gneiting": GNEITING, "directed": DIRECTED}


def vector(truth):
    """`theta` and its structure."""
    change, decay = [truth["range"] / truth["time_range"], 0, 0], 0.0
    if "interaction" in truth:
        change, decay = [1 / truth["time_range"], truth["time_power"], truth["interaction"]], 1.0
    changing = [*change, truth["sill"], truth["range"], truth["nu"]]
    lasting = [0, 0, 0, truth["lasting_sill"], truth["lasting_range"], truth["nu"]]
    anisotropy = to_vector(truth["ratio"], truth["angle"]) if "ratio" in truth else []
    theta = np.array([*anisotropy, *changing, *lasting, truth["nugget"]])
    return theta, Structure(2, decay, "ratio" in truth)


def tiled(events, structure):
    values = np.random.default_rng(0).normal(size=(len(events), 1))
    timeline, noise = Timeline("t", None, events[:, 2]), Noise.nugget(len(events))
    pilot = to_vector(2.2, 34.0) if structure.directed else None  # a little off, as one would be
    return EventLikelihood(Tiling(events[:, :2], timeline, values, noise, 0.01, pilot), structure)


@given(
    nu=st.floats(0.3, 4),
    length=st.floats(0.02, 2),
    time_range=st.floats(0.5, 500),
    exponents=st.none() | st.tuples(st.floats(0.2, 2), st.floats(0, 1)),
    speed=st.floats(1e-3, 1),
    angle=st.none() | st.floats(0, 180),
)
def test_the_kernel_is_the_bessel_formula(nu, length, time_range, exponents, speed, angle):
    truth = TRUTH | {"nu": nu, "range": length, "time_range": time_range}
    if angle is not None:
        truth |= {"ratio": 3.0, "angle": angle}
    if exponents:
        truth |= dict(zip(("time_power", "interaction"), exponents, strict=True))
    events = make_events("stations", 60, np.random.default_rng(1))
    kernel, points = SpaceTimeKernel(*vector(truth), speed), events * [1, 1, speed]
    expected = covariance(events, events, truth)
    np.testing.assert_allclose(kernel.matrix(points, points), expected, atol=2e-5)
    np.testing.assert_allclose(kernel.blocks(points[None])[0], np.tril(expected), atol=2e-5)


@pytest.mark.parametrize("pattern", ["moving", "stations"])
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("changes", [{"nu": 0.4}, {"nu": 2.5, "range": 0.5, "nugget": 1e-4}])
def test_bands_have_the_dense_variances(pattern, law, changes):
    truth, events = LAWS[law] | changes, make_events(pattern, 450, np.random.default_rng(2))
    theta, structure = vector(truth)
    likelihood = tiled(events, structure)
    ordinates, dense = likelihood.ordinates, covariance(events, events, truth)
    dense += truth["nugget"] * np.eye(len(events))
    total = np.zeros(len(ordinates.count))
    for probe in ordinates.dependence.probes.values():  # so few tiles are all probes
        own = dense[np.ix_(probe.rows, probe.rows)]
        np.add.at(total, probe.bands, np.diag(probe.waves.T @ own @ probe.waves))
    np.testing.assert_allclose(likelihood.expected(theta), total / ordinates.count, rtol=0.01)


@pytest.mark.parametrize("law", LAWS)
def test_slopes_of_the_bands(law):
    theta, structure = vector(LAWS[law])
    likelihood = tiled(make_events("moving", 200, np.random.default_rng(3)), structure)
    for k in np.flatnonzero(theta):
        step = 1e-6 * theta[k] * np.eye(len(theta))[k]
        change = (likelihood.expected(theta + step) - likelihood.expected(theta - step)) / 2e-6
        np.testing.assert_allclose(likelihood.slopes(theta)[:, k] * theta[k], change, atol=1e-6)


@pytest.mark.parametrize("law", LAWS)
def test_the_exact_likelihood_is_the_dense_one(law):
    table = survey("stations", 90, 4)
    options = {"space_time": "scaled" if law == "scaled" else "gneiting", "likelihood": "exact"}
    options["covariance"] = bs.Matern(anisotropic=law == "directed")
    model = matern_field(table, "z", ("x", "y"), time="t", covariates=["c"], **options)
    density, events = Density(form_of(model).pymc), table[["x", "y", "t"]].to_numpy()
    log_likelihood, x = density.log_density(prior=False), np.c_[np.ones(90), table["c"]]

    def restricted(point):
        values = density.values(point)
        a1, a2 = values.get("anisotropy", (0, 0))
        values |= {"ratio": np.exp(np.hypot(a1, a2)), "angle": np.degrees(np.arctan2(a2, a1)) / 2}
        truth = {name: float(values[name]) for name in LAWS[law]}
        matrix = covariance(events, events, truth) + truth["nugget"] * np.eye(90)
        inverse = np.linalg.inv(matrix)
        information = x.T @ inverse @ x
        left = table["z"] - x @ np.linalg.solve(information, x.T @ inverse @ table["z"])
        determinants = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(information)[1]
        return -0.5 * (determinants + left @ inverse @ left)

    a, b = density.start + 0.5 * np.random.default_rng(0).normal(size=(2, len(density.start)))
    change = log_likelihood(a)[0] - log_likelihood(b)[0]
    assert change == pytest.approx(restricted(a) - restricted(b), abs=1e-3)
    np.testing.assert_allclose(
        log_likelihood(a)[1], finite_gradient(restricted, a, 1e-5), atol=5e-3
    )


@pytest.mark.parametrize("options", [{"space_time": "gneiting"}, {"covariance": bs.Multiscale()}])
def test_gradient_in_the_samplers_coordinates(options):
    model = matern_field(survey("stations", 900, 5), "z", ("x", "y"), time="t", **options)
    optimum = form_of(model).optimum(flat=False, calibrate=True)
    away = optimum.mode.point + optimum.mode.root @ np.cos(np.arange(len(optimum.mode.point)))
    expected = finite_gradient(lambda u: optimum.log_density(u)[0], away, 1e-6)
    np.testing.assert_allclose(optimum.log_density(away)[1], expected, rtol=1e-4, atol=1e-3)
    steps = 1e-6 * np.eye(len(away))
    slopes = [
        (
            optimum.density.reparameterisation(away + s)[0]
            - optimum.density.reparameterisation(away - s)[0]
        )
        for s in steps
    ]
    assert np.linalg.det(np.array(slopes) / 2e-6) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("start", [2e-3, 0.1])
def test_the_speed_of_a_scaled_matern_is_its_ratio_of_ranges(start):
    events = make_events("moving", 5000, np.random.default_rng(6)) * [1, 1, start]
    kernel = SpaceTimeKernel(*vector(TRUTH | {"lasting_sill": 0}), start)
    found = isotropic_speed(kernel, events, Noise.nugget(5000))
    assert 1 / 1.6 < found / (TRUTH["range"] / TRUTH["time_range"]) < 1.6
