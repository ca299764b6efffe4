"""A model that needs no Python: an Excel workbook, with its inputs' distributions on a sheet or in YAML."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rareis_torch.blackbox import BlackBox, Workbook
from rareis_torch.blackbox.workbook.input_table import declared_on_sheet
from rareis_torch.blackbox.workbook.model import check_installed
from rareis_torch.inputs.declared import declared_in_yaml, declared_inputs
from rareis_torch.io.xlsx import read_book


def workbook(
    path: str | os.PathLike[str],
    *,
    output_cell: str | Mapping[str, str],
    inputs: str | os.PathLike[str] | None = None,
    sheet: str | None = None,
    repair: bool = False,
    **settings: Any,
) -> BlackBox:
    """Build the model of a workbook whose inputs are declared on one of its sheets, or in a YAML file.

    Args:
        path: An .xlsx or .xlsm file.
        output_cell: A cell or a defined name. Several in a dict are parts, unless `combine` is set.
        inputs: A YAML file in which each input has the key `cell`, or is named like a cell of the workbook.
        sheet: The sheet with the table of distributions. It is needed only where several sheets have one.
        repair: Whether to repair a sheet's correlation matrix that rounding has made slightly indefinite.
        **settings: Further arguments of `BlackBox`, such as `workers` and `store`.

    Returns:
        The model, whose `fn` is a `Workbook`.
    """
    check_installed()
    if inputs is not None and (sheet is not None or repair):
        raise ValueError("With a YAML file of inputs, leave out sheet= and repair=, which are for a sheet.")
    book = read_book(Path(path).expanduser().absolute())
    if inputs is not None:
        joint, entries = declared_in_yaml(inputs)
    else:
        try:
            entries, copula = declared_on_sheet(book, sheet)
            joint = declared_inputs(entries, copula and copula | {"repair": repair})
        except (TypeError, ValueError) as error:
            text = str(error).replace(", or repair: true in YAML", "")
            raise ValueError(f"{path}: {text}") from None
    cells: dict[str, str] = {}
    for name, entry in entries.items():
        keys = _lowered(entry)
        cells |= {
            str(own): _lowered(declared).get("cell", str(own))
            for own, declared in keys.get("series", {name: entry}).items()
        }
    if isinstance(output_cell, Mapping) and not any(map(settings.get, ("parts", "outputs", "combine"))):
        settings["parts"] = list(output_cell)
    return BlackBox(Workbook(book, cells=cells, output_cell=output_cell), joint, **settings)


def _lowered(entry: Any) -> dict[str, Any]:
    return {str(key).strip().lower(): own for key, own in entry.items()} if isinstance(entry, Mapping) else {}
