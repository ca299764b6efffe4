"""The cells that a workbook's outputs depend on."""

from __future__ import annotations

import bisect
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress

from rareis_torch.blackbox.workbook.formulas import Rewritten, rewritten
from rareis_torch.blackbox.workbook.references import Unsupported
from rareis_torch.io.xlsx import LAST_COLUMN, LAST_ROW, Area, Book, Cell, area_of

# Each search sorts all the cells of the workbook.
_MOST_SEARCHES = 10


class Precedents:
    """The search stops at the `inputs`, whose own formulas are replaced by numbers.

    Attributes:
        certain: The cells that the outputs refer to, directly or through others.
        possible: Those, and the cells that OFFSET or INDIRECT could find.
        formulas: The formulas among the possible cells. An array formula stands at its first cell.
        unsupported: For those that cannot be calculated, what they hold.
    """

    def __init__(self, book: Book, outputs: Iterable[Cell], inputs: Collection[Cell]) -> None:
        self.book, self.inputs = book, inputs
        self.formulas: dict[Cell, Rewritten] = {}
        self.unsupported: dict[Cell, str] = {}
        unseen = _UnseenCells({*book.values, *book.formulas, *inputs})
        self.certain = self._reached(map(area_of, outputs), unseen)
        self.possible, searched = set(self.certain), set[int]()
        while sheets := {sheet for own in self.formulas.values() for sheet in own.may_read} - searched:
            searched |= sheets
            self.possible |= self._reached((Area(k, 1, 1, LAST_ROW, LAST_COLUMN) for k in sheets), unseen)

    def first_cell(self, cell: Cell) -> Cell:
        """The cell that holds the formula of this one."""
        formula = self.book.formulas.get(cell)
        return formula.origin if formula and formula.area else cell

    def of(self, cell: Cell) -> set[Cell]:
        """The cells that one of the possible cells refers to, directly or through others."""
        return self._reached([area_of(cell)], _UnseenCells(self.possible)) - {cell}

    def inputs_calculated_from_others(self) -> list[Cell]:
        """Those whose own formulas, which are replaced, refer to other inputs, directly or not."""
        calculated = []
        for cell in self.inputs:
            # A formula that draws a random number is meant to be replaced.
            with suppress(Unsupported):
                calculated += [cell] * bool(cell in self.book.formulas and rewritten(self.book, cell).reads)
        others = {cell: set(self.inputs) - {cell} for cell in sorted(calculated)[:_MOST_SEARCHES]}
        return [cell for cell, own in others.items() if Precedents(self.book, [cell], own).certain & own]

    def read_by(self, cell: Cell, among: Iterable[Cell]) -> Iterator[Cell]:
        """Those `among` the cells that this one's formula refers to directly."""
        areas = own.reads if (own := self.formulas.get(self.first_cell(cell))) else []
        return (other for other in among if any(_holds(area, other) for area in areas))

    def _reached(self, areas: Iterable[Area], unseen: _UnseenCells) -> set[Cell]:
        waiting, found = list(areas), set()
        while waiting:
            for cell in unseen.take(waiting.pop()):
                found.add(cell)
                if cell in self.inputs or cell not in self.book.formulas:
                    continue
                if (first := self.first_cell(cell)) != cell:
                    waiting.append(area_of(first))
                    continue
                try:
                    self.formulas[cell] = self.formulas.get(cell) or rewritten(self.book, cell)
                    waiting += self.formulas[cell].reads
                except Unsupported as what:
                    self.unsupported[cell] = str(what)
        return found


class _UnseenCells:
    """Each cell is given out once, so that running totals and whole columns cost no more than cells."""

    def __init__(self, cells: Iterable[Cell]) -> None:
        self._rows: dict[int, dict[int, list[int]]] = defaultdict(dict)
        for cell in sorted(cells):
            self._rows[cell.sheet].setdefault(cell.column, []).append(cell.row)

    def take(self, area: Area) -> list[Cell]:
        by_column, taken = self._rows[area.sheet], list[Cell]()
        columns = range(area.left, area.right + 1)
        for column in (
            columns if len(columns) < len(by_column) else [own for own in by_column if own in columns]
        ):
            rows = by_column.get(column, [])
            within = slice(bisect.bisect_left(rows, area.top), bisect.bisect_right(rows, area.bottom))
            taken += [Cell(area.sheet, row, column) for row in rows[within]]
            del rows[within]
        return taken


def _holds(area: Area, cell: Cell) -> bool:
    return (
        area.sheet == cell.sheet
        and area.top <= cell.row <= area.bottom
        and area.left <= cell.column <= area.right
    )
