"""One formula, rewritten for the engine, with the cells that it reads.

Names, tables and references across sheets become plain references, as the engine lacks some of their forms.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cache

import ironcalc
from openpyxl.formula.tokenizer import Token, Tokenizer, TokenizerError
from openpyxl.formula.translate import Translator, TranslatorError

from rareis_torch.blackbox.workbook.references import Unsupported, areas_of, definition_of, written
from rareis_torch.io.xlsx import Area, Book, Cell, area_of

_PREFIX = re.compile(r"(_XL(FN|WS)\.)*")
_RANDOM, _CLOCK = ("RAND", "RANDBETWEEN", "RANDARRAY"), ("NOW", "TODAY")
# These look at where their first argument lies, and not at its value.
_BY_POSITION = ("ROW", "COLUMN", "ROWS", "COLUMNS", "OFFSET")
_RESIZING = ("FILTER", "UNIQUE", "SEQUENCE", "TAKE", "DROP", "TOCOL", "TOROW")
# These take a range whole, and so give the same in an array formula.
_OF_RANGES = re.compile(
    r"(SUM|COUNT|AVERAGE|MAX|MIN)(IFS?|A)?|[VHX]?LOOKUP|X?MATCH|X?NPV|[XM]?IRR|INDEX|PRODUCT|SUMSQ|MEDIAN|"
    r"LARGE|SMALL|ROWS|COLUMNS|OFFSET|SUMPRODUCT|CORREL|(STDEV|VAR|PERCENTILE)[.A-Z]*"
)
_RELATIVE = re.compile(r"(?:^|[!:])(?:[A-Za-z]{1,3}\$?[0-9]|\$[A-Za-z]{1,3}[0-9])[0-9]*(?::|$)")
_MOST_NAMES_DEEP, _LONGEST = 20, 10**5


@dataclass
class Rewritten:
    """A formula with plain references.

    Attributes:
        text: Without its equals sign. Stores keep its digest, so its form must stay as it is.
        reads: The areas that it refers to.
        needs: The single cells among them whose values it uses.
        may_read: The sheets on which OFFSET or INDIRECT may find further cells.
        is_array: Whether it is to be calculated on whole arrays.
        resizes: Whether the size of its result may depend on values.
    """

    text: str = ""
    reads: list[Area] = field(default_factory=list)
    needs: list[Cell] = field(default_factory=list)
    may_read: set[int] = field(default_factory=set)
    is_array: bool = False
    resizes: bool = False


def rewritten(book: Book, cell: Cell) -> Rewritten:
    """Raises `Unsupported` for a formula that the engine cannot calculate, or must not."""
    formula, found = book.formulas[cell], Rewritten()
    if formula.is_data_table:
        raise Unsupported("a data table of Excel's What-If Analysis")
    text = f"={formula.text}"
    try:
        if formula.area is None and cell != formula.origin:
            text = Translator(text, area_of(formula.origin).address()).translate_formula(
                area_of(cell).address()
            )
        tokens = _with_names_replaced(book, text, cell, 0)
    except (TokenizerError, TranslatorError, IndexError):
        raise Unsupported(f"a formula that cannot be read ({text[:80]})") from None

    calls: list[str] = []
    needs_array = forbids_array = False
    tokens = _without_output_marks(tokens)
    for previous, token, following in zip([None, *tokens], tokens, [*tokens[1:], None], strict=False):
        if token.type == Token.FUNC and token.subtype == Token.OPEN:
            calls.append(_checked_function(book, token, cell, found))
        elif token.type == Token.FUNC:
            calls.pop()
        elif token.subtype == Token.RANGE and (areas := areas_of(book, token.value, cell)):
            is_first = previous is not None and (previous.type, previous.subtype) == (Token.FUNC, Token.OPEN)
            if is_first and calls[-1] == "ANCHORARRAY":
                areas, previous.value = [_spill_of(book, areas[0])], "("  # type: ignore[union-attr]
            if is_first and calls[-1] == "OFFSET":
                found.may_read.add(areas[0].sheet)
            if not (is_first and calls[-1] in _BY_POSITION):
                found.needs += [area.first for area in areas if area.size == 1]
            if not (is_first and calls[-1] in _BY_POSITION[:-1]):
                found.reads += areas
            if areas[0].size > 1 and not _is_taken_whole(calls, previous, following):
                # Excel calculates on whole arrays within SUMPRODUCT, and the engine does so only if told.
                is_in_sumproduct = "SUMPRODUCT" in calls and calls[-1] != "IF"
                needs_array, forbids_array = (
                    needs_array or is_in_sumproduct,
                    forbids_array or not is_in_sumproduct,
                )
            token.value = ",".join(written(book, area) for area in areas)
    if needs_array and forbids_array and formula.area is None:
        raise Unsupported(
            "SUMPRODUCT beside a range that stands for one cell. Put SUMPRODUCT in a cell of its own, or "
            "enter the formula as an array formula"
        )
    found.is_array = formula.area is not None or needs_array
    found.text = "".join(token.value for token in tokens)
    return found


def _is_taken_whole(calls: list[str], before: Token | None, after: Token | None) -> bool:
    """Whether the range between these tokens is by itself an argument of a function of ranges."""
    is_argument = all(own and own.type in (Token.FUNC, Token.SEP) for own in (before, after))
    return bool(is_argument and calls and _OF_RANGES.fullmatch(calls[-1]))


def _without_output_marks(tokens: list[Token]) -> list[Token]:
    """@RISK marks an output by adding RiskOutput(...), which is 0."""
    kept, depth = [], 0
    for token in tokens:
        if depth:
            depth += (token.subtype == Token.OPEN) - (token.subtype == Token.CLOSE)
        elif token.type == Token.FUNC and token.value.upper().removeprefix("_XLL.") == "RISKOUTPUT(":
            kept.append(Token("0", Token.OPERAND, Token.NUMBER))
            depth = 1
        else:
            kept.append(token)
    return kept


def _with_names_replaced(book: Book, text: str, cell: Cell, depth: int) -> list[Token]:
    tokens: list[Token] = []
    for token in _without_spaces(Tokenizer(text).items):
        is_name = token.subtype == Token.RANGE and areas_of(book, token.value, cell) is None
        if not is_name or token.value.startswith("_xlpm.") or token.value.upper() in ("TRUE", "FALSE"):
            tokens.append(token)
        elif "#REF!" in token.value:
            tokens.append(Token("#REF!", Token.OPERAND, Token.ERROR))
        elif (definition := definition_of(book, token.value, cell.sheet)) is None:
            raise Unsupported(f"the name {token.value}, which the workbook does not define")
        else:
            if depth > _MOST_NAMES_DEEP or len(tokens) > _LONGEST:
                raise Unsupported(f"the name {token.value}, which is defined by itself")
            inner = _with_names_replaced(book, f"={definition}", cell, depth + 1)
            if any(own.subtype == Token.RANGE and _RELATIVE.search(own.value) for own in inner):
                raise Unsupported(f"the name {token.value}, which is a relative reference")
            tokens += inner if len(inner) == 1 else [Token.make_subexp("("), *inner, Token.make_subexp(")")]
    return tokens


def _without_spaces(tokens: list[Token]) -> list[Token]:
    for before, token, after in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if token.type == Token.WSPACE and before.subtype == after.subtype == Token.RANGE:
            raise Unsupported("an intersection of two ranges, written with a space")
    return [token for token in tokens if token.type != Token.WSPACE]


def _checked_function(book: Book, token: Token, cell: Cell, found: Rewritten) -> str:
    """The function's name. The token may begin with the start of a range, as in A1:INDEX(."""
    start, _, typed = token.value[:-1].rpartition(":")
    name = _PREFIX.sub("", typed.upper(), count=1)
    if start or token.value.startswith(":"):
        raise Unsupported(f"a range that ends in the function {name}. Write it with OFFSET")
    if name in _RANDOM:
        raise Unsupported(f"{name}(), which draws random numbers of its own. Make that cell an input")
    if name in _CLOCK:
        raise Unsupported(f"{name}(), which changes with the day. Put a date in its place")
    if name != "ANCHORARRAY" and not _is_known(name):
        areas_of(book, typed, cell)
        if name.startswith(("_XLL.", "RISK", "CB.")):
            add_in = typed.removeprefix("_xll.")
            raise Unsupported(
                f"the add-in function {add_in}. If it draws a random number, make that cell an input"
            )
        is_macro = book.has_macros and not typed.startswith("_xlfn.")
        raise Unsupported(f"the macro {typed}" if is_macro else f"the unsupported function {name}")
    if name == "INDIRECT":
        found.may_read.update(range(len(book.sheets)))
    found.resizes |= name in _RESIZING
    return name


@cache
def _is_known(name: str) -> bool:
    model = ironcalc.create("functions")
    model.update_cell_with_formula(0, 1, 1, f"={name}()")
    model.evaluate()
    return bool(re.fullmatch(r"[A-Z][\w.]*", name)) and model.get_cell_value(0, 1, 1) != "#NAME?"


def _spill_of(book: Book, anchor: Area) -> Area:
    formula = book.formulas.get(anchor.first)
    return formula.area if formula and formula.area else anchor
