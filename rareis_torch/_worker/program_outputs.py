"""Reading the numbers that an external program wrote."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass

import numpy as np

from rareis_torch.errors import ProgramError, ProgramMisfit

_ID_NAME = re.compile(
    r"|#|((scenario|sample|case|run|row)[ _]?)?(id|index|nr|no|number)|scenario|sample|case|run|row"
)
_PROFIT_NAME = re.compile(r"profits?|pnl|p&l|gain|limit.?state")
# Only a doubt where the output is declared to be a loss, which a worker does not know.
NAMED_PROFIT = (
    "The program's column is named like a profit or a limit state, but is taken as a loss. Set output."
)
# Fortran leaves out the letter to make room for an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=[0-9.])(?=[-+][0-9]{3}$)")
_MAY_HAVE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_HAS_THOUSANDS_POINTS = re.compile(r"[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+")
# Fewer rows than this can be numbered 1 to n by chance, as by a count of iterations.
_FEWEST_TO_LOOK_NUMBERED = 8


@dataclass
class OutputReader:
    """Turns a program's text into outputs `(m, k)`, in the order of its inputs.

    Attributes:
        source: What messages call the text.
        is_log: Whether other lines may come first, as in standard output.
        are_counted: Whether the names of the `parts` are the package's own, so that any header will do.
        decimal: "point" or "comma", or None until the user or a number shows which.
    """

    names: tuple[str, ...]
    parts: tuple[str, ...]
    source: str
    is_log: bool
    decimal: str | None
    are_counted: bool = False

    def read(self, text: str, x: np.ndarray) -> tuple[np.ndarray, str | None]:
        """The outputs for the inputs `x` `(m, d)`, and any reason to doubt that they were read rightly."""
        n, written = len(x), [line.strip() for line in text.splitlines() if line.strip()]
        lines = written[-n:] if self.is_log else written
        separator = next((mark for mark in self._separators() if lines and mark in lines[-1]), None)
        rows = _split(lines, separator)
        has_header = len(rows) == n + 1 and (
            not _is_number(rows[0][-1]) or set(self.parts or ["loss"]) <= set(rows[0])
        )
        header = rows.pop(0) if has_header else None
        if len(rows) != n:
            raise ProgramError(
                f"The program wrote {len(lines)} lines to {self.source}, for {n} rows of inputs."
            )
        if len({len(row) for row in rows}) > 1:
            raise ProgramError(f"The rows of {self.source} differ in length.")
        if header is not None and len(header) + 1 == len(rows[0]) and lines[1].startswith('"'):
            # R writes no name above its row names.
            header = ["", *header]
        columns = self._columns(header, rows[0], separator)
        outputs = self._numbers([row[j] for row in rows for j in columns], separator).reshape(n, -1)
        others = {
            name.strip(): [row[j] for row in rows] for j, name in enumerate(header or ()) if j not in columns
        }
        doubt = self._doubt_about_log(written[:-n], separator, len(rows[0])) if self.is_log else None
        if (
            header is not None
            and not self.parts
            and _PROFIT_NAME.fullmatch(header[columns[0]].strip().casefold())
        ):
            doubt = NAMED_PROFIT
        return outputs[self._row_order(others, x)], doubt

    def _separators(self) -> str:
        return ";\t" if self.decimal == "comma" else ";\t,"

    def _columns(self, header: list[str] | None, row: list[str], separator: str | None) -> list[int]:
        wanted, width = [name.strip().casefold() for name in self.parts or ["loss"]], len(row)
        if header is not None and len(header) == width:
            found = [name.strip().casefold() for name in header]
            if all(found.count(name) == 1 for name in wanted):
                return [found.index(name) for name in wanted]
        if width == len(wanted) and (header is None or width == 1 or self.are_counted):
            return list(range(width))
        names = ", ".join(self.parts or ["loss"])
        if header is not None and len(header) == width:
            raise ProgramError(
                f"The header of {self.source} must name {names}, but has {', '.join(header)[:200]}."
            )
        if not all(map(_is_number, row)):
            raise ProgramError(
                f"The program wrote {(separator or ' ').join(row)!r:.80} to {self.source}, not only numbers."
            )
        hint = " If they are several outputs, set outputs and combine." * (not self.parts)
        hint += " If its commas are decimal marks, set decimal=comma." * (separator == ",")
        raise ProgramError(
            f"{self.source} has {width} numbers in a row. It needs {len(wanted)} without a header, or a "
            f"header that names {names}.{hint}"
        )

    def _numbers(self, cells: list[str], separator: str | None) -> np.ndarray:
        cells = [cell.strip().strip('"') for cell in cells]
        decimal, with_comma = self.decimal, [cell for cell in cells if "," in cell]
        if decimal is None and with_comma and separator == ";":
            if all(map(_MAY_HAVE_THOUSANDS.fullmatch, with_comma)):
                raise ProgramMisfit(
                    f"The program wrote {with_comma[0]!r} to {self.source}, which may have a decimal or a "
                    "thousands mark. Set decimal=point or decimal=comma."
                )
            decimal = "comma"
        numbers = [_number(cell, decimal) for cell in cells]
        if None in numbers:
            hint = " If it has a decimal or a thousands comma, set decimal=comma or decimal=point." * bool(
                with_comma
            )
            cell = cells[numbers.index(None)]
            raise ProgramError(f"The program wrote {cell!r:.60} to {self.source}, not a number.{hint}")
        self.decimal = decimal
        return np.array(numbers)

    def _row_order(self, others: dict[str, list[str]], x: np.ndarray) -> np.ndarray:
        """Where each row of inputs stands among the outputs, by the `others` columns of their file."""
        n, order = len(x), np.arange(len(x))
        columns = {
            name: np.array([_number(_without_prefix(c), self.decimal) for c in cells], float)
            for name, cells in others.items()
        }
        for name, values in columns.items():
            if name in self.names or np.isnan(values).any() or (np.diff(values) >= 0).all():
                continue
            is_numbered = values.min() in (0, 1) and (np.diff(np.sort(values)) == 1).all()
            is_id = bool(_ID_NAME.fullmatch(name.casefold()))
            # Such a column may name each row's governing load case, and not the row.
            is_repeated = len(np.unique(values)) < n and not name.casefold().endswith("id")
            if is_repeated or (name.casefold() == "case" and n < _FEWEST_TO_LOOK_NUMBERED):
                continue
            if is_numbered and is_id:
                order = np.argsort(values)
            elif is_id or (is_numbered and n >= _FEWEST_TO_LOOK_NUMBERED and "rank" not in name.casefold()):
                raise ProgramMisfit(
                    f"The column {name!r} of {self.source} suggests that its rows are not in the order of "
                    "the inputs. Keep that order, or number the rows from 1 in a column named id."
                )
        for name in columns.keys() & self.names:
            asked, echoed = x[:, self.names.index(name)], columns[name][order]
            slack = 0.01 * np.abs(asked).max()
            is_shuffled = np.allclose(np.sort(echoed), np.sort(asked), rtol=0, atol=slack)
            if is_shuffled and not np.allclose(echoed, asked, rtol=0, atol=2 * slack):
                raise ProgramMisfit(
                    f"The column {name!r} of {self.source} holds that input in another order. Keep the order "
                    "of the inputs, or number the rows from 1 in a column named id."
                )
        return order

    def _doubt_about_log(self, earlier: list[str], separator: str | None, width: int) -> str | None:
        if not any(len(row) == width and all(map(_is_number, row)) for row in _split(earlier, separator)):
            return None
        return (
            "The program printed more lines of numbers than it had rows of inputs, and the last lines were "
            "taken as its outputs. If it prints a number after them, such as a timing, the answer is wrong: "
            "print that to standard error, or use output_file."
        )


def decoded(data: bytes) -> str:
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")


def _split(lines: list[str], separator: str | None) -> list[list[str]]:
    return [
        line.split() if separator is None else next(csv.reader([line], delimiter=separator)) for line in lines
    ]


def _without_prefix(cell: str) -> str:
    """The number in an id such as case_10."""
    return re.sub(r"^\W*[^\W\d][^0-9]*(?=[0-9]+\W*$)", "", cell)


def _is_number(cell: str) -> bool:
    return _number(cell, "comma") is not None or _number(cell, None) is not None


def _number(cell: str, decimal: str | None) -> float | None:
    """Also in Fortran's forms, 1.5D+03 and 0.1234-100. An empty cell is NaN, and other text is None."""
    cell = cell.strip().strip('"').lower()
    if cell in ("", "na"):
        return np.nan
    if decimal == "comma" and ("," in cell or _HAS_THOUSANDS_POINTS.fullmatch(cell)):
        cell = cell.replace(".", "").replace(",", ".") if "." not in cell.partition(",")[2] else "?"
    elif decimal == "point":
        cell = re.sub(r"(?<=[0-9]),(?=[0-9]{3}\b)", "", cell)
    cell = cell.replace("d", "e").replace("q", "e")
    try:
        return float(_BARE_EXPONENT.sub("e", cell) if "." in cell else cell)
    except ValueError:
        return None
