"""The outcome of a significance test."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """`null` says in words what a small `p_value` is evidence against."""

    null: str
    statistic: float
    p_value: float

    def __repr__(self) -> str:
        return f"Null: {self.null}\nstatistic = {self.statistic:.4g}, p = {self.p_value:.3g}"
