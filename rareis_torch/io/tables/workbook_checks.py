"""What the parser of workbooks does not say, or does not survive: cells with errors, and huge sheets."""

from __future__ import annotations

import html
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

from rareis_torch.io.tables.grid import MOST_CELLS, TableError

LARGEST_UNPACKED_BYTES = 10**9
# The parser fills the rectangle out to a sheet's farthest cell. A large one must be filled to this share.
_SMALL_AREA, _LEAST_FILLED = 2 * 10**6, 0.05
_CELL_WITH_CONTENT = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)([0-9]+)["'][^>/]*><[^/]""")
_CELL = re.compile(rb"<(?:\w+:)?c\s([^>]*[^/])>(.*?)</(?:\w+:)?c>", re.S)
_ERROR_OR_EMPTY_FORMULA = re.compile(
    rb"""t=["']e["']|f ?/?>(?:</(?:\w+:)?c>|<(?:\w+:)?v ?/>|<(?:\w+:)?v></)"""
)
_CHUNK_BYTES = 2**23
_TRIAL = """
import sys
sys.path.append(sys.argv[3])
import resource, python_calamine
if sys.platform == "linux":
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + int(sys.argv[2]),) * 2)
try:
    book = python_calamine.CalamineWorkbook.from_filelike(open(sys.argv[1], "rb"))
    print(max(sheet.height * sheet.width for sheet in map(book.get_sheet_by_name, book.sheet_names)))
except python_calamine.CalamineError:
    print(0)
except MemoryError:
    print(-1)
"""


def check_size(path: Path) -> None:
    """Refuse a workbook that would take far more memory than its content warrants."""
    size = path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = check_unpacked_size(path, archive)
            for name in archive.namelist():
                if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                    _check_extent(path, archive, name)
    _try_in_another_process(path, size)


def check_unpacked_size(path: Path, archive: zipfile.ZipFile) -> int:
    if (size := sum(member.file_size for member in archive.infolist())) > LARGEST_UNPACKED_BYTES:
        limit = f"the limit is {LARGEST_UNPACKED_BYTES / 1e6:,.0f} MB"
        raise TableError(f"{path} unpacks to {size / 1e6:,.0f} MB; {limit}.")
    return size


def column_number(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def unreadable_cells(path: Path, sheet: str) -> dict[tuple[int, int], str] | None:
    """By (row, column) from 0, the text of each error and of each formula without a saved value.

    The parser gives both as empty cells. None for a format other than .xlsx, where they cannot be found.
    """
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        if (member := _member_of(archive, sheet)) is None:
            return None
        found = {}
        for chunk in filter(_ERROR_OR_EMPTY_FORMULA.search, _rows_in_chunks(archive, member)):
            for cell in _CELL.finditer(chunk):
                is_text = re.search(rb"""\bt=["']str["']""", cell[1])
                place = re.search(rb"""\br=["']([A-Z]+)([0-9]+)""", cell[1])
                if place and not is_text and _ERROR_OR_EMPTY_FORMULA.search(cell[0]):
                    value = re.search(rb"v>([^<]+)<", cell[2])
                    text = (
                        html.unescape(value[1].decode(errors="replace")) if value else "=(never calculated)"
                    )
                    found[int(place[2]) - 1, column_number(place[1].decode()) - 1] = text
    return found


def _check_extent(path: Path, archive: zipfile.ZipFile, member: str) -> None:
    """The sheet's own statement of its size may be missing or wrong, so its cells are looked at."""
    last_column, last_row, n_cells = b"A", 0, 0
    for chunk in _rows_in_chunks(archive, member):
        if cells := _CELL_WITH_CONTENT.findall(chunk):
            columns, rows = map(set, zip(*cells, strict=True))
            last_column = max(*columns, last_column, key=lambda letters: (len(letters), letters))
            last_row = max(*map(int, rows), last_row)
            n_cells += len(cells)
    if column_number(last_column.decode()) * last_row > min(
        max(_SMALL_AREA, n_cells / _LEAST_FILLED), MOST_CELLS
    ):
        raise TableError(
            f"{path} has a sheet that reaches to {last_column.decode()}{last_row} with {n_cells:,} cells "
            f"filled. The limit is {MOST_CELLS:,} cells, or {_SMALL_AREA:,} if most are empty. Delete stray "
            "cells far from the table."
        )


def _try_in_another_process(path: Path, n_bytes: int) -> None:
    """Where the parser runs out of memory it ends its process, so it gets one of its own, with a limit."""
    import python_calamine

    if sys.platform == "win32" or getattr(sys, "frozen", False):
        return
    libraries = Path(python_calamine.__file__).parent.parent
    command = [sys.executable, "-I", "-S", "-c", _TRIAL, str(path), str(2**28 + 12 * n_bytes), str(libraries)]
    trial = subprocess.run(command, capture_output=True)
    if trial.returncode < 0 or (
        trial.returncode == 0 and not 0 <= int(trial.stdout) <= max(_SMALL_AREA, n_bytes)
    ):
        raise TableError(
            f"{path} takes far more memory than its size warrants. Delete stray cells far from the table, or "
            "save the table as CSV."
        )


def _rows_in_chunks(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    with archive.open(member) as file:
        rest = b""
        while data := file.read(_CHUNK_BYTES):
            whole, mark, rest = (rest + data).rpartition(b"row>")
            yield whole + mark
        yield rest


def _member_of(archive: zipfile.ZipFile, sheet: str) -> str | None:
    """The file in an .xlsx archive that holds this sheet."""
    try:
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{name}"))
            for name in ("workbook.xml", "_rels/workbook.xml.rels")
        )
    except (KeyError, ElementTree.ParseError):
        return None
    sheets = [own for own in book.iterfind(".//{*}sheet") if own.get("name") == sheet]
    ids = {value for own in sheets for key, value in own.items() if key.endswith("}id")}
    targets = (
        str(PurePosixPath("/xl", link.get("Target", "")))[1:] for link in links if link.get("Id") in ids
    )
    return next((target for target in targets if target in archive.namelist()), None)
