"""An .xlsx file's formulas, saved values, names and tables, exactly as they are stored.

The parser of tables gives no formulas, and openpyxl turns numbers with a date format into rounded dates.
"""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from rareis_torch.io.tables.delimited import check_file
from rareis_torch.io.tables.workbook_checks import check_unpacked_size, column_number

LAST_ROW, LAST_COLUMN = 2**20, 2**14
_PART = r"(?:\$?([A-Za-z]{1,3}))?(?:\$?([0-9]{1,7}))?"
_AREA = re.compile(f"{_PART}(?::{_PART})?")
_PLAIN_SHEET_NAME = re.compile(r"[^\W\d]\w*")


class Cell(NamedTuple):
    """Sheets count from 0, and rows and columns from 1."""

    sheet: int
    row: int
    column: int


class Area(NamedTuple):
    sheet: int
    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def parsed(cls, text: str, sheet: int) -> Area | None:
        """From B5, $B$5:C9, B:C or 5:9."""
        if not (found := _AREA.fullmatch(text)):
            return None
        left, top, right, bottom = found.groups()
        if ":" not in text:
            right, bottom = (left, top) if left and top else (None, None)
        if not (left or top) or (bool(left), bool(top)) != (bool(right), bool(bottom)):
            return None
        rows = sorted((int(top), int(bottom))) if top else (1, LAST_ROW)
        columns = sorted(map(column_number, (left, right))) if left else (1, LAST_COLUMN)
        is_valid = rows[0] > 0 and rows[1] <= LAST_ROW and columns[1] <= LAST_COLUMN
        return cls(sheet, rows[0], columns[0], rows[1], columns[1]) if is_valid else None

    @property
    def size(self) -> int:
        return (self.bottom - self.top + 1) * (self.right - self.left + 1)

    @property
    def first(self) -> Cell:
        return Cell(self.sheet, self.top, self.left)

    def cells(self) -> Iterator[Cell]:
        """Row by row."""
        rows, columns = range(self.top, self.bottom + 1), range(self.left, self.right + 1)
        return (Cell(self.sheet, row, column) for row in rows for column in columns)

    def address(self, mark: str = "") -> str:
        """Without the sheet. `mark` is "$" for an absolute reference."""
        left, right = (mark + _column_letters(column) for column in (self.left, self.right))
        if (self.top, self.bottom) == (1, LAST_ROW):
            return f"{left}:{right}"
        return f"{left}{mark}{self.top}" + f":{right}{mark}{self.bottom}" * (self.size > 1)


class ErrorValue(str):
    """Such as #DIV/0!, which is not the text of the same letters."""


Value = float | str | bool | None


def shown_value(value: Value, digits: int = 6) -> str:
    """For a message. Text is in quotes, and an error value is not."""
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "empty" if value is None else value if isinstance(value, ErrorValue) else f"{value!r:.60}"


@dataclass(frozen=True)
class Formula:
    """Its `text` was written for the cell `origin`, and may have been filled into others.

    Attributes:
        area: For an array formula or a data table, all the cells that it fills.
    """

    text: str
    origin: Cell
    area: Area | None = None
    is_data_table: bool = False


@dataclass(frozen=True)
class Table:
    """An Excel table. `body` is without the rows of its header and its totals."""

    whole: Area
    body: Area
    columns: list[str]


@dataclass
class Book:
    """Names and tables are keyed in lower case. A name's key also has its sheet, or None if it has none.

    Attributes:
        spellings: Each name as the workbook writes it.
    """

    path: Path
    sheets: list[str] = field(default_factory=list)
    values: dict[Cell, Value] = field(default_factory=dict)
    formulas: dict[Cell, Formula] = field(default_factory=dict)
    names: dict[tuple[int | None, str], str] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    has_macros: bool = False

    def sheet_number(self, name: str) -> int | None:
        return next((k for k, own in enumerate(self.sheets) if own.casefold() == name.casefold()), None)

    def shown(self, cell: Cell) -> str:
        """As it is written in Excel."""
        name = self.sheets[cell.sheet]
        return (
            f"{name if _PLAIN_SHEET_NAME.fullmatch(name) else quoted_sheet(name)}!{area_of(cell).address()}"
        )


def area_of(cell: Cell) -> Area:
    return Area(*cell, cell.row, cell.column)


def quoted_sheet(name: str) -> str:
    return "'" + name.replace("'", "''") + "'"


def read_book(path: Path) -> Book:
    check_file(path)
    advice = "Save it from Excel as an .xlsx or .xlsm file, without a password."
    try:
        with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as archive:
            check_unpacked_size(path, archive)
            return _read(path, archive)
    except (zipfile.BadZipFile, zlib.error, ElementTree.ParseError, LookupError, StopIteration):
        raise ValueError(
            f"{path} is damaged, or is not in the format whose formulas can be read. {advice}"
        ) from None


