"""Recognising how a table of prices is laid out, and turning it into a row a day and a column an asset."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rareis_torch.io.tables.grid import TableError, objects, text_of
from rareis_torch.io.tables.table import Table, folded
from rareis_torch.io.tables.value_parsing import looks_like_date

# In order of preference: prices that allow for splits and dividends come first.
_CLOSING_NAMES = (
    re.compile(r"adj(usted|\.)?[ _.]?(close|price)|close[ _.]?adj(usted)?", re.I),
    re.compile(r"close|closing.?price|px.?last|last|schluss(kurs)?|cl[oô]ture|cierre|chiusura", re.I),
    re.compile(r"price|prc|kurs|cours|precio|nav|value|ret(urn)?", re.I),
)
_FEWEST_DAYS = 10
# A column of plain numbers with such a name holds serial days, Unix times or decimal years.
TIME_NAME = re.compile(r"(trad(e|ing).?)?(date|dates|datum|fecha|data|day|tag|time|datetime|timestamp)", re.I)


def by_day_and_asset(table: Table, price_column: str | None, assets: Sequence[str] | None) -> Table:
    """The table in the plain layout. One that is in it already, or has the named `assets`, stays as it is."""
    table = _transposed(table) or table
    if assets is not None and price_column is None:
        with suppress(TableError):
            list(map(table.find, assets))
            return table
    if wide := _from_long_format(table, price_column) or _from_fields_and_tickers(table, price_column):
        return wide
    if price_column is None:
        return table
    return table.with_columns([*_date_columns(table), table.find(price_column)])


def _transposed(table: Table) -> Table | None:
    """From a row for each asset, under a row of dates."""
    days = [text_of(cells[0]) for cells in table.columns[1:]]
    if len(days) < _FEWEST_DAYS or table.kind(0) != "text" or not all(map(looks_like_date, days)):
        return None
    cells = np.stack(table.columns[1:])
    return replace(
        table.with_note("The table has a row for each asset and a column for each day."),
        names=("Date", *table.text(0)[1:]),
        columns=tuple(cells.T),
        rows=np.full(len(days), table.rows[0]),
        header=(),
    )


def _from_long_format(table: Table, price_column: str | None) -> Table | None:
    """From a row for each day and asset."""
    clocks, n = _date_columns(table), len(table.rows)
    if not clocks:
        return None
    days, day_of_row = np.unique(table.text(clocks[0]), return_inverse=True)
    if len(days) > 0.75 * n:
        return None
    tickers = []
    for j in range(len(table.names)):
        names, asset_of_row = np.unique(table.text(j), return_inverse=True)
        n_pairs = len(np.unique(day_of_row * len(names) + asset_of_row))
        # The same row twice is no other asset, and a price differs too often to be a ticker.
        if j not in clocks and len(days) < n_pairs > 0.9 * n and len(names) <= n / _FEWEST_DAYS:
            tickers.append(j)
    if not tickers:
        return None
    at = min(tickers, key=lambda j: (table.kind(j) != "text", j))
    numbers = [
        j for j in range(len(table.names)) if j not in (*clocks, *tickers) and table.kind(j) == "number"
    ]
    chosen = (
        numbers
        if price_column is None and len(numbers) == 1
        else _closing(table.names, numbers, price_column)
    )
    if len(chosen) != 1:
        raise TableError(
            f"{table.path} has a row for each day and {table.names[at]}. Which column holds the prices? Set "
            f"price_column=<one of {', '.join(table.names[j] for j in numbers)}>."
        )
    # A ticker may be typed in either letter case.
    written = table.text(at)
    keys = {text: folded(text) for text in set(written)}
    _, first, asset_of_row = np.unique(
        list(map(keys.__getitem__, written)), return_index=True, return_inverse=True
    )
    names = np.array(written)[first]
    values, prices = table.numbers(chosen[0]), np.full((len(days), len(names)), np.nan)
    prices[day_of_row, asset_of_row] = values
    if (differs := (prices[day_of_row, asset_of_row] != values) & ~np.isnan(values)).any():
        raise table.error(
            int(differs.argmax()), chosen[0], "is one of two prices for the same asset and day."
        )
    rows = np.sort(np.unique(day_of_row, return_index=True)[1])
    order, note = np.argsort(first), f"{table.names[chosen[0]]} was read for each {table.names[at]}."
    return replace(
        table.with_note(note),
        names=(table.names[clocks[0]], *map(str, names[order])),
        columns=(
            table.columns[clocks[0]][rows],
            *(objects(own.tolist()) for own in prices[day_of_row[rows]].T[order]),
        ),
        rows=table.rows[rows],
        header=(),
    )


def _from_fields_and_tickers(table: Table, price_column: str | None) -> Table | None:
    """From a header of two rows, one with fields such as Close and Volume, and one with tickers."""
    clocks = _date_columns(table)
    numbers = [j for j in range(len(table.names)) if j not in clocks and table.kind(j) == "number"]
    header = [_filled_rightwards(row, numbers) for row in table.header]
    for fields in header:
        chosen = _closing(fields, numbers, price_column)
        for tickers in reversed(header):
            names = [tickers[j] for j in chosen]
            if tickers is not fields and 0 < len(set(names) - {""}) == len(chosen) < len(numbers):
                kept = table.with_columns([*clocks, *chosen])
                notes = [text for text in kept.notes if not text.startswith("Rows outside")]
                return replace(
                    kept,
                    names=(*["Date"] * len(clocks), *names),
                    notes=(*notes, f"The field {fields[chosen[0]]} was read for each asset."),
                )
    return None


def _closing(names: Sequence[str], columns: list[int], wanted: str | None) -> list[int]:
    """Those of `columns` that have the name `wanted`, or else the best name for a closing price."""
    patterns = _CLOSING_NAMES if wanted is None else [re.compile(re.escape(wanted.strip()), re.I)]
    return next((found for p in patterns if (found := [j for j in columns if p.fullmatch(names[j])])), [])


def _filled_rightwards(row: Sequence[str], columns: list[int]) -> list[str]:
    """A merged cell has its text in its first column only."""
    filled, last = list(row), ""
    for j in columns:
        filled[j] = last = row[j] or last
    return filled


def _date_columns(table: Table) -> list[int]:
    found = [j for j in range(len(table.names)) if table.kind(j) == "date"]
    found = [j for j in found if table.names[j] not in table.months] or found
    return found or [j for j, name in enumerate(table.names) if TIME_NAME.fullmatch(name)][:1]
