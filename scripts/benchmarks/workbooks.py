"""Formula engines beside LibreOffice, and the time that `Workbook` adds to a recalculation.

It needs LibreOffice's `soffice` on the path. The figures are in docs/benchmarks/workbooks.md.
"""

from __future__ import annotations

import argparse
import math
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import ironcalc
import numpy as np
import openpyxl
from openpyxl.worksheet.formula import ArrayFormula

import rareis_torch as rt
from benchmarks.cases.formulas import DATA, FORMULAS, formulas
from benchmarks.cases.workbooks import project, project_value, save_calculated
from benchmarks.markdown import number, table
from rareis_torch.blackbox.workbook import engine
from rareis_torch.blackbox.workbook.precedents import Precedents
from rareis_torch.io.xlsx import Cell, read_book
from rareis_torch.models.workbook import workbook

_FIRST_ROW, _COLUMN = 10, 6
_YEARS, _CALLS, _REPEATS = 272, 1000, 5


def main(arguments: Sequence[str] | None = None) -> None:
    argparse.ArgumentParser("scripts/benchmark workbooks", description=__doc__).parse_args(arguments)
    with tempfile.TemporaryDirectory() as folder:
        print(_agreement(Path(folder)), _times(Path(folder)), sep="\n\n")


def _in_both_engines(path: Path) -> tuple[Any, Any]:
    import formualizer

    return ironcalc.load_from_xlsx(str(path)), formualizer.load_workbook(str(path))


def _agreement(folder: Path) -> str:
    listed, book = [(group, text) for group in FORMULAS for text in formulas(group)], openpyxl.Workbook()
    sheet = book.worksheets[0]
    for values in DATA:
        sheet.append(values)
    for row, (_, text) in enumerate(listed, _FIRST_ROW):
        cell = sheet.cell(row, _COLUMN)
        cell.value = ArrayFormula(cell.coordinate, f"={text[1:-1]}") if text[0] == "{" else f"={text}"
    book.save(path := folder / "formulas.xlsx")
    save_calculated(book, folder / "calculated.xlsx")
    own, truths = read_book(path), read_book(folder / "calculated.xlsx").values
    iron, other = _in_both_engines(path)
    iron.evaluate()
    other.evaluate_all()

    def ours(cell: Cell) -> Any:
        model = engine.engine_model(Precedents(own, [cell], set()))
        model.evaluate()
        return engine.value_of(model, cell)

    engines: dict[str, Callable[[Cell], Any]] = {
        "`Workbook`": ours,
        "IronCalc alone": lambda cell: iron.get_cell_value(*cell),
        "Formualizer": lambda cell: other.get_value(sheet.title, cell.row, cell.column),
    }
    # An older LibreOffice lacks the newest functions.
    cells = {Cell(0, row, _COLUMN): text for row, (_, text) in enumerate(listed, _FIRST_ROW)}
    known = [cell for cell in cells if truths.get(cell) != "#NAME?"]
    rows, lines = [], []
    for name, value_of in engines.items():
        found = {cell: value_of(cell) for cell in known}
        differing = [cell for cell in known if not _agree(truths.get(cell), found[cell])]
        errors = sum(_is_error(found[cell]) for cell in differing)
        rows.append([name, f"{len(known) - len(differing)} of {len(known)}", errors, len(differing) - errors])
        lines.append(f"{name} differs on {' | '.join(cells[cell] for cell in differing)}")
    return "\n\n".join([table(["Engine", "Agrees", "Gives an error", "Gives another value"], rows), *lines])


def _is_error(value: Any) -> bool:
    return isinstance(value, dict) or str(value).startswith("#")


def _agree(truth: Any, found: Any) -> bool:
    if isinstance(truth, float) and isinstance(found, int | float):
        return math.isclose(truth, found, rel_tol=1e-7)
    return _is_error(found) if _is_error(truth) else truth == found


def _times(folder: Path) -> str:
    save_calculated(project(_YEARS), path := folder / "project.xlsx")
    start = time.perf_counter()
    model = workbook(path, output_cell="NPV")
    opening, x = time.perf_counter() - start, model.inputs.sample(_CALLS, 0)
    iron, other = _in_both_engines(path)

    def by_ironcalc(values: list[float]) -> Any:
        for row, value in enumerate(values, 2):
            iron.update_cell_with_number(0, row, 2, value)
        iron.evaluate()
        return iron.get_cell_value(1, 2, 9)

    def by_formualizer(values: list[float]) -> Any:
        for row, value in enumerate(values, 2):
            other.set_value("Inputs", row, 2, value)
        other.evaluate_all()
        return other.get_value("Cash flow", 2, 9)

    def whole_run(**settings: Any) -> None:
        risk = rt.Risk(model.with_settings(**settings), rt.ValueAtRisk(level=0.5), output="profit")
        rt.estimate(risk, rt.Crude(), budget=_CALLS, seed=0, progress=False)

    stores = (folder / f"{k}.sqlite" for k in range(_REPEATS))
    engines = {
        "IronCalc alone": lambda: list(map(by_ironcalc, x.tolist())),
        "Formualizer alone": lambda: list(map(by_formualizer, x.tolist())),
        "`Workbook`": lambda: model.fn(x),
    }
    error = max(np.abs(values() / project_value(x, _YEARS) - 1).max() for values in engines.values())
    ways = engines | {
        "`Workbook` in a run of `Crude`": whole_run,
        "The same with a store": lambda: whole_run(store=next(stores)),
    }
    seconds = np.median([[_seconds(way) for way in ways.values()] for _ in range(_REPEATS)], axis=0)
    rows = [[name, number(1e3 * own / _CALLS)] for name, own in zip(ways, seconds, strict=True)]
    return (
        f"{table(['Recalculated by', 'Milliseconds a call'], rows)}\n\n"
        f"{len(read_book(path).formulas):,} formulas, opened and checked in {opening:.2f} s. "
        f"The largest relative difference from NumPy is {error:.1e}."
    )


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
