"""A table of claims as amounts, and the time that they cover."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from rareis_torch.errors import positive_number
from rareis_torch.inputs.fitting.observations import Observations, censoring
from rareis_torch.inputs.grid import TableError
from rareis_torch.inputs.prices import COUNTER_NAME
from rareis_torch.inputs.tables import Table

_DAYS_A_YEAR = 365.25
_TIME_NAME = re.compile(r"(.*[ _])?(date|datum|fecha|year|jahr|année|año|anno)([ _].*)?", re.I)
_YEARS = (1800, 2200)
# A gap this many times the mean one has a chance of 1 in 400 among Poisson arrivals.
_LONG_GAP = 6


@dataclass(frozen=True)
class ClaimsList:
    """The claims above 0.

    Attributes:
        period: The time that they cover, in words.
        counts: The claims `(k,)` in each whole year of it; none without dates.
    """

    column: str
    amounts: Observations
    years: float
    period: str
    counts: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def claims_list(
    table: Table,
    column: str | None,
    date_column: str | None,
    years: float | None,
    censored: str | float | None,
) -> ClaimsList:
    notes, warnings = list(table.notes), list[str]()
    clock = _clock(table, date_column)
    at = _amount_column(table, clock, censored) if column is None else table.find(str(column))
    amounts = table.numbers(at)
    if (amounts < 0).any():
        raise table.error(int((amounts < 0).argmax()), at, "is below 0. Net each recovery against its claim.")
    for kind, left_out in (("without an amount", np.isnan(amounts)), ("with an amount of 0", amounts == 0)):
        if left_out.any():
            notes.append(f"Rows {kind} were left out: {left_out.sum():,}.")
    kept = amounts > 0
    if not kept.any():
        raise TableError(f"{table.path} has no amount above 0 in column {table.names[at]!r}.")
    data = Observations.of(
        amounts[kept], None if censored is None else censoring(table, amounts, censored)[kept]
    )
    if years is not None:
        years = positive_number("years", years)
    if clock is None:
        if years is None:
            raise TableError(
                f"{table.path} has no dates. Set years=<the time that it covers>, or date_column=<name>."
            )
        return ClaimsList(table.names[at], data, years, "", np.zeros(0), tuple(notes), ())
    times = _times(table, clock)
    if (undated := np.isnat(times) & kept).any():
        raise table.error(int(undated.argmax()), clock, "is not a date, but the row has a claim.")
    start, stop = _period(times[~np.isnat(times)])
    anniversaries = _anniversaries(start, stop)
    counts = np.diff(np.searchsorted(np.sort(times[kept]).astype("datetime64[D]"), anniversaries))
    if years is None:
        years = len(counts) + (stop - anniversaries[-1]).astype(int) / _DAYS_A_YEAR
        if years < 1:
            warnings.append(
                "The dates cover less than a year, and are scaled up. Otherwise set years=<number>."
            )
    usual = np.median(counts[counts > 0]) if counts.any() else 0
    if (is_thin := counts < usual / 4 - 3).any():
        warnings.append(
            f"The year from {anniversaries[is_thin.argmax()]} has {counts[is_thin.argmax()]:,} claims, "
            f"and a usual one {usual:,.0f}. "
            "If records are missing or a date is mistyped, correct that or set years=<number>."
        )
    return ClaimsList(
        table.names[at], data, float(years), f"{start} to {stop - 1}", counts, tuple(notes), tuple(warnings)
    )


def _clock(table: Table, name: str | None) -> int | None:
    if name is not None:
        return table.find(str(name))
    columns = range(len(table.names))
    found = [j for j in columns if table.kind(j) == "date"]
    found = found or [
        j for j in columns if _TIME_NAME.fullmatch(table.names[j]) and table.kind(j) == "number"
    ]
    if len(found) > 1:
        names = ", ".join(table.names[j] for j in found)
        raise TableError(f"{table.path} has several columns of dates ({names}). Set date_column=<name>.")
    return found[0] if found else None


def _amount_column(table: Table, clock: int | None, censored: str | float | None) -> int:
    taken = (clock, table.find(censored) if isinstance(censored, str) else None)
    found = [
        j
        for j, name in enumerate(table.names)
        if j not in taken and table.kind(j) == "number" and not COUNTER_NAME.fullmatch(name)
    ]
    if len(found) != 1:
        names = ", ".join(table.names[j] for j in found or range(len(table.names)))
        raise TableError(f"{table.path}: which column holds the amounts? Set column=<one of {names}>.")
    return found[0]


def _times(table: Table, column: int) -> np.ndarray:
    """Days `(n,)`, or years where the column holds no more."""
    if table.kind(column) == "number":
        values = table.numbers(column)
        if _YEARS[0] < np.nanmin(values) <= np.nanmax(values) < _YEARS[1]:
            return (np.floor(values) - 1970).astype("datetime64[Y]")
    return table.dates(column)


def _period(times: np.ndarray) -> tuple[np.datetime64, np.datetime64]:
    """The first day and the day after the last: of whole years or months, if the claims fill them."""
    days = np.unique(times).astype("datetime64[D]")
    usual_gap = (days[-1] - days[0]).astype(int) / max(len(days) - 1, 1)
    spans = []
    for unit in ("datetime64[Y]", "datetime64[M]"):
        start, stop = (days[[0, -1]].astype(unit) + np.arange(2)).astype("datetime64[D]")
        if times.dtype != days.dtype:
            return start, stop
        spans.append((start, stop))
    # A financial year starts in some other month.
    month = spans[1][0].astype("datetime64[M]")
    n_years = -(-(spans[1][1].astype("datetime64[M]") - month).astype(int) // 12)
    spans.insert(1, (spans[1][0], (month + 12 * n_years).astype("datetime64[D]")))
    for start, stop in spans:
        if max(days[0] - start, stop - 1 - days[-1]).astype(int) <= max(_LONG_GAP * usual_gap, 4):
            return start, stop
    return days[0], days[-1] + 1


def _anniversaries(start: np.datetime64, stop: np.datetime64) -> np.ndarray:
    month = start.astype("datetime64[M]")
    months = np.arange(month, stop.astype("datetime64[M]") + 1, 12)
    days = months.astype("datetime64[D]") + (start - month.astype("datetime64[D]"))
    return days[days <= stop]
