"""Recognising what a table of claims is: a dated list, a list of payments, or a catastrophe model's output.

A year loss table has a row for each event of many simulated years, or a row for each year. An event loss
table has a row for each event that can happen, with its annual rate.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from rareis_torch.io.tables.grid import TableError
from rareis_torch.io.tables.index_columns import COUNTER_NAME
from rareis_torch.io.tables.table import Table
from rareis_torch.io.tables.value_parsing import currency_named

_YEAR_NAME = r"year|yr|jahr|année|año|anno"
_TIME_NAME = re.compile(
    rf"(.*[ _]|accident|loss|claim|underwriting|uw|schaden|anfall)?(date|datum|fecha|{_YEAR_NAME})([ _].*)?",
    re.I,
)
_PLAIN_TIME_NAME = re.compile(r"(.*[ _])?(date|datum|fecha|year|jahr|année|año|anno)([ _].*)?", re.I)
_SIMULATED_YEAR_NAME = re.compile(
    rf"((sim(ulation|ulated)?|model)[ _.]?)?({_YEAR_NAME}|period|trial|sim(ulation)?)"
    r"[ _.]?(id|no|nr|number)?",
    re.I,
)
_ID = r"[ _.-]?(id|no\.?|nr\.?|num(ber|mer)?|ref(erence)?|#)"
_ID_NAME = re.compile(rf"(event|claim|policy|loss|schadens?|sinistre){_ID}|event", re.I)
_CLAIM_NAME = re.compile(rf"(claim|schadens?|sinistre|siniestro|sinistro)({_ID})?", re.I)
_RATE_NAME = re.compile(
    r"((annual|event|occurrence|mean)[ _.]?)?(rate|freq(uency|uenz)?|lambda|prob(ability)?)", re.I
)
_UNCERTAINTY_NAME = re.compile(r"(std|sd|standard).?(dev(iation)?)?.?[ic]?|sd[ic]", re.I)
_CURRENCY_NAME = re.compile(
    r"(.*[ _])?(currency|curr?|ccy|währung|devise|moneda|valuta|waluta)([ _].*)?", re.I
)
_RETURN_PERIOD_NAME = re.compile(r"return.?period|rp|wiederkehrperiode", re.I)
_SAMPLE_NAME = re.compile(r"sample.?(id|no|nr)?|sidx", re.I)
_LOSS_NAME = re.compile(r"(mean.?)?loss|perspvalue", re.I)


@dataclass(frozen=True)
class ClaimColumns:
    """The place of each column of a table of claims, or None where it has no such column.

    Attributes:
        clock: Dates, calendar years or numbered years.
        rate: The annual rates of an event loss table.
        claim: The claim that each payment belongs to, or the event that each row does.
    """

    amount: int
    clock: int | None
    rate: int | None
    claim: int | None
    warnings: tuple[str, ...]


def claim_columns(
    table: Table,
    column: str | None,
    date_column: str | None,
    rate_column: str | None,
    claim_column: str | None,
    censored: str | float | None,
    years: float | None,
) -> ClaimColumns:
    """The named columns, and otherwise those that the table shows. The name "none" rules one out."""
    warnings = list[str]()
    clock = None if _is_named(rate_column) else _clock(table, date_column)
    taken = [clock, table.find(censored) if isinstance(censored, str) else None]
    taken += [table.find(str(name)) for name in (column, claim_column) if _is_named(name)]
    numbers = [
        j
        for j, name in enumerate(table.names)
        if j not in taken and table.kind(j) == "number"
        if not (COUNTER_NAME.fullmatch(name) or _ID_NAME.fullmatch(name))
    ]
    rate = table.find(str(rate_column)) if _is_named(rate_column) else None
    if rate_column is None and clock is None and column is not None and (years or 1) != 1:
        # An event loss table covers one year, so the user has described a list of claims.
        warnings += [
            f"Each row was taken as a claim in {years:g} years. If {table.names[j]} holds the annual rates "
            f"of events, set rate_column={table.names[j]} and leave out years; if not, rate_column=none."
            for j in numbers
            if _RATE_NAME.fullmatch(table.names[j])
        ]
    elif rate_column is None and clock is None:
        rate = _rate(table, numbers, has_amounts=column is not None or len(numbers) > 1)
    if rate is not None:
        if spreads := [table.names[j] for j in numbers if _UNCERTAINTY_NAME.fullmatch(table.names[j])]:
            warnings.append(
                f"Each event has its mean loss: the spread in {', '.join(spreads)} is not modelled, so the "
                "far tail is too low."
            )
        numbers = [j for j in numbers if j != rate]
        numbers = [j for j in numbers if _LOSS_NAME.fullmatch(table.names[j])] or numbers
    if column is None and len(numbers) != 1:
        names = ", ".join(table.names[j] for j in numbers or range(len(table.names)))
        raise TableError(f"{table.path}: which column holds the amounts? Set column=<one of {names}>.")
    amount = numbers[0] if column is None else table.find(str(column))
    _check_currencies(table, amount, column is None or not numbers, warnings)
    claim = table.find(str(claim_column)) if _is_named(claim_column) else None
    if claim_column is None and rate is None:
        claim = _claim(table, amount, clock, warnings)
    elif claim_column is None and rate is not None:
        claim = _split_event(table, rate)
    if clock is not None and has_numbered_years(table, clock):
        warnings += [
            f"Each year has several values of {name}, and their losses were added up. If those are "
            "alternative samples of the year, set years=<years × samples>."
            for j, name in enumerate(table.names)
            if _SAMPLE_NAME.fullmatch(name) and j != clock and len(set(table.text(j))) > 1
        ]
    return ClaimColumns(amount, clock, rate, claim, tuple(warnings))


def has_numbered_years(table: Table, clock: int) -> bool:
    """Whether a column counts years from 0 or 1, as a simulation does."""
    if table.kind(clock) != "number":
        return False
    values = table.numbers(clock)
    values = values[~np.isnan(values)]
    return bool(
        0 <= values.min() < max(values.max() / 4, 2) and values.min() < 1800 and not (values % 1).any()
    )


def _is_named(name: str | None) -> bool:
    return name is not None and str(name).casefold() != "none"


def _clock(table: Table, name: str | None) -> int | None:
    if name is not None:
        return table.find(str(name))
    columns = range(len(table.names))
    found = [j for j in columns if table.kind(j) == "date"]
    numbers = [j for j in columns if table.kind(j) == "number"]
    found = found or [j for j in numbers if _TIME_NAME.fullmatch(table.names[j])]
    found = found or [
        j for j in numbers if _SIMULATED_YEAR_NAME.fullmatch(table.names[j]) and has_numbered_years(table, j)
    ]
    # A month, a quarter or an underwriting year may stand beside the claim's own date or year.
    if len(own := [j for j in found if not _is_derived(table, j)]) == 1:
        return own[0]
    if len(found) > 1:
        names = ", ".join(table.names[j] for j in found)
        raise TableError(f"{table.path} has several columns of dates ({names}). Set date_column=<name>.")
    return found[0] if found else None


def _is_derived(table: Table, column: int) -> bool:
    if table.kind(column) == "date":
        return table.names[column] in table.months
    return not _PLAIN_TIME_NAME.fullmatch(table.names[column])


def _rate(table: Table, columns: list[int], has_amounts: bool) -> int | None:
    """A column of annual rates is known by its name. One that only looks like it is asked about."""
    named = [j for j in columns if _RATE_NAME.fullmatch(table.names[j])]
    periods = [table.names[j] for j in columns if _RETURN_PERIOD_NAME.fullmatch(table.names[j])]
    if periods and not named:
        raise TableError(
            f"{table.path}: {periods[0]} holds return periods, so the rows are no list of claims. If they "
            "are the events' own, and not those of an exceedance curve, add a column Rate with 1 / the "
            "period."
        )
    if len(named) == 1 and has_amounts:
        return named[0]
    for j in named or columns if has_amounts else ():
        try:
            values = table.numbers(j)
        except TableError:
            continue
        if named or ((values > 0).all() and values.max() < 1 and np.median(values) < 0.05):
            raise TableError(
                f"{table.path}: {table.names[j]} may hold the annual rates of an event loss table. If so, "
                f"set rate_column={table.names[j]}. If each row is a claim that happened, set "
                "rate_column=none."
            )
    return None


def _claim(table: Table, amount: int, clock: int | None, warnings: list[str]) -> int | None:
    """The column by which to net payments, if there are recoveries. Without any, each row is a claim."""
    columns = [j for j in range(len(table.names)) if j not in (amount, clock)]
    named = [j for j in columns if _CLAIM_NAME.fullmatch(table.names[j])]
    if (table.numbers(amount) < 0).any():
        # Under any other name, a claim's number is text that seldom repeats.
        named = named or [j for j in columns if table.kind(j) == "text" and _repeats(table, j) < 0.5]
        return named[0] if len(named) == 1 else None
    if named and 0 < (share := _repeats(table, named[0])) < 0.9:
        warnings.append(
            f"{share:.0%} of the rows repeat a value of {table.names[named[0]]}, and each was taken as a "
            f"claim. If they are payments on one claim, set claim_column={table.names[named[0]]}; if not, "
            "claim_column=none."
        )
    return None


def _split_event(table: Table, rate: int) -> int | None:
    """The column of event ids, if an event has several rows with one rate, such as one for each region."""
    for j, name in enumerate(table.names):
        if name.lower().startswith("event") and _ID_NAME.fullmatch(name) and _repeats(table, j):
            ids = table.text(j)
            return j if len(set(zip(ids, table.text(rate), strict=True))) == len(set(ids)) else None
    return None


def _repeats(table: Table, column: int) -> float:
    cells = list(filter(None, table.text(column)))
    return 1 - len(set(cells)) / len(cells) if cells else 0.0


def _check_currencies(table: Table, amount: int, is_only_amount: bool, warnings: list[str]) -> None:
    """A column of currencies beside the only amounts is theirs. Beside others, these may be converted."""
    for j in range(len(table.names)):
        if table.kind(j) != "text":
            continue
        cells = set(filter(None, table.text(j)))
        is_named = bool(_CURRENCY_NAME.fullmatch(table.names[j]))
        currencies = {
            currency_named(cell) or (cell.upper() if is_named else None) for cell in list(cells)[:200]
        }
        if None in currencies or len(currencies) < 2:
            continue
        text = f"{table.names[j]} names several currencies ({', '.join(sorted(map(str, currencies)))})."
        if is_only_amount and not any(
            map(currency_named, re.findall(r"[A-Z]{3}|[$€£¥]", table.names[amount]))
        ):
            raise TableError(f"{table.path}: {text} Convert the amounts to one, and remove that column.")
        warnings.append(f"{text} Check that {table.names[amount]} is in one of them throughout.")
