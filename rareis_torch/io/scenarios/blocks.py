"""The numbers of one table or array, with a row for each scenario."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from rareis_torch.io.scenarios.arrays import check_finite
from rareis_torch.io.scenarios.column_names import is_id_name
from rareis_torch.io.scenarios.ids import Groups, check_unique, distinct_ids
from rareis_torch.io.scenarios.roles import MANY_ROWS, Keys, Roles
from rareis_torch.io.scenarios.sources import Opener, Source, without_advice_to_leave_empty
from rareis_torch.io.scenarios.steps import rows_of_paths
from rareis_torch.io.tables.grid import TableError
from rareis_torch.io.tables.layout import is_summary_label
from rareis_torch.io.tables.table import Table

_CELLS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Block:
    """What one source holds.

    Attributes:
        source: What messages call it.
        values: `(N, d)`, or `(N, steps, k)` for paths.
        names: Those of the last axis, or None for an array.
        ids, weight: `(N,)`, or None if the source has none.
        times: The steps of paths as they were written, if a column held them.
        has_named_id: Whether the ids stood under a name such as Scenario.
    """

    source: str
    values: np.ndarray
    names: list[str] | None = None
    ids: np.ndarray | None = None
    weight: np.ndarray | None = None
    times: list[str] | None = None
    has_named_id: bool = False
    notes: list[str] = field(default_factory=list)


def block_of(name: str, opened: Source | np.ndarray, keys: Keys, opener: Opener) -> Block:
    if isinstance(opened, Source):
        return _of_table(opened, keys)
    values = opened[:, None] if opened.ndim == 1 else opened
    if keys.id or keys.time or keys.weight:
        if values.ndim == 3:
            raise ValueError(
                f"{name} has no columns for id, time or weight to name. Give weight as an array."
            )
        return _of_table(
            opener.of_columns(name, [], [(f"x{j}", own) for j, own in enumerate(values.T)]), keys
        )
    check_finite(name, opened)
    notes = []
    if keys.id is None and values.ndim == 2 and len(values) >= MANY_ROWS and values.shape[1] > 1:
        first = values[:, 0]
        if first[0] in (0, 1) and np.isin(np.diff(first), (0, 1)).all() and first[-1] > first[0] + 1:
            notes.append("The first column was read as a risk factor. If it holds the ids, pass id='x0'.")
    return Block(name, values, notes=notes)


def complete_numbers(table: Table, column: int) -> np.ndarray:
    """A column `(n,)` in which no cell is missing."""
    with without_advice_to_leave_empty():
        values = table.numbers(column)
    if (gaps := np.isnan(values)).any():
        raise table.error(int(gaps.argmax()), column, "is missing. Every scenario needs a number there.")
    return values


def _of_table(source: Source, keys: Keys) -> Block:
    table, notes = source.table, list(source.table.notes)
    roles = Roles(source, keys, notes)
    names = [table.names[j] for j in roles.factors]
    if not names:
        raise TableError(f"{table.path} has no column of risk factors, only {', '.join(table.names)}.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise TableError(f"{table.path} has more than one column named {repeated[0]!r}. Rename them.")
    if len(table.names) == 1 and np.ptp(table.rows) >= len(table.rows):
        line = table.rows[(np.diff(table.rows) > 1).argmax()] + 1
        notes.append(f"Empty rows, of which the first is row {line}, were not counted as scenarios.")
    ids, times, rows = None, None, np.arange(len(table.rows))
    scenarios = Groups(rows, rows)
    if roles.id is not None:
        ids, scenarios = distinct_ids(table, roles.id, roles.groups(roles.id))
        if roles.time is None:
            check_unique(table, ids, scenarios, ", or name the column of steps with time=")
        else:
            rows = rows_of_paths(table, roles.time, roles.groups(roles.time), ids, scenarios, notes)
            times = table.with_columns([roles.time]).with_rows(rows[0]).text(0)
        if ids.dtype.kind == "U":
            notes += [
                f"{own!r} was read as a scenario. If it sums up the others, delete it."
                for own in filter(is_summary_label, ids[-MANY_ROWS:].tolist())
            ]
    weight = None if roles.weight is None else _weights(table, roles.weight, ids, scenarios)
    has_named_id = roles.id is not None and (bool(keys.id) or is_id_name(table.names[roles.id]))
    values = _gathered(table, roles.factors, rows)
    return Block(table.path, values, names, ids, weight, times, has_named_id, notes)


def _gathered(table: Table, columns: list[int], rows: np.ndarray) -> np.ndarray:
    """The numbers `(*rows.shape, len(columns))`."""
    values = np.empty((*rows.shape, len(columns)))
    # Several columns at a time, since writing one column of a wide array is slow.
    step = max(_CELLS_AT_ONCE // rows.size, 1)
    for start in range(0, len(columns), step):
        part = [complete_numbers(table, j)[rows] for j in columns[start : start + step]]
        values[..., start : start + step] = np.moveaxis(np.array(part), 0, -1)
    return values


def _weights(table: Table, column: int, ids: np.ndarray | None, scenarios: Groups) -> np.ndarray:
    """Each scenario's weight, which stands in one of its rows or is the same in several."""
    with without_advice_to_leave_empty():
        cells = table.numbers(column)
    if (cells < 0).any():
        raise table.error(int((cells < 0).argmax()), column, "is a negative weight.")
    weight = np.full(len(scenarios), np.nan)
    present = np.flatnonzero(~np.isnan(cells))[::-1]
    weight[scenarios.codes[present]] = cells[present]
    if np.isnan(weight).any():
        row = int(scenarios.first[np.isnan(weight).argmax()])
        raise table.error(row, column, "is missing. Every scenario needs a weight.")
    differing = present[cells[present] != weight[scenarios.codes[present]]]
    if ids is not None and differing.size:
        own = ids[scenarios.codes[differing[-1]]]
        advice = "A scenario has one weight for all steps. Pass weight=False if this is a risk factor."
        raise table.error(int(differing[-1]), column, f"differs from another row of scenario {own}. {advice}")
    return weight
