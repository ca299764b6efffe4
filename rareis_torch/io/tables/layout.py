"""Where the table lies in a grid of cells: below titles and a header, and above totals and footnotes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from rareis_torch.io.tables.grid import Grid, TableError, spread
from rareis_torch.io.tables.value_parsing import is_missing, looks_like_date, looks_like_value

_MOST_HEADER_ROWS = 3
_SUMMARY = re.compile(
    r"(grand |sub)?(totale?s?|summe|sum|gesamt(summe)?|average|mean)\b.{0,20}"
    r"|median|max(imum)?|min(imum)?|count|std?\.? ?dev",
    re.I,
)
Layout = tuple[list[str], Grid, list[list[str]]]
LayoutRule = Callable[[str, Grid, list[str]], Layout]
NO_HEADER = "The file has no header, so its columns are named by position."


def names_and_body(source: str, grid: Grid, notes: list[str]) -> Layout:
    """A name for each column, empty where it has none; the rows of data; and the last rows above them."""
    sample = [grid.row(i) for i in range(len(grid))[spread(len(grid))]]
    value_columns = _value_columns(sample)
    if not value_columns:
        raise TableError(
            f"{source} has no column of numbers. Its last row is {' '.join(grid.row(-1))[:80]!r}."
        )
    header, start = _header_and_start(grid, value_columns)
    stop = _stop(grid, start, value_columns)
    skipped = [i for i in (*range(start), *range(stop, len(grid))) if i != header]
    notes += skipped_rows(grid.lines[skipped])
    body = grid.take(slice(start, stop))
    names = [] if header is None else grid.row(header)
    if names:
        body = without_repeats_of(names, body)
    if not len(body):
        raise TableError(f"{source} has no rows below its header.")
    if header is None:
        notes.append(NO_HEADER)
        return [""] * int(np.bincount(body.lengths).argmax()), body, []
    if _has_row_names(names, body):
        return ["", *names], body, []
    return names, body, [grid.row(i) for i in range(start)[-_MOST_HEADER_ROWS:]]


def skipped_rows(lines: np.ndarray) -> list[str]:
    """A note on these lines, if there are any."""
    some = ", ".join(map(str, lines[:10])) + " ..." * (len(lines) > 10)
    return [f"Rows outside the table were skipped: {some}."] * bool(some)


def is_summary_label(cell: str) -> bool:
    return bool(_SUMMARY.fullmatch(cell))


def _value_columns(sample: list[list[str]]) -> list[int]:
    """The columns that hold numbers or dates in a good part of the rows."""
    counts = Counter(j for row in sample for j, cell in enumerate(row) if cell and looks_like_value(cell))
    most = max(counts.values(), default=0)
    return sorted(j for j, count in counts.items() if count > most / 4)


def _header_and_start(grid: Grid, value_columns: list[int]) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of data."""
    names_seen, all_named, start = False, False, 0
    while start < len(grid):
        cells = _cells_at(grid, start, value_columns)
        has_text = any(not (is_missing(cell) or looks_like_value(cell)) for cell in cells)
        filled = sum(map(bool, cells))
        if names_seen:
            # A mistyped price must not turn its row into the header.
            has_values = any(map(looks_like_value, cells))
            is_data = looks_like_value(cells[0]) or (has_values and (all_named or not has_text))
        else:
            is_data = not has_text and looks_like_value(cells[0]) and grid.lengths[start] > value_columns[-1]
        if is_data:
            break
        names_seen = names_seen or filled > len(cells) / 2 or (filled > 0 and not cells[0])
        all_named = all_named or len(set(cells) - {""}) == len(cells)
        start += 1
    # The row with the most different names, and of those the last: titles have fewer, and come first.
    breadth = {
        i: len({cell for cell in _cells_at(grid, i, value_columns) if cell and not _is_marker(cell)})
        for i in reversed(range(start))
    }
    header = max(breadth, key=breadth.__getitem__, default=None)
    if header is not None and len(value_columns) > 2 and sum(map(bool, grid.row(header))) == 1:
        return None, start
    # Rows right below the header whose values are all missing are data, such as calls that failed.
    while header is not None and start - 1 > header and _has_only_gaps(grid, start - 1, value_columns):
        start -= 1
    return header, start


def _stop(grid: Grid, start: int, value_columns: list[int]) -> int:
    """The row after the last one of data."""
    stop = len(grid)
    while stop > start:
        cells = _cells_at(grid, stop - 1, value_columns)
        is_data = any(map(looks_like_value, cells)) or _has_only_gaps(grid, stop - 1, value_columns)
        if is_data and not _is_summary(grid, start, stop - 1):
            break
        stop -= 1
    return stop


def _is_marker(cell: str) -> bool:
    """Such as NaN. A dash may as well rule off the header."""
    return is_missing(cell) and any(map(str.isalpha, cell))


def _has_only_gaps(grid: Grid, row: int, value_columns: list[int]) -> bool:
    cells = _cells_at(grid, row, value_columns)
    return all(map(is_missing, cells)) and any(map(_is_marker, cells))


def _is_summary(grid: Grid, start: int, row: int) -> bool:
    """Whether a row is labelled as a total, in a column where the rows above have no such label."""
    column, label = next((j, cell) for j, cell in enumerate(grid.row(row)) if cell)
    if row == start or not is_summary_label(label):
        return False
    return not (grid.take(slice(start, row)).column(column) == label).any()


def without_repeats_of(names: list[str], body: Grid) -> Grid:
    """Files that were joined end to end repeat their header."""
    column = next(j for j, name in enumerate(names) if name)
    kept = body.column(column) != names[column]
    for row in np.flatnonzero(~kept).tolist():
        kept[row] = body.row(row) != names
    return body.take(kept)


def _has_row_names(names: list[str], body: Grid) -> bool:
    """Whether every row starts with a label that has no name above it, as R writes them."""
    if not (body.filled == len(names) + 1).all():
        return False
    return all(label == str(i) or looks_like_date(label) for i, label in enumerate(body.column(0), 1))


def _cells_at(grid: Grid, row: int, columns: list[int]) -> list[str]:
    cells = grid.row(row)
    return [cells[j] if j < len(cells) else "" for j in columns]
