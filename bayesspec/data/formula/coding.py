"""The columns of the fixed terms, coded as R codes them (Chambers and Hastie 1992, section 2.4).

A class in a term has a column for every level but the first, if the rest of that term is in the
model too. Otherwise it has one for every level.
"""

from collections.abc import Sequence
from itertools import product
from math import prod

from bayesspec.data.formula.terms import Formula

# The factors of one column: a variable's number, and that of its level or else `NUMERIC`.
Product = tuple[tuple[int, int], ...]

NUMERIC = -1
MOST_COLUMNS = 2000


def fixed_columns(
    formula: Formula, levels: Sequence[Sequence[str] | None]
) -> tuple[tuple[Product, ...], Product | None]:
    """All but the intercept. Without one, also the first cell of the classes that stand for it."""
    present, first_cell = set(map(frozenset, formula.fixed)), None
    present |= {frozenset()} if formula.intercept else set()
    columns: list[Product] = []
    for term in formula.fixed:
        choices = [
            [NUMERIC] if (own := levels[j]) is None else range({*term} - {j} in present, len(own))
            for j in term
        ]
        if len(columns) + prod(map(len, choices)) > MOST_COLUMNS:
            raise ValueError(
                f"The fixed terms have more than {MOST_COLUMNS:,} columns. Leave some out, or "
                "make a column with many categories a group, as in (1|g)."
            )
        cells = [tuple(zip(term, chosen, strict=True)) for chosen in product(*choices)]
        if all(own[0] == 0 for own in choices):  # the cells add up to the intercept
            first_cell = first_cell if frozenset() in present else cells[0]
            cells, present = cells[1:], present | {frozenset()}
        columns += cells
    return tuple(columns), first_cell
