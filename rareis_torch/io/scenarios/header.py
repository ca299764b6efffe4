"""Where the scenarios lie in a grid of cells.

It corrects the general rule in two ways: a header may consist of numbers, and a row that may be a scenario
is never skipped as a title or a footnote, so that a fault in it is refused.
"""

from __future__ import annotations

import re

import numpy as np

from rareis_torch.io.scenarios import column_names
from rareis_torch.io.tables.grid import Grid, TableError
from rareis_torch.io.tables.layout import (
    NO_HEADER,
    Layout,
    is_summary_label,
    names_and_body,
    skipped_rows,
    without_repeats_of,
)
from rareis_torch.io.tables.value_parsing import DECIMAL_MARKS, is_missing, is_number, looks_like_value

_ROWS_COMPARED = 20


def scenario_layout(source: str, grid: Grid, notes: list[str]) -> Layout:
    names, body, _ = names_and_body(source, grid, [])
    start, last = np.searchsorted(grid.lines, body.lines[[0, -1]]).tolist()
    header = next((i for i in reversed(range(start)) if grid.row(i) in (names, names[1:])), None)
    if not any(names):
        header = None
    elif header is not None and _is_faulty_data(grid.row(header)):
        header, start = None, header
    elif header is not None and _is_title(grid, header, start):
        header = None
    elif header is not None and (better := _better_header(grid, header, start)) != header:
        header, names = better, [] if better is None else grid.row(better)
    if start < last and _is_header_of_steps(source, grid, start, last, has_header=header is not None):
        header, names, start = start, grid.row(start), start + 1
    while start - 1 > (-1 if header is None else header) and _is_like(grid, start - 1, start):
        start -= 1
    while last + 1 < len(grid) and (_is_like(grid, last + 1, last) or _is_named_as_summary(grid, last + 1)):
        last += 1
    notes += skipped_rows(
        grid.lines[[i for i in (*range(start), *range(last + 1, len(grid))) if i != header]]
    )
    body = grid.take(slice(start, last + 1))
    if header is None:
        notes.append(NO_HEADER)
        return [""] * int(np.bincount(body.lengths).argmax()), body, []
    return names, without_repeats_of(names, body), [names]


def _filled(grid: Grid, row: int) -> list[str]:
    """A row from its first to its last cell with content."""
    cells = grid.row(row)[: grid.filled[row]]
    return cells[next(j for j, cell in enumerate(cells) if cell) :]


def _is_number(cell: str) -> bool:
    return any(is_number(cell, mark) for mark in DECIMAL_MARKS)


def _is_key_name(cell: str) -> bool:
    checks = (column_names.is_id_name, column_names.is_counter_name, column_names.is_time_name)
    return any(check(cell) for check in checks)


def _is_title(grid: Grid, row: int, start: int) -> bool:
    """One cell above wider rows, which the general rule takes for the header of a narrow table."""
    return len(_filled(grid, row)) == 1 and grid.filled[row] < grid.filled[start]


def _better_header(grid: Grid, header: int, start: int) -> int | None:
    """The row of names, where the general rule chose a row of units or a scenario with text in its cells."""
    while not _is_number(_filled(grid, header)[0]) and _is_like(grid, header, start):
        if (header := header - 1) < 0:
            return None
    for row in (header, max(header - 1, 0)):
        cells = _filled(grid, row)
        if (
            grid.filled[row] >= grid.filled[header]
            and all(cells)
            and any(map(column_names.is_id_name, cells))
        ):
            return row
    return header


def _is_faulty_data(cells: list[str]) -> bool:
    """Whether what seems a header is a scenario with a faulty cell, in a file that has no header."""
    present = [cell for cell in cells if not is_missing(cell)]
    numbers = list(filter(_is_number, present))
    if not numbers or 2 * len(numbers) < len(present) or any(map(_is_key_name, present)):
        return False
    steps = column_names.as_numbers(numbers)
    are_last = present[-len(numbers) :] == numbers
    are_rising = steps is not None and not (steps % 1).any() and bool((np.diff(steps) > 0).all())
    return not (are_last and (are_rising or column_names.are_steps(numbers)))


def _is_header_of_steps(source: str, grid: Grid, row: int, last: int, *, has_header: bool) -> bool:
    """Whether what seems the first scenario is a header such as 0,1,2, with or without a label before it."""
    cells = _filled(grid, row)
    below = [_filled(grid, i) for i in range(row + 1, min(row + _ROWS_COMPARED, last) + 1)]
    has_label = not looks_like_value(cells[0])
    if has_label and _is_key_name(cells[0]) and all(own[0] != cells[0] for own in below):
        return not has_header or column_names.are_steps(cells[1:])
    steps = cells[has_label:]
    if has_header or not column_names.are_steps(steps) or (has_label and _is_like(grid, row, row + 1)):
        return False
    if len(cells) < len(below[0]) or (has_label and not _has_digit(cells[0]) and _has_digit(below[0][0])):
        return True
    rest = [own[has_label:] for own in below]
    numbers = column_names.as_numbers(steps)
    if numbers is None:
        return not any(map(column_names.are_dates, rest))
    values = [column_names.as_numbers(own) for own in rest]
    firsts = column_names.as_numbers([cells[0], *(own[0] for own in below)])
    is_counted = firsts is not None and (np.diff(firsts) == 1).all()
    is_first_of_path = firsts is not None and firsts[0] == firsts[1] and len(steps) < 3
    if is_counted or is_first_of_path:
        return False
    is_like_the_rest = (numbers % 1).any() or all(own is not None and not (own % 1).any() for own in values)
    if not is_like_the_rest or (numbers[0] == 0 and len(steps) > _ROWS_COMPARED):
        return True
    if len(steps) < 3 or all(own is not None and column_names.is_even(own) for own in values):
        return False
    raise TableError(
        f"{source}, row {grid.lines[row]}: {', '.join(cells[:4])} may be a header of steps or the first "
        "scenario. Give the file a header with names, such as Scenario,0,1,2 above a column of ids."
    )


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _is_like(grid: Grid, row: int, scenario: int) -> bool:
    """Whether a row starts as a scenario's does: with a number, or with an id of the same pattern."""
    own, other = _filled(grid, row)[0], _filled(grid, scenario)[0]
    if _is_number(own) and _is_number(other):
        return len(_filled(grid, row)) > 1 or len(_filled(grid, scenario)) == 1
    if grid.filled.max() == 1 and (is_missing(own) or own.startswith("#")) and " " not in own:
        return True
    return _has_digit(own) and re.sub("[0-9]+", "0", own) == re.sub("[0-9]+", "0", other)


def _is_named_as_summary(grid: Grid, row: int) -> bool:
    """Below scenarios with names such as Base and Up, one named Max is a scenario too."""
    own, above = _filled(grid, row), _filled(grid, row - 1)
    return is_summary_label(own[0]) and len(own) == len(above) and not _has_digit(above[0])
