"""From whatever the user gives to an array or to a table, with all of its rows."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch._utils.formatting import listed
from rareis_torch.io.scenarios import arrays, column_names
from rareis_torch.io.scenarios.header import scenario_layout
from rareis_torch.io.tables import large_text, parquet
from rareis_torch.io.tables.delimited import check_file
from rareis_torch.io.tables.grid import TableError, is_numeric
from rareis_torch.io.tables.table import Table, checked_settings, folded
from rareis_torch.io.tables.workbooks import lined_up, plain_cells, unmasked


@dataclass(frozen=True)
class Source:
    """A table, of which the first `n_index` columns were the index of a data frame."""

    table: Table
    n_index: int = 0


@dataclass(frozen=True)
class Opener:
    """The settings for files. The column named `label` is kept as it was written."""

    decimal: str | None
    encoding: str | None
    sheet: str | None
    label: str | None = None

    def __post_init__(self) -> None:
        checked_settings(self.decimal, None)

    def open(self, name: str, given: Any) -> Source | np.ndarray:
        """A table, or a float64 array. Messages call anything but a file `name`."""
        if is_path(given):
            return self._file(Path(given).expanduser())
        if isinstance(given, (list, tuple)) and given and all(isinstance(row, Mapping) for row in given):
            keys = dict.fromkeys(key for row in given for key in row)
            given = {key: [row.get(key) for row in given] for key in keys}
        elif isinstance(given, (list, tuple)) and given and all(map(_is_file, given)):
            raise TypeError("Give several files as a dict from the name of each series to its file.")
        if fields := getattr(getattr(given, "dtype", None), "names", None):
            given = {field: given[field] for field in fields}
        if isinstance(given, Mapping):
            given = lined_up(given)
        if hasattr(given, "to_frame"):
            given = given.to_frame()
        if hasattr(given, "items"):
            levels = range(given.index.nlevels if hasattr(given, "loc") else 0)
            index = [(given.index.names[k], given.index.get_level_values(k)) for k in levels]
            return self.of_columns(name, index, list(given.items()))
        if names := getattr(given, "column_names", None) or getattr(given, "columns", None):
            return self.of_columns(name, [], [(own, given[own]) for own in names])
        return arrays.as_floats(name, given)

    def of_columns(self, name: str, index: list[tuple[Any, Any]], columns: list[tuple[Any, Any]]) -> Source:
        """The table of the levels of an index and of columns, each with its name."""
        if not columns:
            raise TableError(f"{name} has no columns.")
        keys = [key for key, _ in columns]
        # A level that was also kept as a column adds nothing.
        levels = [(key, _cells(name, key, own)) for key, own in index if key is None or key not in keys]
        if len(index) == len(levels) == 1 and levels[0][0] is None and _are_positions(levels[0][1]):
            levels = []
        unnamed = ["index"] if len(levels) == 1 else [f"level_{k}" for k in range(len(levels))]
        names = [unnamed[k] if key is None else _name(key) for k, (key, _) in enumerate(levels)]
        names += map(_name, keys)
        cells = [own for _, own in levels] + [_cells(name, key, own) for key, own in columns]
        for own_name, own in zip(names, cells, strict=True):
            if len(own) != len(cells[0]):
                lengths = f"{own_name!r} has {len(own):,} rows, and {names[0]!r} has {len(cells[0]):,}"
                raise TableError(f"{name} has columns of different lengths: {lengths}.")
        if not len(cells[0]):
            raise TableError(f"{name} has no rows.")
        rows = np.arange(1, len(cells[0]) + 1)
        table = Table(name, tuple(names), tuple(cells), rows, None, self.decimal, None, ())
        return Source(table.with_tidy_names(), len(levels))

    def _file(self, path: Path) -> Source | np.ndarray:
        check_file(path, large_text.LARGEST_FILE_BYTES)
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith(arrays.NPY_SIGNATURE):
            return self.open(str(path), arrays.load_npy(path, large_text.MOST_CELLS))
        if start.startswith(parquet.SIGNATURE):
            return self.of_columns(str(path), *parquet.parquet_columns(path, large_text.MOST_CELLS))
        settings = checked_settings(self.decimal, None)
        with without_advice_to_leave_empty():
            table = large_text.read_large_table(
                path, self.encoding, self.sheet, settings, scenario_layout, self._is_label
            )
        tidy = table.with_tidy_names()
        notes = (*table.notes, *table.doubts_about_sheets(), *_empty_columns(table, tidy))
        return Source(replace(tidy, notes=notes))

    def _is_label(self, name: str) -> bool:
        return column_names.is_id_name(name) or (bool(self.label) and folded(name) == folded(str(self.label)))


@contextmanager
def without_advice_to_leave_empty() -> Iterator[None]:
    """Other tables may have gaps, and the general reader says so of a faulty cell."""
    try:
        yield
    except TableError as error:
        raise TableError(str(error).replace(", or leave the cell empty", "")) from None


def is_path(given: Any) -> bool:
    return isinstance(given, (str, os.PathLike))


def _empty_columns(table: Table, tidy: Table) -> list[str]:
    """A note on empty columns between others. Without a header, they may be steps that were lost."""
    kept = set(map(id, tidy.columns))
    places = [j for j, cells in enumerate(table.columns, 1) if id(cells) in kept]
    empty = sorted(set(range(places[0], places[-1])) - set(places)) if places else []
    return [f"Columns that hold nothing were skipped: {listed(list(map(str, empty)))}."] * bool(empty)


def _is_file(given: Any) -> bool:
    return is_path(given) and os.path.isfile(given)


def _are_positions(labels: np.ndarray) -> bool:
    return is_numeric(labels) and np.array_equal(labels, np.arange(len(labels)))


def _name(key: Any) -> str:
    """The levels of a pivoted frame's name, such as ("equity", 3), are joined as in equity_3."""
    parts = key if isinstance(key, tuple) else (key,)
    return "_".join(str(part).removesuffix(" 00:00:00") for part in parts if part != "")


def _cells(name: str, key: Any, column: Any) -> np.ndarray:
    """A column `(n,)` as numbers, or as objects that are floats or text. Whole numbers stay exact."""
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:
        column = column.to_numpy("datetime64[ns]")
    try:
        cells = unmasked(column)
    except ValueError:
        cells = np.empty((0, 0))
    if cells.ndim != 1 or cells.dtype.kind == "c":
        raise TypeError(f"{name}, column {key!r}: a column must be a list of real numbers or of labels.")
    if cells.dtype.kind == "b":
        return cells.astype(float)
    if is_numeric(cells):
        return cells
    if cells.dtype.kind == "m":
        return cells / np.timedelta64(1, "D")
    if cells.dtype.kind == "M":
        times, codes = np.unique(cells, return_inverse=True)
        is_day = (np.isnat(times) | (times == times.astype("datetime64[D]"))).all()
        written = np.datetime_as_string(times, "D" if is_day else "s")
        return np.where(np.isnat(times), "", written).astype(object)[codes]
    cells = cells.astype(str).astype(object) if cells.dtype.kind == "S" else cells.astype(object)
    try:
        distinct = dict.fromkeys(cells.tolist())
    except TypeError:
        raise TypeError(f"{name}, column {key!r}: its cells are lists. Give one number in each.") from None
    # As text, an id of many digits is not rounded.
    exact = (
        str(own) if isinstance(own, (int, np.integer)) and own not in (0, 1) else own for own in distinct
    )
    plain = dict(zip(distinct, plain_cells(np.fromiter(exact, object, len(distinct))), strict=True))
    return np.fromiter(map(plain.__getitem__, cells.tolist()), object, len(cells))
