"""From an array or a plain table to a set of scenarios."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from rareis_torch._utils.arrays import as_array
from rareis_torch.io.scenarios.scenario_table import ScenarioTable
from rareis_torch.io.tables.table import Table, read_table


def ids_of(table: Table, column: int) -> np.ndarray:
    text = np.array(table.text(column))
    return text.astype(np.int64) if np.char.isdigit(text).all() else text


def read_scenarios(
    table: Any, *, id: Any = None, time: Any = None, weight: Any = None, **settings: Any
) -> ScenarioTable:
    ids, names = None, list[str]()
    if isinstance(table, (str, os.PathLike)) or hasattr(table, "items"):
        read = read_table(table, **settings)
        keys = [read.find(name) for name in (id, time, weight) if isinstance(name, str)]
        kept = [j for j in range(len(read.names)) if j not in keys]
        names, values = [read.names[j] for j in kept], np.column_stack([read.numbers(j) for j in kept])
        ids = None if id is None else ids_of(read, read.find(id))
        weight = read.numbers(read.find(weight)) if isinstance(weight, str) else weight
        if time is not None and ids is not None:
            order = np.lexsort((read.numbers(read.find(time)), ids))
            ids = np.unique(ids)
            values = values[order].reshape(len(ids), -1, len(kept))
    else:
        values = as_array("table", table)
    series = {}
    if values.ndim == 3:
        _, steps, k = values.shape
        names = names or (["x"] if k == 1 else [f"x_{j + 1}" for j in range(k)])
        series = {name: list(range(j, steps * k, k)) for j, name in enumerate(names)}
        names = [f"{name}_{step + 1}" for step in range(steps) for name in names]
    values = np.ascontiguousarray(values.reshape(len(values), -1))
    names = names or [f"x{j}" for j in range(values.shape[1])]
    ids = np.arange(1, len(values) + 1) if ids is None else ids
    weight = None if weight is None else as_array("weight", weight)
    return ScenarioTable(values, tuple(names), series, ids, weight, ())


def read_values_by_id(source: Any, ids: np.ndarray, **settings: Any) -> np.ndarray:
    return as_array("values", [source[own] for own in ids.tolist()] if isinstance(source, dict) else source)
