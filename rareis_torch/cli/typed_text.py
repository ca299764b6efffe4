"""Quoting what was typed, so that Hydra's grammar neither refuses nor alters a path, a name or a label."""

from __future__ import annotations

import os
import re

# Paths, labels and commands may use Hydra's ${...}. Names are taken as they stand.
PATH_KEYS = (
    *("store", "hydra.run.dir", "hydra.sweep.dir", "surrogate.object", "dask", "model_version"),
    *("problem.input_file", "problem.output_file", "problem.encoding"),
    *(
        f"problem.{key}"
        for key in [
            "prices",
            "model",
            "inputs",
            "folder",
            "template",
            "claims",
            "scenarios",
            "proxy",
            "workbook",
        ]
    ),
)
NAME_KEYS = tuple(
    f"problem.{key}"
    for key in (
        "column",
        "date_column",
        "rate_column",
        "claim_column",
        "price_column",
        "sheet",
        "censored",
        "combine",
        "id",
        "time",
        "weight",
        "output_cell",
    )
)
FREE_TEXT_KEYS = tuple(f"report.{key}" for key in ("title", "currency", "valuation_date", "loss"))
_IN_QUOTES = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_BY_NAME_KEYS = ("problem.weights", "problem.positions")
_LIST_KEYS = ("problem.command", "problem.files", "problem.parts", "problem.outputs")
_ITEM = re.compile(r"""\s*(?:'[^']*'|"[^"]*")\s*(?=,|$)|[^,]+""")
_SWEEP_FUNCTION = re.compile(r"(range|choice|glob|sort|shuffle)\(.*\)")


def quoted(argument: str, is_sweep: bool) -> str:
    """One key=value of the command line, in the form that Hydra reads as it was meant."""
    typed_key, _, value = argument.partition("=")
    key = typed_key.lstrip("+")
    if key in FREE_TEXT_KEYS and value not in ("", "null"):
        # Prose has commas of its own, so it is one value also in a sweep.
        value = _without_interpolation(value)
        return f"{typed_key}={value if _IN_QUOTES.fullmatch(value) else _in_quotes(value)}"
    if not value or value == "null" or (is_sweep and _SWEEP_FUNCTION.fullmatch(value)):
        return argument
    if key in (*NAME_KEYS, *_BY_NAME_KEYS, "problem.parts", "problem.outputs"):
        value = _without_interpolation(value)
    # A cell such as 'Cash flow'!B5 begins with Excel's quotes, and not with Hydra's.
    is_quoted = value[0] in "'\"" and (key != "problem.output_cell" or value[-1] == value[0])
    if is_quoted or (key == "problem.censored" and re.fullmatch(r"[\d.,_e+]+", value)):
        # It is quoted already, or a limit and not the name of a column.
        return f"{typed_key}={value}"
    if key in _LIST_KEYS and value[0] + value[-1] == "[]":
        lists = re.split(r"\],\s*\[", value[1:-1]) if is_sweep else [value[1:-1]]
        return f"{typed_key}=" + ",".join(map(_quoted_list, lists))
    if key in _BY_NAME_KEYS and value[0] == "{":
        values = re.split(r"(?<=}),\s*(?={)", value)
    elif key in PATH_KEYS or key in NAME_KEYS:
        may_be_list = is_sweep and not key.startswith("hydra.")
        is_list = may_be_list and not os.path.exists(re.sub(r":\w+$", "", value))
        values = re.split(r",(?![^{}]*\})", value) if is_list else [value]
    else:
        return argument
    return f"{typed_key}=" + ",".join("null" if text == "null" else _in_quotes(text) for text in values)


def _without_interpolation(text: str) -> str:
    """An odd number of backslashes makes ${ text, and a user may have typed one already."""
    return re.sub(r"(\\*)\$\{", lambda found: "\\" * (len(found[1]) | 1) + "${", text)


def _quoted_list(items: str) -> str:
    found = (item.strip() for item in _ITEM.findall(items))
    return "[" + ",".join(item if item[0] in "'\"" else _in_quotes(item) for item in found if item) + "]"


def _in_quotes(text: str) -> str:
    """Hydra reads a backslash as an escape only before a quotation mark."""
    return "'" + re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + "\\'" * bool(found[2]), text) + "'"
