"""The true answer of a row: given by the user, recorded by `repeats`, or known for a ready-made model."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from typing import Any

from rareis_torch.cli.grid.runs import NAN, RATIOS, Runs, number
from rareis_torch.cli.grid.table import FIGURES, Grid, Row, as_number

_NOT_KEYS = (*FIGURES, *RATIOS, "description")
_QUESTION = ("problem", "measure", "worst_case")


@dataclass(frozen=True)
class _Given:
    """A truth for the rows that have these `keys`, among which may be "estimate"."""

    source: str
    keys: dict[str, str]
    value: Decimal

    def fits(self, keys: dict[str, str]) -> bool:
        return all(_is_same(keys.get(key, ""), value) for key, value in self.keys.items())


def truths_of(grid: Grid, arguments: Sequence[str]) -> list[Decimal]:
    """One for each row, NaN where it is unknown. `arguments` are the values of --truth."""
    truths: dict[int, Decimal] = {}
    keys = [{**grid.fixed, **row.keys, "estimate": row.estimate} for row in grid.rows]
    for argument in arguments:
        was_used = False
        for given in _given(argument, grid):
            places = [k for k, row in enumerate(grid.rows) if row.jobs and given.fits(keys[k])]
            _check_one_question(given, [grid.rows[k] for k in places])
            if any(truths.setdefault(k, given.value) != given.value for k in places):
                raise ValueError(f"{given.source} gives a second truth to a row that has one.")
            was_used |= bool(places)
        if not was_used:
            names = ", ".join(dict.fromkeys(row.estimate for row in grid.rows if row.jobs))
            raise ValueError(f"--truth {argument} fits no row. The estimates are {names or 'none'}.")
    return [truths[k] if k in truths else _known(row) for k, row in enumerate(grid.rows)]


def _given(argument: str, grid: Grid) -> list[_Given]:
    name, _, text = argument.rpartition("=")
    if (value := as_number(text)) is not None:
        return [_Given(f"--truth {argument}", {"estimate": name} if name else {}, value)]
    if not (path := Path(argument).expanduser()).is_file():
        raise ValueError(f"--truth takes a number, ESTIMATE=NUMBER or a table's file, not {argument!r}.")
    return _from_table(path, ["estimate", *grid.varied, *grid.fixed])


def _from_table(path: Path, keys: list[str]) -> list[_Given]:
    from rareis_torch.io.tables.table import read_table

    table = read_table(path)
    by_folded = {key.casefold(): key for key in keys}
    columns = {}
    for column, name in enumerate(table.names):
        if name.casefold() in by_folded:
            columns[by_folded[name.casefold()]] = [cell.removeprefix("'") for cell in table.text(column)]
        elif name.casefold() not in _NOT_KEYS:
            raise ValueError(f"{path} has a column {name!r}, but the sweep's keys are {', '.join(keys)}.")
    values = table.numbers(table.find("truth")).tolist()
    return [
        _Given(f"{path}, row {line},", {key: cells[k] for key, cells in columns.items() if cells[k]}, truth)
        for k, (line, truth) in enumerate(zip(table.rows, map(number, values), strict=True))
        if not truth.is_nan()
    ]


def _is_same(own: str, given: str) -> bool:
    return own == given or (
        as_number(own) is not None and as_number(own) == as_number(given.replace(",", "."))
    )


def _check_one_question(given: _Given, rows: list[Row]) -> None:
    """One truth for two measures or two problems would make a wrong RMSE look like a finding."""
    asked = [
        {"estimate": row.estimate}
        | {key: value for key, value in row.keys.items() if key.partition(".")[0] in _QUESTION}
        for row in rows
    ]
    differing = [key for key in asked[0] if len({keys[key] for keys in asked}) > 1] if asked else []
    if differing == ["estimate"] and given.source.startswith("--"):
        names = ", ".join(dict.fromkeys(row.estimate for row in rows))
        raise ValueError(f"{given.source} does not say which of {names}. Write --truth NAME={given.value}.")
    if differing:
        raise ValueError(
            f"{given.source} gives one truth to rows that differ in {', '.join(differing)}. "
            f"Give a table with the columns {', '.join(differing)} and truth."
        )


def _known(row: Row) -> Decimal:
    if not row.jobs:
        return NAN
    if not (recorded := Runs.of(row.entries[0]).truth).is_nan():
        return recorded
    problem, measure = (row.jobs[0].config.get(group) for group in ("problem", "measure"))
    # A user's own problem has no known truth, and to find that out should not cost the import of torch.
    if not (isinstance(problem, dict) and isinstance(measure, dict)) or problem.get("name") == "file":
        return NAN
    if isinstance(worst_case := row.jobs[0].config.get("worst_case"), dict) and worst_case.get("radius"):
        return NAN
    return number(_of_ready_made(json.dumps(problem), json.dumps(measure), row.estimate))


@lru_cache(maxsize=4096)
def _of_ready_made(problem: str, measure_keys: str, estimate: str) -> float | None:
    from rareis_torch.cli.choices import chosen_measures
    from rareis_torch.measures import Exceedance, ValueAtRisk
    from rareis_torch.measures.distortion import DistortionMeasure

    if (distribution := _distribution(problem)) is None:
        return None
    measure = chosen_measures(**json.loads(measure_keys)).get(estimate)
    if isinstance(measure, Exceedance):
        return distribution.exceedance(measure.threshold)
    return distribution.value(measure) if isinstance(measure, (DistortionMeasure, ValueAtRisk)) else None


@lru_cache(maxsize=16)
def _distribution(problem: str) -> Any:
    from rareis_torch.models.truths import known_distribution

    return known_distribution(**json.loads(problem))
