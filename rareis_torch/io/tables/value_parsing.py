"""Numbers and dates as people and spreadsheets spell them. Works on cells, and knows nothing of files."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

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
    amount = rf"(?:{_CURRENCY} ?{digits}|{digits}(?: ?(?:{_CURRENCY}|%))?)"
    return re.compile(rf"{_SIGN}?{amount}|\({amount}\)|{_CURRENCY} ?{_SIGN}{digits}|{digits}-")


_NUMBER = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_DECORATION = re.compile(r"[A-Z]{3}|[A-Z]{0,2}[$€£¥₹]|[ '\u2019)]|(?=−)")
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
_COMPACT_SHAPE = re.compile(rf"(0000)(00)(00){_TIME}")
_ZERO_FOR_ANY_DIGIT = str.maketrans("123456789", "000000000")
_LAST_TWO_DIGIT_YEAR = 2049
_YEAR = r"(?P<year>(?:18|19|20|21)[0-9]{2})"
_MONTH_FORMS = tuple(
    map(
        re.compile,
        (
            rf"{_YEAR}(?:[-/]|-?[Mm])(?P<month>[01]?[0-9])",
            rf"(?P<month>[01]?[0-9])[-/]{_YEAR}",
            r"(?P<month>[^\W\d_]{3,10})[-/., ]+(?P<year>[0-9]{4}|(?<=-)[0-9]{2})",
            rf"{_YEAR}[- ]?Q(?P<quarter>[1-4])",
            rf"Q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
        ),
    )
)
_SYMBOLS = {"€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR", "$": "USD", "US$": "USD"}
_CODES = (
    "AED ARS AUD BGN BRL CAD CHF CLP CNY COP CZK DEM DKK EUR GBP HKD HUF IDR ILS INR ISK JPY KRW MXN MYR "
    "NOK NZD PHP PLN RON RUB SAR SEK SGD THB TRY TWD USD ZAR"
)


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
    return _date_layout(_DATE.fullmatch(cell) or _COMPACT_DATE.fullmatch(cell)) is not None


def currency_named(text: str) -> str | None:
    """The code of a well-known currency with this code or symbol."""
    return _SYMBOLS.get(text) or (text.upper() if text.upper() in _CODES.split() else None)


def currencies_in(shapes: Iterable[str]) -> list[str]:
    """The currencies that these numbers are written with, each as it was first spelled."""
    written = sorted(
        {found for shape in shapes for found in re.findall(r"[A-Z]{0,2}[$€£¥₹]|[A-Z]{3}", shape)}
    )
    return list({currency_named(own) or own: own for own in reversed(written)}.values())[::-1]


def as_first_day(cell: str) -> str | None:
    """A month or a quarter, such as 2024-01, Jan 2024 or 2024Q1, written as its first day."""
    found = next(filter(None, (form.fullmatch(cell) for form in _MONTH_FORMS)), None)
    if found is None:
        return None
    month = found.groupdict().get("month") or str(3 * int(found["quarter"]) - 2)
    day = f"{found['year']}-{month}-01" if month.isdigit() else f"{month} 1, {found['year']}"
    return day if looks_like_date(day) else None


def number_shapes(cells: Sequence[str]) -> set[str]:
    """The present cells with their digits made alike: a million numbers leave few shapes to check."""
    shapes = set("\0".join(cells).translate(_ONE_FOR_ANY_DIGIT).split("\0"))
    return {shape for shape in shapes if not is_missing(shape)}


def to_numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """Cells that are numbers with this decimal mark, or missing, as floats `(n,)`, NaN where missing."""
    text = "\0".join(cells)
    text = text.replace(",", "") if decimal == "point" else text.replace(".", "").replace(",", ".")
    if "%" in text:
        # As an exponent, so that 1.1% is the same float as 0.011.
        text = re.sub(r"(?:[eE]([-+]?[0-9]+))? ?%", lambda found: f"e{int(found[1] or 0) - 2}", text)
    try:
        return np.fromiter(map(float, text.split("\0")), float, len(cells))
    except ValueError:
        # Ledgers may put the minus sign last.
        text = re.sub(r"([^\0]*[0-9])-(?=\0|$)", r"-\1", text) if "-\0" in f"{text}\0" else text
        if _DECORATION.search("\0".join(number_shapes(cells))):
            text = _DECORATION.sub("", text).replace("−", "-").replace("(", "-")
        pairs = zip(cells, text.split("\0"), strict=True)
        return np.array([math.nan if cell.lower() in _MISSING else float(number) for cell, number in pairs])


def date_readings(chunks: Iterable[Sequence[str]]) -> dict[str, np.ndarray]:
    """The days `(n,)` under each of `DATE_ORDERS`, with NaT for a cell that is no date in that order.

    A month's name or a leading four-digit year settles a cell's order by itself. Times are ignored.
    """
    readings = [_date_readings(cells) for cells in chunks]
    return {order: np.concatenate([days[order] for days in readings]) for order in DATE_ORDERS}


def _date_readings(cells: Sequence[str]) -> dict[str, np.ndarray]:
    parts = _date_parts(cells)
    # Many rows share a day, so each is worked out once.
    _, first, day_of_row = np.unique(
        parts @ 10 ** np.array([9, 5, 1, 0]), return_index=True, return_inverse=True
    )
    parts = parts[first]
    numbers, named_month = parts[:, :3], parts[:, 3]
    positions = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
    readings = {}
    for order, default in positions.items():
        where = np.tile(default, (len(parts), 1))
        where[named_month == 0] = positions["mdy"]
        where[(named_month == 1) & ((order != "ymd") | (numbers[:, 2] > 31))] = positions["dmy"]
        where[numbers[:, 0] > 999] = positions["ymd"]
        readings[order] = _days(*np.take_along_axis(numbers, where, 1).T)[day_of_row]
    return readings


def _date_parts(cells: Sequence[str]) -> np.ndarray:
    """`(n, 4)`: the three numbers as written, and the position of the month if it is named, else -1.

    Cells that differ only in their digits are matched once, and their digits read together.
    """
    text = "\0".join(cells)
    characters = np.frombuffer(text.encode("utf-32-le", "replace"), np.uint32)
    starts = np.r_[0, np.flatnonzero(characters == 0) + 1]
    shapes = text.translate(_ZERO_FOR_ANY_DIGIT).split("\0")
    codes = {shape: code for code, shape in enumerate(set(shapes))}
    code_of_row = np.fromiter(map(codes.__getitem__, shapes), int, len(shapes))
    groups = np.split(np.argsort(code_of_row, kind="stable"), np.cumsum(np.bincount(code_of_row))[:-1])
    parts = np.tile([0, 0, 0, -1], (len(shapes), 1))
    for shape, rows in zip(codes, groups, strict=True):
        layout = _date_layout(_DATE.fullmatch(shape) or _COMPACT_SHAPE.fullmatch(shape))
        for position, part in enumerate(layout or ()):
            if isinstance(part, int):
                parts[rows, position], parts[rows, 3] = part, position
            else:
                digits = characters[starts[rows, None] + np.array(part)].astype(int) - ord("0")
                parts[rows, position] = digits @ 10 ** np.arange(len(part))[::-1]
    return parts


def _date_layout(match: re.Match[str] | None) -> list[range | int] | None:
    """For each of a date's three parts, where its digits stand, or the month that it names."""
    if match is None:
        return None
    layout: list[range | int] = []
    for position, part in enumerate(match.groups()):
        if part.isascii() and part.isdigit():
            layout.append(range(*match.span(position + 1)))
            continue
        letters = unicodedata.normalize("NFKD", part.lower()).encode("ascii", "ignore").decode()
        month = _MONTHS.get(letters[:4]) or _MONTHS.get(letters[:3])
        if month is None or position == 2 or any(isinstance(earlier, int) for earlier in layout):
            return None
        layout.append(month)
    return layout


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    year = np.where(year < 100, year + np.where(year + 2000 > _LAST_TWO_DIGIT_YEAR, 1900, 2000), year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    valid = (year > 999) & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(valid, days, np.datetime64("NaT", "D"))
