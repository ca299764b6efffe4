"""`rareis summarize`: read the jobs, pool them, and write the table, the page and the plot."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

from rareis_torch.cli.grid import descriptions
from rareis_torch.cli.grid.jobs import read_jobs
from rareis_torch.cli.grid.plots import MOST_PANELS, Panel, panels_of, write_picture
from rareis_torch.cli.grid.table import FIGURES, Grid, as_number, grouped, score
from rareis_torch.cli.grid.truths import truths_of
from rareis_torch.io.files import remove
from rareis_torch.io.spreadsheet import write_csv
from rareis_torch.report.figures import inline_svg
from rareis_torch.report.shell import rendered, write_page

_MOST_PRINTED_ROWS = 60


def summarize(sweeps: Sequence[Path], out: Path, truths: Sequence[str] = (), x: str | None = None) -> Grid:
    grid = grouped(read_jobs(sweeps))
    if x is not None and x not in grid.varied:
        raise ValueError(
            f"--x {x} is not among the keys that varied: {', '.join(grid.varied) or 'none did'}."
        )
    for row, truth in zip(grid.rows, truths_of(grid, truths), strict=True):
        score(row, truth)
    grid.notes.extend(descriptions.cautions(grid))
    panels = panels_of(grid, x)
    if len(panels) > MOST_PANELS:
        grid.notes.append(f"The plots show the first {MOST_PANELS} of {len(panels):,} groups of rows.")
    files = [*_write_tables(grid, out), *_write_page_and_picture(grid, panels[:MOST_PANELS], sweeps, out)]
    print(descriptions.as_text(grid, _MOST_PRINTED_ROWS))
    print(f"Saved {', '.join(files)} in {out}", flush=True)
    return grid


def _write_tables(grid: Grid, out: Path) -> list[str]:
    """The usual figures have a column even where it is empty, so that scripts can rely on it."""
    figures = list(dict.fromkeys([*FIGURES, *grid.columns]))
    write_csv(
        out / "summary.csv",
        [*grid.varied, "estimate", "description", *figures],
        (
            [
                *map(_key_cell, row.keys.values()),
                row.estimate,
                row.description,
                *(_cell(row.figures[name]) for name in figures),
            ]
            for row in grid.rows
        ),
    )
    if not grid.stopped:
        remove(out / "failed.csv")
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


def _write_page_and_picture(grid: Grid, panels: list[Panel], sweeps: Sequence[Path], out: Path) -> list[str]:
    columns = descriptions.shown_columns(grid)
    page = rendered(
        "grid.html",
        title=f"Sweep {sweeps[0].resolve().name}",
        folders=sweeps,
        headline=descriptions.headline(grid),
        fixed=grid.fixed,
        stopped=descriptions.stopped_by_cause(grid),
        most_causes=_MOST_PRINTED_ROWS,
        notes=grid.notes,
        keys=[*grid.varied, "estimate"],
        meanings={name: descriptions.MEANINGS[name] for name in columns},
        rows=[descriptions.cells(row, columns) for row in grid.rows],
        panels=[
            (panel.title, [(caption, inline_svg(draw, caption)) for caption, draw in panel.plots])
            for panel in panels
        ],
        warnings=descriptions.usual_warnings(grid),
    )
    write_page(out / "summary.html", page)
    if not panels:
        remove(out / "summary.png")
        return ["summary.html"]
    write_picture(out / "summary.png", panels)
    return ["summary.html", "summary.png"]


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
