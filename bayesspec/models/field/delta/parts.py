"""The two parts of a delta model: their data, and their priors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesspec.data.collinearity import spanned_columns
from bayesspec.data.geometry import distinct_sites
from bayesspec.data.observations import MIN_ROWS, MIN_SITES, Observations
from bayesspec.data.responses import Response
from bayesspec.families.amounts import Delta
from bayesspec.models.field.problem import Problem
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing

PARTS = ("presence", "amount")
SEPARATOR = "::"  # between a part and a parameter, as in PyMC's nested models


def parts_of(problem: Problem) -> list[Problem]:
    """Those of a delta family, or else the problem itself."""
    o = problem.observations
    if o.response is None or not issubclass(o.response.family, Delta):
        return [problem]
    each = zip(PARTS, (_presence(o), _amounts(o)), strict=True)
    return [
        replace(problem, observations=own, overrides=_priors(problem.overrides, part))
        for part, own in each
    ]


def _presence(o: Observations) -> Observations:
    """Exposure and offsets belong to the amounts alone."""
    assert o.response is not None
    if o.y.all():
        raise ValueError(
            f"No value of {o.value!r} is zero, so there is no presence to model. Use "
            f"family={o.response.family_name.removeprefix('delta_')!r}."
        )
    response = Response("bernoulli", None, None, np.ones(len(o.y)), o.response.side)
    return replace(o, y=1.0 * (o.y > 0), response=response, design=replace(o.design, offsets=()))


def _amounts(o: Observations) -> Observations:
    assert o.response is not None
    response = replace(o.response, family_name=o.response.family_name.removeprefix("delta_"))
    found = replace(o, response=response).at(rows := np.flatnonzero(o.y))
    is_one_time = found.timeline is not None and not found.timeline.span
    if len(rows) < MIN_ROWS or len(distinct_sites(found.points)[0]) < MIN_SITES or is_one_time:
        raise ValueError(
            f"Only {len(rows):,} values of {o.value!r} are positive. Their amounts need "
            f"{MIN_ROWS} rows at {MIN_SITES} sites, and two of any times. Use "
            'family="tweedie", or "bernoulli" for presence alone.'
        )
    if names := _unseen(o, rows):
        raise ValueError(
            f"The positive values of {o.value!r} say nothing of {listing(names)}, as happens when "
            "a category has only zeros. Merge it with another or drop its rows, or use "
            'family="tweedie".'
        )
    return found


def _unseen(o: Observations, rows: Array) -> list[str]:
    """The levels of fixed classes that these rows lack, or else the columns that they confound."""
    design, z, found = o.design, o.design.coded(o.x, o.z), list[str]()
    for j in design.fixed_classes:
        levels = design.levels[j] or ()
        found += [
            f"{design.variables[j]}={levels[int(k)]}" for k in np.setdiff1d(z[:, j], z[rows, j])
        ]
    lost = np.flatnonzero(spanned_columns(o.x[rows]))
    return found or [design.names[j] for j in lost if j not in design.penalised]


def _priors(given: Mapping[str, Any] | None, part: str) -> Mapping[str, Any] | None:
    """Those that name no part, and then this one's own. Presence has no dispersion."""
    if not isinstance(given, Mapping):
        return given
    prefixes = tuple(name + SEPARATOR for name in PARTS)
    shared = {name: own for name, own in given.items() if not str(name).startswith(prefixes)}
    wrong = [name for name in shared if SEPARATOR in str(name)]
    if wrong := wrong + [name for name in given if name == "presence::dispersion"]:
        raise ValueError(
            f"Unknown prior {listing(wrong)}. A name may start with {listing(prefixes)}, and only "
            "the amount has a dispersion."
        )
    if part == "presence":
        shared.pop("dispersion", None)
    return shared | within(given, part)


def within(named: Mapping[str, Any], part: str) -> dict[str, Any]:
    """The entries of one part, by their plain names."""
    prefix = part + SEPARATOR
    return {k.removeprefix(prefix): v for k, v in named.items() if str(k).startswith(prefix)}
