"""The outcome of a significance test."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """`null` says in words what a small `p_value` is evidence against.

    Examples
    --------
    >>> test = bs.same_spectrum_test(bs.example_data("series"), simulations=99)
    >>> test.p_value
    0.01
    """

    null: str
    statistic: float
    p_value: float

    def __repr__(self) -> str:
        return f"Null: {self.null}\nstatistic = {self.statistic:.4g}, p = {self.p_value:.3g}"
