"""The inputs' distributions and correlations, as an analyst declares them on a sheet of the workbook."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Iterable
from contextlib import suppress
from itertools import count, takewhile
from typing import Any

import numpy as np

from rareis_torch._utils.arrays import Labelled
from rareis_torch._utils.formatting import listed
from rareis_torch.blackbox.workbook.references import Unsupported, areas_of, written
from rareis_torch.inputs.entries import declared_entry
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
        _check_row(book, place, name, entries[name])
    if not entries:
        raise ValueError(f"The table at {book.shown(heading)} has no row with a distribution.")
    return entries, _copula(book, heading.sheet, list(entries))


def _check_row(book: Book, place: Cell, name: str, entry: dict[str, Any]) -> None:
    """Here the row is still known. A likely slip is warned of when the inputs are built."""
    try:
        with warnings.catch_warnings(action="ignore"):
            declared_entry(name, entry)
    except ValueError as error:
        hint = " The headings are the keys. Rename a column of your own to Notes." * (
            "has no key" in str(error)
        )
        raise ValueError(f"Row {place.row} of the sheet {book.sheets[place.sheet]}: {error}{hint}") from None


def _text(book: Book, cell: Cell) -> str:
    value = book.values.get(cell, "")
    text = f"{value:g}" if isinstance(value, float) else " ".join(str(value).split())
    return unicodedata.normalize("NFC", text)


def _headings(book: Book) -> list[Cell]:
    return [
        cell for cell, own in book.values.items() if isinstance(own, str) and own.strip().lower() in _HEADINGS
    ]


def _heading(book: Book, sheet: str | None) -> Cell:
    """The cell that reads "distribution"."""
    number = None if sheet is None else book.sheet_number(sheet)
    if sheet is not None and number is None:
        raise ValueError(f"There is no sheet {sheet!r}. The sheets are {listed(book.sheets, 12)}.")
    found = [cell for cell in _headings(book) if number in (None, cell.sheet)]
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
    return _text(book, cell).lower().replace(".", "").replace(" ", "_")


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


def _is_corner(book: Book, cell: Cell, names: Iterable[str]) -> bool:
    """Whether `cell` is the top left corner of a matrix of the inputs."""
    right, below = (_text(book, own).casefold() for own in (_beside(cell, 0, 1), _beside(cell, 1, 0)))
    return right == below and right in map(str.casefold, names)


def _kind(book: Book, corner: Cell) -> str:
    return (re.findall("|".join(_KINDS), _text(book, corner).lower()) or [""])[0]


def _beside(cell: Cell, down: int, right: int) -> Cell:
    return Cell(cell.sheet, cell.row + down, cell.column + right)


def _copula(book: Book, sheet: int, names: list[str]) -> dict[str, Any] | None:
    """From the matrices that have inputs' names along both sides. Other pairs are independent."""
    if not (corners := _corners(book, sheet, names)):
        return None
    kinds = {_kind(book, cell) for cell in corners}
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


def _corners(book: Book, sheet: int, names: list[str]) -> list[Cell]:
    """On any sheet but one with another table of distributions, which the user has passed over."""
    passed_over = {cell.sheet for cell in _headings(book)} - {sheet}
    texts = [
        cell for cell, own in book.values.items() if isinstance(own, str) and cell.sheet not in passed_over
    ]
    corners = [
        corner
        for corner in (_beside(cell, 0, -1) for cell in texts)
        # Elsewhere in a model, such a matrix may hold anything, so it needs a kind or a 1 on its diagonal.
        if _is_corner(book, corner, names)
        and (corner.sheet == sheet or _kind(book, corner) or book.values.get(_beside(corner, 1, 1)) == 1)
    ]
    for cell in [] if corners else texts:
        is_of_correlations = book.sheets[cell.sheet].strip().lower().startswith("corr")
        has_labels = all(_text(book, own) for own in (_beside(cell, 0, 1), _beside(cell, 1, 0)))
        if _text(book, cell).lower() in _KINDS and (is_of_correlations or has_labels):
            raise ValueError(
                f"The matrix at {book.shown(cell)} needs the inputs' names along its top and its left side, "
                f"in the same order: {listed(names)}."
            )
    return corners


def _fill(matrix: np.ndarray, book: Book, corner: Cell, names: list[str]) -> None:
    """One half of a matrix may be empty."""
    top = list(takewhile(bool, (_text(book, _beside(corner, 0, k)) for k in count(1))))
    side = [_text(book, _beside(corner, k, 0)) for k in range(1, len(top) + 1)]
    spelt = {name.casefold(): name for name in names}
    top, side = (
        [own if own in names else spelt.get(own.casefold(), own) for own in edge] for edge in (top, side)
    )
    if unknown := [own for own in top if own not in names]:
        raise ValueError(
            f"The matrix at {book.shown(corner)} names {listed(unknown)}, but the inputs are {listed(names)}."
        )
    if top != side or len(set(top)) < len(top):
        raise ValueError(
            f"The matrix at {book.shown(corner)} has {listed(top)} along its top and {listed(side)} along "
            "its side. Both need the same inputs, once each and in the same order."
        )
    for i, j in np.ndindex(len(top), len(top)):
        cell = _beside(corner, i + 1, j + 1)
        if (value := _parameter(book, cell)) is not None:
            first, second = names.index(top[i]), names.index(top[j])
            number = typed_number(book.shown(cell), value)
            if abs(number) > 1 + 1e-7:
                raise ValueError(
                    f"{book.shown(cell)} is {number:g}, but a correlation lies between -1 and 1."
                )
            if abs(matrix[second, first] - number) > 1e-6 or abs(matrix[first, second] - number) > 1e-6:
                raise ValueError(
                    f"{book.shown(cell)} contradicts another correlation of {top[i]} and {top[j]}."
                )
            matrix[first, second] = number
