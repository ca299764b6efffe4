"""The one reader of users' tables. It finds the header, and turns columns into numbers or dates."""

from __future__ import annotations

import os
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np

from rareis_torch.inputs import spellings
from rareis_torch.inputs.delimited import TableError, read_text, split_rows
from rareis_torch.inputs.spellings import DATE_ORDERS, DECIMAL_MARKS, is_missing, is_number, looks_like_value

_SAMPLED_ROWS = 200
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Table:
    """The cells of a file, by column. Columns with neither a name nor content are left out.

    Attributes:
        names: A name for each column, with spaces tidied. One without a name is "column 3".
        rows: The line `(n,)` of the file on which each row stands, counted from 1.
        notes: What was skipped or assumed in reading.
    """

    path: Path
    names: tuple[str, ...]
    columns: tuple[Sequence[str], ...]
    rows: np.ndarray
    separator: str
    decimal: str | None
    date_order: str | None
    notes: tuple[str, ...]

    def find(self, name: str) -> int:
        """The column with this name. Letter case counts only between names that differ in nothing else."""
        for key in (str, _folded):
            found = [column for column, own in enumerate(self.names) if key(own) == key(name)]
            if len(found) == 1:
                return found[0]
        count = "more than one column" if found else "no column"
        raise TableError(f"{self.path} has {count} named {name!r}. Its columns are {', '.join(self.names)}.")

    def text(self, column: int) -> list[str]:
        """A column's cells as they were written, without the spaces and quotes around them."""
        return list(self.columns[column])

    def kind(self, column: int) -> str:
        """What most of a column's cells are meant as: "date", "number" or "text"; or "empty"."""
        if all(map(is_missing, self.columns[column])):
            return "empty"
        present = [cell for cell in _spread(self.columns[column]) if not is_missing(cell)]
        if sum(map(looks_like_value, present)) < len(present) / 2:
            return "text"
        return "date" if sum(map(spellings.looks_like_date, present)) > 0.6 * len(present) else "number"

    def error(self, row: int, column: int, complaint: str) -> TableError:
        """An error about one cell; `row` counts the table's own rows from 0."""
        place = f"{self.path}, row {self.rows[row]}, column {self.names[column]!r}"
        return TableError(f"{place}: {self.columns[column][row][:40]!r} {complaint}")

    def numbers(self, column: int) -> np.ndarray:
        """A column as finite floats `(n,)`, with NaN where a cell is missing."""
        cells = self.columns[column]
        shapes = spellings.number_shapes(cells)
        possible = [mark for mark in DECIMAL_MARKS if all(is_number(shape, mark) for shape in shapes)]
        decimal = self.decimal or (possible[0] if len(possible) == 1 else self._usual_decimal)
        if decimal is None and possible:
            marks = "," if self.separator == "," else ",."
            for row, cell in enumerate(cells):
                if not is_missing(cell) and any(mark in cell for mark in marks):
                    raise self.error(
                        row,
                        column,
                        "may have a decimal or a thousands mark. Set decimal=point or decimal=comma.",
                    )
        decimal = decimal or "point"
        if decimal not in possible:
            raise self._not_a_number(column, decimal)
        values = spellings.to_numbers(cells, decimal)
        if np.isinf(values).any():
            raise self.error(int(np.isinf(values).argmax()), column, "is too large a number.")
        return values

    def dates(self, column: int) -> np.ndarray:
        """A column as days `(n,)` of type datetime64, with NaT where a cell is missing."""
        present = np.array([not is_missing(cell) for cell in self.columns[column]])
        readings = spellings.date_readings(self.columns[column])
        orders = [self.date_order] if self.date_order else DATE_ORDERS
        unread = {order: np.isnat(readings[order]) & present for order in orders}
        valid = [order for order in orders if not unread[order].any()]
        if not valid:
            order = min(orders, key=lambda order: unread[order].sum())
            row = int(unread[order].argmax())
            readable = any(not np.isnat(days[row]) for days in readings.values())
            how = f" in the order of the others (date_order={order})" if readable else ""
            raise self.error(row, column, f"is not a date{how}. Write it as in 2024-01-31.")
        # 13/01/20 is also a valid day of 2013, but read so, a column of days jumps back and forth.
        valid = [order for order in valid if _is_sorted(readings[order][present])] or valid
        first = readings[valid[0]]
        for order in valid[1:]:
            if (differs := (readings[order] != first) & present).any():
                row = int(differs.argmax())
                raise self.error(
                    row,
                    column,
                    f"may be {first[row]} or {readings[order][row]}. "
                    f"Set date_order={valid[0]} or date_order={order}.",
                )
        return first

    @cached_property
    def _usual_decimal(self) -> str | None:
        """The mark shown by most of the cells that allow only one, if there are any."""
        votes: Counter[str] = Counter()
        for cells in self.columns:
            for cell in _spread(cells):
                marks = [mark for mark in DECIMAL_MARKS if is_number(cell, mark)]
                votes.update(marks if len(marks) == 1 else [])
        return votes.most_common(1)[0][0] if votes else None

    def _not_a_number(self, column: int, decimal: str) -> TableError:
        cells = self.columns[column]
        row = next(i for i, cell in enumerate(cells) if not (is_missing(cell) or is_number(cell, decimal)))
        other = "comma" if decimal == "point" else "point"
        if is_number(cells[row], other):
            advice = f"with decimal={decimal}. Correct it, or set decimal={other} if all are written so."
            return self.error(row, column, f"is not a number {advice}")
        return self.error(row, column, "is not a number. Correct it, or leave the cell empty.")


