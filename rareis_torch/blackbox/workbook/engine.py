"""The cells that the outputs depend on, as a workbook of the engine's. The rest would only cost time."""

from __future__ import annotations

import tempfile
from pathlib import Path

import ironcalc
import openpyxl
from openpyxl.formula.tokenizer import Token, Tokenizer
from openpyxl.workbook.defined_name import DefinedName
from openpyxl.worksheet.formula import ArrayFormula

from rareis_torch.blackbox.workbook.precedents import Precedents
from rareis_torch.io.xlsx import Cell, ErrorValue, Value, area_of

_KNOWN_ERRORS = ("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
_ENGINE_ERRORS = ("#ERROR!", "#N/IMPL!", "#CIRC!", "#SPILL!", "#CALC!")
_COMPARISONS = {"=", "<>", "<", ">", "<=", ">="}


def engine_model(precedents: Precedents) -> ironcalc.Model:
    """At the saved inputs, and not yet calculated. A cell that cannot be calculated is #N/A."""
    book = precedents.book
    # Formulas go through a file, since only the engine's reader gives them Excel's implicit intersection.
    with tempfile.TemporaryDirectory() as folder:
        _formulas_alone(precedents).save(path := Path(folder, "formulas.xlsx"))
        model = ironcalc.load_from_xlsx(str(path))
    for cell in precedents.possible:
        if cell in precedents.inputs or cell not in book.formulas:
            set_value(model, cell, book.values.get(cell))
    for cell in precedents.unsupported:
        set_value(model, cell, ErrorValue("#N/A"))
    return model


def set_value(model: ironcalc.Model, cell: Cell, value: Value) -> None:
    if isinstance(value, ErrorValue):
        model.set_user_input(*cell, value if value in _KNOWN_ERRORS else "#N/A")
    elif isinstance(value, str):
        model.update_cell_with_text(*cell, value)
    elif isinstance(value, bool):
        model.update_cell_with_bool(*cell, value)
    elif value is not None:
        model.update_cell_with_number(*cell, value)


def value_of(model: ironcalc.Model, cell: Cell) -> Value:
    value = model.get_cell_value(*cell)
    return ErrorValue(value) if value in (*_KNOWN_ERRORS, *_ENGINE_ERRORS) else value


def _formulas_alone(precedents: Precedents) -> openpyxl.Workbook:
    book, written = precedents.book, openpyxl.Workbook()
    written.remove(written.worksheets[0])
    sheets = [written.create_sheet(name) for name in book.sheets]
    for cell, formula in precedents.formulas.items():
        area, text = book.formulas[cell].area or area_of(cell), _with_groups_kept(f"={formula.text}")
        sheets[cell.sheet].cell(
            cell.row, cell.column, ArrayFormula(area.address(), text) if formula.is_array else text
        )
    if any(formula.may_read for formula in precedents.formulas.values()):
        # INDIRECT may be given a name as text.
        for (scope, name), text in book.names.items():
            (written if scope is None else sheets[scope]).defined_names[name] = DefinedName(
                name, attr_text=text
            )
    return written


def _with_groups_kept(formula: str) -> str:
    """IronCalc 0.9 loses the brackets of (a+b)%, -(a^2*b), (a&b)+1 and a=(b=c), but not a function's own."""
    tokens, opened = Tokenizer(formula).items, list[int]()
    for place, token in enumerate(tokens):
        if token.type == Token.PAREN and token.subtype == Token.OPEN:
            opened.append(place)
        elif token.type == Token.PAREN:
            start = opened.pop()
            inside = {own.value for own in tokens[start:place] if own.type == Token.OP_IN}
            before, after = (tokens[k] if 0 <= k < len(tokens) else token for k in (start - 1, place + 1))
            is_lost = after.value == "%" or before.type == Token.OP_PRE or "&" in inside
            is_lost |= bool(inside & _COMPARISONS and {before.value, after.value} & {"&", *_COMPARISONS})
            if is_lost and inside:
                tokens[start].value = "IF(TRUE,"
    return "=" + "".join(token.value for token in tokens)
