"""Whether the engine calculates a workbook as Excel did. Each refusal names its cells."""

from __future__ import annotations

import graphlib
import math

import ironcalc

from rareis_torch.blackbox.workbook.engine import set_value, value_of
from rareis_torch.blackbox.workbook.precedents import Precedents
from rareis_torch.io.xlsx import Book, Cell, ErrorValue, Value, shown_value

# Functions that search, such as IRR, stop at about a tenth of this.
_RELATIVE_TOLERANCE = 1e-6
# A difference of large numbers keeps their rounding.
_CANCELLATION = 1e-11
_MOST_SHOWN, _MOST_TRIED = 8, 200


def check_formulas(precedents: Precedents) -> None:
    """Refuse what is seen without calculating."""
    book, faults = precedents.book, dict(precedents.unsupported)
    for cell, formula in precedents.formulas.items():
        area = book.formulas[cell].area
        if formula.resizes and area and area.size > 1 and precedents.of(cell) & set(precedents.inputs):
            faults[cell] = "a spilled array whose size may change with the inputs"
    _refuse_any(book, {cell: f"has {what}" for cell, what in faults.items() if cell in precedents.certain})
    needs = {
        cell: [precedents.first_cell(other) for other in formula.needs]
        for cell, formula in precedents.formulas.items()
        if cell in precedents.certain
    }
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        cycle = [book.shown(cell) for cell in error.args[1][::-1]]
        path = " → ".join(cycle[:_MOST_SHOWN]) + " → ..." * (len(cycle) > _MOST_SHOWN)
        raise ValueError(f"{book.path}: the output depends on a circular reference: {path}.") from None


def check_calculation(precedents: Precedents, model: ironcalc.Model, outputs: list[Cell]) -> None:
    """Refuse what the engine itself cannot do, and cells that OFFSET or INDIRECT turn out to reach."""
    book = precedents.book
    model.evaluate()
    usual = [value_of(model, cell) for cell in outputs]
    for cell, what in sorted(precedents.unsupported.items())[:_MOST_TRIED]:
        set_value(model, cell, math.pi)
        model.evaluate()
        if [value_of(model, own) for own in outputs] != usual:
            _refuse_any(book, {cell: f"has {what}"})
        set_value(model, cell, ErrorValue("#N/A"))
    model.evaluate()
    values = {cell: value_of(model, cell) for cell in precedents.certain if cell in book.formulas}
    for errors, what in (
        (["#CIRC!"], "is part of a circular reference"),
        (["#ERROR!", "#N/IMPL!"], "has a formula that the engine cannot calculate"),
    ):
        cells = _first_causes(precedents, [cell for cell, value in values.items() if value in errors])
        _refuse_any(book, dict.fromkeys(cells, what))


def has_saved_values(precedents: Precedents) -> bool:
    """Programs that write formulas without calculating them store no value for any, or 0 for all."""
    book = precedents.book
    return any(book.values.get(cell) for cell in book.formulas) or not book.formulas


def check_saved_values(precedents: Precedents, model: ironcalc.Model) -> None:
    book = precedents.book
    calculated = [
        cell for cell in precedents.certain if cell in book.formulas and cell not in precedents.inputs
    ]
    differing: list[Cell] = []
    for cell in calculated:
        saved, found = book.values.get(cell), value_of(model, cell)
        if saved is None or _agree(saved, found, 0):
            continue
        if len(differing) < _MOST_TRIED:
            operands = map(book.values.get, precedents.read_by(cell, precedents.certain))
            largest = max((abs(own) for own in operands if isinstance(own, float)), default=0)
            if _agree(saved, found, _CANCELLATION * max(largest, 1e-3)):
                continue
        differing.append(cell)
    if differing:
        lines = [
            f"  {book.shown(cell)} was saved as {shown_value(book.values[cell], 10)}, "
            f"and is {shown_value(value_of(model, cell), 10)} here."
            for cell in _first_causes(precedents, differing)[:_MOST_SHOWN]
        ]
        advice = (
            "Recalculate the workbook in Excel and save it. If the difference stays, the engine treats that "
            "formula otherwise than Excel, so write it another way."
        )
        heading = (
            f"{book.path}: at its saved inputs, the recalculation differs from the saved values in "
            f"{len(differing):,} of {len(calculated):,} cells. The first are:"
        )
        raise ValueError("\n".join([heading, *lines, advice]))


def _agree(saved: Value, found: Value, tolerance: float) -> bool:
    if isinstance(saved, ErrorValue) or isinstance(found, ErrorValue):
        return isinstance(saved, ErrorValue) and isinstance(found, ErrorValue)
    if isinstance(saved, float | bool) and isinstance(found, float | bool | None):
        return math.isclose(saved, found or 0, rel_tol=_RELATIVE_TOLERANCE, abs_tol=tolerance)
    return saved == (found or "")


def _first_causes(precedents: Precedents, cells: list[Cell]) -> list[Cell]:
    """Those of the cells that read none of the others, and so did not inherit their fault."""
    cells, first = sorted(cells), []
    for cell in cells:
        if not any(other != cell for other in precedents.read_by(cell, cells)):
            first.append(cell)
        if len(first) > _MOST_SHOWN:
            break
    return first or cells


def _refuse_any(book: Book, faults: dict[Cell, str]) -> None:
    if not faults:
        return
    by_fault: dict[str, list[Cell]] = {}
    for cell, what in sorted(faults.items()):
        by_fault.setdefault(what, []).append(cell)
    lines = [
        f"  {book.shown(cells[0])}{f', like {len(cells) - 1:,} more,' * (len(cells) > 1)} {what}."
        for what, cells in list(by_fault.items())[:_MOST_SHOWN]
    ]
    raise ValueError(
        "\n".join([f"{book.path}: the output depends on cells that cannot be recalculated here.", *lines])
    )
