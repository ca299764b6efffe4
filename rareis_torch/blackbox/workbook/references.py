"""What a reference in a formula stands for."""

from __future__ import annotations

import re

from rareis_torch._utils.formatting import listed
from rareis_torch.io.xlsx import Area, Book, Cell, Table, quoted_sheet

_SHEET = re.compile(r"(?:'((?:[^']|'')+)'|([^'!\[\]]+))!(.+)", re.S)
_EXTERNAL = re.compile(r"'?[^'!\[\]]*(?<![\w.])\[[^\]]+\][^!]*!")
_STRUCTURED = re.compile(r"([^\[]+)\[(.*)\]", re.S)
_TABLE_ITEM = re.compile(r"\[((?:'.|[^\]'])*)\]", re.S)
_MOST_NAMES_DEEP = 20


class Unsupported(ValueError):
    """A formula holds something that cannot be calculated here. The text names that thing."""


def areas_of(book: Book, text: str, cell: Cell) -> list[Area] | None:
    """The areas of a direct reference from `cell`: one for each sheet that it spans. None for a name."""
    if _EXTERNAL.match(text) and not text.startswith("[0]!"):
        raise Unsupported(f"a link to another workbook ({text})")
    if area := Area.parsed(text, cell.sheet):
        return [area]
    if found := _SHEET.fullmatch(text):
        names = (found[2] or found[1].replace("''", "'")).split(":")
        first, last = (book.sheet_number(name) for name in (names[0], names[-1]))
        if first is not None and last is not None and (area := Area.parsed(found[3], first)):
            return [area._replace(sheet=k) for k in range(min(first, last), max(first, last) + 1)]
    table, inner = found.groups() if (found := _STRUCTURED.fullmatch(text)) else (text, "")
    if table.casefold() in book.tables:
        return [_part_of_table(book.tables[table.casefold()], inner, cell, text)]
    if ":" in text and not found:
        return _spanned(book, text, cell)
    return None


def definition_of(book: Book, name: str, sheet: int | None) -> str | None:
    """A defined name's formula. One that belongs to the `sheet` hides the workbook's own."""
    name = name.removeprefix("[0]!")
    if found := _SHEET.fullmatch(name):
        sheet, name = book.sheet_number(found[2] or found[1].replace("''", "'")), found[3]
    return book.names.get((sheet, name.casefold()), book.names.get((None, name.casefold())))


def written(book: Book, area: Area) -> str:
    return f"{quoted_sheet(book.sheets[area.sheet])}!{area.address('$')}"


def users_area(book: Book, given: object, role: str) -> Area:
    """The cells that a user means by a reference or a defined name. `role` says what they are for."""
    text = str(given).strip().removeprefix("=")
    local = [own for (scope, name), own in book.names.items() if name == text.casefold()]
    target = definition_of(book, text, None) or (local[0] if len(local) == 1 else text)
    filled = {cell.sheet for cell in (*book.formulas, *book.values)} if "!" not in target else {0}
    if Area.parsed(target, 0) and len(filled) > 1:
        example = f"{quoted_sheet(book.sheets[min(filled)])}!{text}"
        raise ValueError(
            f"{role} needs its sheet, as in {example}. The sheets are {listed(book.sheets, 12)}."
        )
    found = _SHEET.fullmatch(target)
    if found and not found[1] and book.sheet_number(found[2]) is not None:
        # Excel's quotes are easily lost on the way through a shell.
        target = f"{quoted_sheet(found[2])}!{found[3]}"
    areas = areas_of(book, target, Cell(min(filled, default=0), 1, 1))
    if not areas or len(areas) > 1:
        names = [name for key, name in sorted(book.spellings.items()) if not key.startswith("_xl")]
        raise ValueError(
            f"{role} is {text!r}, which is no cell of {book.path.name} and no name of one. Its sheets are "
            f"{listed(book.sheets, 12)}" + (f", and its names are {listed(names, 12)}." if names else ".")
        )
    return areas[0]


def _spanned(book: Book, text: str, cell: Cell) -> list[Area] | None:
    """The rectangle about two references or names, as in Sheet!A1:Sheet!B2."""
    ends = []
    for end in text.rsplit(":", 1):
        for _ in range(_MOST_NAMES_DEEP):
            end = definition_of(book, end, cell.sheet) or end
        ends += areas_of(book, end, cell) or []
    if len(ends) != 2 or ends[0].sheet != ends[1].sheet:
        return None
    first, last = ends
    corners = *map(min, first[1:3], last[1:3]), *map(max, first[3:], last[3:])
    return [Area(first.sheet, *corners)]


def _part_of_table(table: Table, inner: str, cell: Cell, text: str) -> Area:
    items = [re.sub("'(.)", r"\1", own).casefold() for own in _TABLE_ITEM.findall(inner) or [inner] if own]
    whole, body = table.whole, table.body
    spans = {
        "#all": (whole.top, whole.bottom),
        "#data": (body.top, body.bottom),
        "#headers": (whole.top, body.top - 1),
        "#totals": (body.bottom + 1, whole.bottom),
        "#this row": (cell.row, cell.row),
    }
    if any(item not in spans and item not in table.columns for item in items):
        raise Unsupported(f"a column that its table does not have ({text})")
    rows = [end for item in items if item in spans for end in spans[item]] or [body.top, body.bottom]
    columns = [whole.left + table.columns.index(item) for item in items if item not in spans]
    columns = columns or [whole.left, whole.right]
    return Area(whole.sheet, min(rows), min(columns), max(rows), max(columns))
