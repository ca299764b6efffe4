"""Joins a file, an array or a data frame for each series into one set of paths."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rareis_torch._utils.formatting import listed
from rareis_torch.io.scenarios.blocks import Block, block_of
from rareis_torch.io.scenarios.column_names import as_numbers
from rareis_torch.io.scenarios.ids import places_of
from rareis_torch.io.scenarios.roles import Keys
from rareis_torch.io.scenarios.sources import Opener, Source, is_path
from rareis_torch.io.tables.grid import TableError
from rareis_torch.io.tables.table import folded

_KEYS = ("id", "time", "weight")


def holds_series(given: Any) -> bool:
    """Whether a dict holds a table for each series, and not a column under each name."""
    return isinstance(given, Mapping) and any(map(_is_table, given.values()))


def joined_series(given: Mapping[Any, Any], keys: Keys, opener: Opener) -> Block:
    names = [" ".join(str(name).split()) for name in given]
    if len(set(names)) < len(names) or not all(names):
        raise ValueError(
            f"Each series needs a name of its own, but they are {listed(list(map(repr, given)))}."
        )
    if columns := [name for name, own in zip(names, given.values(), strict=True) if not _is_table(own)]:
        raise TypeError(
            f"The series {columns[0]!r} must be a file or a table with a row for each scenario and a column "
            "for each step, as the others are. Give weights with weight=."
        )
    joined, unused, noted = _Joined(len(names)), _named(keys), defaultdict(list)
    for name, own in zip(names, given.values(), strict=True):
        called = str(own) if is_path(own) else f"The series {name!r}"
        opened = opener.open(called, own)
        # A key need not be in every file: the weights often stand in only one.
        has = set(map(folded, opened.table.names)) if isinstance(opened, Source) else set()
        absent: dict[str, Any] = {key: None for key, own in _named(keys).items() if folded(own) not in has}
        unused = {key: column for key, column in unused.items() if key in absent}
        block = _as_steps(block_of(called, opened, replace(keys, **absent), opener))
        joined.add(block)
        for note in block.notes:
            noted[note].append(name)
    for key, column in unused.items():
        raise TableError(f"None of the series has a column named {column!r}, which {key}= asks for.")
    return joined.block(names, [f"{listed(series)}: {note}" for note, series in noted.items()])


def _named(keys: Keys) -> dict[str, str]:
    return {key: getattr(keys, key) for key in _KEYS if getattr(keys, key)}


def _is_table(given: Any) -> bool:
    if isinstance(given, (list, tuple)):
        return bool(given) and np.ndim(given[0]) > 0
    return is_path(given) or len(getattr(given, "shape", ())) > 1


def _as_steps(block: Block) -> Block:
    """The block with `values` `(N, steps)` in the order of time."""
    if block.values.ndim == 3:
        if block.values.shape[2] > 1:
            raise TableError(
                f"{block.source} holds {block.values.shape[2]} series. Give one under each name of the dict, "
                "or pass this table alone."
            )
        return replace(block, values=block.values[..., 0])
    if block.names is None or (steps := as_numbers(block.names)) is None:
        return block
    if not block.has_named_id and np.array_equal(steps, np.arange(len(steps))):
        # These are the positions by which pandas names columns, and say nothing of time.
        return block
    if (np.diff(steps) < 0).any():
        block.notes.append("The columns were put in the order of their steps.")
        order = np.argsort(steps)
        block = replace(block, values=block.values[:, order], names=[block.names[j] for j in order])
    return replace(block, times=block.names)


class _Joined:
    """The series so far. Each is copied in as it is read, so that only one is in memory twice."""

    def __init__(self, n_series: int) -> None:
        self.n_series, self.values = n_series, np.empty(0)
        self.first: dict[str, Block] = {}
        self.sources: list[str] = []
        self.without_ids: list[str] = []
        self.reordered: list[str] = []
        self.weight: np.ndarray | None = None

    def add(self, block: Block) -> None:
        if not self.sources:
            self.values = np.empty((*block.values.shape, self.n_series))
        order = self._order(block)
        for axis, what in enumerate(("scenarios", "steps")):
            if (own := block.values.shape[axis]) != self.values.shape[axis]:
                raise TableError(
                    f"{block.source} has {own:,} {what}, and {self.sources[0]} has "
                    f"{self.values.shape[axis]:,}. All series need the same {what}."
                )
        self._check_times(block)
        if block.weight is not None:
            self._add_weights(block, block.weight[order])
        self.values[..., len(self.sources)] = block.values[order]
        self.sources.append(block.source)

    def block(self, names: list[str], notes: list[str]) -> Block:
        ids = self.first["ids"].ids if "ids" in self.first else None
        if ids is not None and self.without_ids:
            if self.reordered:
                raise TableError(
                    f"{self.without_ids[0]} has no ids, and the other series differ in the order of theirs. "
                    "Give every series a column of ids."
                )
            notes.append(f"Series without ids were matched row by row: {listed(self.without_ids)}.")
        return Block(self.sources[0], self.values, names, ids, self.weight, notes=notes)

    def _first_with(self, what: str, block: Block) -> Block:
        return self.first.setdefault(what, replace(block, values=np.empty(0)))

    def _order(self, block: Block) -> np.ndarray | slice:
        if block.ids is None:
            self.without_ids.append(block.source)
            return slice(None)
        first = self._first_with("ids", block)
        if first.ids is None or np.array_equal(first.ids, block.ids):
            return slice(None)
        self.reordered.append(block.source)
        return places_of(first.ids, block.ids, block.source, first.source)

    def _check_times(self, block: Block) -> None:
        if block.times is None:
            return
        first = self._first_with("times", block)
        own, theirs = as_numbers(block.times), as_numbers(first.times or [])
        if own is None or theirs is None:
            return
        if (differs := ~np.isclose(own, theirs, rtol=0, atol=0.006)).any():
            at = differs.argmax()
            raise TableError(
                f"{block.source} has the step {own[at]:g} where {first.source} has {theirs[at]:g}. All "
                "series need the same steps."
            )

    def _add_weights(self, block: Block, weight: np.ndarray) -> None:
        first = self._first_with("weight", block)
        if self.weight is None:
            self.weight = weight
        elif (differs := ~np.isclose(weight, self.weight, rtol=1e-9, atol=0)).any():
            ids = self.first["ids"].ids if "ids" in self.first else None
            own = differs.argmax() + 1 if ids is None else ids[differs.argmax()]
            raise TableError(f"{block.source} and {first.source} give scenario {own} different weights.")
