"""`rareis summarize`: read the jobs, pool them, and write the table, the page and the plot."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

from rareis_torch.command.grid import wording
from rareis_torch.command.grid.jobs import read_jobs
from rareis_torch.command.grid.table import FIGURES, Grid, as_number, grouped, score
from rareis_torch.command.grid.truths import truths_of
from rareis_torch.spreadsheet import write_csv

_MOST_PRINTED_ROWS = 60


def summarize(sweeps: Sequence[Path], out: Path, truths: Sequence[str] = (), x: str | None = None) -> Grid:
    grid = grouped(read_jobs(sweeps))
    if x is not None and x not in grid.varied:
        raise ValueError(
            f"--x {x} is not among the keys that varied: {', '.join(grid.varied) or 'none did'}."
        )
    for row, truth in zip(grid.rows, truths_of(grid, truths), strict=True):
        score(row, truth)
    grid.notes.extend(wording.cautions(grid))
    files = _write_tables(grid, out)
    print(wording.as_text(grid, _MOST_PRINTED_ROWS))
    print(f"Saved {', '.join(files)} in {out}", flush=True)
    return grid


def _write_tables(grid: Grid, out: Path) -> list[str]:
    """The usual figures have a column even where it is empty, so that scripts can rely on it."""
    figures = list(dict.fromkeys([*FIGURES, *grid.columns]))
    write_csv(
        out / "summary.csv",
        [*grid.varied, "estimate", *figures],
        (
            [
                *map(_key_cell, row.keys.values()),
                row.estimate,
                *(_cell(row.figures[name]) for name in figures),
            ]
            for row in grid.rows
        ),
    )
    if not grid.stopped:
        (out / "failed.csv").unlink(missing_ok=True)
        return ["summary.csv"]
    write_csv(
        out / "failed.csv",
        ["job", *grid.varied, "seed", "state", "cause"],
        (
            [
                *map(_key_cell, (job.name, *(job.keys.get(key, "") for key in grid.varied), job.seed)),
                job.state,
                job.cause,
            ]
            for job in grid.stopped
        ),
    )
    return ["summary.csv", "failed.csv"]


def _key_cell(text: str) -> str | Decimal:
    """A number stays one, so that a spreadsheet can sort by it. A name such as 007 stays text."""
    value = as_number(text)
    is_plain = value is not None and text in (str(value), repr(float(value)))
    return value if value is not None and is_plain else text


def _cell(value: Decimal) -> int | float | Decimal | None:
    if value.is_nan():
        return None
    if value == value.to_integral_value() and abs(value) < 2**53:
        return int(value)
    return float(value) if abs(value) > sys.float_info.min else Decimal(f"{value:.15e}")
