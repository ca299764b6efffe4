"""The inputs' distributions and correlations, as an analyst declares them on a sheet of the workbook."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Container
from contextlib import suppress
from itertools import count, takewhile
from typing import Any

import numpy as np

from rareis_torch._utils.arrays import Labelled
from rareis_torch._utils.formatting import listed
from rareis_torch.blackbox.workbook.references import Unsupported, areas_of, written
from rareis_torch.inputs.plain_data import typed_number
from rareis_torch.io.xlsx import Book, Cell, ErrorValue, area_of

_NAME_COLUMNS = ("name", "input", "variable")
_HEADINGS = ("distribution", "distribution type")
_REMARK = re.compile("description|unit|note|comment|remark|source|base")
_USUAL_PARAMETERS = ("mean", "std", "sd", "cv", "min", "mode", "max", "lower", "upper", "zero_probability")
_KINDS = ("pearson", "spearman", "kendall")


def declared_on_sheet(book: Book, sheet: str | None) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The inputs, each with its `cell`, and the copula, in the form that a YAML file has."""
    heading = _heading(book, sheet)
    columns = _columns(book, heading)
    last = max(columns.values())
    name_column = next((columns.pop(key) for key in _NAME_COLUMNS if key in columns), None)
    if name_column is None:
        raise ValueError(f"The table at {book.shown(heading)} needs a column with the heading name.")
    cell_column, value_column = columns.pop("cell", None), columns.pop("value", None)
    entries: dict[str, Any] = {}
    for row in sorted(
        {cell.row for cell in book.values if cell.sheet == heading.sheet and cell.row > heading.row}
    ):
        place = heading._replace(row=row)
        if any(_is_corner(book, place._replace(column=k), entries) for k in range(1, last + 1)):
            break
        entry = {key: _parameter(book, place._replace(column=column)) for key, column in columns.items()}
        if entry["distribution"] is None:
            if any(isinstance(own, float) for own in entry.values()):
                raise ValueError(f"The row of {book.shown(place)} has parameters, but no distribution.")
            # A title, or a constant of the model.
            continue
        name = _text(book, place._replace(column=name_column))
        if not name or name in entries:
            raise ValueError(f"The input at {book.shown(place)} needs a name of its own.")
        cell = _named_cell(book, place._replace(column=cell_column)) if cell_column else None
        if value_column and not cell:
            cell = written(book, area_of(place._replace(column=value_column)))
        entries[name] = {key: own for key, own in entry.items() if own is not None} | {"cell": cell or name}
    if not entries:
        raise ValueError(f"The table at {book.shown(heading)} has no row with a distribution.")
    return entries, _copula(book, heading.sheet, list(entries))


def _text(book: Book, cell: Cell) -> str:
    value = book.values.get(cell, "")
    text = f"{value:g}" if isinstance(value, float) else " ".join(str(value).split())
    return unicodedata.normalize("NFC", text)


def _heading(book: Book, sheet: str | None) -> Cell:
    """The cell that reads "distribution"."""
    number = None if sheet is None else book.sheet_number(sheet)
    if sheet is not None and number is None:
        raise ValueError(f"There is no sheet {sheet!r}. The sheets are {listed(book.sheets, 12)}.")
    found = [
        cell
        for cell, value in book.values.items()
        if isinstance(value, str) and number in (None, cell.sheet) and value.strip().lower() in _HEADINGS
    ]
    if not found:
        raise ValueError(
            "No distributions were found. Add a table with the headings name, cell, distribution, mean and "
            "std, or give a YAML file with inputs=."
        )
    if len(found) > 1:
        raise ValueError(
            f"Several cells have the heading distribution: {listed([book.shown(cell) for cell in found])}. "
            "Keep the inputs in one table, and name its sheet with sheet=."
        )
    return found[0]


def _columns(book: Book, heading: Cell) -> dict[str, int]:
    """By their headings, which run to the first empty cell on each side."""
    columns: dict[str, int] = {}
    for side in (count(heading.column), count(heading.column - 1, -1)):
        for column in takewhile(lambda own: _text(book, heading._replace(column=own)), side):
            key = _key(book, heading._replace(column=column)).removesuffix("_type")
            if columns.setdefault(key, column) != column:
                raise ValueError(f"The table at {book.shown(heading)} has the heading {key} twice.")
    for cell in book.values:
        if cell[:2] == heading[:2] and _key(book, cell) in set(_USUAL_PARAMETERS) - set(columns):
            raise ValueError(
                f"An empty heading separates {book.shown(cell)} from the table of distributions. "
                "Close the gap, or move that cell to another row."
            )
    return {key: column for key, column in columns.items() if not _REMARK.match(key)}


