"""A store's calls as CSV. From a damaged store, every call whose checksum holds is saved."""

from __future__ import annotations

import json
import os
import shutil
import sqlite3
import struct
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch.errors import warn_user
from rareis_torch.io.spreadsheet import write_csv
from rareis_torch.runs.store import Store, StoreDamaged, StoredBatch, add_calls, array_of
from rareis_torch.sample import decoded_ids

# No record of a call takes fewer bytes than this.
_SMALLEST_RECORD = 24


def export_calls(store: str | os.PathLike[str], csv: str | os.PathLike[str]) -> int:
    """Write a store's finished calls as CSV, and leave the store as it is.

    If the store is damaged, a warning counts the calls that could not be saved.

    Args:
        store: The store's SQLite file.
        csv: The file to write.

    Returns:
        The number of calls written.
    """
    store, csv = Path(store).expanduser(), Path(csv).expanduser()
    if csv.exists() and csv.samefile(store):
        raise ValueError(f"{csv} is the store itself. Name another file for the CSV.")
    try:
        with closing(Store(store, read_only=True)) as opened:
            run = opened.fact("run") or {"inputs": [], "parts": None}
            width = len(run["parts"] or ["output"])
            return _write(csv, run, (opened.batch(number, width) for number in range(opened.n_batches())))
    except (StoreDamaged, PermissionError):
        # A killed run's log can only be read where it can be written, so this is done on a copy too.
        with tempfile.TemporaryDirectory() as folder:
            run, batches, is_whole = _salvaged(_padded_copy(store, Path(folder)))
    if run is None:
        raise ValueError(f"The store {store} is damaged at its start, and no call can be read from it.")
    n_saved = _write(csv, run, iter(batches))
    if not is_whole:
        n_lost = sum(len(batch.done) for batch in batches) - n_saved
        warn_user(
            [
                f"The store {store} is damaged. {n_saved:,} calls were saved. At least {n_lost:,} of its "
                "scenarios have no call that can be read, and whole rounds may be lost besides. An input "
                "that could not be read is left empty."
            ]
        )
    return n_saved


def _write(csv: Path, run: dict[str, Any], batches: Iterator[StoredBatch]) -> int:
    outputs, n_calls = run["parts"] or ["output"], 0

    def rows() -> Iterator[list[Any]]:
        nonlocal n_calls
        first_id = 1
        for number, batch in enumerate(batches, 1):
            x, ids = batch.arrays.get("x"), batch.arrays.get("ids")
            if ids is None:
                # Where a damaged store has lost a set's own ids, no other number may pass for them.
                ids = (
                    np.full(len(batch.done), "")
                    if run.get("scenarios")
                    else first_id + np.arange(len(batch.done))
                )
            ids = decoded_ids(ids)
            for row in np.flatnonzero(batch.done).tolist():
                failure = batch.failures.get(row, "")
                inputs = [""] * len(run["inputs"]) if x is None else x[row].tolist()
                values = [""] * len(outputs) if failure else batch.outputs[row].tolist()
                n_calls += 1
                yield [ids[row].item(), number, *inputs, *values, failure]
            first_id += len(batch.done)

    write_csv(csv, ["id", "round", *run["inputs"], *outputs, "failure"], rows())
    return n_calls


def _padded_copy(store: Path, folder: Path) -> Path:
    """A copy with its log, filled up with zeros to the length that its header states."""
    copy = folder / "copy"
    for suffix in ("", "-wal", "-journal"):
        with suppress(*[FileNotFoundError] * bool(suffix)):
            shutil.copyfile(f"{store.resolve()}{suffix}", f"{copy}{suffix}")
    with copy.open("r+b") as file:
        page_size, n_pages = struct.unpack_from(">H10xI", file.read(100), 16)
        size = file.seek(0, os.SEEK_END)
        file.truncate(max(size, min(n_pages * page_size, 100 * size)))
    return copy


def _salvaged(copy: Path) -> tuple[dict[str, Any] | None, list[StoredBatch], bool]:
    """The run's facts, its batches with the calls that can be read, and whether nothing was damaged."""
    most_rows = sum(file.stat().st_size for file in copy.parent.iterdir()) // _SMALLEST_RECORD
    with closing(sqlite3.connect(copy)) as database:
        database.text_factory = lambda data: data.decode(errors="replace")
        tables = [_readable_rows(database, name, most_rows) for name in ("facts", "arrays", "calls")]
    (facts, arrays, calls), is_whole = (rows for rows, _ in tables), all(whole for _, whole in tables)
    try:
        run = json.loads(dict(facts)["run"])
    except (KeyError, TypeError, ValueError):
        return None, [], False
    sizes, inputs, records = dict[int, int](), dict[int, dict[str, np.ndarray]](), dict[int, list[Any]]()
    for number, name, dtype, shape, checksum, data in arrays:
        try:
            sizes[number] = len(array := array_of(dtype, shape, checksum, data))
            inputs.setdefault(number, {})[name] = array
        except (TypeError, ValueError):
            is_whole = False
    for number, checksum, rows, outputs, failure in calls:
        if isinstance(rows, bytes) and isinstance(outputs, bytes) and zlib.crc32(rows + outputs) == checksum:
            records.setdefault(number, []).append((checksum, rows, outputs, failure))
            sizes[number] = max(sizes.get(number, 0), int(np.frombuffer(rows, "<i8").max(initial=-1)) + 1)
        else:
            is_whole = False
    batches = []
    for number in sorted(number for number in sizes if isinstance(number, int)):
        batches.append(
            StoredBatch.empty({}, inputs.get(number, {}), sizes[number], len(run["parts"] or ["output"]))
        )
        add_calls(batches[-1], records.get(number, []))
    return run, batches, is_whole


def _readable_rows(database: sqlite3.Connection, table: str, most_rows: int) -> tuple[list[Any], bool]:
    """The rows of a table that lie on sound pages, and whether those are all."""
    with suppress(sqlite3.DatabaseError):
        return database.execute(f"SELECT * FROM {table} ORDER BY rowid").fetchall(), True
    rows = []
    for number in range(1, most_rows):
        with suppress(sqlite3.DatabaseError):
            rows += database.execute(f"SELECT * FROM {table} WHERE rowid = ?", (number,)).fetchall()
    return rows, False
