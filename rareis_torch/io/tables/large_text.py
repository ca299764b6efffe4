"""Reads a text file of many numbers quickly, and in little more memory than the numbers take.

The general reader settles the separator, the header and the footer on the two ends of the file. The lines
between go to `np.loadtxt` in batches, and a batch that is not plain goes back to the general reader.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch.io.tables.delimited import (
    cells_of,
    check_file,
    guessed_encoding,
    n_not_ascii,
    split_cells,
    stated_encoding,
    tidied,
)
from rareis_torch.io.tables.grid import Grid, TableError
from rareis_torch.io.tables.layout import LayoutRule, without_repeats_of
from rareis_torch.io.tables.table import Table, check_width, from_file
from rareis_torch.io.tables.workbooks import is_workbook

LARGEST_FILE_BYTES = 5 * 10**9
MOST_CELLS = 250 * 10**6
SMALL_FILE_BYTES = 2**20
BATCH_BYTES = 2**22
# The lines at each end that may hold titles and footnotes: fewer where they are long.
END_LINES, _END_BYTES = (30, 400), 2**18
_LONGEST_QUOTE_LINES = 1000
_SWAPPED_MARKS = str.maketrans(",.", ".,")
_TEXT = np.dtypes.StringDType()


def read_large_table(
    path: Path,
    encoding: str | None,
    sheet: str | None,
    settings: dict[str, Any],
    layout: LayoutRule,
    is_label: Callable[[str], bool],
) -> Table:
    """As `from_file`, with higher limits for text, whose columns of numbers may come as float arrays.

    Args:
        is_label: Whether the column with this name stays text, since a float would round a long id. The
            first column always does.
    """
    if is_workbook(path, LARGEST_FILE_BYTES) or (size := path.stat().st_size) <= SMALL_FILE_BYTES:
        check_file(path)
        return from_file(path, encoding, sheet, settings, layout)
    notes: list[str] = []
    codec, n_lines = _survey(path, encoding, notes)
    n_end = int(np.clip(_END_BYTES * n_lines // size, *END_LINES))
    if n_lines <= 2 * n_end:
        return from_file(path, encoding, sheet, settings, layout)
    with path.open(encoding=codec, errors="replace") as file:
        head_lines = _next_lines(file, n_end)
        head_text, n_read = tidied("".join(head_lines)), len(head_lines)
        head, separator = split_cells(path, head_text)
        # Only the start of the data counts here: the last rows of the head are no footnotes.
        names, first_rows, _ = layout(str(path), head, [])
        is_body = head.lines >= first_rows.lines[0]
        body = _Body(path, names, head.take(is_body), separator, settings, n_lines, is_label)
        while (n_left := n_lines - n_end - n_read) > 0:
            lines = _next_lines(file, min(n_left, max(BATCH_BYTES * n_lines // size, 1)))
            if not lines:
                raise TableError(f"{path} changed while it was read. Wait until it is written in full.")
            body.add_lines(lines, n_read)
            n_read += len(lines)
        tail_text = tidied("".join(itertools.islice(file, max(n_lines - n_read, 0))))
    # The two ends are judged together, as if they were the whole file.
    ends = cells_of(path, head_text + tail_text, separator)
    in_tail = ends.lines > len(head_lines)
    ends = replace(ends, lines=ends.lines + in_tail * (n_read - len(head_lines)))
    # A line that declares the separator is no row.
    _, rows, header = layout(str(path), ends.take(ends.lines >= head.lines[0]), notes)
    body.add_cells(ends.take(in_tail & (ends.lines <= rows.lines[-1])))
    return replace(body.table(), notes=tuple(notes), header=tuple(map(tuple, header)))


def _survey(path: Path, encoding: str | None, notes: list[str]) -> tuple[str, int]:
    """The encoding, and the number of lines up to the last one with content."""
    with path.open("rb") as raw:
        stated = stated_encoding(path, raw.read(2000), encoding)
    n_breaks = n_lines = n_stray = n_foreign = 0
    with path.open(encoding=stated or "utf-8", errors="replace") as file:
        while text := file.read(BATCH_BYTES):
            if "\0" in text:
                raise TableError(f"{path} is not a text file. Save the table as CSV.")
            if not text.isascii():
                if stated and "\ufffd" in text:
                    line = n_breaks + text.count("\n", 0, text.index("\ufffd")) + 1
                    raise TableError(f"{path}, row {line}: this is not {stated} text.")
                n_stray, n_foreign = n_stray + text.count("\ufffd"), n_foreign + n_not_ascii(text)
            n_breaks += text.count("\n")
            if end := len(text.rstrip(' ,;|"\t\n\x1a')):
                n_lines = n_breaks - text.count("\n", end) + 1
    return stated or (guessed_encoding(n_stray, n_foreign, notes) if n_stray else "utf-8"), n_lines


def _next_lines(file: Iterator[str], count: int) -> list[str]:
    """This many lines, and as many more as it takes to close a quotation mark."""
    lines = list(itertools.islice(file, count))
    n_quotes = "".join(lines).count('"')
    for line in itertools.islice(file, _LONGEST_QUOTE_LINES * (n_quotes % 2)):
        lines.append(line)
        if (n_quotes := n_quotes + line.count('"')) % 2 == 0:
            break
    return lines


class _Body:
    """The rows of data read so far, by column."""

    def __init__(
        self,
        path: Path,
        names: list[str],
        first_rows: Grid,
        separator: str,
        settings: dict[str, Any],
        most_rows: int,
        is_label: Callable[[str], bool],
    ) -> None:
        if len(names) * most_rows > MOST_CELLS:
            raise TableError(f"{path} has more than {MOST_CELLS:,} cells, which is the limit.")
        self.path, self.names, self.separator, self.settings = path, names, separator, dict(settings)
        first = self._as_table(first_rows)
        self.numeric = [
            j for j, name in enumerate(names) if j and not is_label(name) and first.kind(j) == "number"
        ]
        self.numbers = np.empty((len(self.numeric), most_rows))
        self.texts = {j: np.empty(most_rows, _TEXT) for j in set(range(len(names))) - set(self.numeric)}
        self.lines, self.n_rows = np.empty(most_rows, np.int64), 0
        # A separator at the end of each line makes one more cell, unless it is a space.
        lengths = first_rows.filled if separator == " " else first_rows.lengths
        self.fields = _fields(int(np.bincount(lengths).argmax()), set(self.numeric))
        self.add_cells(first_rows)

    def table(self) -> Table:
        columns = self.texts | dict(zip(self.numeric, self.numbers, strict=True))
        cells = tuple(columns[j][: self.n_rows] for j in range(len(self.names)))
        lines = self.lines[: self.n_rows]
        return Table(
            str(self.path), tuple(self.names), cells, lines, self.separator, notes=(), **self.settings
        )

    def add_lines(self, lines: list[str], lines_before: int) -> None:
        text = tidied("".join(lines))
        if not self._add_plain(text, lines_before):
            self.add_cells(cells_of(self.path, text, self.separator, lines_before))

    def add_cells(self, grid: Grid) -> None:
        """The general reader's way, which knows every spelling of a number and names a faulty cell."""
        if len(grid) and any(self.names):
            grid = without_repeats_of(self.names, grid)
        if not len(grid):
            return
        check_width(self.path, grid, len(self.names), self.separator)
        table = self._as_table(grid)
        self.settings["decimal"] = self.settings["decimal"] or table.usual_decimal
        table, rows = replace(table, **self.settings), self._next_rows(grid.lines)
        for place, j in enumerate(self.numeric):
            self.numbers[place, rows] = table.numbers(j)
        for j, cells in self.texts.items():
            cells[rows] = table.columns[j]

    def _add_plain(self, text: str, lines_before: int) -> bool:
        """Add the lines, unless the general reader might read any of their cells in another way."""
        decimal = self.settings["decimal"]
        has_comma = decimal == "comma"
        is_in_doubt = (decimal is None and "." in text) if self.separator != "," else has_comma
        if is_in_doubt or "'" in text or '="' in text or not text.strip():
            return False
        lines = (text.translate(_SWAPPED_MARKS) if has_comma else text).removesuffix("\n").split("\n")
        numbered = np.flatnonzero(np.fromiter(map(bool, lines), bool, len(lines))) + lines_before + 1
        dtype = [(str(start), kind, (stop - start,)) for start, stop, kind in self.fields]
        delimiter = None if self.separator == " " else self.separator
        try:
            read = np.loadtxt(lines, dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
        except ValueError:
            return False
        blocks = [read[str(start)] for start, _, kind in self.fields if kind is float]
        numbers = np.concatenate([np.empty((len(read), 0)), *blocks], axis=1)
        if numbers.shape != (len(numbered), len(self.numeric)) or not np.isfinite(numbers).all():
            return False
        texts = {}
        for start, stop, kind in self.fields:
            for j in range(start, stop) if kind is object else ():
                cells = np.strings.strip(read[str(start)][:, j - start].astype(_TEXT))
                if not self._is_plain(j, cells, '"' in text):
                    return False
                if has_comma:
                    cells = np.array("\0".join(cells.tolist()).translate(_SWAPPED_MARKS).split("\0"), _TEXT)
                texts[j] = cells
        rows = self._next_rows(numbered)
        self.numbers[:, rows] = numbers.T
        for j in texts.keys() & self.texts.keys():
            self.texts[j][rows] = texts[j]
        return True

    def _is_plain(self, column: int, cells: np.ndarray, has_quotes: bool) -> bool:
        """False for content beyond the table, an empty row, a repeated header or a quote left in a cell."""
        if column >= len(self.names):
            return bool((cells == "").all())
        name = self.names[column]
        if (column == 0 and not self.numeric and (cells == "").any()) or (name and (cells == name).any()):
            return False
        return not (has_quotes and (np.strings.find(cells, '"') >= 0).any())

    def _next_rows(self, lines: np.ndarray) -> slice:
        rows = slice(self.n_rows, self.n_rows + len(lines))
        self.lines[rows], self.n_rows = lines, rows.stop
        return rows

    def _as_table(self, grid: Grid) -> Table:
        names = tuple(name or f"column {j + 1}" for j, name in enumerate(self.names))
        columns = tuple(map(grid.column, range(len(names))))
        return Table(str(self.path), names, columns, grid.lines, self.separator, notes=(), **self.settings)


def _fields(width: int, numeric: set[int]) -> list[tuple[int, int, type]]:
    """The start, stop and type of each run of columns of numbers, or of text."""
    runs = [(own, list(run)) for own, run in itertools.groupby(range(width), numeric.__contains__)]
    return [(run[0], run[-1] + 1, float if is_number else object) for is_number, run in runs]
