"""A table of closing prices as daily log returns: which columns are assets, and which way time runs."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rareis_torch._utils.validation import one_of
from rareis_torch.io.tables.grid import TableError, text_of
from rareis_torch.io.tables.index_columns import COUNTER_NAME
from rareis_torch.io.tables.table import Table
from rareis_torch.models.portfolio import price_kinds
from rareis_torch.models.portfolio.price_layouts import TIME_NAME, by_day_and_asset

_CALENDAR_NAME = re.compile(r"year|quarter|month|week|weekday|day", re.I)
_TIME_OF_DAY = re.compile(r"[0-9]{1,2}:[0-9]{2}.*")
# In fewer rows than this, whole prices may well rise every day.
_FEWEST_ROWS_OF_UNNAMED_COUNTER = 20
_LONGEST_DAILY_STEP = 4
# Markets close for up to this many days, as over the Chinese New Year.
_LONGEST_CLOSURE = 12
_PERIODS = {"week": 7, "month": 30.4, "quarter": 91.3, "half-year": 182.6, "year": 365.25}


@dataclass(frozen=True)
class Returns:
    """Log returns, oldest first.

    Attributes:
        values: `(n, d)`, with a column for each of `names`.
        rows: The line `(n,)` of the file that holds the later price of each return.
        period: The time from one row to the next, such as "day" or "month".
        notes: How the file was read.
        warnings: Reasons to check the file.
    """

    names: tuple[str, ...]
    values: np.ndarray
    rows: np.ndarray
    period: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def log_returns(
    table: Table,
    assets: Sequence[str] | None = None,
    kind: str | None = None,
    price_column: str | None = None,
) -> Returns:
    """The returns of the named columns, or else of all that hold prices.

    A row without any price is no trading day, and is skipped. A row that lacks only some prices takes
    with it the returns into and out of that day, so that every return left spans one day.

    Args:
        kind: What the numbers are, among `price_kinds.KINDS`. By default the numbers show it.
        price_column: The field that holds the prices, in a layout that has several for each asset.
    """
    one_of("values", kind, (None, *price_kinds.KINDS))
    table = by_day_and_asset(table, price_column, assets)
    notes, warnings = list(table.notes), table.doubts_about_sheets()
    chosen = None if assets is None else [table.find(name) for name in assets]
    roles = {j: "price" if j in (chosen or ()) else _role(table, j) for j in range(len(table.names))}
    columns = [j for j, role in roles.items() if role == "price"] if chosen is None else chosen
    _check_assets(table, columns)
    if others := [f"{table.names[j]} ({role})" for j, role in roles.items() if role != "price"]:
        notes.append(f"Not assets: {', '.join(others)}.")
    prices = np.column_stack([table.numbers(j) for j in columns])
    warnings += [text for j in columns for text in table.doubts_about_gaps(j)]
    order = np.flatnonzero(~np.isnan(prices).all(1))
    if len(order) < len(prices):
        notes.append(f"Rows without any price were skipped: {len(prices) - len(order):,}.")
    clocks = [j for j, role in roles.items() if role == "dates"]
    calendars = [j for j in clocks if table.kind(j) == "date"]
    calendars = [j for j in calendars if table.names[j] not in table.months] or calendars
    if any(table.text(j) != table.text(calendars[0]) for j in calendars[1:]):
        warnings.append(
            "The columns of dates differ, and only the first is used. Prices in one row must be of one day."
        )
    steps = np.ones(max(len(order) - 1, 0))
    if (times := _times(table, (calendars or clocks)[:1], roles)) is not None:
        order, steps = _by_date(table, *times, prices, order, notes)
    elif any(role == "counter" and _falls(table.numbers(j)) for j, role in roles.items()):
        warnings.append(
            "The row counter falls, but without dates the top row is taken as the oldest. "
            "If it is the newest, reverse the rows or add dates."
        )
    days_apart = float(np.median(steps)) if len(steps) else 1.0
    period = _period(days_apart)
    if period != "day":
        warnings.append(
            f"Rows are about {days_apart:.0f} days apart, so the loss is over one {period}, not one day."
        )
    if kind is None:
        kind = price_kinds.kind_of_values(table, columns, prices[order], days_apart)
        warnings += price_kinds.doubts_about_rates(table, columns, prices) if kind == "prices" else []
    if kind == "prices":
        if chosen is None:
            price_kinds.check_not_quotes(table, columns, prices[order])
            warnings += _doubts_about_sums(table, columns, prices)
        for j in columns:
            _check_prices(table, j)
        values, rows = np.diff(np.log(prices[order]), axis=0), order[1:]
        longest = _LONGEST_CLOSURE if period == "day" else 1.5 * days_apart
        if (is_uneven := (steps > longest) | ((steps < days_apart / 2) & (period != "day"))).any():
            (warnings if is_uneven.mean() > 0.02 else notes).append(
                f"Returns over much more or less than one {period} were left out: {is_uneven.sum():,}, the "
                f"first in row {table.rows[rows[is_uneven.argmax()]]}."
            )
            values, rows = values[~is_uneven], rows[~is_uneven]
    else:
        notes.append(f"The numbers were read as values={kind}, and not as prices.")
        values, rows = price_kinds.as_log_returns(table, columns, order, kind), order
    complete = ~np.isnan(values).any(1)
    if (missing := np.isnan(prices[order]).sum(0)).any():
        counts = ", ".join(f"{table.names[j]} {n:,}" for j, n in zip(columns, missing, strict=True) if n)
        text = f"Missing prices ({counts}) leave out {(~complete).sum():,} of {len(values):,} daily returns."
        (warnings if complete.sum() < 0.8 * len(values) else notes).append(text)
    names = tuple(table.names[j] for j in columns)
    return Returns(names, values[complete], table.rows[rows][complete], period, tuple(notes), tuple(warnings))


def _role(table: Table, column: int) -> str:
    """One of "dates", "counter", "calendar", "text", "empty" and "price"."""
    name, kind = table.names[column], table.kind(column)
    if kind == "empty":
        return kind
    if kind == "date":
        return "dates"
    if kind == "text" or all(_TIME_OF_DAY.fullmatch(text_of(cell)) for cell in table.columns[column]):
        return "text"
    try:
        values = table.numbers(column)
    except TableError:
        # The fault is reported if the column is used.
        return "dates" if TIME_NAME.fullmatch(name) else "price"
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    one_way = bool((steps > 0).all() or (steps < 0).all())
    if TIME_NAME.fullmatch(name) and (one_way or not _CALENDAR_NAME.fullmatch(name)):
        return "dates"
    if (values != values.round()).any():
        return "price"
    if _CALENDAR_NAME.fullmatch(name):
        return "calendar"
    in_steps_of_one = len(steps) > 1 and (steps == 1).mean() > 0.9
    evident = COUNTER_NAME.fullmatch(name) or len(values) >= _FEWEST_ROWS_OF_UNNAMED_COUNTER
    shuffled = len(values) > 2 and values.min() in (0, 1) and (np.diff(np.sort(values)) == 1).all()
    return "counter" if in_steps_of_one or shuffled or (one_way and evident) else "price"


def _check_assets(table: Table, columns: list[int]) -> None:
    names = [table.names[j] for j in columns]
    if not names:
        raise TableError(f"{table.path} has no column of prices. Its columns are {', '.join(table.names)}.")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise TableError(
            f"{table.path}: the asset {name!r} occurs {count} times. Give each its own name, or set "
            "price_column=<field> if the header has two rows."
        )


def _doubts_about_sums(table: Table, columns: list[int], prices: np.ndarray) -> list[str]:
    is_sum = np.isclose(2 * prices, prices.sum(1, keepdims=True), rtol=1e-3).all(0) & (len(columns) > 2)
    return [
        f"{table.names[j]} is the sum of the other columns, and was held as one more asset. Name the assets "
        "in weights."
        for j in np.array(columns)[is_sum]
    ]


def _check_prices(table: Table, column: int) -> None:
    prices = table.numbers(column)
    if (prices <= 0).any():
        advice = "Leave the cell empty if the price is missing."
        if (prices < 0).mean() > 0.2:
            advice = "The column looks like returns; if all do, set values=returns."
        raise table.error(int((prices <= 0).argmax()), column, f"is not a price above 0. {advice}")


def _times(table: Table, clock: list[int], roles: dict[int, str]) -> tuple[int, np.ndarray] | None:
    """A column that tells the time, and each row's day `(n,)`, or else a number that rises with it."""
    if clock:
        if table.kind(clock[0]) == "date":
            return clock[0], table.dates(clock[0])
        numbers = table.numbers(clock[0])
        if (
            _within(numbers // 100, 1800, 2200)
            and _within(numbers % 100, 1, 12)
            and not (numbers % 1 > 0).any()
        ):
            return clock[0], _first_days(numbers // 100, numbers % 100)
        return clock[0], numbers
    calendar = {table.names[j].lower(): j for j, role in roles.items() if role == "calendar"}
    if "year" not in calendar or not _within(table.numbers(calendar["year"]), 1800, 2200):
        return None
    parts = {name: table.numbers(j) for name, j in calendar.items()}
    days = _first_days(parts["year"], parts.get("month", 3 * parts.get("quarter", 1) - 2))
    days = days + np.array(parts.get("day", 1) - 1).astype("timedelta64[D]")
    return (calendar["year"], days) if len(np.unique(days)) == len(days) else None


def _first_days(years: np.ndarray, months: np.ndarray | int) -> np.ndarray:
    return ((years - 1970) * 12 + months - 1).astype("datetime64[M]").astype("datetime64[D]")


def _within(numbers: np.ndarray, low: float, high: float) -> bool:
    return not ((numbers < low) | (numbers > high)).any()


def _period(days_apart: float) -> str:
    if days_apart <= _LONGEST_DAILY_STEP:
        return "day"
    named = (name for name, days in _PERIODS.items() if abs(days_apart / days - 1) < 0.1)
    return next(named, f"{days_apart:.0f}-day period")


def _by_date(
    table: Table, column: int, times: np.ndarray, prices: np.ndarray, order: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows `order`, oldest first and with each day once, and the days from each to the next."""
    times, is_calendar = times[order], times.dtype.kind == "M"
    if np.isnan(times).any():
        raise table.error(order[np.isnan(times).argmax()], column, "is not a date, but the row has prices.")
    if (times[1:] < times[:-1]).any():
        notes.append("The rows were sorted by date, oldest first.")
    rank = np.argsort(times, kind="stable")
    order, times = order[rank], times[rank]
    repeats = np.flatnonzero(times[1:] == times[:-1]) + 1
    for i in repeats:
        if not np.array_equal(prices[order[i]], prices[order[i - 1]], equal_nan=True):
            complaint = f"is also the day of row {table.rows[order[i - 1]]}, with other prices."
            raise table.error(order[i], column, f"{complaint} Give one row a day and one column an asset.")
    if len(repeats):
        notes.append(f"Rows that repeat another, date and all, were skipped: {len(repeats):,}.")
    order, times = np.delete(order, repeats), np.delete(times, repeats)
    steps = np.diff(times).astype(float)
    if is_calendar and len(steps):
        notes.append(f"The prices run from {times[0]} to {times[-1]}.")
        return order, steps
    # A spreadsheet's serial days, decimal years, and Unix times in seconds or milliseconds.
    units = {(10_000, 80_000): 1, (1800, 2200): 365.25, (1e8, 5e9): 1 / 86_400, (1e11, 5e12): 1 / 86_400_000}
    return order, next(
        (steps * days for span, days in units.items() if len(steps) and _within(times, *span)),
        np.ones_like(steps),
    )


def _falls(values: np.ndarray) -> bool:
    return bool((np.diff(values[~np.isnan(values)]) < 0).all())
