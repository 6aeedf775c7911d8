"""Adding a learned mean to a model: a pilot fit with straight lines, and then the learner."""

from dataclasses import replace

from bayesspec.gp.covariance.spec import Matern
from bayesspec.models.field.family import FamilyObservation
from bayesspec.models.field.gaussian import GaussianObservation
from bayesspec.models.field.learned.stacking import learn
from bayesspec.models.field.problem import Problem
from bayesspec.runtime.threads import one_blas_thread


def with_learner(problem: Problem, *alike: Problem) -> list[Problem]:
    """Each, with the learner of the first if the mean is learned. They have the same rows."""
    o, simpler = problem.observations, problem
    if not o.design.learned:
        return [problem, *alike]
    if o.response is not None and problem.covariance.learned:  # EP is quicker with one Matérn
        simpler = replace(problem, covariance=Matern(), overrides=None, automatic=False)
    with one_blas_thread():
        pilot = GaussianObservation(simpler) if o.response is None else FamilyObservation(simpler)
        learner = learn(o, pilot.pilot())
        learned = learner.at_rows(o)
        if isinstance(pilot, FamilyObservation) and learned.any():
            factor = pilot.best_factor(learned, learner.row_error)
            learner, learned = learner.times(factor), factor * learned
    made = {own: own.with_learner(learner, learned) for own in (problem, *alike)}
    return [made[own] for own in (problem, *alike)]  # one that is given twice stays one
