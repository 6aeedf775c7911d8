"""The table of refusals: constructors follow it, the manual shows it, and checks avoid it."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesspec as bs
from bayesspec.models.field import checks
from bayesspec.models.field.options import REFUSED, SPELLINGS
from bayesspec.models.matern.model import observations_of
from tests.one_matern import matern_field, matern_grid
from tests.reference import survey

TABLE = survey(80, 0).assign(
    w=survey(80, 1).z + 5, t=np.arange(80) % 4, sd=0.1, z=lambda t: t.z + 5
)
SEVEN = {
    "family": {"family": "student"},
    "error": {"error": "sd"},
    "several": {"value": ["z", "w"]},
    "time": {"time": "t"},
    "varying": {"varying": ["sill"]},
    "varying_coefs": {"varying_coefs": ["c"]},
    "learned": {"covariance": "auto"},
}
OTHERS = {
    "transform": {"transform": "log"},
    "published": {"likelihood": "published"},
    "exact": {"likelihood": "exact"},
}
ADVISED = SEVEN | OTHERS | {"auto": SEVEN["learned"], "covariates": {"covariates": ["c"]}}
ADVISED |= {"nested": {"covariance": bs.Matern() + bs.Matern()}}
ADVISED |= {"anisotropic": {"covariance": bs.Matern(anisotropic=True)}}


def field(*names):
    options = {key: given for name in names for key, given in ADVISED[name].items()}
    return matern_field(TABLE, **{"value": "z", "coords": ("x", "y")} | options)


def is_refused(*names):
    try:
        field(*names)
    except ValueError as error:
        assert "does not go with" in str(error)
        return True
    return False


def test_four_pairs_of_the_seven_options_are_refused():
    assert [pair for pair in combinations(SEVEN, 2) if is_refused(*pair)] == [
        ("family", "several"),
        ("family", "varying"),
        ("time", "varying"),
        ("varying", "learned"),
    ]


@given(st.sets(st.sampled_from([*SEVEN, "transform", "published"]), max_size=3))
def test_a_check_advises_only_what_the_constructor_takes(names):
    if not is_refused(*names):
        model = field(*names)
        adviser = checks.Adviser.of(model._problem.options, observations_of(model))
        for option in filter(adviser.allows, checks._REMEDIES):
            assert option not in names and not is_refused(*names, option)


def test_a_fit_is_not_advised_what_it_has_or_cannot_have():
    rough = TABLE.assign(z=TABLE.z - 8)
    fit = bs.MaternField(rough, "z", ("x", "y"), covariance="auto").map()
    advice = " ".join(finding.advice for finding in fit.check()._findings)
    assert "student" in advice
    assert not any(word in advice for word in ("covariance=", "varying", "Matern()", "transform"))


def test_auto_is_advised_how_to_estimate_a_weak_anisotropy():
    advice = [f.advice for f in bs.MaternField(TABLE, "z", ("x", "y")).map().check()._findings]
    assert any('priors={"anisotropy": (-1.4, 1.4)}' in words for words in advice)
    fit = bs.MaternField(TABLE, "z", ("x", "y"), priors={"anisotropy": (-1.4, 1.4)}).map()
    assert "ratio" in fit.summary().index and "scale" in fit.parameter_maps(TABLE[:2])


def test_the_manual_shows_the_table():
    page = (Path(__file__).parents[3] / "docs" / "limits.md").read_text()
    for option, others, _ in REFUSED:
        assert f"| {SPELLINGS[option]} | {'; '.join(map(SPELLINGS.get, others))} |" in page


@pytest.mark.parametrize(
    "options",
    [
        {"error": 0.1, "likelihood": "pooled"},
        {"error": 0.1, "covariance": bs.SAR()},
        {"error": 0.1, "family": "gamma"},
        {"censored": np.eye(8, dtype=bool), "likelihood": "published"},
    ],
)
def test_a_grid_follows_the_table(options):
    with pytest.raises(ValueError, match="does not go with"):
        matern_grid(np.random.default_rng(0).gamma(2, size=(8, 8)), **options)
