"""Puts the rows of a table with a row for each scenario and step in order."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from rareis_torch.io.scenarios.column_names import is_even
from rareis_torch.io.scenarios.ids import Groups, shown
from rareis_torch.io.tables.grid import TableError, text_of
from rareis_torch.io.tables.table import Table

_LABELLED_STEP = re.compile(r"([^\W\d_]+[ _=]?)?([0-9]+)( ?[^\W\d_]+)?")
_TIME_OF_DAY = re.compile(r"[T ]([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?(?: ?([AP])M)?", re.I)


def rows_of_paths(
    table: Table, column: int, cells: Groups, ids: np.ndarray, scenarios: Groups, notes: list[str]
) -> np.ndarray:
    """The row `(N, steps)` of each scenario and step. `cells` are the groups of the column of times."""
    distinct = table.with_columns([column]).with_rows(cells.first)
    times, are_dates = _times(distinct)
    levels, first, of_cell = np.unique(times, return_index=True, return_inverse=True)
    labels = np.array([text_of(cell) for cell in distinct.columns[0][first]])
    steps, name = of_cell[cells.codes], table.names[column]
    places = scenarios.codes * len(levels) + steps
    rows = np.argsort(places, kind="stable")
    if (repeats := np.flatnonzero(np.diff(places[rows]) == 0)).size:
        one, other = rows[repeats[0] : repeats[0] + 2]
        raise TableError(
            f"{table.path}: scenario {ids[scenarios.codes[one]]} has {name} {labels[steps[one]]} twice, in "
            f"rows {table.rows[one]} and {table.rows[other]}. Give one row for each scenario and step, with "
            "a column for each series."
        )
    if len(rows) < len(ids) * len(levels):
        raise TableError(f"{table.path}: {_gap(name, labels, steps, ids, scenarios.codes)}")
    if not are_dates and not is_even(levels):
        notes.append(f"The steps in {name!r} are not evenly spaced: {shown(labels)}.")
    return rows.reshape(len(ids), len(levels))


def _gap(name: str, labels: np.ndarray, steps: np.ndarray, ids: np.ndarray, codes: np.ndarray) -> str:
    """Names the scenario that differs from most others."""
    counts = np.bincount(steps)
    step = int(counts.argmin())
    having = codes[steps == step]
    if 2 * counts[step] < len(ids):
        fault = f"scenario {ids[having[0]]} has {name} {labels[step]}, which most others lack"
    else:
        lacking = np.setdiff1d(np.arange(len(ids)), having)[0]
        absent = np.setdiff1d(np.arange(len(labels)), steps[codes == lacking])
        fault = f"scenario {ids[lacking]} has no row for {name} {shown(labels[absent])}"
    return f"{fault}. All scenarios need the same steps."


def _times(table: Table) -> tuple[np.ndarray, bool]:
    """A number for each cell of the one column, which rises with time, and whether the cells are dates."""
    texts, dated = table.text(0), table.with_months_as_days()
    labelled = [_LABELLED_STEP.fullmatch(text) for text in texts]
    forms = {found and (found[1], found[3]) for found in labelled}
    if len(forms) == 1 and None not in forms:
        # Such as 12, t12, Month 12 or 12M.
        return np.array([float(found[2]) for found in labelled if found]), len(texts[0]) == len("20240131")
    if are_dates := dated.kind(0) == "date":
        times = _days(dated) + np.array(list(map(_share_of_day, texts)))
    else:
        times = table.numbers(0)
    if np.isnan(times).any():
        raise table.error(int(np.isnan(times).argmax()), 0, "is no time. Every row needs its step or date.")
    return times, are_dates


def _days(table: Table) -> np.ndarray:
    try:
        days = table.dates(0)
    except TableError as error:
        # Only the order of the steps matters, so 01/02/2025 is in doubt only if the readings differ in it.
        readings = [replace(table, date_order=order) for order in ("dmy", "mdy")]
        if "Set date_order" not in str(error):
            raise
        try:
            days, other = (own.dates(0) for own in readings)
            agree = np.array_equal(np.argsort(days), np.argsort(other))
        except TableError:
            agree = False
        if not agree:
            doubt = str(error).partition("Set date_order")[0]
            raise TableError(f"{doubt}Write the dates as in 2024-01-31.") from None
    return np.where(np.isnat(days), np.nan, days.astype(float))


def _share_of_day(text: str) -> float:
    if (found := _TIME_OF_DAY.search(text)) is None:
        return 0.0
    hour = int(found[1]) % 12 + 12 * (found[4].upper() == "P") if found[4] else int(found[1])
    return (3600 * hour + 60 * int(found[2]) + int(found[3] or 0)) / 86_400