def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read delimited text as people save it. The settings are needed only where an error asks for them.

    Args:
        decimal: "point" or "comma".
        date_order: "dmy", "mdy" or "ymd".
        encoding: The code page of a file that is not Unicode.
    """
    for name, value, allowed in (
        ("decimal", decimal, DECIMAL_MARKS),
        ("date_order", date_order, DATE_ORDERS),
    ):
        if value is not None and value not in allowed:
            raise ValueError(f"{name} must be one of {', '.join(allowed)}, not {value!r}.")
    path = Path(path).expanduser()
    text, notes = read_text(path, encoding)
    lines, rows, separator = split_rows(path, text)
    value_columns = _value_columns(rows)
    if not value_columns:
        raise TableError(
            f"{path} has no column of numbers. Its last row is {separator.join(rows[-1])[:80]!r}."
        )
    header, start = _header_and_start(rows, value_columns)
    stop = len(rows)
    while stop > start and not any(map(looks_like_value, _cells_at(rows[stop - 1], value_columns))):
        stop -= 1
    skipped = [str(lines[i]) for i in (*range(start), *range(stop, len(rows))) if i != header]
    if skipped:
        notes.append(
            f"Rows outside the table were skipped: {', '.join(skipped[:10])}{' ...' * (len(skipped) > 10)}."
        )
    names = [] if header is None else rows[header]
    # Files that were joined end to end repeat their header.
    kept = [i for i in range(start, stop) if rows[i] != names]
    lines, rows = [lines[i] for i in kept], [rows[i] for i in kept]
    if not rows:
        raise TableError(f"{path} has no rows below its header.")
    if header is None:
        notes.append("The file has no header, so its columns are named by position.")
        names = [""] * Counter(map(len, rows)).most_common(1)[0][0]
    elif _has_row_names(names, rows):
        names = ["", *names]
    columns = _columns(path, len(names), lines, rows, separator)
    used = [j for j, cells in enumerate(columns) if names[j] or not all(map(is_missing, cells))]
    tidy_names = tuple(" ".join(names[j].split()) or f"column {j + 1}" for j in used)
    cells = tuple(columns[j] for j in used)
    return Table(path, tidy_names, cells, np.array(lines), separator, decimal, date_order, tuple(notes))


def _value_columns(rows: list[list[str]]) -> list[int]:
    """The columns that hold numbers or dates in a good part of the rows."""
    sample = _spread(rows)
    counts = Counter(j for row in sample for j, cell in enumerate(row) if looks_like_value(cell))
    return sorted(j for j, count in counts.items() if count > max(counts.values()) / 4)


def _header_and_start(rows: list[list[str]], value_columns: list[int]) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of data."""
    names_seen, start = False, 0
    for row in rows:
        cells = _cells_at(row, value_columns)
        has_text = any(not (is_missing(cell) or looks_like_value(cell)) for cell in cells)
        filled = sum(map(bool, cells))
        if names_seen:
            # A mistyped price must not turn its row into the header.
            is_data = looks_like_value(cells[0]) or (not has_text and any(map(looks_like_value, cells)))
        else:
            is_data = not has_text and looks_like_value(cells[0]) and len(row) > value_columns[-1]
        if is_data:
            break
        names_seen = names_seen or filled > len(cells) / 2 or (filled > 0 and not cells[0])
        start += 1
    # The row with the most different names, and of those the last: titles have fewer, and come first.
    breadth = {i: len(set(_cells_at(rows[i], value_columns)) - {""}) for i in reversed(range(start))}
    header = max(breadth, key=breadth.__getitem__, default=None)
    if header is not None and len(value_columns) > 2 and sum(map(bool, rows[header])) == 1:
        header = None
    return header, start


def _has_row_names(names: list[str], rows: list[list[str]]) -> bool:
    """Whether every row starts with a label that has no name above it, as R writes them."""
    if not all(len(row) == len(names) + 1 and row[-1] for row in rows):
        return False
    return all(row[0] == str(i) or spellings.looks_like_date(row[0]) for i, row in enumerate(rows, 1))


def _columns(
    path: Path, width: int, lines: list[int], rows: list[list[str]], separator: str
) -> list[tuple[str, ...]]:
    for line, row in zip(lines, rows, strict=True):
        if len(row) != width:
            if any(row[width:]):
                hint = " Put numbers that contain a comma in quotes." if separator == "," else ""
                raise TableError(f"{path}, row {line}: it has {len(row)} cells, and the table {width}.{hint}")
            row[:] = (row + [""] * width)[:width]
    return [tuple([row[j] for row in rows]) for j in range(width)]


def _cells_at(row: list[str], columns: list[int]) -> list[str]:
    return [row[j] if j < len(row) else "" for j in columns]


def _spread(items: Sequence[_Item]) -> Sequence[_Item]:
    return items[:: max(len(items) // _SAMPLED_ROWS, 1)]


def _is_sorted(days: np.ndarray) -> bool:
    return bool((days[1:] >= days[:-1]).all() or (days[1:] <= days[:-1]).all())


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split()).casefold()
