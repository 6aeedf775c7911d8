"""How large a table's file may be. Each limit is checked before the memory is taken."""

from bayesspec.runtime.limits import MOST_ROWS, in_bytes, require_memory

MOST_BYTES = 2_000_000_000  # of text, once it is unpacked
MOST_COLUMNS = 100_000
MOST_CELLS = 500_000_000
MOST_LINE_LENGTH = 10_000_000
IN_PARTS = "Split the file, or keep fewer rows or columns"

# Real tables pack 3 to 30 times, and deflate can reach 1,000.
_MOST_SWELLING = 200
_FREELY_UNPACKED = 32_000_000
_MOST_CELLS_A_GIVEN_ONE = 100
_FREELY_PADDED = 5_000_000
# What reading holds at its peak, for cells that pass through Python objects.
_BYTES_A_CELL = 40
_BYTES_A_ROW = 250


def require_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"It holds more text than the limit of {in_bytes(MOST_BYTES)}. {IN_PARTS}."
        )
    require_memory(2 * size, "Its contents", IN_PARTS)


def require_swelling(unpacked: int, on_disk: int) -> None:
    if unpacked > max(_FREELY_UNPACKED, _MOST_SWELLING * on_disk):
        raise ValueError(
            f"It unpacks to more than the limit of {_MOST_SWELLING} times its size. If it really "
            "is a table, unpack it or save it as plain CSV."
        )


def require_shape(rows: int, columns: int) -> None:
    _require_at_most(rows, MOST_ROWS, "rows")
    _require_at_most(columns, MOST_COLUMNS, "columns")
    _require_at_most(rows * columns, MOST_CELLS, "cells")


def require_cells(rows: int, cells: int) -> None:
    """For the cells of a text file or a sheet."""
    _require_at_most(rows, MOST_ROWS, "rows")
    _require_at_most(cells, MOST_CELLS, "cells")
    needed = _BYTES_A_ROW * rows + _BYTES_A_CELL * cells
    require_memory(needed, f"Its {cells:,} cells", f"{IN_PARTS}, or save it as Parquet")


def require_padding(rows: int, columns: int, given: int) -> None:
    """For a rectangle that is to be made out of `given` cells."""
    if rows * columns > max(_FREELY_PADDED, _MOST_CELLS_A_GIVEN_ONE * given):
        raise ValueError(
            f"Its {given:,} cells are spread over {rows:,} rows and {columns:,} columns, past the "
            f"limit of {_MOST_CELLS_A_GIVEN_ONE} places for each. Remove the stray cells."
        )
    require_shape(rows, columns)
    require_cells(rows, rows * columns)


def _require_at_most(count: int, most: int, kind: str) -> None:
    if count > most:
        raise ValueError(f"Its {count:,} {kind} are more than the limit of {most:,}. {IN_PARTS}.")
