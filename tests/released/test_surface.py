"""A program written against a release keeps working."""

import json
import re

import pytest

from bayesspec.cli import main
from tests.released.surface import RELEASED, public_names

PINNED = json.loads(RELEASED.read_text())
# Names with a parameter whose default was changed, as it was and as it is.
CORRECTED_DEFAULTS = [
    ("StationPanel", "coupled=False", "coupled=None"),  # which gave intervals that were too narrow
    ("StationPanel", "threshold=35.0", "threshold=None"),  # 35 suits PM2.5 alone
    ("StationPanel.classical", "threshold=35.0", "threshold=None"),
    # None means what these did, and can be told from a choice.
    ("StationPanel", "intercepts='spatial'", "intercepts=None"),
    ("AsyncRegression", "autocorrelated=True", "autocorrelated=None"),
    # One Matérn is the worse map.
    *(
        (f"{model}Field", "covariance=Matern()", "covariance='auto'")
        for model in ("Matern", "Lattice")
    ),
    # After a log the mean makes a useless picture, so None draws the median.
    *(
        (f"{fit}.plot_map", "variable='mean'", "variable=None")
        for fit in ("MaternFit", "LatticeFit", "WaveletFit", "WaveletTimeFit")
    ),
]
FLAGS = {
    "demo": "--out --points --seed --force",
    "krige": "--value --coords --covariates --transform --method --seed --out --png --save-fit "
    "--force --at --grid --header --sheet --encoding --separator --decimal --dayfirst --missing",
}


def accepts_every_call(now, before):
    """Old parameters keep their places and defaults, and new ones are optional.

    One that had no default may gain one.
    """
    if now is None or before is None:
        return now == before
    now = [p.partition("=")[0] if p.partition("=")[0] in before else p for p in now]
    positional = before[: before.index("*")] if "*" in before else before
    positional = [p for p in positional if not p.startswith("**")]
    added = [p for p in now if p not in before and not p.startswith("*")]
    in_place = now[: len(positional)] == positional
    return in_place and set(before) <= set(now) and all("=" in p for p in added)


@pytest.mark.parametrize(
    ("now", "accepted"),
    [
        ("a, b=1, *, c=2", True),
        ("a, b=1, *, d=0, c=2", True),
        ("a=None, b=1, *, c=2", True),
        ("b=1, a, *, c=2", False),
        ("a, b=2, *, c=2", False),
        ("a, *, b=1, c=2", False),
        ("a, b=1, *, c=2, d", False),
        ("a, b=1", False),
    ],
)
def test_what_counts_as_a_break(now, accepted):
    assert accepts_every_call(now.split(", "), ["a", "b=1", "*", "c=2"]) == accepted


def test_released_names_take_their_released_arguments():
    found = public_names()
    for name, before, now in CORRECTED_DEFAULTS:
        found[name] = [before if parameter == now else parameter for parameter in found[name]]
    broken = {
        name: found.get(name, "gone")
        for name, before in PINNED.items()
        if name not in found or not accepts_every_call(found[name], before)
    }
    assert not broken


@pytest.mark.parametrize("command", FLAGS)
def test_released_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(FLAGS[command].split()) <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
