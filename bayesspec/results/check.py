"""The outcome of a posterior predictive check."""

import html
from dataclasses import dataclass

import pandas as pd

SIGNIFICANCE = 0.01


@dataclass(frozen=True)
class Finding:
    """With much data every model is rejected, so a misfit must also be large enough to matter."""

    name: str
    statistic: float
    p_value: float
    matters: bool
    advice: str

    @property
    def misfit(self) -> bool:
        return bool(self.matters and self.p_value < SIGNIFICANCE)


@dataclass(frozen=True, repr=False)
class Check:
    """What `Fit.check` returns. Print it to read it."""

    _findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """Whether no misfit is both significant and large."""
        return not self.messages

    @property
    def messages(self) -> tuple[str, ...]:
        """Each misfit in plain words, with what to try."""
        return tuple(finding.advice for finding in self._findings if finding.misfit)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each aspect checked: `statistic`, `p_value` and `misfit`."""
        return pd.DataFrame(
            [(float(f.statistic), float(f.p_value), f.misfit) for f in self._findings],
            index=[f.name for f in self._findings],
            columns=["statistic", "p_value", "misfit"],
        )

    def _verdict(self) -> tuple[str, ...]:
        return self.messages or (
            "No misfit found: the data look like draws from the fitted model.",
        )

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(float_format="{:.3g}".format), *self._verdict()])

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{html.escape(line)}</p>" for line in self._verdict())
        return f"<div>{self.table.to_html(float_format='{:.3g}'.format)}{lines}</div>"
