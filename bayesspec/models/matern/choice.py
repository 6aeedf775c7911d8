"""Which form a `MaternField` takes, and which options go together."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesspec.gp.covariance.spec import Multiscale, names_a_direction
from bayesspec.models.matern.problem import Problem
from bayesspec.models.matern.regional import RegionalField
from bayesspec.models.matern.space_time.priors import LAWS
from bayesspec.models.matern.stationary import StationaryField
from bayesspec.models.matern.windows.form import WindowedField
from bayesspec.runtime.messages import require_choice


def form_for(problem: Problem, windows: dict) -> StationaryField | RegionalField:
    o, fixed = problem.observations, problem.priors.priors.fixed
    if "nugget" in problem.varying and fixed.get("nugget") == 0:
        raise ValueError("The nugget cannot vary when it is fixed at zero.")
    if o.several and problem.varying_columns:
        raise ValueError("varying_coefs needs a single value. Fit the variables one by one.")
    if problem.likelihood == "published":
        return WindowedField(problem, windows)
    if not (problem.varying or problem.varying_columns or o.several):
        return StationaryField(problem)
    if problem.likelihood == "exact":
        raise ValueError('likelihood="exact" takes one stationary variable. Use "tiles".')
    return RegionalField(problem)


def require_stationary(problem: Problem) -> None:
    """Of a learned spectrum."""
    varies = problem.varying or problem.varying_columns
    if varies or problem.observations.several or problem.likelihood == "published":
        raise ValueError(
            'Multiscale() and "auto" take one value, nothing in varying or varying_coefs, and the '
            '"tiles" or "exact" likelihood. For the others use Matern(), or a sum of them.'
        )


def require_space_time_options(planar: bool, directed: bool, law: str | None) -> None:
    """`planar` is whether anything varies over the plane, or is fitted in windows."""
    if law is not None:
        require_choice("space_time", law, LAWS)
    if planar or directed:
        raise ValueError(
            "time= takes a covariance that is isotropic in space, nothing in varying or "
            'varying_coefs, and the "tiles" or "exact" likelihood.'
        )


def require_family_options(value: Any, planar: bool, error: Any) -> None:
    """`planar` is as for `require_space_time_options`."""
    if planar or error is not None or (isinstance(value, list | tuple) and len(value) > 1):
        raise ValueError(
            "family= and censored= take a single value, no error=, nothing in varying or "
            'varying_coefs, and the "tiles" or "exact" likelihood.'
        )


def with_directions(problem: Problem) -> Problem:
    """A learned spectrum with a range for each direction, if the sites have more than one."""
    o = problem.observations.with_directions()
    sides = np.ptp(o.points, axis=0)
    if len(sides) == 1 or not (sides[-1] > 0 and sides[:-1].any()):
        return problem
    return replace(problem, observations=o, covariance=Multiscale(anisotropic=True))


def automatic_form(plain: Problem, directed: Problem) -> StationaryField:
    """With directions where the data show them, a depth needs them, or the priors name them."""
    frame, pilot = plain.observations.frame, directed.pilot
    needed = (frame.lonlat and len(frame.names) == 3) or names_a_direction(plain.overrides)
    return StationaryField(directed if pilot and (needed or pilot.shows_direction) else plain)
