"""Formulas as text, and the design matrices that they give. Nothing here is fitted."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.data.design import Design
from bayesspec.data.formula.parsing import parse
from bayesspec.models.matern.model import observations_of

RNG, XY = np.random.default_rng(0), ("x", "y")
TABLE = pd.DataFrame(RNG.random((90, 5)) + 0.5, columns=[*XY, "z", "a", "b"]).assign(
    f=RNG.choice(list("uvw"), 90), g=RNG.choice(list("pq"), 90), year=RNG.choice([9, 10, 11], 90)
)


def read(formula, table=TABLE, **options):
    return observations_of(bs.MaternField(table, formula, XY, covariance=bs.Matern(), **options))


@pytest.mark.parametrize(
    "right",
    [
        "a * b",
        "f * a",
        "f:a",
        "f * g",
        "f / g",
        "f:g",
        "0 + f + g + a",
        "0 + a + b",
        "0 + f:g",
        "(a + b + f)**2 - a:b",
        "C(year) + log(a) + I(-a**2 / 3 + 1e-1) + I(a > 1)",
    ],
)
def test_fitted_values_and_coefficients_are_those_of_formulaic(right):
    theirs = formulaic.model_matrix(right, TABLE).to_numpy(float)
    design = Design.learn(TABLE, parse(f"z ~ {right}")[2])
    x = design.matrix(TABLE) * np.r_[not design.through_origin, np.ones(len(design.columns))]
    ours, expected = (np.linalg.lstsq(own, TABLE["z"])[0] for own in (x, theirs))
    assert np.linalg.matrix_rank(x) == theirs.shape[1] == len(ours) - design.through_origin
    assert_allclose(x @ ours, theirs @ expected)
    if right != "f:g":  # whose cells the two code differently
        found = design.coefficients(ours)[int(design.through_origin) :]
        assert_allclose(np.sort(found), np.sort(expected))


def test_rows_are_named_as_those_of_covariates():
    names = read("z ~ C(year) + f + log(a) + I(b^2) + g:b").design.names
    assert names == [
        *("intercept", "year=10", "year=11", "f=v", "f=w"),
        *("log(a)", "I(b**2)", "g=p:b", "g=q:b"),
    ]
    assert read("z ~ 0 + f").design.names == ["f=u", "f=v", "f=w"]


def test_covariates_are_another_way_to_write_the_same_terms():
    plain = read("z", covariates=["a", "f"], transform="log")
    for o in (read("log(z) ~ a + f"), read("np.log(z) ~ a", covariates=["a", "f"])):
        assert (o.value, o.transform, o.design.names) == ("z", "log", plain.design.names)
        assert_allclose(o.x, plain.x)


@pytest.mark.parametrize(
    "name", ["Höhe", "yield", "dist.m", "NO₃", "_1_", "g0", "s", "`soil (%) ~|`"]
)
def test_a_column_may_have_any_name(name):
    column = name.strip("`")
    o = read(f"z ~ log({name}) + s({name}) + ({name}|f)", TABLE.rename(columns={"a": column}))
    assert o.design.names == ["intercept", f"log({column})", column]
    assert [t.label for t in o.design.terms] == [f"s({column})", "1|f", f"{column}|f"]


def test_the_name_of_a_column_is_no_formula():
    assert read("z ~ a", TABLE.rename(columns={"z": "z ~ a"})).design.names == ["intercept"]


def test_groups_expand_as_in_lme4():
    terms = parse("z ~ (a|f/g) + (0 + b||year)")[2].terms
    assert [t.label for t in terms] == ["1|f", "a|f", "1|f:g", "a|f:g", "b|year"]
    assert [t.centred for t in terms if t.by is not None] == [True, True, False]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("z ~ s(yeer)", "In yeer of .*Did you mean 'year'"),
        ("z ~ a + lgo(b)", r"In lgo\(b\) of .*log, log10"),
        ("z ~ a b", "Missing operator between `a` and `b`"),
        ("z ~ s(a", "brackets do not match"),
        ("z ~ a +", r"Operator `\+`"),
        ("z ~ a ~ b", "one ~"),
        ("~ a", "response on the left"),
        ("z + a ~ b", r"In z \+ a of .*left side"),
        ("z ~ .", "each term by name"),
        ("z ~ a | f", r"group as \(1\|g\)"),
        ("z ~ (a:b|f)", r"In \(a:b\|f\) of .*A group effect is"),
        ("z ~ s(a):f", "term by itself"),
        ("z ~ s(a, bs=3)", "by=, k= or period="),
        ("z ~ s(a, k=2)", "k must be"),
        ("z ~ s(a, period=b)", "period must be"),
        ("z ~ s(f)", "'f' must be numeric"),
        ("z ~ s(I(a > 1))", "too few distinct values"),
        ("z ~ log(a - 1)", r"log\(a - 1\) is not a finite number in rows"),
        ("z ~ (1|a)", "one row in each group"),
        ("z ~ z", "is the value"),
        ("z ~ " + "*".join("abcdefghijklmno"), "more than 4,096 interactions"),
    ],
)
def test_a_bad_formula_gets_one_error_that_points_at_it(formula, words):
    with pytest.raises(ValueError, match=words):
        read(formula)


@pytest.mark.parametrize(
    "term", ["open(a)", "I(open('{}', 'w'))", "{{open('{}', 'w')}}", "a.tofile('{}')", "I(a[0])"]
)
def test_a_formula_runs_no_code(term, tmp_path):
    with pytest.raises(ValueError, match="In "):
        read(f"z ~ {term.format(tmp_path / 'made')}")
    assert not list(tmp_path.iterdir())


PIECES = [*"ab()+-*:/|,~012 .=`^", "s(", "log(", "C(", "I(", "by=", "offset(", "field("]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=10))
def test_any_text_is_read_or_refused(pieces):
    try:
        assert all(name in "".join(pieces) for name in parse("z ~" + "".join(pieces))[2])
    except ValueError as error:
        assert str(error).startswith("In ")


def test_the_other_models_take_the_fixed_terms():
    surveys = TABLE.assign(t=np.arange(90) % 3, x=TABLE["x"][np.arange(90) // 3].to_numpy())
    surveys = surveys.assign(y=surveys["x"] ** 2 % 1, id=np.arange(90) // 3)
    for make in (
        lambda value: bs.WaveletField(TABLE, value, XY),
        lambda value: bs.WaveletSpaceTime(surveys, value, XY, "t"),
    ):
        assert make("z ~ log(a) * g")._source().design.names[1:] == ["log(a)", "g=q", "log(a):g=q"]
        with pytest.raises(ValueError, match=r"fixed terms .* use MaternField"):
            make("z ~ s(a)")
