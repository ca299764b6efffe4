"""The one reader of users' tables. It turns columns into numbers or dates."""

from __future__ import annotations

import os
import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch._utils.formatting import listed
from rareis_torch.io.tables import value_parsing
from rareis_torch.io.tables.delimited import read_text, split_cells
from rareis_torch.io.tables.grid import (
    MOST_CELLS,
    Grid,
    TableError,
    in_chunks,
    is_numeric,
    objects,
    spread,
    text_of,
)
from rareis_torch.io.tables.layout import LayoutRule, names_and_body
from rareis_torch.io.tables.totals import labelled_totals, total_rows
from rareis_torch.io.tables.value_parsing import (
    DATE_ORDERS,
    DECIMAL_MARKS,
    is_missing,
    is_number,
    looks_like_value,
)
from rareis_torch.io.tables.workbooks import are_floats, frame_columns, is_workbook, read_sheet

# From 1927 to 2118.
_SERIAL_DAYS = (10_000, 80_000)
_MOST_COLUMNS_ADDED_UP = 16
_MOST_LABELLED = 200_000
_FLAGS = {
    **dict.fromkeys(("1", "1.0", "1,0", "true", "t", "yes", "y", "x", "wahr", "ja", "vrai", "oui"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "false", "f", "no", "n", "falsch", "nein", "faux", "non"), False),
}


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a table, by column. Columns with neither a name nor content are left out.

    Attributes:
        path: The file, as messages name it.
        names: A name for each column, with spaces tidied. One without a name is "column 3".
        columns: Cells `(n,)`, as text, or as floats where a workbook or a data frame holds numbers. A large
            table's columns of numbers are numeric arrays.
        rows: The line `(n,)` of the file on which each row stands, counted from 1.
        separator: None unless the table is delimited text.
        notes: What was skipped or assumed in reading.
        header: The last few rows above the data, with a cell for each column.
        hides_errors: Whether a cell with an error, such as #REF!, is read as an empty one.
        like_sheets: The other sheets of a workbook that seem to hold the same kind of table.
        months: The names of the columns of months or quarters, which are read as their first days.
        written: The cells of those columns as they were written, by name.
    """

    path: str
    names: tuple[str, ...]
    columns: tuple[np.ndarray, ...]
    rows: np.ndarray
    separator: str | None
    decimal: str | None
    date_order: str | None
    notes: tuple[str, ...]
    header: tuple[tuple[str, ...], ...] = ()
    hides_errors: bool = False
    like_sheets: tuple[str, ...] = ()
    months: frozenset[str] = frozenset()
    written: dict[str, np.ndarray] = field(default_factory=dict)
    _numbers: dict[int, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def with_note(self, note: str) -> Table:
        return replace(self, notes=(*self.notes, note))

    def with_columns(self, chosen: list[int]) -> Table:
        names, columns = tuple(self.names[j] for j in chosen), tuple(self.columns[j] for j in chosen)
        return replace(
            self, names=names, columns=columns, header=(), decimal=self.decimal or self.usual_decimal
        )

    def with_rows(self, chosen: np.ndarray) -> Table:
        columns = tuple(cells[chosen] for cells in self.columns)
        written = {name: cells[chosen] for name, cells in self.written.items()}
        return replace(self, columns=columns, rows=self.rows[chosen], written=written)

    def with_tidy_names(self) -> Table:
        """The table with a name for each column, and without those that have neither name nor content."""
        used = [j for j, cells in enumerate(self.columns) if self.names[j] or _has_content(cells)]
        return replace(
            self,
            names=tuple(" ".join(self.names[j].split()) or f"column {j + 1}" for j in used),
            columns=tuple(self.columns[j] for j in used),
            header=tuple(tuple(row[j] if j < len(row) else "" for j in used) for row in self.header),
        )

    def with_months_as_days(self) -> Table:
        dated = tuple(map(_with_months_as_days, self.columns))
        triples = zip(self.names, self.columns, dated, strict=True)
        written = {name: cells for name, cells, days in triples if days is not cells}
        return replace(self, columns=dated, months=frozenset(written), written=written)

    def without_totals(self) -> Table:
        """The table without the rows that add up other rows."""
        numbers = {}
        for j in [j for j in range(len(self.names))[-_MOST_COLUMNS_ADDED_UP:] if self.kind(j) == "number"]:
            with suppress(TableError):
                numbers[j] = self.numbers(j)
        is_total = total_rows(numbers, self.columns)
        # Labels are looked at only where totals are not known by their sums.
        labels = [
            cells for j, cells in enumerate(self.columns) if j not in numbers and len(cells) <= _MOST_LABELLED
        ]
        if not is_total.any() and labels:
            is_total = labelled_totals(numbers, labels[:_MOST_COLUMNS_ADDED_UP])
        if not is_total.any():
            return self
        lines = listed(list(map(str, self.rows[is_total])), 10)
        note = f"Rows that are totals of other rows were left out: {lines}."
        return self.with_note(note).with_rows(~is_total)

    def has_percent_signs(self, column: int) -> bool:
        return all(cell.rstrip(")").endswith("%") for cell in _some_present(self.columns[column]))

    def doubts_about_sheets(self) -> list[str]:
        return [
            f"{self.path} has the same columns on other sheets ({listed(self.like_sheets)}), and only one "
            "sheet is read. Choose it with sheet=<name>, or put all the rows on one sheet."
        ] * bool(self.like_sheets)

    def doubts_about_gaps(self, column: int) -> list[str]:
        """A warning where an empty cell may hide an error."""
        if not self.hides_errors or not (gaps := self.rows[np.isnan(self.numbers(column))]).size:
            return []
        return [
            f"{self.names[column]} has no value in row {listed(list(map(str, gaps)))}. In this format an "
            "error such as #REF! cannot be told from an empty cell: check those cells, or save the file as "
            ".xlsx."
        ]

    def find(self, name: str) -> int:
        """The column with this name. Letter case counts only between names that differ in nothing else."""
        for key in (str, folded):
            found = [column for column, own in enumerate(self.names) if key(own) == key(name)]
            if len(found) == 1:
                return found[0]
        count = "more than one column" if found else "no column"
        raise TableError(f"{self.path} has {count} named {name!r}. Its columns are {', '.join(self.names)}.")

    def text(self, column: int) -> list[str]:
        """A column's cells as they were written, without the spaces and quotes around them."""
        return [cell for chunk in in_chunks(self.columns[column]) for cell in chunk]

    def kind(self, column: int) -> str:
        """What most of a column's cells are meant as: "date", "number" or "text"; or "empty"."""
        present = _some_present(self.columns[column])
        if not present:
            return "empty"
        if sum(map(looks_like_value, present)) < len(present) / 2:
            return "text"
        return "date" if sum(map(value_parsing.looks_like_date, present)) > 0.6 * len(present) else "number"

    def error(self, row: int, column: int, complaint: str) -> TableError:
        """An error about one cell; `row` counts the table's own rows from 0."""
        place = f"{self.path}, row {self.rows[row]}, column {self.names[column]!r}"
        return TableError(f"{place}: {text_of(self.columns[column][row])[:40]!r} {complaint}")

    def numbers(self, column: int) -> np.ndarray:
        """A column as finite floats `(n,)`, with NaN where a cell is missing."""
        cells = self.columns[column]
        if is_numeric(cells) and not np.isinf(cells).any():
            return cells.astype(float)
        if column not in self._numbers:
            typed = are_floats(cells) if cells.dtype == object else np.full(len(cells), is_numeric(cells))
            values = np.empty(len(cells))
            values[typed] = cells[typed].astype(float)
            if not typed.all():
                values[~typed] = self._parsed(column, np.flatnonzero(~typed))
            if np.isinf(values).any():
                raise self.error(int(np.isinf(values).argmax()), column, "is too large a number.")
            self._numbers[column] = values
        return self._numbers[column].copy()

    def flags(self, column: int) -> np.ndarray:
        """A column of 1 and 0, or of true and false, as booleans `(n,)`. A missing cell is false."""
        cells = self.text(column)
        meanings = {cell: False if is_missing(cell) else _FLAGS.get(cell.lower()) for cell in set(cells)}
        flags = list(map(meanings.__getitem__, cells))
        if None in flags:
            raise self.error(flags.index(None), column, "is neither 1 nor 0.")
        return np.array(flags)

    def dates(self, column: int) -> np.ndarray:
        """A column as days `(n,)` of type datetime64, with NaT where a cell is missing."""
        if self.kind(column) == "number":
            return self._serial_days(column)
        cells = self.columns[column]
        readings = value_parsing.date_readings(in_chunks(cells))
        present = ~np.isnat(readings["dmy"])
        present[~present] = [not is_missing(text_of(cell)) for cell in cells[~present]]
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

    def _serial_days(self, column: int) -> np.ndarray:
        """A spreadsheet's own count of days, which shows where a cell has lost its format."""
        serials = np.floor(self.numbers(column))
        if (wrong := (serials < _SERIAL_DAYS[0]) | (serials > _SERIAL_DAYS[1])).any():
            raise self.error(int(wrong.argmax()), column, "is not a date. Write it as in 2024-01-31.")
        return np.datetime64("1899-12-30") + serials.astype("timedelta64[D]")

    def _parsed(self, column: int, rows: np.ndarray) -> np.ndarray:
        """The numbers in these rows, whose cells are text."""
        cells = self.columns[column] if len(rows) == len(self.rows) else self.columns[column][rows]
        shapes = set[str]().union(*map(value_parsing.number_shapes, in_chunks(cells)))
        possible = [mark for mark in DECIMAL_MARKS if all(is_number(shape, mark) for shape in shapes)]
        decimal = self.decimal or (possible[0] if len(possible) == 1 else self.usual_decimal)
        marks = {","} if self.separator == "," else {",", "."}
        if decimal is None and possible and marks & set("".join(shapes)):
            at = next(i for i, cell in enumerate(cells) if not is_missing(cell) and marks & set(cell))
            advice = "Set decimal=point or decimal=comma."
            raise self.error(rows[at], column, f"may have a decimal or a thousands mark. {advice}")
        decimal = decimal or "point"
        if decimal in possible and len(currencies := value_parsing.currencies_in(shapes)) > 1:
            at = max(next(i for i, cell in enumerate(cells) if own in cell) for own in currencies[:2])
            mixed = f"is in another currency than rows above it: the column has {' and '.join(currencies)}."
            raise self.error(rows[at], column, f"{mixed} Convert all to one.")
        if decimal in possible:
            return np.concatenate([value_parsing.to_numbers(chunk, decimal) for chunk in in_chunks(cells)])
        at = next(i for i, cell in enumerate(cells) if not (is_missing(cell) or is_number(cell, decimal)))
        other = "comma" if decimal == "point" else "point"
        if is_number(cells[at], other):
            advice = f"with decimal={decimal}. Correct it, or set decimal={other} if all are written so."
            raise self.error(rows[at], column, f"is not a number {advice}")
        raise self.error(rows[at], column, "is not a number. Correct it, or leave the cell empty.")

    @cached_property
    def usual_decimal(self) -> str | None:
        """The mark shown by most of the cells that allow only one, if there are any."""
        votes: Counter[str] = Counter()
        for cells in self.columns:
            for cell in cells[spread(len(cells))]:
                marks = [mark for mark in DECIMAL_MARKS if isinstance(cell, str) and is_number(cell, mark)]
                votes.update(marks if len(marks) == 1 else [])
        return votes.most_common(1)[0][0] if votes else None


