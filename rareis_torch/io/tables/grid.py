"""The cells of a file before its header is known: what a text file and a workbook have in common."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

MOST_CELLS = 50 * 10**6
CHUNK = 2**15
_SAMPLED_ROWS = 200


class TableError(ValueError):
    """A table cannot be read, or can be read in more than one way."""


def spread(n: int) -> slice:
    """Enough of `n` rows to judge a column by."""
    return slice(None, None, max(n // _SAMPLED_ROWS, 1))


def text_of(cell: str | float) -> str:
    return cell if isinstance(cell, str) else str(cell).removesuffix(".0")


def is_numeric(cells: np.ndarray) -> bool:
    """Whether a column is an array of numbers, as those of a large table are, and not of text or objects."""
    return cells.dtype.kind in "fiu"


def in_chunks(cells: np.ndarray) -> Iterator[list[str]]:
    """Cells `(n,)` as text, few at a time, since a million Python strings take much memory."""
    for start in range(0, len(cells), CHUNK):
        chunk = cells[start : start + CHUNK].tolist()
        yield list(map(text_of, chunk)) if cells.dtype == object or is_numeric(cells) else chunk


def objects(cells: Sequence[Any]) -> np.ndarray:
    return np.fromiter(cells, object, len(cells))


@dataclass(frozen=True)
class Grid:
    """Rows of any length, laid end to end so that a column is one lookup.

    Attributes:
        cells: Text without the spaces around it. A workbook's are objects, with floats for its numbers.
        starts, lengths: Where each row `(n,)` lies in `cells`.
        filled: Each row's length `(n,)` up to its last cell with content.
        lines: The line `(n,)` of the file on which each row starts, counted from 1.
    """

    cells: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    filled: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, lengths: np.ndarray, lines: np.ndarray) -> Grid:
        """The rows that are not empty."""
        starts, filled = np.cumsum(lengths) - lengths, lengths.copy()
        is_empty, rows = cells == "", np.flatnonzero(lengths)
        while len(rows):
            rows = rows[is_empty[starts[rows] + filled[rows] - 1]]
            filled[rows] -= 1
            rows = rows[filled[rows] > 0]
        return cls(cells, starts, lengths, filled, lines).take(filled > 0)

    def __len__(self) -> int:
        return len(self.starts)

    def take(self, rows: np.ndarray | slice) -> Grid:
        """The rows of a slice, or of a mask `(n,)`."""
        if isinstance(rows, np.ndarray) and rows.all():
            return self
        fields = ("starts", "lengths", "filled", "lines")
        return replace(self, **{name: getattr(self, name)[rows] for name in fields})

    def row(self, row: int) -> list[str]:
        return list(map(text_of, self.cells[self.starts[row] : self.starts[row] + self.lengths[row]]))

    def column(self, column: int) -> np.ndarray:
        """The cells `(n,)` in one column, empty where a row is too short."""
        width = self.lengths[0]
        if column < width and (self.lengths == width).all() and (np.diff(self.starts) == width).all():
            return self.cells[self.starts[0] + column : self.starts[-1] + width : width]
        cells = self.cells[(self.starts + column).clip(max=len(self.cells) - 1)]
        cells[self.lengths <= column] = ""
        return cells