def _key(book: Book, cell: Cell) -> str:
    return _text(book, cell).lower().replace(" ", "_")


def _parameter(book: Book, cell: Cell) -> Any:
    value = book.values.get(cell)
    if isinstance(value, ErrorValue):
        raise ValueError(f"{book.shown(cell)} is {value}.")
    if value is None and cell in book.formulas:
        raise ValueError(f"{book.shown(cell)} has no saved value. Open the workbook in Excel and save it.")
    return value if _text(book, cell) else None


def _named_cell(book: Book, cell: Cell) -> str:
    """A formula such as =Model!B5 names the cell that it points to, and follows it when rows are inserted."""
    from rareis_torch.blackbox.workbook.formulas import rewritten

    if cell in book.formulas:
        with suppress(Unsupported):
            if areas := areas_of(book, rewritten(book, cell).text.lstrip("+"), cell):
                return written(book, areas[0])
    return _text(book, cell)


def _is_corner(book: Book, cell: Cell, names: Container[str]) -> bool:
    """Whether `cell` is the top left corner of a matrix of correlations."""
    right, below = (_text(book, own) for own in (_beside(cell, 0, 1), _beside(cell, 1, 0)))
    return right == below and right in names


def _beside(cell: Cell, down: int, right: int) -> Cell:
    return Cell(cell.sheet, cell.row + down, cell.column + right)


def _copula(book: Book, sheet: int, names: list[str]) -> dict[str, Any] | None:
    """From the matrices that have inputs' names along both sides. Other pairs are independent."""
    sheets = {sheet, *(k for k, name in enumerate(book.sheets) if name.strip().lower().startswith("correl"))}
    corners = [_beside(cell, 0, -1) for cell in book.values if cell.sheet in sheets]
    corners = [cell for cell in corners if _is_corner(book, cell, names)]
    if not corners:
        for number in sheets - {sheet}:
            if any(_text(book, cell).lower() in _KINDS for cell in book.values if cell.sheet == number):
                raise ValueError(
                    f"The matrix on the sheet {book.sheets[number]} needs the inputs' names along its top "
                    f"and its left side, in the same order: {listed(names)}."
                )
        return None
    kinds = {(re.findall("|".join(_KINDS), _text(book, cell).lower()) or [""])[0] for cell in corners}
    if "" in kinds or len(kinds) > 1:
        raise ValueError(
            f"Write the kind of the correlations in {listed([book.shown(cell) for cell in corners])}: "
            "pearson for linear ones, or spearman or kendall for ranks. All matrices must be of one kind."
        )
    matrix = np.full((len(names), len(names)), np.nan)
    for corner in corners:
        _fill(matrix, book, corner, names)
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    matrix = np.where(np.isnan(matrix), np.eye(len(names)), matrix)
    kind = kinds.pop()
    return {"name": "gaussian", kind: Labelled(f"The {kind} matrix", matrix, (tuple(names), tuple(names)))}


def _fill(matrix: np.ndarray, book: Book, corner: Cell, names: list[str]) -> None:
    """One half of a matrix may be empty."""
    top = list(takewhile(bool, (_text(book, _beside(corner, 0, k)) for k in count(1))))
    side = [_text(book, _beside(corner, k, 0)) for k in range(1, len(top) + 1)]
    if top != side or len(set(top)) < len(top) or not set(top) <= set(names):
        raise ValueError(
            f"The matrix at {book.shown(corner)} has {listed(top)} along its top and {listed(side)} along "
            f"its side. Both need the same inputs, in the same order. The inputs are {listed(names)}."
        )
    for i, j in np.ndindex(len(top), len(top)):
        cell = _beside(corner, i + 1, j + 1)
        if (value := _parameter(book, cell)) is not None:
            first, second = names.index(top[i]), names.index(top[j])
            number = typed_number(book.shown(cell), value)
            if abs(matrix[second, first] - number) > 1e-6 or abs(matrix[first, second] - number) > 1e-6:
                raise ValueError(
                    f"{book.shown(cell)} contradicts another correlation of {top[i]} and {top[j]}."
                )
            matrix[first, second] = number
