"""Checks of a fitted field, with advice that its constructor would accept."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from bayesspec.data import scales
from bayesspec.data.observations import Observations
from bayesspec.families.damping import Tail
from bayesspec.gp.checks import direction_findings
from bayesspec.gp.kriging.solver import Solver
from bayesspec.gp.latent.checks import family_findings
from bayesspec.gp.latent.posterior import LatentPosterior
from bayesspec.gp.scale.local import LocalScale
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.models.field.observed import ObservedField
from bayesspec.models.field.options import may_add
from bayesspec.results.check import Finding
from bayesspec.results.residuals import shape_findings, spread_findings
from bayesspec.runtime.arrays import Array

_FEW, _MANY_ZEROS = 10, 0.1  # a mean count; and a share of the values
_REMEDIES = {
    "learned": 'covariance="auto"',
    "auto": 'covariance="auto"',
    "nested": "a sum of Matérns (Matern() + Matern())",
    "free nu": "a free nu",
    "anisotropic": "a covariance with anisotropic=True",
    "varying": 'varying=("sill", "nugget")',
    "transform": 'transform="log" or "sqrt"',
    "family": 'family="student"',
    "covariates": "more covariates",
}
_WITH_AUTO = {"anisotropic": 'priors={"anisotropy": (-1.4, 1.4)}, which makes "auto" estimate it'}
_OTHER_FAMILY = {
    "poisson": 'Try family="negative_binomial".',
    "gamma": 'Try a log-normal: family="lognormal" or "delta_lognormal".',
    "lognormal": 'Try a gamma: family="gamma" or "delta_gamma".',
}


class Adviser(NamedTuple):
    options: frozenset[str]  # in use
    ruled_out: frozenset[str]  # by the data or by the covariance, if not by the table

    @classmethod
    def of(cls, options: Collection[str], o: Observations) -> "Adviser":
        in_use = set(options) - {"pooled", "tiles"}  # a grid's default likelihood follows the rest
        ruled_out = {
            "transform": np.nanmin(o.y) < 0,
            "varying": "grid" in in_use or len(o.frame.names) != 2,
            "nested": bool(in_use & {"learned", "spectrum", "no field"}),
            "free nu": "spectrum" in in_use,
            "anisotropic": "spectrum" in in_use,
        }
        return cls(frozenset(in_use), frozenset(name for name, true in ruled_out.items() if true))

    def allows(self, option: str) -> bool:
        judged = may_add("learned", self.options - {"learned"}) if option == "auto" else True
        return judged and option not in self.ruled_out and may_add(option, self.options)

    def advise(self, *options: str) -> str:
        words = _REMEDIES | (_WITH_AUTO if "auto" in self.options else {})
        remedies = [words[option] for option in options if self.allows(option)]
        return f"Try {', or '.join(remedies)}." if remedies else ""


def gaussian_findings(
    observed: ObservedField,
    solver: Solver,
    beta: Array,
    local_scales: Sequence[LocalScale],
    spectrum: Spectrum,
    adviser: Adviser,
) -> list[Finding]:
    """The errors are one-step ones or, with a local scale, the normal scores of held-out sites."""
    o, sites, kernel, advise = (
        observed.observations,
        observed.sites,
        observed.kernels[0],
        adviser.advise,
    )
    if local_scales:
        each = zip(observed.marginals(beta), local_scales, strict=True)
        places = np.vstack([own.kernel.search_space(own.sites.points[s.tested]) for own, s in each])
        errors = np.concatenate([scale.scores for scale in local_scales])
    else:
        places, errors = (
            kernel.search_space(sites.points),
            solver.one_step_errors(sites, kernel, beta),
        )
    other = 'Try the other transform: "log" shortens a right tail more than "sqrt" does.'
    for_skewness = other if o.transform else advise("transform", "covariates")
    findings = [] if o.several else _family_findings(scales.backward(o.y, o.transform), adviser)
    findings += spectrum.findings(advise("learned", "nested", "free nu", "covariates"))
    findings += shape_findings(
        errors, for_skewness, f"Look for outliers. {advise('transform', 'family')}"
    )
    findings += spread_findings(
        places, errors, advise("auto", "varying", "transform", "covariates")
    )
    if (
        not o.several
        and o.timeline is None
        and (o.points.shape[1] == 2 or "grid" not in adviser.options)
    ):
        findings += direction_findings(
            sites, kernel, beta, advise("anisotropic", "nested", "covariates")
        )
    return findings


def latent_findings(
    latent: LatentPosterior, tail: Tail, o: Observations, adviser: Adviser
) -> tuple[list[Finding], Array]:
    """With each row's residual."""
    advice = f"Look for outliers. {adviser.advise('transform', 'family', 'covariates')}"
    return family_findings(
        latent, tail, o.family_rows(), o.points, _OTHER_FAMILY.get(latent.family_name, advice)
    )


def _family_findings(values: Array, adviser: Adviser) -> list[Finding]:
    """A finding if values that were fitted as Gaussian are plainly of another family."""
    zeros = float(np.mean(values == 0))
    if values.min() < 0:
        return []
    if np.isin(values, (0, 1)).all():
        words, family = "The values are all 0 or 1.", '"bernoulli"'
    elif not (values % 1).any() and (values.mean() < _FEW or zeros > _MANY_ZEROS):
        words, family = "The values look like counts.", '"poisson" or "negative_binomial"'
    elif zeros > _MANY_ZEROS:
        words, family = f"{zeros:.0%} of the values are exactly zero.", '"tweedie" or "delta_gamma"'
    else:
        return []
    others = adviser.options - {"transform"}
    if may_add("family", others) and may_add("link", others):
        instead = " in place of the transform" * ("transform" in adviser.options)
        words += f" Try family={family}{instead}."
    return [Finding("family", zeros, 0.0, True, words)]