def _read(path: Path, archive: zipfile.ZipFile) -> Book:
    main = next(target for kind, target in _links(archive, "").values() if kind == "officeDocument")
    root, links = ElementTree.fromstring(archive.read(main)), _links(archive, main)
    book = Book(path, has_macros=any(kind == "vbaProject" for kind, _ in links.values()))
    strings = [
        _text(item)
        for kind, target in links.values()
        if kind == "sharedStrings"
        for item in ElementTree.fromstring(archive.read(target)).iterfind("{*}si")
    ]
    for number, sheet in enumerate(root.iterfind("{*}sheets/{*}sheet")):
        book.sheets.append(_unescaped(sheet.attrib["name"]))
        kind, member = links.get(next((v for k, v in sheet.items() if k.endswith("}id")), ""), ("", ""))
        if kind == "worksheet":
            _read_sheet(book, number, archive, member, strings)
    for name in root.iterfind("{*}definedNames/{*}definedName"):
        scope = name.get("localSheetId")
        key = name.attrib["name"].casefold()
        book.names[None if scope is None else int(scope), key] = name.text or ""
        book.spellings[key] = name.attrib["name"]
    return book


def _read_sheet(book: Book, sheet: int, archive: zipfile.ZipFile, member: str, strings: list[str]) -> None:
    shared: dict[str, Formula] = {}
    row = 0
    with archive.open(member) as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag.rpartition("}")[2] != "row":
                continue
            # The numbers of rows and cells may be left out where they follow on.
            row, column = int(element.get("r", row + 1)), 0
            for entry in element.iterfind("{*}c"):
                place = Area.parsed(entry.get("r", ""), sheet)
                cell = Cell(sheet, row, column := place.left if place else column + 1)
                if (value := _value(entry, strings)) is not None:
                    book.values[cell] = value
                if (formula := entry.find("{*}f")) is not None:
                    _add_formula(book, cell, formula, shared)
            element.clear()
    for kind, target in _links(archive, member).values():
        if kind == "table":
            table = ElementTree.fromstring(archive.read(target))
            if whole := Area.parsed(table.attrib["ref"], sheet):
                top = whole.top + int(table.get("headerRowCount", 1))
                body = whole._replace(top=top, bottom=whole.bottom - int(table.get("totalsRowCount", 0)))
                columns = [
                    _unescaped(own.attrib["name"]).casefold() for own in table.iterfind(".//{*}tableColumn")
                ]
                book.tables[table.attrib["displayName"].casefold()] = Table(whole, body, columns)


def _add_formula(book: Book, cell: Cell, element: Element, shared: dict[str, Formula]) -> None:
    kind, text = element.get("t"), element.text or ""
    if kind in ("array", "dataTable") and (area := Area.parsed(element.get("ref", ""), cell.sheet)):
        if area.size > LAST_ROW * 4:
            raise ValueError(f"{book.path}: the array formula in {book.shown(cell)} fills too many cells.")
        book.formulas.update(dict.fromkeys(area.cells(), Formula(text, cell, area, kind == "dataTable")))
    elif kind == "shared":
        book.formulas[cell] = shared.setdefault(element.attrib["si"], Formula(text, cell))
    elif text:
        book.formulas[cell] = Formula(text, cell)


def _value(entry: Element, strings: list[str]) -> Value:
    kind, text = entry.get("t"), entry.findtext("{*}v")
    if kind == "inlineStr":
        return None if (inline := entry.find("{*}is")) is None else _text(inline)
    if kind in ("str", "d"):
        return None if text is None else _unescaped(text)
    if not text:
        return None
    if kind == "s":
        return strings[int(text)]
    return ErrorValue(text) if kind == "e" else text in ("1", "true") if kind == "b" else float(text)


def _text(item: Element) -> str:
    return _unescaped(
        "".join(own.text or "" for own in (*item.iterfind("{*}t"), *item.iterfind("{*}r/{*}t")))
    )


def _unescaped(text: str) -> str:
    return re.sub("_x([0-9A-Fa-f]{4})_", lambda found: chr(int(found[1], 16)), text)


def _links(archive: zipfile.ZipFile, member: str) -> dict[str, tuple[str, str]]:
    """The kind and the member that each of this member's relationships leads to, by its id."""
    folder, name = posixpath.split(member)
    if (listing := posixpath.join(folder, "_rels", f"{name}.rels")) not in archive.namelist():
        return {}
    return {
        link.attrib["Id"]: (
            link.attrib["Type"].rpartition("/")[2],
            posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
        )
        for link in ElementTree.fromstring(archive.read(listing))
    }


def _column_letters(number: int) -> str:
    return _column_letters((number - 1) // 26) + chr(ord("A") + (number - 1) % 26) if number else ""
