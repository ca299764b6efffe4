"""CSV files for people to open, in which names stay text and numbers keep every digit."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Iterable
from typing import Any

from rareis_torch.io.files import replacing

# In many countries Excel splits a CSV file at semicolons, and a new cell then starts inside a name.
_FORMULA_AFTER_SEPARATOR = re.compile(r'[;\t\r\n]"*(?=[-+=@]| +[=@])')


def write_csv(path: str | os.PathLike[str], header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    # The byte-order mark tells Excel that the names are UTF-8.
    with replacing(path) as partial, partial.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, header))
        writer.writerows([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)


def as_text(text: str) -> str:
    """A spreadsheet takes =A1 for a formula and 1-2 for a date, unless an apostrophe comes first."""
    text = _FORMULA_AFTER_SEPARATOR.sub(r"\g<0>'", text)
    return text if not text or text[0].isalpha() or text[0] == "_" else f"'{text}"
