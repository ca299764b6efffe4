"""From a Parquet file to arrays, a few columns at a time, so that the table is never in memory twice."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch.errors import missing_extra
from rareis_torch.io.tables.grid import TableError, objects

SIGNATURE = b"PAR1"
_CELLS_AT_ONCE = 2**22
Columns = list[tuple[str | None, np.ndarray]]


def parquet_columns(path: Path, most_cells: int) -> tuple[Columns, Columns]:
    """The levels of the index, if pandas saved one, and the columns. A level may have no name."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise missing_extra("Reading a Parquet file", "pyarrow") from None
    found: dict[str, np.ndarray] = {}
    try:
        with pq.ParquetFile(path) as file:
            names, n_rows = file.schema_arrow.names, file.metadata.num_rows
            if n_rows * len(names) > most_cells:
                raise TableError(f"{path} has more than {most_cells:,} cells, which is the limit.")
            if repeated := [name for name in set(names) if names.count(name) > 1]:
                raise TableError(f"{path} has more than one column named {repeated[0]!r}. Rename them.")
            step = max(_CELLS_AT_ONCE // max(n_rows, 1), 1)
            for start in range(0, len(names), step):
                part = file.read(names[start : start + step], use_threads=False)
                found |= {name: _array(path, name, part[name]) for name in part.column_names}
            levels = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    except (pa.ArrowException, OSError) as error:
        raise TableError(f"{path} cannot be read as a Parquet file: {error}") from None
    pa.default_memory_pool().release_unused()
    index: Columns = []
    for level in levels:
        if isinstance(level, dict):
            # An evenly spaced index is saved as a range, and not as a column.
            if len(labels := np.arange(level["start"], level["stop"], level["step"])) == n_rows:
                index.append((level["name"], labels))
        elif level in found:
            index.append((None if level.startswith("__index_level_") else level, found.pop(level)))
    return index, list(found.items())


def _array(path: Path, name: str, column: Any) -> np.ndarray:
    import pyarrow as pa

    if pa.types.is_nested(column.type):
        raise TableError(f"{path}, column {name!r}: its cells are lists or records. Give one number in each.")
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        # Rows that share an id then share one Python string.
        coded = column.fill_null("").combine_chunks().dictionary_encode()
        return objects(coded.dictionary.to_pylist())[coded.indices.to_numpy()]
    # A copy, so that pyarrow's pool can use its memory again for the next columns.
    return np.array(column.to_numpy())
