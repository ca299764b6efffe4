"""The one rule for scenario ids: int64 if all are whole numbers, and text otherwise."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rareis_torch._utils.formatting import listed
from rareis_torch.io.tables.grid import TableError, in_chunks, is_numeric
from rareis_torch.io.tables.table import Table
from rareis_torch.io.tables.value_parsing import is_missing

_DIGITS = re.compile(r"[-+]?[0-9]+")
# Without letters but an exponent's, since "USD 1" and "EUR 1" are two ids.
_NUMBER = re.compile(r"[-+−]?[0-9][0-9.,' \u2019]*([eE][-+][0-9]+)?")
_LARGEST_EXACT = 2**53


@dataclass(frozen=True)
class Groups:
    """Rows with equal cells, in the order of first appearance.

    Attributes:
        first: The first row `(m,)` of each group.
        codes: The group `(n,)` of each row.
    """

    first: np.ndarray
    codes: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray) -> Groups:
        if not is_numeric(cells) and cells.dtype.kind != "U":
            seen: dict[str, int] = {}
            cells = np.fromiter(
                (seen.setdefault(cell, len(seen)) for chunk in in_chunks(cells) for cell in chunk), int
            )
        _, first, codes = np.unique(cells, return_index=True, return_inverse=True)
        order = np.argsort(first)
        return cls(first[order], np.argsort(order)[codes])

    def __len__(self) -> int:
        return len(self.first)

    @property
    def are_single(self) -> bool:
        return len(self.first) == len(self.codes)

    def determine(self, other: Groups) -> bool:
        """Whether rows that are in one group here are in one group there."""
        return bool((other.codes[self.first][self.codes] == other.codes).all())


def ids_of(table: Table, column: int) -> np.ndarray:
    """The id `(n,)` in each row: int64 if all are whole numbers, and text otherwise. None may be missing."""
    ids, groups = distinct_ids(table, column)
    return ids[groups.codes]


def distinct_ids(table: Table, column: int, groups: Groups | None = None) -> tuple[np.ndarray, Groups]:
    """The ids `(N,)` in the order of first appearance, and their rows. `groups` are those of the cells."""
    cells = table.written.get(table.names[column], table.columns[column])
    groups = groups or Groups.of(cells)
    distinct = replace(table.with_columns([column]), columns=(cells,)).with_rows(groups.first)
    ids = _as_ids(distinct)
    # Cells such as 7 and 7.0 are one id.
    same = Groups.of(ids)
    return ids[same.first], Groups(groups.first[same.first], same.codes[groups.codes])


def _as_ids(table: Table) -> np.ndarray:
    cells = table.columns[0]
    if cells.dtype.kind in "iu" and cells.max() <= np.iinfo(np.int64).max:
        return cells.astype(np.int64)
    texts = table.text(0)
    for row, text in enumerate(texts):
        if is_missing(text):
            raise table.error(row, 0, "is no id. Every row needs the id of its scenario.")
        if not isinstance(cells[row], (str, np.integer)) and abs(cells[row]) >= _LARGEST_EXACT:
            raise table.error(row, 0, "has more digits than a float holds. Save the ids as text.")
    if all(map(_DIGITS.fullmatch, texts)):
        with suppress(OverflowError, ValueError):
            return np.array(list(map(int, texts)), np.int64)
    elif all(map(_NUMBER.fullmatch, texts)):
        with suppress(TableError):
            numbers = table.numbers(0)
            if not (numbers % 1).any() and np.abs(numbers).max() < _LARGEST_EXACT:
                return numbers.astype(np.int64)
    return np.array(texts, str)


def check_unique(table: Table, ids: np.ndarray, groups: Groups, advice: str = "") -> None:
    if not groups.are_single:
        repeated = np.flatnonzero(np.bincount(groups.codes) > 1)
        rows = listed(list(map(str, table.rows[groups.codes == repeated[0]])))
        raise TableError(
            f"{table.path} repeats these ids: {shown(ids[repeated])}. The first of them is in rows {rows}. "
            f"Give each scenario its own id{advice}."
        )


def places_of(ids: np.ndarray, own: np.ndarray, source: str, other: str) -> np.ndarray:
    """Where each of `ids` `(N,)` stands in `own`, the unique ids of `source`. The two sets must be equal."""
    if ids.dtype.kind != own.dtype.kind:
        ids, own = ids.astype(str), own.astype(str)
    missing, unknown = ids[~np.isin(ids, own)], own[~np.isin(own, ids)]
    faults = [f"lacks these ids of {other}: {shown(missing)}"] * bool(len(missing))
    faults += [f"has ids that are not in {other}: {shown(unknown)}"] * bool(len(unknown))
    if faults:
        raise TableError(f"{source} {'. It also '.join(faults)}.")
    order = np.argsort(own)
    return order[np.searchsorted(own, ids, sorter=order)]


def shown(ids: np.ndarray) -> str:
    return listed(list(map(str, ids.tolist())))
