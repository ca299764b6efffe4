"""A table of closing prices as daily log returns: which columns are assets, and which way time runs."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rareis_torch.inputs.grid import TableError, text_of
from rareis_torch.inputs.tables import Table

# A column of plain numbers with such a name holds serial days, Unix times or decimal years.
_TIME_NAME = re.compile(
    r"(trad(e|ing).?)?(date|dates|datum|fecha|data|day|tag|time|datetime|timestamp)", re.I
)
COUNTER_NAME = re.compile(r"#|n[or]\.?|id|obs|index|row.?(names?|number)?|unnamed: 0|column 1", re.I)
_CALENDAR_NAME = re.compile(r"year|quarter|month|week|weekday|day", re.I)
# "Open" and "Low" are left out, since they are also tickers.
_QUOTE_FIELDS = frozenset(("high", "volume", "vol.", "adj close"))
_TIME_OF_DAY = re.compile(r"[0-9]{1,2}:[0-9]{2}.*")
# In fewer rows than this, whole prices may well rise every day.
_FEWEST_ROWS_OF_UNNAMED_COUNTER = 20
_LONGEST_DAILY_STEP = 4


@dataclass(frozen=True)
class Returns:
    """Log returns, oldest first.

    Attributes:
        values: `(n, d)`, with a column for each of `names`.
        rows: The line `(n,)` of the file that holds the later price of each return.
        notes: How the file was read.
        warnings: Reasons to check the file.
    """

    names: tuple[str, ...]
    values: np.ndarray
    rows: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def log_returns(table: Table, assets: Sequence[str] | None = None) -> Returns:
    """The returns of the named columns, or else of all that hold prices.

    A row without any price is no trading day, and is skipped. A row that lacks only some prices takes
    with it the returns into and out of that day, so that every return left spans one day.
    """
    notes, warnings = list(table.notes), list[str]()
    chosen = None if assets is None else [table.find(name) for name in assets]
    roles = {j: "price" if j in (chosen or ()) else _role(table, j) for j in range(len(table.names))}
    columns = [j for j, role in roles.items() if role == "price"] if chosen is None else chosen
    _check_assets(table, columns, named=chosen is not None)
    if others := [f"{table.names[j]} ({role})" for j, role in roles.items() if role != "price"]:
        notes.append(f"Not assets: {', '.join(others)}.")
    prices = np.column_stack([_prices(table, j) for j in columns])
    order = np.flatnonzero(~np.isnan(prices).all(1))
    if len(order) < len(prices):
        notes.append(f"Rows without any price were skipped: {len(prices) - len(order):,}.")
    clocks = [j for j, role in roles.items() if role == "dates"]
    calendars = [j for j in clocks if table.kind(j) == "date"]
    if any(table.text(j) != table.text(calendars[0]) for j in calendars[1:]):
        warnings.append(
            "The columns of dates differ, and only the first is used. Prices in one row must be of one day."
        )
    if clocks:
        order = _by_date(table, (calendars or clocks)[0], prices, order, notes, warnings)
    elif any(role == "counter" and _falls(table.numbers(j)) for j, role in roles.items()):
        warnings.append(
            "The row counter falls, but without dates the top row is taken as the oldest. "
            "If it is the newest, reverse the rows or add dates."
        )
    missing = np.isnan(prices[order]).sum(0)
    values = np.diff(np.log(prices[order]), axis=0)
    complete = ~np.isnan(values).any(1)
    if missing.any():
        counts = ", ".join(f"{table.names[j]} {n:,}" for j, n in zip(columns, missing, strict=True) if n)
        text = f"Missing prices ({counts}) leave out {(~complete).sum():,} of {len(values):,} daily returns."
        (warnings if complete.sum() < 0.8 * len(values) else notes).append(text)
    names = tuple(table.names[j] for j in columns)
    return Returns(names, values[complete], table.rows[order[1:]][complete], tuple(notes), tuple(warnings))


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
        return "dates" if _TIME_NAME.fullmatch(name) else "price"
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    one_way = bool((steps > 0).all() or (steps < 0).all())
    if _TIME_NAME.fullmatch(name) and (one_way or not _CALENDAR_NAME.fullmatch(name)):
        return "dates"
    if (values != values.round()).any():
        return "price"
    if _CALENDAR_NAME.fullmatch(name):
        return "calendar"
    in_steps_of_one = len(steps) > 1 and (steps == 1).mean() > 0.9
    evident = COUNTER_NAME.fullmatch(name) or len(values) >= _FEWEST_ROWS_OF_UNNAMED_COUNTER
    shuffled = len(values) > 2 and values.min() in (0, 1) and (np.diff(np.sort(values)) == 1).all()
    return "counter" if in_steps_of_one or shuffled or (one_way and evident) else "price"


def _check_assets(table: Table, columns: list[int], named: bool) -> None:
    names = [table.names[j] for j in columns]
    if not names:
        raise TableError(f"{table.path} has no column of prices. Its columns are {', '.join(table.names)}.")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise TableError(f"{table.path}: the asset {name!r} occurs {count} times. Give each its own name.")
    fields = {name.lower() for name in names}
    if not named and len(names) > 1 and _QUOTE_FIELDS & fields:
        raise TableError(
            f"{table.path}: {', '.join(names)} look like the quotes of one asset, not like several assets. "
            "Name the closing prices in weights, as in weights={Close:1}."
        )


def _prices(table: Table, column: int) -> np.ndarray:
    prices = table.numbers(column)
    if (prices <= 0).any():
        advice = "Leave the cell empty if the price is missing."
        if (prices < 0).mean() > 0.2:
            advice = "The column looks like returns; give closing prices."
        raise table.error(int((prices <= 0).argmax()), column, f"is not a price above 0. {advice}")
    return prices


def _by_date(
    table: Table, column: int, prices: np.ndarray, order: np.ndarray, notes: list[str], warnings: list[str]
) -> np.ndarray:
    """The rows `order`, oldest first and with each day once."""
    is_calendar = table.kind(column) == "date"
    times = (table.dates(column) if is_calendar else table.numbers(column))[order]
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
    if is_calendar and len(times) > 1:
        notes.append(f"The prices run from {times[0]} to {times[-1]}.")
        if (step := np.median(np.diff(times).astype(int))) > _LONGEST_DAILY_STEP:
            warnings.append(
                f"Rows are about {step:g} days apart, so the loss is over that time, not one day."
            )
    return order


def _falls(values: np.ndarray) -> bool:
    return bool((np.diff(values[~np.isnan(values)]) < 0).all())
