"""The covariance structures that a user can ask for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesspec.runtime.messages import is_number
from bayesspec.runtime.records import record

MAX_NU = 25.0


class Covariance:
    """One Matérn, a sum of them, or a learned spectrum."""

    @property
    def components(self) -> tuple["Matern", ...]:
        """The Matérns that have priors."""
        raise NotImplementedError

    @property
    def any_anisotropic(self) -> bool:
        return any(component.anisotropic for component in self.components)

    def __add__(self, other: "Covariance") -> "Nested":
        if not isinstance(other, Covariance):
            return NotImplemented
        if isinstance(self, Multiscale) or isinstance(other, Multiscale):
            raise TypeError("Multiscale() holds every scale already, so it cannot be in a sum.")
        return Nested(self.components + other.components)


@record("matern", eq=True)
class Matern(Covariance):
    """The Matérn covariance of Matsuda (2013, eq. 4). Add several for a nested structure.

    Parameters
    ----------
    nu
        The smoothness, or None to estimate it. 0.5 is the exponential covariance.
    anisotropic
        Whether the range depends on direction. With three coordinates, whether the third has a
        range of its own.

    References
    ----------
    Matsuda, Y. (2013). Generalized Whittle estimate for nonstationary spatial data. DSSR Discussion
    Paper 9, Tohoku University.

    Examples
    --------
    >>> bs.Matern(0.5) + bs.Matern(anisotropic=True)
    Matern(nu=0.5) + Matern(anisotropic=True)
    """

    nu: float | None = None
    anisotropic: bool = False

    def __post_init__(self) -> None:
        if self.nu is not None:
            if not is_number(self.nu) or not 0 < self.nu <= MAX_NU:
                raise ValueError(
                    f"nu must be above 0 and at most {MAX_NU:g}, or None to estimate it, "
                    f"not {self.nu!r}."
                )
            object.__setattr__(self, "nu", float(self.nu))

    @property
    def components(self) -> tuple["Matern", ...]:
        return (self,)

    def __repr__(self) -> str:
        settings = [f"nu={self.nu:g}"] if self.nu is not None else []
        if self.anisotropic:
            settings.append("anisotropic=True")
        return f"Matern({', '.join(settings)})"


@record("nested", eq=True)
class Nested(Covariance):
    """A sum of independent fields, from the shortest range to the longest."""

    terms: tuple[Matern, ...]

    @property
    def components(self) -> tuple[Matern, ...]:
        return self.terms

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


@record("multiscale", eq=True)
class Multiscale(Covariance):
    """A spectrum learned from the data: a ladder of fields of fixed ranges, with free variances.

    Their prior shrinks the spectrum towards a Matérn's.

    Parameters
    ----------
    anisotropic
        As for `Matern`.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> model = bs.MaternField(soil, "zinc", ("x", "y"), covariance=bs.Multiscale())
    """

    anisotropic: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.anisotropic, bool | np.bool_):
            raise ValueError(f"anisotropic must be True or False, not {self.anisotropic!r}.")

    @property
    def components(self) -> tuple[Matern, ...]:
        return (Matern(anisotropic=self.anisotropic),)

    def __repr__(self) -> str:
        return "Multiscale(anisotropic=True)" if self.anisotropic else "Multiscale()"


def component_suffixes(covariance: Covariance) -> list[str]:
    """What follows each component's names, as in `range[1]`."""
    count = len(covariance.components)
    return [f"[{i}]" for i in range(count)] if count > 1 else [""]


def is_auto(covariance: object) -> bool:
    return isinstance(covariance, str) and covariance == "auto"


def names_a_direction(priors: Mapping[str, Any] | None) -> bool:
    return bool({"anisotropy", "vertical_range", "north_range"} & set(priors or ()))
