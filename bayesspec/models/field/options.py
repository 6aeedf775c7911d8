"""Which options of a field do not go together. Constructors refuse them, and checks avoid them."""

from collections.abc import Collection
from typing import Any, NamedTuple

from bayesspec.data.observations import Observations
from bayesspec.families.amounts import Delta
from bayesspec.families.choice import Request
from bayesspec.gp.covariance.no_field import NoField
from bayesspec.gp.covariance.spec import Covariance

# How a user asks for each.
SPELLINGS = {
    "family": "family=",
    "link": "a family with a log or a logit link",
    "delta": "a delta family",
    "grid": "a LatticeField",
    "censored": "censored=",
    "error": "error=",
    "transform": "transform=",
    "several": "several values",
    "time": "time=",
    "varying": "varying=",
    "terms": "a smooth, a group, an offset, no intercept, or collinear covariates",
    "learned mean": 'mean="learned"',
    "no field": "covariance=None",
    "learned": 'Multiscale() or "auto"',
    "nested": "a sum of Matérns",
    "anisotropic": "anisotropy",
    "mixed directions": "a sum of isotropic and anisotropic Matérns",
    "vertical": "a range of its own for a third axis",
    "exact": 'likelihood="exact"',
    "published": 'classical() or likelihood="published" of a MaternField',
    "periodogram": 'classical() or likelihood="published", "plain" or "pooled" of a LatticeField',
    "pooled": 'likelihood="pooled"',
    "tiles": 'likelihood="tiles"',
    "spectrum": "SAR(), ARMA() or a SpectralDensity",
}


class Refusal(NamedTuple):
    option: str
    others: tuple[str, ...]  # none of which goes with it
    remedy: str


REFUSED = (
    Refusal("several", ("family", "censored"), "Fit the variables one by one."),
    Refusal(
        "varying",
        ("family", "censored", "time", "learned"),
        'Leave it out: "auto" gives Gaussian values a local scale.',
    ),
    Refusal(
        "learned mean",
        ("several", "varying", "published", "periodogram", "spectrum"),
        'Use map() or sample() of one value with the default covariance, or mean="linear".',
    ),
    Refusal(
        "terms",
        ("varying", "published", "periodogram", "spectrum"),
        "Use map() or sample(), with the default covariance and likelihood.",
    ),
    Refusal("no field", ("several", "varying", "published"), "These need a field."),
    Refusal("delta", ("censored", "grid"), 'Use "tweedie", or give a MaternField exact values.'),
    Refusal("link", ("error",), "The family gives each value's variance, so leave error out."),
    Refusal("family", ("transform",), "The family has its own link, so leave transform out."),
    Refusal(
        "time",
        ("mixed directions", "vertical"),
        "All its parts share one anisotropy, which lies in the plane.",
    ),
    Refusal("exact", ("several", "varying"), 'Use likelihood="tiles".'),
    Refusal(
        "published",
        ("family", "censored", "error", "time", "learned", "nested", "anisotropic"),
        "No paper's procedure applies. Use map() or sample() with the default likelihood.",
    ),
    Refusal(
        "spectrum", ("family", "censored", "error", "tiles", "pooled"), "These need a Matern()."
    ),
    Refusal(
        "periodogram",
        ("family", "censored", "error"),
        "No paper's procedure applies. Use map() or sample() with the default likelihood.",
    ),
    Refusal("pooled", ("anisotropic",), 'It ignores direction. Use "tiles" or "published".'),
)


def require_compatible(options: Collection[str]) -> None:
    if found := _conflict(options):
        raise ValueError(found)


def may_add(option: str, in_use: Collection[str]) -> bool:
    return option not in in_use and not _conflict({option, *in_use})


def data_options(o: Observations) -> set[str]:
    """Those that reading the data has used."""
    request = o.response.request if o.response else None
    found, d = asked_options(request, o.error, o.transform, o.several, o.timeline), o.design
    has_terms = d.terms or d.offsets or d.penalised or d.through_origin or d.learned
    holds = {"learned mean": d.learned, "terms": has_terms}
    return found | {name for name, true in holds.items() if true}


def asked_options(
    request: Request | None, error: Any, transform: Any, several: bool = False, time: Any = None
) -> set[str]:
    asked = {"error": error, "transform": transform, "several": several or None, "time": time}
    found = {name for name, given in asked.items() if given is not None}
    if request is not None:
        found |= {"censored"} if request.censored is not None else set()
        found |= {"family"} if request.family.name != "gaussian" else set()
        found |= {"link"} if request.family.link.name != "identity" else set()
        found |= {"delta"} if issubclass(request.family, Delta) else set()
    return found


def covariance_options(spec: Covariance) -> set[str]:
    terms = spec.components
    holds = {
        "learned": spec.learned,
        "no field": isinstance(spec, NoField),
        "nested": len(terms) > 1,
        "anisotropic": spec.any_anisotropic,
        "mixed directions": len({term.anisotropic for term in terms}) > 1,
        "free nu": all(term.nu is None for term in terms),
    }
    return {name for name, true in holds.items() if true}


def _conflict(options: Collection[str]) -> str:
    for option, others, remedy in REFUSED:
        for other in others:
            if option in options and other in options:
                return f"{SPELLINGS[option]} does not go with {SPELLINGS[other]}. {remedy}"
    return ""
