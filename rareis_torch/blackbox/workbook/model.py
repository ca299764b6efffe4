"""`Workbook`: an Excel model as the function of a `BlackBox`."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rareis_torch._utils.arrays import Labelled
from rareis_torch._utils.formatting import listed
from rareis_torch._worker.workbook_call import WorkbookCall
from rareis_torch.blackbox.workbook.references import users_area
from rareis_torch.errors import missing_extra, warn_user
from rareis_torch.inputs import Inputs, Scenarios
from rareis_torch.inputs.columns import checked_rows
from rareis_torch.io.xlsx import Book, Cell, read_book, shown_value

if TYPE_CHECKING:
    from rareis_torch.blackbox.workbook.precedents import Precedents

REQUIREMENTS = ("ironcalc>=0.9.1,<0.10", "openpyxl>=3.1")
_MOST_CELLS_OF_AN_INPUT = 100_000
_FAR_SCORE = 3.0


class Workbook:
    """An Excel workbook as a model, for `BlackBox(workbook, inputs)`. It needs the extra `excel`.

    The file is read once and never changed. It is recalculated at its saved inputs, and refused if the result
    differs from its saved values, or if the output depends on something that cannot be recalculated.

    Args:
        path: An .xlsx or .xlsm file.
        cells: For each input by name, its cell as in Excel, such as `"'Cash flow'!B5"`, or a defined name. A
            time series takes a range with a cell for each step. A formula in such a cell is overwritten.
        output_cell: The cell or the defined name of the output, or a dict of several by name. A call fails
            if an output is an error value or text.

    Attributes:
        cell_lines: A line for each input, with its cell and what the workbook has there.
        notes: What a reader should know, such as that there were no saved values to compare with.
        output_lines: A line for each output, with its value at the saved inputs.
        warnings: The input cells that may be the wrong ones, such as one that no output depends on.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | Book,
        *,
        cells: Mapping[str, str],
        output_cell: str | Mapping[str, str],
    ) -> None:
        check_installed()
        from rareis_torch.blackbox.workbook import checks, engine
        from rareis_torch.blackbox.workbook.precedents import Precedents

        book = path if isinstance(path, Book) else read_book(Path(path).expanduser().absolute())
        self.path = book.path
        self._inputs, outputs = _input_cells(book, cells), _output_cells(book, output_cell)
        self.output_names = tuple(outputs) if isinstance(output_cell, Mapping) else None

        precedents = Precedents(book, outputs.values(), set(self._inputs.values()))
        checks.check_formulas(precedents)
        model = engine.engine_model(precedents)
        checks.check_calculation(precedents, model, list(outputs.values()))
        self.notes = []
        if checks.has_saved_values(precedents):
            checks.check_saved_values(precedents, model)
        else:
            self.notes.append(
                f"{self.path.name} has no saved values, so its recalculation could not be compared with "
                "Excel's. Open and save it in Excel to have that checked."
            )
        self.warnings = _doubtful_cells(precedents, self._inputs)
        warn_user(self.warnings)

        self._saved = {name: book.values.get(cell) for name, cell in self._inputs.items()}
        self.cell_lines = [
            f"{name} goes into {_described(book, cell)}" for name, cell in self._inputs.items()
        ]
        usual = {
            _with_name(book, cell): shown_value(engine.value_of(model, cell)) for cell in outputs.values()
        }
        self.output_text = listed(list(usual))
        self.output_lines = [f"The output {cell} is {own} at the saved inputs" for cell, own in usual.items()]
        self._call = WorkbookCall(
            model.to_bytes(),
            [tuple(cell) for cell in self._inputs.values()],
            [(*cell, book.shown(cell)) for cell in outputs.values()],
        )
        contents: dict[Cell, Any] = {
            cell: book.values.get(cell) for cell in precedents.possible - set(book.formulas)
        }
        contents |= {cell: f"={formula.text}" for cell, formula in precedents.formulas.items()}
        contents |= {cell: f"the input {name}" for name, cell in self._inputs.items()}
        # What a store's fingerprint sees: edits that cannot change an output leave it as it is.
        self._pieces = {book.shown(cell): repr(contents[cell]) for cell in sorted(contents)}
        self._pieces["output_cell"] = listed([book.shown(cell) for cell in outputs.values()])

    def __repr__(self) -> str:
        return f"Workbook({self.path.name!r}, {len(self._inputs)} input cells, output {self.output_text})"

    def __call__(self, x: Any) -> np.ndarray:
        """The outputs `(n,)`, or `(n, k)` for several, for inputs `(n, d)` in the order of `cells`.

        A row whose call fails is NaN.
        """
        rows = Labelled.of("x", x).values
        outputs = self._call(checked_rows("x", np.atleast_2d(rows), len(self._inputs))).outputs
        return (outputs if self.output_names else outputs[:, 0])[0 if rows.ndim == 1 else slice(None)]

    def _bound(self, columns: Sequence[str], outputs: Sequence[str] | None) -> WorkbookCall:
        """The call for a model with these `columns`, and with these `outputs` if it names them."""
        call = replace(self._call, inputs=[tuple(self._inputs[name]) for name in self._own_names(columns)])
        if outputs and self.output_names:
            if set(outputs) != set(self.output_names):
                raise ValueError(
                    f"The model's outputs are {listed(outputs)}, "
                    f"and the workbook's {listed(self.output_names)}."
                )
            call = replace(call, outputs=[call.outputs[self.output_names.index(name)] for name in outputs])
        return call

    def _own_names(self, columns: Sequence[str]) -> Sequence[str]:
        """The name in `cells` of each of a model's columns. Unnamed inputs take the cells in order."""
        names = list(self._inputs)
        if set(columns) == set(names):
            return columns
        if list(columns) == [f"x{j}" for j in range(len(names))]:
            return names
        if lacking := [name for name in columns if name not in self._inputs]:
            raise ValueError(f"The input {listed(lacking)} has no cell in the workbook.")
        extra = [name for name in names if name not in columns]
        raise ValueError(f"The workbook has a cell for {listed(extra)}, which is not among the inputs.")

    def _far_from_saved(self, inputs: Inputs | Scenarios, columns: Sequence[str]) -> list[str]:
        """A wrong cell or unit shows as a saved value that the distribution would hardly ever give."""
        if not isinstance(inputs, Inputs):
            return []
        own_names, far = dict(zip(columns, self._own_names(columns), strict=True)), []
        for column, marginal in inputs._marginals().items():
            name = own_names[column]
            # A saved 0 or 1 is often only a placeholder.
            if isinstance(saved := self._saved[name], float) and saved not in (0, 1):
                low, high = marginal.quantile(np.array([-_FAR_SCORE, _FAR_SCORE]))
                if not low - (high - low) / 2 <= saved <= high + (high - low) / 2:
                    far.append(f"{name} (saved as {saved:.6g}, drawn from about {low:.3g} to {high:.3g})")
        text = "A saved value lies far outside its distribution: {}. Check the cell and the unit."
        return [text.format(listed(far, 5))] if far else []


