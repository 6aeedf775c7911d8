"""The covariance structures that a user can ask for."""

from collections.abc import Mapping
from typing import Any, TypeVar

from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.ladder import Ladder
from bayesspec.gp.covariance.priors import MAX_NU, MaternPriors
from bayesspec.gp.parts import CovarianceModel
from bayesspec.inference.priors import Prior, stems
from bayesspec.runtime.messages import is_number
from bayesspec.runtime.records import record

T = TypeVar("T")


class Covariance:
    """What a user asks for. A subclass says which Matérns have priors, and makes its `model`."""

    learned = False  # whether it is a spectrum with more freedom than the data can fix

    @property
    def components(self) -> tuple["Matern", ...]:
        raise NotImplementedError

    def model(
        self, overrides: Mapping[str, Any] | None, extent: Extent, more: Mapping[str, Prior]
    ) -> CovarianceModel:
        """In space. `overrides` are the user's priors, and `more` are further default ones."""
        return MaternPriors(self, overrides, extent, more)

    def ladder(self, extent: Extent) -> Ladder | None:
        """With a time, each component is spread over this ladder of scales, or is one Matérn."""
        if not isinstance(self, Matern | Nested):
            raise ValueError(
                f'{self!r} has no model of change in time. With time= use Matern() or "auto".'
            )
        return None

    @property
    def suffixes(self) -> list[str]:
        """What follows each component's names, as in `range[1]`."""
        count = len(self.components)
        return [f"[{i}]" for i in range(count)] if count > 1 else [""]

    @property
    def any_anisotropic(self) -> bool:
        return any(component.anisotropic for component in self.components)

    def __add__(self, other: "Covariance") -> "Nested":
        if not isinstance(other, Covariance):
            return NotImplemented
        for term in (self, other):
            if not isinstance(term, Matern | Nested):
                raise TypeError(f"{term!r} cannot be in a sum, which is of Matérns alone.")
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


class _Default(str):
    """The "auto" that a user did not ask for, which gives way to an option that needs a Matérn."""


DEFAULT_COVARIANCE = _Default("auto")
_DIRECTIONS = frozenset({"anisotropy", "ratio", "angle", "vertical_range", "north_range"})


def chosen_covariance(given: T, needs_matern: bool, priors: Any) -> T | Matern:
    """A prior for one of a Matérn's own parameters is such an option too."""
    named = stems(priors) if isinstance(priors, Mapping) else ()
    if isinstance(given, _Default) and (
        needs_matern or {"sill", "range", "nu"}.intersection(named)
    ):
        return Matern(anisotropic=not _DIRECTIONS.isdisjoint(named))
    return given


def is_auto(covariance: object) -> bool:
    return isinstance(covariance, str) and covariance == "auto"


def matern_priors(priors: Mapping[str, Any] | None) -> dict[str, Any]:
    """Those for a learned spectrum that one isotropic Matérn takes too."""
    given = (priors or {}).items()
    return {k: v for k, v in given if not (k.endswith("departure") or names_a_direction({k: v}))}


def names_a_direction(priors: Mapping[str, Any] | None) -> bool:
    return not _DIRECTIONS.isdisjoint(priors or ())