def read_table(
    path: Any,
    *,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a table as people save it. The settings are needed only where an error asks for them.

    Args:
        path: That of delimited text or of a workbook; or a data frame, or a dict of columns.
        decimal: "point" or "comma".
        date_order: "dmy", "mdy" or "ymd".
        encoding: The code page of a file that is not Unicode.
        sheet: The name of a workbook's sheet.
    """
    settings = checked_settings(decimal, date_order)
    if isinstance(path, (str, os.PathLike)):
        table = from_file(Path(path).expanduser(), encoding, sheet, settings)
    else:
        names, columns, header = frame_columns(path)
        rows = np.arange(len(columns[0])) + 1
        table = Table(
            "the table", tuple(names), tuple(columns), rows, None, notes=(), header=header, **settings
        )
    return table.with_tidy_names().with_months_as_days().without_totals()


def checked_settings(decimal: str | None, date_order: str | None) -> dict[str, Any]:
    for name, value, allowed in (
        ("decimal", decimal, DECIMAL_MARKS),
        ("date_order", date_order, DATE_ORDERS),
    ):
        if value is not None and value not in allowed:
            raise ValueError(f"{name} must be one of {', '.join(allowed)}, not {value!r}.")
    return {"decimal": decimal, "date_order": date_order}


def from_file(
    path: Path,
    encoding: str | None,
    sheet: str | None,
    settings: dict[str, Any],
    layout: LayoutRule = names_and_body,
) -> Table:
    """The cells of a file as they stand: no row is taken for a total by its sum, and names may be empty."""
    separator, hides_errors, like_sheets = None, False, list[str]()
    if is_workbook(path):
        grid, notes, hides_errors, like_sheets = read_sheet(path, None if sheet is None else str(sheet))
    else:
        text, notes = read_text(path, encoding)
        grid, separator = split_cells(path, text)
    names, body, header = layout(str(path), grid, notes)
    check_width(path, body, len(names), separator)
    width = max([body.filled.max(), *(j + 1 for j, name in enumerate(names) if name)])
    if width * len(body) > MOST_CELLS:
        raise TableError(f"{path} has more than {MOST_CELLS:,} cells, which is the limit.")
    return Table(
        str(path),
        tuple(names),
        tuple(body.column(j) for j in range(width)),
        body.lines,
        separator,
        notes=tuple(notes),
        header=tuple(map(tuple, header)),
        hides_errors=hides_errors,
        like_sheets=tuple(like_sheets),
        **settings,
    )


def check_width(path: Path, body: Grid, width: int, separator: str | None) -> None:
    if (too_long := body.filled > width).any():
        row = too_long.argmax()
        hint = " Put numbers that contain a comma in quotes." if separator == "," else ""
        counts = f"it has {body.lengths[row]} cells, and the table {width}"
        raise TableError(f"{path}, row {body.lines[row]}: {counts}.{hint}")


def _with_months_as_days(cells: np.ndarray) -> np.ndarray:
    """A column of months or quarters as their first days, so that it is read as dates."""
    some = [text for text in map(text_of, cells[spread(len(cells))]) if not is_missing(text)]
    if not some or sum(value_parsing.as_first_day(text) is not None for text in some) < 0.6 * len(some):
        return cells
    texts = list(map(text_of, cells))
    days = {text: value_parsing.as_first_day(text) or text for text in set(texts)}
    return objects(list(map(days.__getitem__, texts)))


def _has_content(cells: np.ndarray) -> bool:
    return not all(is_missing(text_of(cell)) for cell in cells[:1]) or bool(_some_present(cells))


def _some_present(cells: np.ndarray) -> list[str]:
    """A spread of the cells that are not missing. It is empty only if all are."""
    present = [text for text in map(text_of, cells[spread(len(cells))]) if not is_missing(text)]
    if not present:
        present = [text for text in map(text_of, cells[cells != ""]) if not is_missing(text)]
    return present[spread(len(present))]


def _is_sorted(days: np.ndarray) -> bool:
    return bool((days[1:] >= days[:-1]).all() or (days[1:] <= days[:-1]).all())


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()
