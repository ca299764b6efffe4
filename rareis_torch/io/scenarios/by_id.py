"""One number for each scenario of a set, such as a proxy's value or a weight."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from rareis_torch._utils.formatting import listed
from rareis_torch.io.scenarios import column_names as named
from rareis_torch.io.scenarios.blocks import complete_numbers
from rareis_torch.io.scenarios.ids import check_unique, distinct_ids, ids_of, places_of, shown
from rareis_torch.io.scenarios.sources import Opener, Source, is_path
from rareis_torch.io.tables.grid import TableError, objects


def read_values_by_id(
    source: Any,
    ids: np.ndarray,
    *,
    column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> np.ndarray:
    """One finite number for each scenario.

    Args:
        source: An array or a list in the order of `ids`; a pandas Series, whose index holds the ids unless
            it is the default one; a dict by id; or a file or a data frame with a column of ids and one of
            values, or with only the values, in order.
        ids: The set's ids `(N,)`.
        column: The name of the column of values, where there are several.
        decimal, encoding, sheet: As for any table.

    Returns:
        Float64 `(N,)` in the order of `ids`.
    """
    return values_by_id(
        "The table of values", source, np.asarray(ids), column, Opener(decimal, encoding, sheet)
    )


def values_by_id(name: str, given: Any, ids: np.ndarray, column: str | None, opener: Opener) -> np.ndarray:
    name = str(given) if is_path(given) else name
    if isinstance(given, Mapping) and all(np.ndim(own) == 0 for own in given.values()):
        cells = [own.item() if hasattr(own, "item") else own for own in given.values()]
        keys = [own.item() if hasattr(own, "item") else own for own in given]
        opened: Any = opener.of_columns(name, [("id", objects(keys))], [(column or "value", objects(cells))])
    elif hasattr(given, "loc") and given.ndim == 1:
        index = [("id", given.index)] * (not _is_positional(given.index, ids))
        opened = opener.of_columns(name, index, [(column or "value", given)])
    else:
        opened = opener.open(name, given)
    if isinstance(opened, Source):
        return _of_table(opened, ids, column)
    if column is not None:
        raise ValueError(f"{name} is an array, so it has no column named {column!r}.")
    if opened.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} has the shape {opened.shape}. Give one number for each scenario.")
    values = _in_order(name, opened.flatten(), ids)
    if not np.isfinite(values).all():
        raise TableError(f"{name} has no finite number for these ids: {shown(ids[~np.isfinite(values)])}.")
    return values


def _is_positional(index: Any, ids: np.ndarray) -> bool:
    if index.name is not None or not np.array_equal(index, np.arange(len(index))):
        return False
    return type(index).__name__ == "RangeIndex" or set(ids.tolist()) != set(index)


def _in_order(name: str, values: np.ndarray, ids: np.ndarray) -> np.ndarray:
    if len(values) != len(ids):
        raise TableError(
            f"{name} has {len(values):,} numbers, and the set has {len(ids):,} scenarios. Give one for each."
        )
    return values


def _of_table(source: Source, ids: np.ndarray, column: str | None) -> np.ndarray:
    table = source.table
    chosen = None if column is None else table.find(str(column))
    others = [j for j in range(len(table.names)) if j != chosen]
    key = _id_column(source, others, ids) if len(table.names) > 1 else None
    if chosen is None:
        rest = [
            j for j in others if j != key and j >= source.n_index and not named.is_id_name(table.names[j])
        ]
        if len(rest) > 1 and _numbers_rows(source, rest[0]):
            rest = rest[1:]
        if len(rest) > 1:
            rest = [j for j in rest if not named.is_remark_name(table.names[j])] or rest
        if not rest:
            raise TableError(f"{table.path} has no column of values, only {listed(table.names)}.")
        if len(rest) > 1:
            raise TableError(
                f"{table.path} has several columns that may hold the values: "
                f"{listed([table.names[j] for j in rest])}. Keep only one beside the ids, or name it."
            )
        chosen = rest[0]
    if key is None:
        return _in_order(table.path, complete_numbers(table, chosen), ids)
    own, groups = distinct_ids(table, key)
    check_unique(table, own, groups)
    places = places_of(ids, own, table.path, "the set")
    with suppress(TableError):
        gaps = ids[np.isnan(table.numbers(chosen))[places]]
        if len(gaps):
            raise ValueError(f"{table.path} has no finite number for these ids: {shown(gaps)}.")
    return complete_numbers(table, chosen)[places]


def _numbers_rows(source: Source, column: int) -> bool:
    name = source.table.names[column]
    return column == 0 and (named.is_counter_name(name) or (name == "column 1" and bool(source.table.header)))


def _id_column(source: Source, columns: list[int], ids: np.ndarray) -> int | None:
    """The column named as an id, or else one that holds most of the set's ids."""
    table, known = source.table, ids.astype(str)

    def share(column: int) -> float:
        try:
            own = np.unique(ids_of(table, column).astype(str))
        except TableError:
            return 0.0
        return float(np.isin(own, known).sum() / len(table.rows))

    if by_name := [j for j in columns if named.is_id_name(table.names[j])]:
        return max(by_name, key=share)
    # Row numbers from 0 hold all but one of the ids 1 to N, so a column beside them is preferred.
    leading = sorted(columns[: source.n_index + 2], key=lambda j: _numbers_rows(source, j))
    if share(best := max(leading, key=share)) > 0.5:
        is_positions = _numbers_rows(source, best) and share(best) < 1 and table.text(best)[0] == "0"
        if is_positions and np.array_equal(ids_of(table, best), np.arange(len(ids))):
            return None
        return best
    is_pair = len(table.names) == 2 and 0 in columns and not _numbers_rows(source, 0)
    is_labelled = source.n_index or (0 in columns and table.kind(0) == "text")
    return 0 if is_labelled or (is_pair and not np.nan_to_num(table.numbers(0) % 1).any()) else None
