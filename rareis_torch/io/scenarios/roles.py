"""Which columns of a table hold the id, the time and the weight. The rest are risk factors.

No column changes its role silently: what is assumed goes into the notes, and what is in doubt is refused.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rareis_torch.io.scenarios import column_names as named
from rareis_torch.io.scenarios.ids import Groups
from rareis_torch.io.scenarios.sources import Source
from rareis_torch.io.tables.grid import TableError, is_numeric
from rareis_torch.io.tables.index_columns import is_index

# A column's name, None to look for one, or False if there is none.
Key = str | Literal[False] | None
# Fewer rows than this can count 1, 2, 3 by chance.
MANY_ROWS = 10
# Keys without a telling name are looked for in this many columns at the left.
_LEADING = 4
_ROUNDING_OF_PROBABILITIES = 0.02


@dataclass(frozen=True)
class Keys:
    """What the user said of the columns, and whether the weights were given apart from the table."""

    id: Key = None
    time: Key = None
    weight: Key = None
    has_weights: bool = False


class Roles:
    """The columns of the `id`, the `time` and the `weight`, each or None, and those of the `factors`."""

    def __init__(self, source: Source, keys: Keys, notes: list[str]) -> None:
        self._table, self._keys, self._notes = source.table, keys, notes
        self._index, self._groups = range(source.n_index), dict[int, Groups]()
        self.id, self.time, self.weight = (
            self._table.find(key) if isinstance(key, str) else None
            for key in (keys.id, keys.time, keys.weight)
        )
        given = [j for j in (self.id, self.time, self.weight) if j is not None]
        if len(set(given)) < len(given):
            raise ValueError("id, time and weight must name different columns.")
        self.factors = [j for j in range(len(self._table.names)) if j not in given]
        if keys.id is None:
            self.id = self._take(self._find_id(), "id", "the scenario's id")
        if keys.time is None and self.id is not None and not self.groups(self.id).are_single:
            self.time = self._take(self._find_time(self.id), "time", "the time")
        if self.time is not None and self.id is None:
            raise TableError(
                f"{self._table.path} has the time {self._name(self.time)}, but no column says to which "
                "scenario a row belongs. Name it with id=."
            )
        if keys.weight is None and not keys.has_weights:
            self.weight = self._take(self._find_weight(), "weight", "the scenario's weight")
        self.factors = [j for j in self.factors if self._is_factor(j)]

    def groups(self, column: int) -> Groups:
        if column not in self._groups:
            self._groups[column] = Groups.of(self._table.columns[column])
        return self._groups[column]

    def _find_id(self) -> int | None:
        # A column of fractions named Path or Draw may be a risk factor.
        ids = [
            j
            for j in self._called(named.is_id_name)
            if self._table.names[j].lower() == "id" or self._are_labels(j)
        ]
        if ids := [j for j in ids if len(self.groups(j)) > 1] or ids:
            if others := [j for j in ids if not self._are_alike(j, ids[0])]:
                raise TableError(
                    f"{self._table.path}: both {self._name(ids[0])} and {self._name(others[0])} may be the "
                    "scenario's id. Choose with id=."
                )
            return ids[0]
        times = [self.time] if self.time is not None else self._times()
        levels = [j for j in self._index if j in self.factors and j not in times]
        if levels and self._table.names[levels[0]] != "index":
            return levels[0]
        for time in times:
            if partners := self._partners(time):
                return partners[0]
            is_period = named.is_period_name(self._table.names[time]) and self._are_labels(time)
            if self.time is None and is_period and self.groups(time).are_single:
                return time
        self._refuse_grid()
        leading = self.factors[:_LEADING] if len(self.factors) > 1 else []
        return next((j for j in (*levels, *leading) if j not in times and self._counts_rows(j)), None)

    def _find_time(self, id: int) -> int | None:
        times = [*self._times(), *(j for j in self._index if j in self.factors)]
        partners = self._partners(id, times)
        if times:
            # Without a complete grid, the check of the steps names the scenario at fault.
            return (partners or sorted(times, key=lambda j: -len(self.groups(j))))[0]
        return partners[0] if len(partners := self._partners(id)) == 1 else None

    def _find_weight(self) -> int | None:
        found = self._called(named.is_weight_name) + self._called(named.is_probability_name)
        found = found or [j for j in self._called(named.hints_at_weight) if self._adds_up_to(j, 1, 1e-3)]
        if len(found) > 1:
            raise TableError(
                f"{self._table.path}: both {self._name(found[0])} and {self._name(found[1])} may be the "
                "scenario's weight. Choose with weight=, or pass weight=False if both are risk factors."
            )
        for j in found:
            adds_up = any(self._adds_up_to(j, total, _ROUNDING_OF_PROBABILITIES) for total in (1, 100))
            if named.is_probability_name(self._table.names[j]) and not adds_up:
                raise TableError(
                    f"{self._table.path}: {self._name(j)} is named as a probability, but does not add up to "
                    f"1. Pass weight={self._name(j)}, or weight=False if it is a risk factor."
                )
        return found[0] if found else None

    def _is_factor(self, column: int) -> bool:
        """Whether a column that is no key stays. There is a note on one that looks like a key."""
        name = self._table.names[column]
        if reason := self._reason_to_leave_out(column):
            self._notes.append(f"The column {name!r} was left out, since {reason}.")
            return False
        is_time = self._keys.time is not False and named.is_time_name(name)
        is_key = is_time or (self._keys.id is not False and self._may_be_id(column))
        if is_time and self.time is None and self._is_one_row_each() and not self._is_measured(column):
            raise TableError(
                f"{self._table.path}: {name!r} looks like a time, but "
                + ("no column holds the scenario's id" if self.id is None else "each scenario has one row")
                + f". Name the scenario's column with id=, or pass id={name!r} if each row is a scenario, or "
                "time=False if it is a risk factor."
            )
        if is_key or (self._keys.weight is not False and self._may_be_weight(column)):
            self._notes.append(
                f"The column {name!r} was read as a risk factor. If it is an id, a time or a weight, name it "
                "with id=, time= or weight=."
            )
        return True

    def _reason_to_leave_out(self, column: int) -> str | None:
        name, keys = self._table.names[column], self._keys
        if column in self._index:
            return "it is the index of the data frame"
        if named.is_remark_name(name) and self._table.kind(column) in ("text", "empty"):
            return "it holds remarks"
        is_weight = named.is_weight_name(name) or named.is_probability_name(name)
        if is_weight and (keys.weight or keys.has_weights):
            return "other weights were given"
        is_id = keys.id is not False and named.is_id_name(name) and self._are_labels(column)
        is_time = keys.time is not False and named.is_time_name(name)
        if (is_id or is_time) and len(self.groups(column)) == 1:
            return "it labels all rows alike"
        is_label = is_id or (is_time and named.is_period_name(name) and self._are_labels(column))
        if is_label and self.id is not None and self._are_alike(column, self.id):
            return "it is another label of the scenario"
        if is_time and self.time is not None and self.groups(self.time).determine(self.groups(column)):
            return "it is another label of the step"
        is_counter = named.is_counter_name(name) or (name == "column 1" and bool(self._table.header))
        return (
            "it numbers the rows"
            if keys.id is not False and is_counter and self._counts_rows(column)
            else None
        )

    def _refuse_grid(self) -> None:
        """Two columns that run through all their combinations may be the scenario and the step."""
        if len(self._table.rows) < MANY_ROWS or self._keys.time is False:
            return
        leading = [j for j in self.factors[:_LEADING] if self._is_axis(j)]
        for one, other in itertools.combinations(leading, 2):
            if self._form_grid(one, other):
                raise TableError(
                    f"{self._table.path}: {self._name(one)} and {self._name(other)} look like a scenario and "
                    "a step. Name them with id= and time=, or pass id=False if both are risk factors."
                )

    def _partners(self, key: int, among: Iterable[int] | None = None) -> list[int]:
        """The columns that make a complete grid of scenarios and steps with `key`."""
        if among is None:
            leading = self.factors[:_LEADING] if len(self.factors) > 1 else []
            among = [j for j in leading if not named.is_time_name(self._table.names[j]) and self._is_axis(j)]
        return [j for j in among if j != key and self._form_grid(key, j)]

    def _form_grid(self, one: int, other: int) -> bool:
        rows, columns = self.groups(one), self.groups(other)
        if min(len(rows), len(columns)) < 2 or len(rows) * len(columns) != len(rows.codes):
            return False
        return bool(np.bincount(rows.codes * len(columns) + columns.codes).max() == 1)

    def _is_axis(self, column: int) -> bool:
        values = self._numbers(column)
        return values is None or named.is_even(np.unique(values))

    def _counts_rows(self, column: int) -> bool:
        """Whether a column without the name of an id plainly is one."""
        name, values = self._table.names[column], self._numbers(column)
        if column in self._index or (name == "column 1" and self._table.header and self._are_labels(column)):
            return True
        if values is None:
            return column == 0 and self._table.kind(column) in ("text", "date")
        if not (self._are_labels(column) and self.groups(column).are_single):
            return False
        is_run = np.ptp(values) == len(values) - 1
        if named.is_counter_name(name):
            # An equity index may be named Index.
            return bool(is_run or (len(values) >= MANY_ROWS and (np.diff(values) > 0).all()))
        if len(values) >= MANY_ROWS:
            return is_index(name, values) and bool(is_run)
        return name == "column 1" and bool(is_run) and values.min() == 1 and not self._are_labels(1)

    def _may_be_id(self, column: int) -> bool:
        name = self._table.names[column]
        if named.is_id_name(name):
            return True
        if column >= _LEADING or not self._are_labels(column) or (values := self._numbers(column)) is None:
            return False
        is_many = len(values) >= MANY_ROWS and self.groups(column).are_single
        return is_many and (is_index(name, values) or (column == 0 and self.id is None))

    def _may_be_weight(self, column: int) -> bool:
        if named.hints_at_weight(self._table.names[column]):
            return True
        is_near_edge = min(column, len(self._table.names) - 1 - column) < _LEADING
        return is_near_edge and self._adds_up_to(column, 1, 1e-6) and len(self.groups(column)) > 2

    def _adds_up_to(self, column: int, total: float, tolerance: float) -> bool:
        if (values := self._numbers(column)) is None:
            return False
        values = values if self.id is None else values[self.groups(self.id).first]
        return bool(values.min() >= 0 and abs(values.sum() / total - 1) <= tolerance)

    def _times(self) -> list[int]:
        return [] if self._keys.time is False else self._called(named.is_time_name)

    def _is_one_row_each(self) -> bool:
        return self.id is None or self.groups(self.id).are_single

    def _is_measured(self, column: int) -> bool:
        """Whether a column holds fractions on no grid, as a time to default or a temperature does."""
        return not self._are_labels(column) and not self._is_axis(column)

    def _are_labels(self, column: int) -> bool:
        values = self._numbers(column, first_only=True)
        return values is None or not (np.nan_to_num(values) % 1).any()

    def _are_alike(self, one: int, other: int) -> bool:
        return np.array_equal(self.groups(one).codes, self.groups(other).codes)

    def _numbers(self, column: int, *, first_only: bool = False) -> np.ndarray | None:
        """A column's numbers, or None if it holds anything else. `first_only` may skip repeats."""
        table = self._table
        if first_only and not is_numeric(table.columns[column]):
            table, column = table.with_columns([column]).with_rows(self.groups(column).first), 0
        try:
            return table.numbers(column) if table.kind(column) != "text" else None
        except TableError:
            return None

    def _called(self, is_name: Callable[[str], bool]) -> list[int]:
        return [j for j in self.factors if is_name(self._table.names[j])]

    def _name(self, column: int) -> str:
        return repr(self._table.names[column])

    def _take(self, column: int | None, key: str, role: str) -> int | None:
        if column is not None:
            self.factors.remove(column)
            what = "index" if column in self._index else "column"
            self._notes.append(
                f"The {what} {self._name(column)} was taken as {role}. Pass {key}= to choose another, or "
                f"{key}=False for none."
            )
        return column
