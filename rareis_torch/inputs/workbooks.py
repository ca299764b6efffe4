"""From a workbook (.xlsx, .xlsb, .xls, .ods) or a data frame to cells. Numbers stay numbers."""

from __future__ import annotations

import datetime
import itertools
import math
import numbers
import re
import zipfile
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch.inputs.delimited import check_file, tidied
from rareis_torch.inputs.grid import MOST_CELLS, Grid, TableError, objects

LARGEST_UNPACKED_BYTES = 10**9
_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DECLARED_CORNER = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)([0-9]+)"')
_CELL_WITH_CONTENT = re.compile(rb'<c r="([A-Z]+)([0-9]+)"[^>/]*><[^/]')


def is_workbook(path: Path) -> bool:
    """By its first bytes, whatever its name says."""
    check_file(path)
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


def read_sheet(path: Path, sheet: str | None) -> tuple[Grid, list[str]]:
    """The cells of the sheet with this name, or of the first one that is more than a cover; and notes."""
    import python_calamine as calamine

    try:
        _check_size(path)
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
    rows = chosen.to_python()
    cells = plain_cells(objects(list(itertools.chain.from_iterable(rows))))
    first_line = 1 + (chosen.start or (0, 0))[0]
    return Grid.of(cells, np.full(len(rows), chosen.width), first_line + np.arange(len(rows))), notes


def frame_columns(frame: Any) -> tuple[list[str], list[np.ndarray]]:
    """The names and cells of a data frame, of a dict of columns, or of an array `(n, d)`."""
    if isinstance(frame, np.ndarray) and frame.ndim in (1, 2):
        frame = {f"x{j}": column for j, column in enumerate(np.atleast_2d(frame.T))}
    elif hasattr(frame, "to_frame"):
        frame = frame.to_frame()
    if hasattr(frame, "items"):
        pairs = list(frame.items())
    elif hasattr(frame, "columns"):
        pairs = [(name, frame[name]) for name in frame.columns]
    else:
        raise TypeError(
            f"A table must be a path, a data frame or a dict of columns, not {type(frame).__name__}."
        )
    columns = [np.asarray(column) for _, column in pairs]
    if not columns or len({column.shape for column in columns}) > 1 or columns[0].ndim != 1:
        raise TableError("The table needs columns, each a list of the same length.")
    if not len(columns[0]):
        raise TableError("The table has no rows.")
    return [str(name) for name, _ in pairs], list(map(_frame_cells, columns))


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


def _check_size(path: Path) -> None:
    """The parser unpacks a sheet whole, and fills the rectangle out to its farthest cell."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if (size := sum(member.file_size for member in archive.infolist())) > LARGEST_UNPACKED_BYTES:
            limit = f"the limit is {LARGEST_UNPACKED_BYTES / 1e6:,.0f} MB"
            raise TableError(f"{path} unpacks to {size / 1e6:,.0f} MB; {limit}.")
        for name in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                continue
            with archive.open(name) as member:
                declared = _DECLARED_CORNER.findall(member.read(4096))
            # The declared range also takes in cells that only have a format.
            if (
                _area(declared) > MOST_CELLS
                and _area(_CELL_WITH_CONTENT.findall(archive.read(name))) > MOST_CELLS
            ):
                corner = b"".join(declared[0]).decode()
                raise TableError(
                    f"{path} has a sheet that reaches to {corner}; the limit is {MOST_CELLS:,} cells. "
                    "Delete stray cells far from the table."
                )


def _area(corners: list[tuple[bytes, bytes]]) -> int:
    letters = max({column for column, _ in corners}, key=lambda column: (len(column), column), default=b"")
    width = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
    return width * max((int(row) for _, row in corners), default=0)