def _with_name(book: Book, cell: Cell) -> str:
    """The cell after its defined name, if it has one."""
    shown = book.shown(cell)
    for (_, key), target in book.names.items():
        if re.sub("['$]", "", target) == shown.replace("'", "") and not key.startswith("_xl"):
            return f"{book.spellings[key]} ({shown})"
    return shown


def _described(book: Book, cell: Cell) -> str:
    value, formula = book.values.get(cell), book.formulas.get(cell)
    if formula:
        return f"{book.shown(cell)}, in place of its formula"
    return f"{book.shown(cell)}, which was {shown_value(value)}"


def _doubtful_cells(precedents: Precedents, inputs: dict[str, Cell]) -> list[str]:
    book = precedents.book
    named = {cell: f"{name} ({book.shown(cell)})" for name, cell in inputs.items()}
    idle = [text for cell, text in named.items() if cell not in precedents.possible]
    if len(idle) == len(inputs):
        raise ValueError(f"{book.path}: the output depends on none of the input cells: {listed(idle)}.")
    texts = [
        text
        for cell, text in named.items()
        if type(book.values.get(cell)) is str and cell not in book.formulas
    ]
    links = [named[cell] for cell in precedents.inputs_calculated_from_others()]
    found = (
        (idle, "The workbook's output does not depend on the input {}."),
        (texts, "The cell of the input {} holds text. Check that it is the right one."),
        (links, "The input {} replaces a formula that depends on other inputs. Check its cell."),
    )
    return [warning.format(listed(cells)) for cells, warning in found if cells]


def check_installed() -> None:
    if not (find_spec("ironcalc") and find_spec("openpyxl")):
        raise missing_extra("A workbook as a model", *REQUIREMENTS)


def _input_cells(book: Book, cells: Mapping[str, str]) -> dict[str, Cell]:
    if not isinstance(cells, Mapping) or not cells:
        raise TypeError(f"cells must be a dict such as {{'rate': 'Inputs!B2'}}, not {cells!r:.80}.")
    names: dict[Cell, str] = {}
    for name, given in cells.items():
        area = users_area(book, given, f"The cell of {name}")
        if area.size > _MOST_CELLS_OF_AN_INPUT or (area.top < area.bottom and area.left < area.right):
            raise ValueError(
                f"The cell of {name} is {given}. Give one cell, or a row or a column of a series' steps."
            )
        for step, cell in enumerate(area.cells(), 1):
            if cell in names:
                raise ValueError(f"{names[cell]} and {name} both have the cell {book.shown(cell)}.")
            if (formula := book.formulas.get(cell)) and formula.area and formula.area.size > 1:
                raise ValueError(f"The cell of {name}, {book.shown(cell)}, is part of an array formula.")
            names[cell] = f"{name}_{step}" if area.size > 1 else str(name)
    return {name: cell for cell, name in names.items()}


def _output_cells(book: Book, output_cell: str | Mapping[str, str]) -> dict[str, Cell]:
    found = {}
    for name, given in (output_cell if isinstance(output_cell, Mapping) else {"": output_cell}).items():
        area = users_area(book, given, f"The output cell {name}".strip())
        if area.size > 1 or area.first not in book.formulas:
            what = "several cells" if area.size > 1 else "a cell without a formula"
            raise ValueError(f"The output cell {given} of {book.path.name} is {what}.")
        found[str(name)] = area.first
    if not found:
        raise ValueError("output_cell names no cell.")
    return found
