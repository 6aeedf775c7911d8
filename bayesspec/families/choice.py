"""The families by name, and which of a model's arguments go with each."""

from typing import Any, NamedTuple

from bayesspec.families.amounts import DeltaGamma, DeltaLogNormal, Gamma, LogNormal, Tweedie
from bayesspec.families.base import Family
from bayesspec.families.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from bayesspec.families.measurements import Gaussian, Student
from bayesspec.families.shares import Beta
from bayesspec.runtime.messages import listing, require_choice

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Gaussian,
        Student,
        Bernoulli,
        Binomial,
        Poisson,
        NegativeBinomial,
        Gamma,
        LogNormal,
        Tweedie,
        DeltaGamma,
        DeltaLogNormal,
        Beta,
    )
}


class Request(NamedTuple):
    """A family, and where its trials or exposure and its detection limits are."""

    family: type[Family]
    size: Any
    censored: Any


def requested(family: str, trials: Any, exposure: Any, censored: Any) -> Request | None:
    """None for plain Gaussian data."""
    require_choice("family", family, tuple(FAMILIES))
    chosen, sizes = FAMILIES[family], {"trials": trials, "exposure": exposure}
    for name, given in sizes.items():
        if given is not None and chosen.size_name != name:
            takers = [key for key, other in FAMILIES.items() if other.size_name == name]
            raise ValueError(f"{name}= goes with the family {listing(takers)}, not {family!r}.")
    if chosen.size_name == "trials" and trials is None:
        raise ValueError(f'family={family!r} needs trials=. For 0 and 1 use "bernoulli".')
    if chosen is Gaussian and censored is None:
        return None
    return Request(chosen, exposure if trials is None else trials, censored)
