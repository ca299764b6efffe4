"""Numbers and dates as people and spreadsheets spell them. Works on cells, and knows nothing of files."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

DECIMAL_MARKS = ("point", "comma")
DATE_ORDERS = ("dmy", "mdy", "ymd")

_MISSING = frozenset(
    ("", ".", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "n.a.", "nan", "null", "none", "\\n")
) | {"#n/a", "#n/a n/a", "#nv", "<na>"}
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹]|[A-Z]{3}(?= |$))"
_SIGN = "[-+−]"
_ONE_FOR_ANY_DIGIT = str.maketrans("23456789", "11111111")


def _number_pattern(mark: str, other_mark: str) -> re.Pattern[str]:
    group = f"[{other_mark} '\u2019]"
    # Groups of two are Indian: 1,23,456.
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
    digits = rf"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    amount = rf"(?:{_CURRENCY} ?{digits}|{digits}(?: ?{_CURRENCY})?)"
    return re.compile(rf"{_SIGN}?{amount}|\({amount}\)|{_CURRENCY} ?{_SIGN}{digits}")


_NUMBER = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_STARTS_AS_NUMBER = re.compile(rf"\(?{_SIGN}?(?:{_CURRENCY} ?)?{_SIGN}?[.,]?[0-9]")

# English, German, French, Spanish and Italian, by their first letters without accents.
_MONTH_SPELLINGS = (
    *("jan ene gen", "feb fev", "mar mrz", "apr avr abr", "may mai mag", "jun juin giu", "jul juil lug"),
    *("aug aou ago", "sep set", "oct okt ott", "nov", "dec dez dic"),
)
_MONTHS = {start: month for month, starts in enumerate(_MONTH_SPELLINGS, 1) for start in starts.split()}
_PART = r"([0-9]{1,4}|[^\W\d_]{3,10})(?:st|nd|rd|th)?"
_BETWEEN = r"(?:[-/., 年月]+|(?<=\d)(?=[A-Za-z]{3})|(?<=[A-Za-z])(?=\d))"
_TIME = r"(?:(?:T|,? )[0-9]{1,2}:[0-9]{2}.*)?"
_DATE = re.compile(rf"(?:[^\W\d_]{{2,10}}\.?,? )??{_PART}{_BETWEEN}{_PART}{_BETWEEN}{_PART}[.日]?{_TIME}")
_COMPACT_DATE = re.compile(rf"((?:19|20)[0-9]{{2}})([01][0-9])([0-3][0-9]){_TIME}")
_LAST_TWO_DIGIT_YEAR = 2049


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def looks_like_value(cell: str) -> bool:
    """Whether a cell is meant as a number or a date, even a mistyped one."""
    return bool(_STARTS_AS_NUMBER.match(cell)) or looks_like_date(cell)


def is_number(cell: str, decimal: str) -> bool:
    return bool(_NUMBER[decimal].fullmatch(cell))


def looks_like_date(cell: str) -> bool:
    if any(is_number(cell, decimal) for decimal in DECIMAL_MARKS):
        return bool(_COMPACT_DATE.fullmatch(cell))
    return _date_parts(cell) is not None


def number_shapes(cells: Sequence[str]) -> set[str]:
    """The present cells with their digits made alike: a million numbers leave few shapes to check."""
    shapes = set("\0".join(cells).translate(_ONE_FOR_ANY_DIGIT).split("\0"))
    return {shape for shape in shapes if not is_missing(shape)}


def to_numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """Cells that are numbers with this decimal mark, or missing, as floats `(n,)`, NaN where missing."""
    text = "\0".join(cells)
    text = text.replace(",", "") if decimal == "point" else text.replace(".", "").replace(",", ".")
    try:
        return np.array(text.split("\0"), dtype=float)
    except ValueError:
        bare = re.sub(r"[A-Z]{3}|[A-Z]{0,2}[$€£¥₹]|[ '\u2019)]", "", text)
        bare = bare.replace("−", "-").replace("(", "-")
        pairs = zip(cells, bare.split("\0"), strict=True)
        return np.array(["nan" if is_missing(cell) else number for cell, number in pairs], dtype=float)


def date_readings(cells: Sequence[str]) -> dict[str, np.ndarray]:
    """The days `(n,)` under each of `DATE_ORDERS`, with NaT for a cell that is no date in that order.

    A month's name or a leading four-digit year settles a cell's order by itself. Times are ignored.
    """
    parts = np.array([_date_parts(cell) or (0, 0, 0, -1) for cell in cells]).reshape(-1, 4)
    numbers, named_month = parts[:, :3], parts[:, 3]
    positions = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
    readings = {}
    for order, default in positions.items():
        where = np.tile(default, (len(parts), 1))
        where[named_month == 0] = positions["mdy"]
        where[(named_month == 1) & ((order != "ymd") | (numbers[:, 2] > 31))] = positions["dmy"]
        where[numbers[:, 0] > 999] = positions["ymd"]
        readings[order] = _days(*np.take_along_axis(numbers, where, 1).T)
    return readings


def _date_parts(cell: str) -> tuple[int, int, int, int] | None:
    """The three numbers as written, and the position of the month if it is given by name, else -1."""
    match = _DATE.fullmatch(cell) or _COMPACT_DATE.fullmatch(cell)
    if match is None:
        return None
    numbers, named_month = [], -1
    for position, part in enumerate(match.groups()):
        if part.isdigit():
            numbers.append(int(part))
            continue
        letters = unicodedata.normalize("NFKD", part.lower()).encode("ascii", "ignore").decode()
        month = _MONTHS.get(letters[:4]) or _MONTHS.get(letters[:3])
        if month is None or named_month >= 0 or position == 2:
            return None
        numbers.append(month)
        named_month = position
    return numbers[0], numbers[1], numbers[2], named_month


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    year = np.where(year < 100, year + np.where(year + 2000 > _LAST_TWO_DIGIT_YEAR, 1900, 2000), year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    valid = (year > 999) & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(valid, days, np.datetime64("NaT", "D"))
