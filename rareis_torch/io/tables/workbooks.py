"""From a workbook (.xlsx, .xlsb, .xls, .ods) or a data frame to cells. Numbers stay numbers."""

from __future__ import annotations

import datetime
import itertools
import math
import numbers
import sys
import zipfile
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch.io.tables.delimited import check_file, tidied
from rareis_torch.io.tables.grid import Grid, TableError, objects, spread
from rareis_torch.io.tables.value_parsing import looks_like_date
from rareis_torch.io.tables.workbook_checks import check_size, unreadable_cells

_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def is_workbook(path: Path, most_bytes: int | None = None) -> bool:
    """By its first bytes, whatever its name says."""
    check_file(path, most_bytes)
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


def read_sheet(path: Path, sheet: str | None) -> tuple[Grid, list[str], bool, list[str]]:
    """The cells of the sheet with this name, or of the first one that is more than a cover.

    Also returns notes, whether cells with errors had to be read as empty ones, and the names of the other
    sheets that begin with the same row.
    """
    import python_calamine as calamine

    try:
        check_size(path)
        with path.open("rb") as file, calamine.CalamineWorkbook.from_filelike(file) as book:
            sheets = [own for own in book.sheets_metadata if own.typ == calamine.SheetTypeEnum.WorkSheet]
            if sheet is None:
                names = [own.name for own in sheets if own.visible == calamine.SheetVisibleEnum.Visible]
            else:
                names = [
                    own.name for own in sheets if own.name.strip().casefold() == sheet.strip().casefold()
                ]
            if not names:
                known = ", ".join(own.name for own in sheets)
                raise TableError(f"{path} has no sheet named {sheet!r}. Its sheets are {known}.")
            filled = [own for own in map(book.get_sheet_by_name, names) if own.height]
    except calamine.PasswordError:
        raise TableError(f"{path} has a password. Save it without one.") from None
    except (calamine.CalamineError, zipfile.BadZipFile):
        raise TableError(
            f"{path} is a damaged workbook, or another archive. Save the table as CSV."
        ) from None
    if not filled:
        raise TableError(f"{path} is empty.")
    chosen = next(own for own in filled if own.height > max(other.height for other in filled) / 4)
    notes = []
    if others := [own.name for own in filled if own is not chosen]:
        notes.append(f"The sheet {chosen.name!r} was read. For {', '.join(others)}, set sheet=<name>.")
    rows, (top, left) = chosen.to_python(), chosen.start or (0, 0)
    unreadable = unreadable_cells(path, chosen.name)
    for (row, column), text in (unreadable or {}).items():
        if 0 <= row - top < len(rows) and 0 <= column - left < chosen.width:
            rows[row - top][column - left] = text
    cells = plain_cells(objects(list(itertools.chain.from_iterable(rows))))
    grid = Grid.of(cells, np.full(len(rows), chosen.width), top + 1 + np.arange(len(rows)))
    like = [own.name for own in filled if own is not chosen and own.to_python(nrows=1) == rows[:1]]
    return grid, notes, unreadable is None, like


def frame_columns(frame: Any) -> tuple[list[str], list[np.ndarray], tuple[tuple[str, ...], ...]]:
    """The names, cells and header rows of a data frame, of a dict of columns, or of an array `(n, d)`."""
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        frame = {name: frame[name] for name in frame.dtype.names}
    elif isinstance(frame, np.ndarray) and frame.ndim in (1, 2):
        frame = {f"x{j}": column for j, column in enumerate(np.atleast_2d(frame.T))}
    elif isinstance(frame, Mapping):
        frame = lined_up(frame)
    elif hasattr(frame, "to_frame"):
        frame = frame.to_frame()
    if hasattr(frame, "items"):
        pairs = [*_index_columns(frame), *frame.items()]
    elif hasattr(frame, "columns"):
        pairs = [(name, frame[name]) for name in frame.columns]
    else:
        raise TypeError(
            f"A table must be a path, a data frame or a dict of columns, not {type(frame).__name__}."
        )
    columns = [unmasked(column) for _, column in pairs]
    if not columns or len({column.shape for column in columns}) > 1 or columns[0].ndim != 1:
        raise TableError("The table needs columns, each a list of the same length.")
    if not len(columns[0]):
        raise TableError("The table has no rows.")
    depth = max(len(name) if isinstance(name, tuple) else 0 for name, _ in pairs)
    header = tuple(
        tuple(str(name[k]) if isinstance(name, tuple) and k < len(name) else "" for name, _ in pairs)
        for k in range(depth)
    )
    return [str(name) for name, _ in pairs], list(map(_frame_cells, columns)), header


def lined_up(columns: Mapping[Any, Any]) -> Any:
    """Series whose indexes share labels are joined on them. Any other columns are taken row by row."""
    pandas, series = sys.modules.get("pandas"), list(columns.values())
    if pandas is None or not series or not all(isinstance(own, pandas.Series) for own in series):
        return columns
    first = series[0].index
    can_join = all(
        own.index.equals(first) or (own.index.is_unique and own.index.isin(first).any()) for own in series
    )
    return pandas.DataFrame(dict(columns)) if can_join and first.is_unique else columns


def _index_columns(frame: Any) -> list[tuple[str, Any]]:
    """A data frame's index as columns, if it has the days that no column has, perhaps beside tickers."""
    if not hasattr(frame, "loc") or any(dtype.kind == "M" for dtype in frame.dtypes):
        return []
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    levels = [own.to_timestamp() if hasattr(own, "to_timestamp") else own for own in levels]
    days = [[str(label) for label in own[spread(len(own))]] for own in levels]
    if not any(
        all(map(looks_like_date, some)) and len({day[:10] for day in some}) == len(set(some)) for some in days
    ):
        return []
    return [(own.name or "index", own) for own in levels if own.name not in frame.columns]


def unmasked(column: Any) -> np.ndarray:
    if np.ma.isMaskedArray(column):
        return np.where(np.ma.getmaskarray(column), math.nan, column.data.astype(object))
    return np.asarray(column.detach().cpu() if hasattr(column, "detach") else column)


def plain_cells(cells: np.ndarray) -> np.ndarray:
    """Objects `(n,)` of any type as floats and tidy text."""
    other = ~are_floats(cells)
    # By type too, since True equals 1.
    keys = list(zip(map(type, cells[other]), cells[other], strict=True))
    plain = {key: _plain(key[1]) for key in set(keys)}
    cells[other] = objects(list(map(plain.__getitem__, keys)))
    return cells


def are_floats(cells: np.ndarray) -> np.ndarray:
    return np.fromiter(map(isinstance, cells, itertools.repeat(float)), bool, len(cells))


def _frame_cells(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.astype(float).astype(object)
    if column.dtype.kind == "M":
        column = np.where(np.isnat(column), "", np.datetime_as_string(column, "D"))
    return plain_cells(column.astype(object))


def _plain(cell: Any) -> str | float:
    if isinstance(cell, (numbers.Real, Decimal, np.bool_)):
        return float(cell)
    if isinstance(cell, datetime.date):
        return math.nan if cell != cell else cell.isoformat()[:10]
    return tidied(str(cell)).strip()
