"""The one way in for a set of scenarios, in any of its layouts."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rareis_torch.io.scenarios import column_names, naming
from rareis_torch.io.scenarios.blocks import Block, block_of
from rareis_torch.io.scenarios.by_id import values_by_id
from rareis_torch.io.scenarios.ids import shown
from rareis_torch.io.scenarios.roles import Key, Keys
from rareis_torch.io.scenarios.scenario_table import ScenarioTable
from rareis_torch.io.scenarios.series_files import holds_series, joined_series
from rareis_torch.io.scenarios.sources import Opener, is_path
from rareis_torch.io.tables.grid import TableError


def read_scenarios(
    table: Any,
    *,
    id: Key = None,
    time: Key = None,
    weight: Any = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> ScenarioTable:
    """Read a fixed set of scenarios.

    Args:
        table: An array, a tensor or a nested list `(N,)`, `(N, d)` or `(N, steps, k)`; a data frame; a dict
            of columns; a file of text, a workbook, a Parquet or a .npy file; or a dict with a file, an array
            `(N, steps)` or a data frame for each series.
        id, time, weight: The names of these columns. By default a column that plainly is one is used, with
            a note, and False says that there is none. `weight` may also be an array `(N,)`, a pandas Series
            or a dict by id.
        decimal, encoding, sheet: As for any table.
    """
    has_weights = not (weight is None or weight is False or isinstance(weight, (str, numbers.Number)))
    keys = Keys(
        _key("id", id), _key("time", time), None if has_weights else _key("weight", weight), has_weights
    )
    opener = Opener(decimal, encoding, sheet, keys.id or None)
    if holds_series(table):
        block = joined_series(table, keys, opener)
    else:
        if has_weights and _is_column_of(weight, table):
            table, has_weights = table.assign(**{"weight=": weight}), False
            keys = replace(keys, weight="weight=", has_weights=False)
        name = str(table) if is_path(table) else "The table"
        block = block_of(name, opener.open(name, table), keys, opener)
    n = len(block.values)
    if n < 2:
        raise TableError(f"{block.source} has {n} scenario{'s' * (n != 1)}. A set needs at least 2.")
    ids = np.arange(1, n + 1, dtype=np.int64) if block.ids is None else block.ids
    weights = values_by_id("weight", weight, ids, None, opener) if has_weights else block.weight
    if weights is not None:
        _check_weights(weights, ids, "weight" if has_weights else block.source)
    notes = list(block.notes)
    names, series = _naming(block, notes)
    return ScenarioTable(block.values.reshape(n, -1), names, series, ids, weights, tuple(notes))


def _key(role: str, given: Any) -> Key:
    if given is None or given is False:
        return given
    # The columns of a data frame may be named by numbers.
    if (isinstance(given, str) and given) or (isinstance(given, numbers.Integral) and given is not True):
        return str(given)
    raise TypeError(f"{role} must be the name of a column, not {given!r:.60}.")


def _is_column_of(weight: Any, table: Any) -> bool:
    """Whether a Series has the frame's own index, and so is matched with its rows and not with the ids."""
    if isinstance(table, Mapping) or not (hasattr(table, "assign") and hasattr(weight, "loc")):
        return False
    is_same = weight.index.names == table.index.names and weight.index.equals(table.index)
    return bool(is_same) and weight.ndim == 1 and table.columns.nlevels == 1


def _check_weights(weights: np.ndarray, ids: np.ndarray, source: str) -> None:
    if (weights < 0).any():
        raise TableError(f"{source} is negative for these ids: {shown(ids[weights < 0])}.")
    if not weights.any():
        raise TableError(f"{source} gives every scenario the weight 0. At least one must be positive.")


def _naming(block: Block, notes: list[str]) -> naming.Naming:
    names, width = block.names, block.values.shape[-1]
    is_unnamed = names is None or all(map(column_names.is_unnamed, names))
    if block.values.ndim == 3:
        series = naming.unnamed_series(width) if names is None or is_unnamed else names
        return naming.of_paths(series, block.values.shape[1])
    # By default, pandas names columns by their positions.
    if names is None or is_unnamed or (names == list(map(str, range(width))) and not block.has_named_id):
        return naming.unnamed_columns(width)
    if column_names.are_steps(names):
        notes.append(f"The columns {names[0]} to {names[-1]} were read as the steps of one series, named x.")
        return naming.of_paths(naming.unnamed_series(1), width)
    spare = (f"x{j}" for j in range(2 * width) if f"x{j}" not in names)
    return naming.of_columns([next(spare) if column_names.is_unnamed(own) else own for own in names], notes)
