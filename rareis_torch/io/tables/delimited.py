"""From the bytes of a text file to tidy cells: the encoding, the separator, and Python's CSV parser."""

from __future__ import annotations

import array
import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rareis_torch.io.tables.grid import CHUNK, MOST_CELLS, Grid, TableError
from rareis_torch.io.tables.value_parsing import DECIMAL_MARKS, is_number, looks_like_value

LARGEST_FILE_BYTES = 200 * 10**6

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
_ODD_SPACES = re.compile("[\u00a0\u2009\u202f\u3000]")
_FULL_WIDTH = re.compile("[\uff10-\uff19\uff0d-\uff0f]+")
_FORCED_TEXT = re.compile(r"""^(?:="(.*)"|'(.*)'|'(.*))$""")
_SNIFFED_LINES = 200


def check_file(path: Path, most_bytes: int | None = None) -> None:
    most_bytes = most_bytes or LARGEST_FILE_BYTES
    if not path.is_file():
        cause = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise TableError(f"{path.absolute()} {cause}.")
    if (size := path.stat().st_size) > most_bytes:
        raise TableError(f"{path} has {size / 1e6:,.0f} MB; the limit is {most_bytes / 1e6:,.0f} MB.")


def read_text(path: Path, encoding: str | None) -> tuple[str, list[str]]:
    """The text of a file, and notes on what had to be assumed."""
    check_file(path)
    data = path.read_bytes()
    encoding, notes = stated_encoding(path, data, encoding), list[str]()
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = data.count(b"\n", 0, error.start) + 1
            raise TableError(f"{path}, row {line}: this is not {error.encoding} text.") from None
        text = data.decode("utf-8", "replace")
        text = data.decode(guessed_encoding(text.count("\ufffd"), n_not_ascii(text), notes), "replace")
    if "\0" in text:
        raise TableError(f"{path} is not a text file. Save the table as CSV.")
    return tidied(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")), notes


def stated_encoding(path: Path, start: bytes, encoding: str | None) -> str | None:
    """The encoding that a file's first bytes show, or else the user's. Other formats are refused."""
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise TableError(f"{path} is {kind}. Save the table as CSV.")
    encoding = _marked_encoding(start) or encoding
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise TableError(f"encoding={encoding} is not known; give one such as utf-8 or cp1250.") from None
    return encoding


def guessed_encoding(n_stray: int, n_foreign: int, notes: list[str]) -> str:
    """For a file that as UTF-8 has `n_foreign` characters beyond ASCII, of which `n_stray` are invalid."""
    # Digits are the same in every code page, so a wrong guess can only garble names.
    if n_foreign >= 2 * n_stray:
        notes.append(
            f"Bytes that are not UTF-8 were replaced: {n_stray:,}. If names look wrong, set encoding."
        )
        return "utf-8"
    notes.append("The file is not UTF-8 and was read as cp1252. If names look wrong, set encoding.")
    return "cp1252"


def n_not_ascii(text: str) -> int:
    return len(text) - len(text.encode("ascii", "ignore"))


def tidied(text: str) -> str:
    """Without invisible marks, and with plain spaces and digits."""
    if text.isascii():
        return text.replace("\x1a", "")
    text = _FULL_WIDTH.sub(lambda digits: unicodedata.normalize("NFKC", digits[0]), text)
    return _ODD_SPACES.sub(" ", _INVISIBLE.sub("", text))


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4:
            return encoding
    return None


def split_cells(path: Path, text: str) -> tuple[Grid, str]:
    """The rows that are not empty, and the separator."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
    separator = declared[1] if declared else _separator(text)
    grid = cells_of(path, text, separator)
    if not len(grid):
        raise TableError(f"{path} is empty.")
    return grid, separator


def cells_of(path: Path, text: str, separator: str, lines_before: int = 0) -> Grid:
    """The rows that are not empty in a run of whole lines."""
    most = text.count("\n") + text.count(separator) + 1
    if most > MOST_CELLS:
        raise TableError(f"{path} has more than {MOST_CELLS:,} cells, which is the limit.")
    reader = csv.reader(
        itertools.chain.from_iterable(_pages(text)), delimiter=separator, skipinitialspace=True
    )
    cells, n_cells = np.empty(most, np.dtypes.StringDType()), 0
    lengths, last_lines = array.array("q"), array.array("q", [lines_before])
    has_forced_text = "'" in text or '="' in text
    while True:
        chunk: list[str] = []
        rows_before = len(lengths)
        try:
            for row in itertools.islice(reader, CHUNK // 8):
                chunk += row
                lengths.append(len(row))
                last_lines.append(lines_before + reader.line_num)
        except csv.Error as error:
            place = f"{path}, row {last_lines[-1] + 1}"
            raise TableError(f"{place}: {error}. Is a quotation mark left open?") from None
        if len(lengths) == rows_before:
            break
        chunk = list(map(str.strip, chunk))
        if has_forced_text:
            chunk = [_FORCED_TEXT.sub(r"\1\2\3", cell) if cell[:1] in "'=" else cell for cell in chunk]
        cells[n_cells : n_cells + len(chunk)] = chunk
        n_cells += len(chunk)
    if lengths and last_lines[-1] - last_lines[-2] > 1 and text.count('"') % 2:
        raise TableError(f"{path}, row {last_lines[-2] + 1}: a quotation mark is left open.")
    return Grid.of(cells[:n_cells], np.asarray(lengths), np.asarray(last_lines)[:-1] + 1)


def _pages(text: str) -> Iterator[io.StringIO]:
    """Runs of whole lines, since a stream takes four bytes for each character."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + 8 * CHUNK) + 1 or len(text)
        yield io.StringIO(text[start:stop])
        start = stop


def _separator(text: str) -> str:
    lines = [line for line in text[:1_000_000].split("\n") if line.strip()][:_SNIFFED_LINES]
    unquoted = [re.sub(r'"[^"]*"', "q", line) for line in lines]
    # The comma comes last, since it also occurs inside numbers.
    for separator in "\t;|":
        if sum(separator in line for line in unquoted) > len(lines) / 2:
            return separator
    names = [line for line in unquoted if not looks_like_value(line.strip())]
    if any("," in line for line in unquoted):
        # One name above cells such as 1628,75 is one column with decimal commas.
        one_column = names and not any("," in line for line in names)
        # A title above rows such as 1.5,2.5,3.5 is not.
        rows = [line for line in unquoted if re.fullmatch(r"[-+0-9.,eE]*,[-+0-9.,eE]*", line.strip())]
        n_wide = sum(not any(is_number(row.strip(), mark) for mark in DECIMAL_MARKS) for row in rows)
        return ";" if one_column and n_wide <= len(unquoted) / 2 else ","
    widths = {len(line.split()) for line in unquoted}
    return " " if len(widths) == 1 and widths != {1} else ","
