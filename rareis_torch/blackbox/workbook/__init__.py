"""An Excel workbook as a model. IronCalc recalculates the part of it that the output depends on.

Start with `model`, which shows the steps:

    references   what a reference, a defined name or a table's column stands for
    formulas     one formula, rewritten for the engine, with the cells that it reads
    precedents   all the cells that the output depends on
    engine       those cells as a workbook of the engine's
    checks       the comparison with the saved values, and the search for circular references
"""

from rareis_torch.blackbox.workbook.model import Workbook

__all__ = ["Workbook"]
