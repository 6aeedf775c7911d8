"""Results that print as a few tables."""

import html

import pandas as pd

from bayesspec.runtime.turns import in_turn

_MOST_ROWS = 60


@in_turn
class Report:
    def _tables(self) -> dict[str, pd.DataFrame]:
        """By title."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(
            f"{title}\n{table.to_string(float_format=number, max_rows=_MOST_ROWS)}"
            for title, table in self._tables().items()
        )

    def _repr_html_(self) -> str:
        return "".join(
            f"<p><b>{html.escape(title)}</b></p>"
            + table.to_html(float_format=number, max_rows=_MOST_ROWS)
            for title, table in self._tables().items()
        )


def number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"
