"""What "auto" chooses: directions, and with a time its law and whether a part of the field lasts.

It starts from a learned spectrum, and takes each of those only where the data call for it. Under a
family the pseudo-data of one Matérn stand for the values.
"""

from dataclasses import replace
from functools import cache

from bayesspec.gp.covariance.spec import Matern, names_a_direction
from bayesspec.models.field.family import FamilyObservation
from bayesspec.models.field.form import FieldForm
from bayesspec.models.field.gaussian import GaussianObservation
from bayesspec.models.field.problem import Problem

# In log-likelihood. Gneiting's law has two more parameters, and the tiles overstate a gain.
_GNEITING_GAIN, _LASTING_GAIN = 12.0, 3.0


def automatic_form(plain: Problem, directed: Problem) -> FieldForm:
    """`directed` is `plain.with_directions()`."""
    o, pilot = plain.observations, None
    needed = (o.frame.lonlat and len(o.frame.names) == 3) or names_a_direction(plain.overrides)
    if o.response is not None and (o.timeline is not None or not (needed or directed is plain)):
        simple = replace(
            plain, covariance=Matern(), overrides=None, automatic=False, law=plain.pilot_law
        )
        pilot = FamilyObservation(simple)
    pseudo_data = pilot.pseudo_data() if pilot else None
    chosen = GaussianObservation(directed, pseudo_data)
    if directed is not plain and not (needed or chosen.geometry.shows_direction):
        chosen = GaussianObservation(plain, pseudo_data)
    is_chosen = o.timeline is None or plain.law == "independent"
    problem = chosen.problem if is_chosen else _in_time(chosen)
    return FieldForm(
        problem,
        chosen
        if o.response is None
        else FamilyObservation(problem, pilot.search if pilot else None),
    )


def _in_time(data: GaussianObservation) -> Problem:
    @cache
    def log_likelihood(problem: Problem) -> float:
        density, mode = data.field_likelihood(problem).rough_mode()
        return density.log_density(prior=False)(mode)[0]

    best, given = data.problem, dict(data.problem.overrides or {})
    if best.law is None:
        other = replace(best, law="gneiting")
        best = other if log_likelihood(other) > log_likelihood(best) + _GNEITING_GAIN else best
    if any(name.startswith("lasting") for name in given):
        return best
    other = replace(best, overrides=given | {"lasting_sill": 0})
    return best if log_likelihood(best) > log_likelihood(other) + _LASTING_GAIN else other
