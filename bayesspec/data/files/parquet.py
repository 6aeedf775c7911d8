"""A Parquet file as a data frame, if what it declares can be held."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bayesspec.data.files.layout import normal_name
from bayesspec.data.files.sizes import IN_PARTS, require_bytes, require_shape
from bayesspec.runtime.limits import require_memory

_BYTES_A_VALUE = 8
_COPIES = 2  # Arrow's, and then pandas's
_MEASURED_ROWS = 256


def read_parquet(raw: bytes, columns: Sequence[Any] | None) -> pd.DataFrame:
    """At least the `columns`, and any index that has a name."""
    with _damage_reported():
        file = pq.ParquetFile(pa.BufferReader(raw))
        fields = _fields_to_read(file.schema_arrow.names, columns)
        leaves = _leaves(file, fields)
        rows = max(file.metadata.num_rows, sum(group.num_rows for group in _row_groups(file)))
        declared = sum(_declared_bytes(file, leaf) for leaf in leaves)
    require_shape(rows, len(leaves))
    require_memory(_COPIES * declared, f"Its {rows:,} rows", IN_PARTS)
    text = 0
    for size in _text_sizes(raw, file, leaves):
        text += size
        require_bytes(text)
    with _damage_reported():
        arrow = file.read(fields, use_threads=False, use_pandas_metadata=True)
        arrow.validate(full=True)
        table = arrow.to_pandas(use_threads=False)
        return table.reset_index(drop=all(_is_redundant(n, table) for n in table.index.names))


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Arrow and pandas report damage through many types
        raise ValueError(f"The Parquet file is damaged: {error}") from None


def _is_redundant(index_name: Any, table: pd.DataFrame) -> bool:
    return index_name is None or index_name in table.columns


def _fields_to_read(fields: list[str], columns: Sequence[Any] | None) -> list[str] | None:
    """None for all, also where a column is not found: the error will then list every name."""
    wanted = set(map(normal_name, columns or ()))
    if not wanted or not wanted <= set(map(normal_name, fields)):
        return None
    return list(dict.fromkeys(field for field in fields if normal_name(field) in wanted))


def _leaves(file: Any, fields: list[str] | None) -> list[int]:
    """The numbers of the stored columns that reading takes. A nested field has several."""
    leaves = range(file.metadata.num_columns)
    if fields is None:
        return list(leaves)
    index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    prefixes = tuple(f"{name}." for name in (*fields, *index))
    return [leaf for leaf in leaves if f"{file.schema.column(leaf).path}.".startswith(prefixes)]


def _row_groups(file: Any) -> list[Any]:
    return [file.metadata.row_group(number) for number in range(file.num_row_groups)]


def _declared_bytes(file: Any, leaf: int) -> int:
    width = max(file.schema.column(leaf).length, _BYTES_A_VALUE)
    total = 0
    for group in _row_groups(file):
        chunk = group.column(leaf)
        values = max(chunk.num_values, group.num_rows, 0)
        total += max(width * values, chunk.total_uncompressed_size)
    return total


def _text_sizes(raw: bytes, file: Any, leaves: list[int]) -> Iterator[int]:
    """In pieces. The metadata do not tell them, since a text that repeats is stored once."""
    with _damage_reported():
        for leaf in leaves:
            column = file.schema.column(leaf)
            if column.physical_type != "BYTE_ARRAY":
                continue
            chunks = [group.column(leaf) for group in _row_groups(file)]
            yield from _sizes_of_column(raw, file, column.path, chunks)


def _sizes_of_column(raw: bytes, file: Any, path: str, chunks: list[Any]) -> Iterator[int]:
    if any(name.startswith("DELTA") for chunk in chunks for name in chunk.encodings):
        # Arrow cannot read these as a dictionary.
        pieces = file.iter_batches(_MEASURED_ROWS, columns=[path], use_threads=False)
    else:
        coded = pq.ParquetFile(pa.BufferReader(raw), metadata=file.metadata, read_dictionary=[path])
        pieces = coded.iter_batches(columns=[path], use_threads=False)
    for piece in pieces:
        yield sum(map(_expanded_bytes, piece.columns))


def _expanded_bytes(array: Any) -> int:
    if isinstance(array, pa.DictionaryArray):
        lengths = pc.binary_length(array.dictionary)
        return pc.sum(lengths.take(array.indices)).as_py() or 0
    if isinstance(array, pa.StructArray):
        return sum(map(_expanded_bytes, array.flatten()))
    if pa.types.is_nested(array.type):
        return _expanded_bytes(array.values)
    return array.nbytes
